"""Certified scaled graphs and feedback margins for python-control."""

from control_sg.analysis.feedback import sg_feedback_margin
from control_sg.analysis.graph import ScaledGraph, ScaledGraphList
from control_sg.analysis.margin import FeedbackMargin, FeedbackMarginList
from control_sg.analysis.overapprox import sg_overapprox
from control_sg.analysis.underapprox import SampledGraph, sg_underapprox
from control_sg.plotting.graph import sg_plot
from control_sg.simulation.response import HybridResponse, SimulationError, hybrid_response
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
    "FeedbackMargin",
    "FeedbackMarginList",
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
    "SimulationError",
    "cglp",
    "clegg",
    "deadzone",
    "feedback",
    "fore",
    "higs",
    "hybrid_response",
    "relu",
    "saturation",
    "sg_feedback_margin",
    "sg_overapprox",
    "sg_plot",
    "sg_underapprox",
    "sore",
]
