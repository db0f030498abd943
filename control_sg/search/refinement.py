"""Closes in on the best graph by the sandwich algorithm for a convex set with a support oracle.

The answers' constraints give an outer region, and their touching points an inner hull. Each round
asks along the normals of those edges of the hull that are farthest from the outer region.
"""

from collections import Counter
from collections.abc import Iterator
from itertools import compress

import numpy as np

from control_sg.geometry.arcs import CHUNK, slack_at
from control_sg.geometry.hyperbolic_hull import Hull, edge_normals, hyperbolic_hull
from control_sg.geometry.region import Region
from control_sg.proof.arithmetic.constraints import stack
from control_sg.proof.arithmetic.floats import (
    LEAST_DIVISOR,
    BoolArray,
    ComplexArray,
    FloatArray,
    IntArray,
)
from control_sg.search.oracle import Answers, Certificate, Oracle

#: Where an oracle cannot tell which real points belong, they are probed this far apart, as a
#: share of the gain. Probing to `tol` would take 1 / tol solves that each find nothing.
PROBE_SPACING = 1 / 16
#: How far a probe's point may lie from it: about the square root of the solver's error.
NOISE = PROBE_SPACING / 8
BESIDE = 0.99, 1.01  # the factors that give a neighbour on each side of a real point
MAX_TRIES = 6  # how often one point is asked about, to no effect, before its gap is left as it is
MAX_ROUNDS = 60
MAX_HOLE_QUERIES = 200
#: A hole is cleared to this share of its length on a logarithmic scale, and up to this factor
#: towards an end at 0 or at infinity.
HOLE_STEP, HOLE_RANGE = 0.02, 30
SLACK = 1 / 10  # the share of the allowed gap by which one answer may be loose
WEDGE_CENTERS = 12
HALVINGS = 3  # by how many rounds the approach to the tip of a wedge runs ahead
FAR = 1e8  # times the scale: stands for an infinite end of the real axis
WEDGE_TIP = 1e-3  # the share of a wedge, and the angle, below which it is not cleared
TIED = 1e3  # a projection this many times farther than its edge belongs to another


class Refinement:
    """An outer region and an inner hull that close in on the best graph an oracle can give.

    Attributes
    ----------
    certificates : list
        The proofs of the outer region's constraints.
    outer : Region
    """

    def __init__(self, oracle: Oracle, known: Answers | None = None) -> None:
        self.oracle = oracle
        self.certificates: list[Certificate] = []
        self.outer = Region(np.empty((0, 2, 2)))
        self._hull: Hull | None = None
        self._asked: set[tuple[float, float]] = set()
        self._tries: Counter[tuple[int, int, int]] = Counter()
        self._farthest_center = np.zeros(2)
        first = oracle.start() + (known or Answers())
        if oracle.filled is not None and len(oracle.filled):
            ends = np.ravel(oracle.filled)
            far = FAR * np.abs(ends[np.isfinite(ends)]).max(initial=oracle.scale)
            first += Answers((), np.clip(ends, -far, far).astype(complex))
        self.add(first)
        # A real point that is not on the boundary is no end of an interval, and counts as probed.
        real = first.points[(first.points.imag == 0) & (first.points.real != 0)].real
        self._probed = real[self.outer.contains(np.outer(BESIDE, real)).all(axis=0)]

    @property
    def inner(self) -> Region:
        """A region that the best graph holds, as far as the oracle's accuracy goes."""
        if self.oracle.exact:
            return self.outer
        corners = np.empty(0) if self._hull is None else self._hull.corners
        return hyperbolic_hull(corners, unbounded=not self.outer.bounded)

    @property
    def scale(self) -> float:
        """The length to which the tolerance is relative."""
        if self.outer.bounded:
            # The floor stops a graph that is all but the point 0 from being drawn in detail.
            return max(self.outer.gain, self.oracle.scale / 10)
        return self.oracle.scale

    def refine(self, tol: float) -> float:
        """Ask until the gap is at most `tol`, or stops closing; return the gap that is left."""
        if self.oracle.exact:
            return 0.0
        budget = len(self._asked) + 400 + 30 / np.sqrt(tol)
        for round_ in range(MAX_ROUNDS + 1):
            if self._hull is None:
                return np.inf
            self._probed = self._probed[self.outer.contains(self._probed)]
            probes = np.append(self.outer.corners, self._axis_probes(self._hull))
            edges, gaps, projections = self._facing(self._hull, probes)
            shares = gaps / self._unit(probes, projections)
            if not self.outer.bounded:
                # Infinity is in the hull too, and far points are nearer to it than to any edge.
                shares = np.minimum(shares, self.scale / np.maximum(np.abs(probes), self.scale))
            wide = shares > tol
            if round_ == MAX_ROUNDS or len(self._asked) > budget or not wide.any():
                break
            on_axis = wide & (np.arange(len(probes)) >= len(self.outer.corners))
            ahead = self._towards_tips(self._hull, probes[on_axis].real, edges[on_axis], tol)
            self._probed = np.append(self._probed, probes[on_axis].real)
            # A gap falls as the square of the number of parts, so here three will do for four.
            thirds = (shares > 2**2 * tol) & (shares <= 3**2 * tol) & self.outer.bounded
            thirds = thirds[wide] & ~on_axis[wide]
            queries = self._queries(self._hull, probes[wide], edges[wide], gaps[wide], thirds)
            queries += ahead
            needed = self._worth_proving(queries, (1 - SLACK) * tol * self.scale)
            if not self._ask(needed, SLACK * tol * self.scale) and len(needed) == len(queries):
                break
        self._clear_holes()
        return float(shares.max(initial=0))

    def projections(self, z: ComplexArray) -> ComplexArray:
        """Return a point of the inner hull near each finite z; z itself if none is known."""
        if self.oracle.exact or self._hull is None or not len(z):
            return z
        return self._facing(self._hull, z)[2]

    def refine_near(self, targets: ComplexArray, centers: list[float]) -> bool:
        """Ask about the hull's edges that face the targets, and the exteriors about `centers`.

        Returns whether there was anything new to ask.
        """
        if self.oracle.exact:
            return False
        queries = [(1.0, -center) for center in centers]
        if self._hull is not None and len(targets):
            edges, gaps, _ = self._facing(self._hull, targets)
            wide = gaps > 0
            queries += self._queries(self._hull, targets[wide], edges[wide], gaps[wide])
        return self._ask(queries)

    def centers_in_wedge(self, tip: float) -> list[float]:
        """Return centres whose exteriors should clear the axis from `tip` up to the graph.

        Where the graph meets the axis in a narrow wedge, each exterior clears only a little, and
        one at a time they would take a round each.
        """
        offset = complex(self.projections(np.array([complex(tip)]))[0]) - tip
        if abs(offset.real) <= WEDGE_TIP * abs(offset):
            return [tip]
        sine = abs(offset.real) / abs(offset)
        left = ((1 - sine) / (1 + sine / 2)) ** np.arange(WEDGE_CENTERS)
        return list(tip + abs(offset) ** 2 / offset.real * (1 - left[left > WEDGE_TIP]))

    def _worth_proving(
        self, queries: list[tuple[float, float]], depth: float
    ) -> list[tuple[float, float]]:
        """Return the queries whose answers would cut this deep. The rest give only a point."""
        directions = np.reshape(queries, (-1, 2))
        points = self.oracle.estimate(directions) if queries and self.outer.bounded else None
        if points is None:
            return queries
        a, b = directions.T
        centers = -b / np.where(a == 0, np.nan, a)
        distances = np.abs(self.outer.corners - centers[:, None])
        radii = np.where(a < 0, distances.max(axis=1), distances.min(axis=1))
        radii[(a > 0) & self.outer.contains(np.nan_to_num(centers))] = 0
        shallow = np.abs(radii - np.abs(points - centers)) < depth
        self.add(Answers((), points[shallow]))
        return list(compress(queries, ~shallow))

    def _clear_holes(self) -> None:
        """Ask about the real points that are known to lie in a hole, however small it is."""
        if self.oracle.filled is None or not self.oracle.hard or self.outer.bounded:
            return
        holes = np.concatenate([[-np.inf], np.ravel(self.oracle.filled), [np.inf]]).reshape(-1, 2)
        budget = len(self._asked) + MAX_HOLE_QUERIES
        while len(self._asked) < budget:
            centers = [k for hole in holes for k in _uncovered(self.outer, hole, self.scale)]
            if not self._ask([(1.0, -k) for k in centers]):
                break

    def _ask(self, queries: list[tuple[float, float]], slack: float = 0.0) -> bool:
        new = [query for query in dict.fromkeys(queries) if query not in self._asked]
        self._asked.update(new)
        if new:
            self.add(self.oracle.ask(np.array(new), slack))
        return bool(new)

    def add(self, answers: Answers) -> None:
        """Take in constraints and points."""
        if answers.certificates:
            self.certificates = [*compress(self.certificates, self.outer.shaping)]
            self.certificates += answers.certificates
            constraints = [certificate.Pi for certificate in answers.certificates]
            self.outer = Region(np.concatenate([self.outer.edges, constraints]))
        points = answers.points[np.isfinite(answers.points)]
        if self._hull is not None:
            points = np.append(self._hull.corners, points)
        if len(points):
            self._hull = Hull.of(points, unbounded=not self.outer.bounded)

    def _unit(self, z: ComplexArray, other: ComplexArray) -> FloatArray:
        """Return the length that counts as 1 between two points.

        Beyond the scale of an unbounded region, gaps are measured between the inverse points.
        """
        scale = self.scale
        if self.outer.bounded:
            return np.full(len(z), scale)
        return np.maximum(np.abs(z), scale) * np.maximum(np.abs(other), scale) / scale

    def _axis_probes(self, hull: Hull) -> ComplexArray:
        """Return the real points of the outer region that may lie in a hole not yet found."""
        arcs = hull.arcs[hull.arcs.a > 0]
        first, last = arcs.at(arcs.low), arcs.at(arcs.high)
        centers = -arcs.b / arcs.a
        keep = (centers - first.real) * (centers - last.real) < 0
        if self.oracle.filled is None:
            unit = self._unit(first, last)
            short = np.abs(last - first) < 1.01 * PROBE_SPACING * unit  # halving gives ties
            offsets = np.abs(np.array([first, last])[..., None] - self._probed)
            keep &= ~(short & (offsets.min(axis=2, initial=np.inf) <= NOISE * unit).all(axis=0))
        probes = centers[keep]
        if not self.outer.bounded:
            probes = np.append(probes, [self._beyond(hull, side) for side in (0, 1)])
        if self.oracle.filled is not None:
            low, high = np.reshape(self.oracle.filled, (-1, 2)).T
            probes = probes[~((low <= probes[:, None]) & (probes[:, None] <= high)).any(axis=1)]
        return probes[self.outer.contains(probes)].astype(complex)

    def _towards_tips(
        self, hull: Hull, centers: FloatArray, edges: IntArray, tol: float
    ) -> list[tuple[float, float]]:
        """Return the next rounds' queries for the edges, about these centres, that end in a wedge.

        Each round would only halve the distance to its tip.
        """
        queries, width = [], tol * self.scale
        for center, edge in zip(centers, edges, strict=True) if self.outer.bounded else ():
            tip, other = sorted(hull.corners.take([edge, edge + 1], mode="wrap"), key=np.imag)
            is_probe = np.any(np.abs(self._probed - tip) <= NOISE * self.scale)
            if tip.imag <= width < other.imag and not is_probe:
                steps = (center - tip.real) / 2.0 ** np.arange(1, 1 + HALVINGS)
                queries += [(1.0, -tip.real - step) for step in steps if abs(step) > width]
        return queries

    def _beyond(self, hull: Hull, side: int) -> float:
        """Return a real point well to the left (0) or right (1) of an unbounded hull."""
        corner = hull.corners[-side]
        step = 4 * max(self.oracle.scale, abs(corner), self._farthest_center[side])
        return corner.real + (2 * side - 1) * step

    @staticmethod
    def _facing(hull: Hull, z: ComplexArray) -> tuple[IntArray, FloatArray, ComplexArray]:
        """Return the edge that each point is farthest beyond, its distance and projection."""
        arcs = hull.arcs
        if not len(arcs):
            projections = np.full(len(z), hull.corners[0])
            return np.full(len(z), -1), np.abs(z - projections), projections
        constraints = stack(arcs.a, arcs.b, arcs.c)
        edges, depths = np.empty(len(z), np.intp), np.empty(len(z))
        for part in np.array_split(np.arange(len(z)), len(z) * len(arcs) // CHUNK + 1):
            gradient = np.abs(arcs.a * z[part, None] + arcs.b) + arcs.root
            depth = slack_at(constraints, z[part]) / np.maximum(gradient, LEAST_DIVISOR)
            edges[part], depths[part] = depth.argmin(axis=1), depth.min(axis=1)
        projections = np.where(depths < 0, arcs[edges].nearest(z), z)
        # Edges on one circle tie, and the one that rounding picks may be far away.
        tied = np.flatnonzero((depths < 0) & (np.abs(projections - z) > -TIED * depths))
        if len(tied):
            options = arcs.nearest(z[tied, None])
            projections[tied] = options[
                np.arange(len(tied)), np.abs(options - z[tied, None]).argmin(axis=1)
            ]
        return edges, np.abs(projections - z), projections

    def _queries(
        self,
        hull: Hull,
        z: ComplexArray,
        edges: IntArray,
        gaps: FloatArray,
        thirds: BoolArray | None = None,
    ) -> list[tuple[float, float]]:
        """Return a direction for each edge; two, if the point farthest beyond it is in `thirds`."""
        order = np.argsort(-gaps, kind="stable")
        queries = []
        for index in order[np.unique(edges[order], return_index=True)[1]]:
            tries = self._count_try(z[index], gaps[index])
            if tries > MAX_TRIES:
                continue
            if edges[index] < 0:
                queries.append((-1.0, hull.corners[0].real))
                continue
            if thirds is not None and thirds[index] and tries == 1:
                start, end = hull.corners.take(edges[index] + np.arange(2), mode="wrap")
                queries += _trisecting(start, z[index], end)
                continue
            a, b = hull.edges[edges[index], 0]
            if a == 0 and not self.outer.bounded:
                # The half-plane is known, or there is none: approach it by ever larger circles.
                side = int(b < 0)
                center = self._beyond(hull, side)
                self._farthest_center[side] = abs(center)
                a, b = 1.0, -center
            length = abs(a) or abs(b)
            query = (a / length, b / length)
            if a and query in self._asked:
                # The answer left the edge as it was, so the solver failed: try beside it.
                query = (query[0], query[1] + (-1) ** tries * tries * gaps[index] / 8)
            queries.append(query)
        return queries

    def _count_try(self, z: complex, gap: float) -> int:
        """Count a try at this place and size of gap, so that an inexact oracle cannot hang us."""
        level = int(np.floor(np.log2(gap / self.oracle.scale)))
        cell = self.oracle.scale * 2.0**level
        key = (level, round(z.real / cell), round(z.imag / cell))
        self._tries[key] += 1
        return self._tries[key]


def _trisecting(start: complex, corner: complex, end: complex) -> list[tuple[float, float]]:
    """Return the two directions that cut an edge into thirds, if the boundary is smooth there.

    In the lifted plane it is taken for the parabola whose tangents at the ends meet in `corner`.
    """
    tangents = np.transpose(edge_normals(np.array([start, corner]), np.array([corner, end])))
    normals = (np.array([[2, 1], [1, 2]]) @ tangents).tolist()
    return [(a / length, b / length) for a, b in normals if (length := abs(a) or abs(b))]


def _uncovered(region: Region, ends: FloatArray, scale: float) -> Iterator[float]:
    """Yield a point of each long part of a real interval that is still in the region."""
    (low, high), real = ends, region.corners[region.corners.imag == 0].real
    for sign, near, far in ((1, max(low, 0), high), (-1, max(-high, 0), -low)):
        if near < far:
            inner = near or min(far, scale) / HOLE_RANGE
            outer = far if far < np.inf else max(near, scale) * HOLE_RANGE
            cuts = np.unique(np.clip(np.append(sign * real, [inner, outer]), inner, outer))
            long = np.diff(np.log(cuts)) > HOLE_STEP * min(np.log(outer / inner), 1)
            middles = sign * np.sqrt(cuts[:-1] * cuts[1:])[long]
            yield from middles[region.contains(middles)].tolist()
