"""Refines the two graphs of a finished loop test across the frame of a picture.

The test refines them only at the gap. Elsewhere they are right to `tol` of their own size, which
shows as scallops in a small frame, or where an inversion magnifies them. The oracle is asked again
there; its answers are certificates like any other, so what is drawn is still a proved bound.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from control_sg.geometry.region import Region
from control_sg.graphs.builder import GraphBuilder
from control_sg.graphs.options import Options
from control_sg.graphs.record import inverted_graph, negated
from control_sg.graphs.scaled_graph import ScaledGraph
from control_sg.proof.arithmetic.constraints import invert, substitute
from control_sg.proof.arithmetic.floats import BoolArray, ComplexArray, FloatArray
from control_sg.search.oracle import Answers
from control_sg.search.refinement import Refinement
from control_sg.stability.feedback_result import FeedbackMargin

MAX_ROUNDS = 30
#: The most new constraints on one graph: by frequency, and where each takes a solver.
MAX_CHEAP, MAX_COSTLY = 1500, 150
GRID = 7  # so many points a side find the arcs that cross the frame with no corner in it
TINY = 1e-100  # stands for 0 in an inversion


class Frame(NamedTuple):
    """The rectangle between two corners, and the size of a pixel in it."""

    low: complex
    high: complex
    pixel: float

    def boundary_points(self, region: Region) -> ComplexArray:
        """Return the corners of a region that show, and points of the long arcs that do."""
        if not len(region.arcs):
            return np.empty(0, complex)
        line = np.linspace(self.low, self.high, GRID)
        grid = (line.real + 1j * np.abs(line.imag)[:, None]).ravel()
        feet = region.arcs.nearest(grid[:, None])
        nearest = feet[np.arange(len(grid)), np.abs(feet - grid[:, None]).argmin(axis=1)]
        points = np.append(region.corners, nearest)
        return points[self._holds(points) | self._holds(points.conj())]

    def _holds(self, z: ComplexArray) -> BoolArray:
        above, below = z - self.low, self.high - z
        return np.min([above.real, above.imag, below.real, below.imag], axis=0) >= 0


class Placement(NamedTuple):
    """How a graph gets into the picture: times a factor, and then inverted or not."""

    factor: float
    inverted: bool = False

    def region(self, graph: Region) -> Region:
        """Return the region that is drawn."""
        scaled = substitute(graph.edges, self.factor, 0.0)
        return Region(invert(scaled) if self.inverted else scaled)

    def forward(self, z: ComplexArray) -> ComplexArray:
        """Return where points of the graph are drawn, within the upper half-plane."""
        w = self.factor * z.real + 1j * abs(self.factor) * z.imag
        return np.where(w == 0, TINY, w) / np.maximum(np.abs(w), TINY) ** 2 if self.inverted else w

    def back(self, w: ComplexArray) -> ComplexArray:
        """Return the points of the graph that are drawn here."""
        return Placement(self.factor if self.inverted else 1 / self.factor, self.inverted).forward(
            w
        )

    def magnification(self, w: ComplexArray) -> FloatArray:
        """Return by how much lengths have grown at drawn points."""
        return abs(self.factor) * np.abs(w) ** (2 * self.inverted)


def refined_in_frame(result: FeedbackMargin, frame: Frame) -> FeedbackMargin:
    """Return a copy of a result for drawing, whose graphs are right to a pixel in the frame."""
    inverse, options = result.inverse_graph, result._options
    if options[0] is not None:
        first = result.graphs[0]
        finer = _refined(first, options[0], [Placement(result.sign, inverted=True)], frame)
        if finer is not first:
            image = inverted_graph(finer if result.sign > 0 else negated(finer))
            inverse = replace(image, sysname=inverse.sysname)
    graph = result.graph
    if options[1] is not None:
        factors = {1.0, result.tau or 1.0}
        graph = _refined(graph, options[1], [Placement(tau) for tau in sorted(factors)], frame)
    return replace(result, inverse_graph=inverse, graph=graph)


def _refined(
    graph: ScaledGraph, options: Options, placements: list[Placement], frame: Frame
) -> ScaledGraph:
    """Return a graph with more constraints, or the same one if it needs none."""
    model = graph.subject.model
    if model is None or not any(_may_be_coarse(graph, place, frame) for place in placements):
        return graph
    oracle = GraphBuilder(model, replace(options, hard=True) if graph.hard else options).oracle
    if oracle.hard != graph.hard:
        return graph
    refinement = Refinement(oracle, Answers(graph.certificates))
    budget = MAX_CHEAP if graph.method == "frequency" else MAX_COSTLY
    for _ in range(MAX_ROUNDS):
        targets = np.concatenate([_coarse_points(refinement, place, frame) for place in placements])
        if budget <= 0 or not len(targets):
            break
        kept = int(refinement.outer.shaping.sum())
        if not refinement.refine_near(targets, []):
            break
        budget -= max(len(refinement.certificates) - kept, 1)
    certificates = tuple(refinement.certificates)
    constraints = np.array([certificate.Pi for certificate in certificates])
    finer = replace(graph, constraints=constraints, certificates=certificates)
    # The new proofs must be about the same claim as the old ones.
    return finer if finer.backed or not graph.backed else graph


def _may_be_coarse(graph: ScaledGraph, place: Placement, frame: Frame) -> bool:
    """Return whether the gap that the graph states allows an error of a pixel in the frame."""
    drawn = frame.boundary_points(place.region(graph))
    if graph.gap is None or not graph.scale:
        return len(drawn) > 0
    # Beyond its scale, the gap of an unbounded graph is between inverse points.
    growth = 1 if graph.bounded else np.maximum(np.abs(place.back(drawn)) / graph.scale, 1) ** 2
    with np.errstate(invalid="ignore", over="ignore"):
        errors = graph.gap * graph.scale * growth * place.magnification(drawn)
    return bool(np.any(errors > frame.pixel))


def _coarse_points(refinement: Refinement, place: Placement, frame: Frame) -> ComplexArray:
    """Return points of the outer region that are drawn more than half a pixel from the inner."""
    drawn = frame.boundary_points(place.region(refinement.outer))
    # A drawn point at 0 is one at infinity, about which nothing can be asked.
    drawn = drawn[np.abs(drawn) > frame.pixel / 2 * place.inverted]
    points = place.back(drawn)
    return points[np.abs(place.forward(refinement.projections(points)) - drawn) > frame.pixel / 2]
