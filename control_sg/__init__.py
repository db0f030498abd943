"""Certified scaled graphs and feedback margins for python-control."""

from control_sg.analysis.assume import sg_assume
from control_sg.analysis.exact import sg_exact
from control_sg.analysis.feedback import sg_feedback_margin
from control_sg.analysis.frequencywise import FrequencyMargin, sg_frequency_margin
from control_sg.analysis.gains import GainRange, sg_gain_range
from control_sg.analysis.graph import ScaledGraph, ScaledGraphList
from control_sg.analysis.lft import sg_lft
from control_sg.analysis.margin import FeedbackMargin, FeedbackMarginList
from control_sg.analysis.overapprox import sg_overapprox
from control_sg.analysis.slices import FrequencyGraphs, sg_at_frequencies
from control_sg.analysis.supply import SupplyRate
from control_sg.analysis.tolerance import SectorMargin, sg_sector_margin
from control_sg.analysis.underapprox import SampledGraph, sg_underapprox
from control_sg.analysis.weighted import WeightedMargin, sg_weighted_margin
from control_sg.plotting.graph import sg_plot
from control_sg.simulation.response import HybridResponse, SimulationError, hybrid_response
from control_sg.systems.delay import DelaySystem
from control_sg.systems.elements import cglp, clegg, fore, sore
from control_sg.systems.higs import HigsSystem, higs
from control_sg.systems.hybrid import feedback
from control_sg.systems.lure import LureSystem
from control_sg.systems.piecewise import PiecewiseLinearSystem
from control_sg.systems.polytopic import PolytopicSystem
from control_sg.systems.reset import ResetSystem
from control_sg.systems.sector import Sector, deadzone, relu, saturation

__version__ = "0.1.0"

__all__ = [
    "DelaySystem",
    "FeedbackMargin",
    "FeedbackMarginList",
    "FrequencyGraphs",
    "FrequencyMargin",
    "GainRange",
    "HigsSystem",
    "HybridResponse",
    "LureSystem",
    "PiecewiseLinearSystem",
    "PolytopicSystem",
    "ResetSystem",
    "SampledGraph",
    "ScaledGraph",
    "ScaledGraphList",
    "Sector",
    "SectorMargin",
    "SimulationError",
    "SupplyRate",
    "WeightedMargin",
    "cglp",
    "clegg",
    "deadzone",
    "feedback",
    "fore",
    "higs",
    "hybrid_response",
    "relu",
    "saturation",
    "sg_assume",
    "sg_at_frequencies",
    "sg_exact",
    "sg_feedback_margin",
    "sg_frequency_margin",
    "sg_gain_range",
    "sg_lft",
    "sg_overapprox",
    "sg_plot",
    "sg_sector_margin",
    "sg_underapprox",
    "sg_weighted_margin",
    "sore",
]
