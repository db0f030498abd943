# The public names. `__init__.py` reads this file, and imports each when it is first used.

from .graphs.assume import sg_assume as sg_assume
from .graphs.at_frequencies import FrequencyGraphs as FrequencyGraphs
from .graphs.at_frequencies import sg_at_frequencies as sg_at_frequencies
from .graphs.exact_graph import sg_exact as sg_exact
from .graphs.lft import sg_lft as sg_lft
from .graphs.overapprox import sg_overapprox as sg_overapprox
from .graphs.sampled_graph import SampledGraph as SampledGraph
from .graphs.scaled_graph import ScaledGraph as ScaledGraph
from .graphs.scaled_graph import ScaledGraphList as ScaledGraphList
from .graphs.underapprox import sg_underapprox as sg_underapprox
from .linear.delay import DelaySystem as DelaySystem
from .linear.measured_system import MeasuredSystem as MeasuredSystem
from .plotting.graph_plot import sg_plot as sg_plot
from .simulation.response import HybridResponse as HybridResponse
from .simulation.response import SimulationError as SimulationError
from .simulation.response import hybrid_response as hybrid_response
from .stability.feedback_margin import sg_feedback_margin as sg_feedback_margin
from .stability.feedback_result import FeedbackMargin as FeedbackMargin
from .stability.feedback_result import FeedbackMarginList as FeedbackMarginList
from .stability.frequency_margin import FrequencyMargin as FrequencyMargin
from .stability.frequency_margin import sg_frequency_margin as sg_frequency_margin
from .stability.gain_range import GainRange as GainRange
from .stability.gain_range import sg_gain_range as sg_gain_range
from .stability.sector_margin import SectorMargin as SectorMargin
from .stability.sector_margin import sg_sector_margin as sg_sector_margin
from .stability.supply_rate import SupplyRate as SupplyRate
from .stability.weighted_margin import WeightedMargin as WeightedMargin
from .stability.weighted_margin import sg_weighted_margin as sg_weighted_margin
from .systems.feedback import feedback as feedback
from .systems.higs import HigsSystem as HigsSystem
from .systems.higs import higs as higs
from .systems.lure import LureSystem as LureSystem
from .systems.lure import Sector as Sector
from .systems.piecewise import PiecewiseLinearSystem as PiecewiseLinearSystem
from .systems.polytopic import PolytopicSystem as PolytopicSystem
from .systems.reset import ResetSystem as ResetSystem
from .systems.reset_elements import cglp as cglp
from .systems.reset_elements import clegg as clegg
from .systems.reset_elements import fore as fore
from .systems.reset_elements import sore as sore
from .systems.static_maps import deadzone as deadzone
from .systems.static_maps import relu as relu
from .systems.static_maps import saturation as saturation

__version__: str
