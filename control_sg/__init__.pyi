# The public names. `__init__.py` reads this file, and imports each when it is first used.

from .analysis.assume import sg_assume as sg_assume
from .analysis.exact import sg_exact as sg_exact
from .analysis.feedback import sg_feedback_margin as sg_feedback_margin
from .analysis.frequencywise import FrequencyMargin as FrequencyMargin
from .analysis.frequencywise import sg_frequency_margin as sg_frequency_margin
from .analysis.gains import GainRange as GainRange
from .analysis.gains import sg_gain_range as sg_gain_range
from .analysis.graph import ScaledGraph as ScaledGraph
from .analysis.graph import ScaledGraphList as ScaledGraphList
from .analysis.lft import sg_lft as sg_lft
from .analysis.margin import FeedbackMargin as FeedbackMargin
from .analysis.margin import FeedbackMarginList as FeedbackMarginList
from .analysis.overapprox import sg_overapprox as sg_overapprox
from .analysis.slices import FrequencyGraphs as FrequencyGraphs
from .analysis.slices import sg_at_frequencies as sg_at_frequencies
from .analysis.supply import SupplyRate as SupplyRate
from .analysis.tolerance import SectorMargin as SectorMargin
from .analysis.tolerance import sg_sector_margin as sg_sector_margin
from .analysis.underapprox import SampledGraph as SampledGraph
from .analysis.underapprox import sg_underapprox as sg_underapprox
from .analysis.weighted import WeightedMargin as WeightedMargin
from .analysis.weighted import sg_weighted_margin as sg_weighted_margin
from .plotting.graph import sg_plot as sg_plot
from .simulation.response import HybridResponse as HybridResponse
from .simulation.response import SimulationError as SimulationError
from .simulation.response import hybrid_response as hybrid_response
from .systems.delay import DelaySystem as DelaySystem
from .systems.elements import cglp as cglp
from .systems.elements import clegg as clegg
from .systems.elements import fore as fore
from .systems.elements import sore as sore
from .systems.higs import HigsSystem as HigsSystem
from .systems.higs import higs as higs
from .systems.hybrid import feedback as feedback
from .systems.lure import LureSystem as LureSystem
from .systems.piecewise import PiecewiseLinearSystem as PiecewiseLinearSystem
from .systems.polytopic import PolytopicSystem as PolytopicSystem
from .systems.reset import ResetSystem as ResetSystem
from .systems.sector import Sector as Sector
from .systems.sector import deadzone as deadzone
from .systems.sector import relu as relu
from .systems.sector import saturation as saturation

__version__: str
