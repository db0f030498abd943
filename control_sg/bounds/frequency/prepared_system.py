"""A system prepared for the frequency route: its charts, its curves and its stability."""

import hashlib
import pickle
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np

from control_sg.bounds.frequency.fraction import Chart
from control_sg.bounds.frequency.interval_tree import WHOLE_AXIS, Band, Curve
from control_sg.bounds.frequency.modal_fraction import ModalChart, modal_charts
from control_sg.bounds.frequency.polynomial_fraction import PolynomialChart
from control_sg.bounds.frequency.typical_size import unbounded_size
from control_sg.linear.lti import LinearSystem
from control_sg.linear.state_space import EXACT_STATES, Realisation
from control_sg.linear.transfer_matrix import (
    TransferMatrix,
    boundary_distance,
    is_clear_of_boundary,
)

# Up to this many states, a model with one input and one output is quickest as exact polynomials.
FEW_STATES = 10
# These only tune: a model that is proved stable, but by less than this, gets the hard graph.
MOST_DOUBT, LEAST_DECAY = 0.01, 1e-10


@dataclass(frozen=True, eq=False)
class Subject:
    """What a proof is about: a system, its input delay, and a band in the charts' frequency."""

    system: TransferMatrix | Realisation
    delay: float = 0.0
    band: Band = WHOLE_AXIS

    def digest(self) -> bytes:
        """Return a fingerprint of the data as they are now."""
        system = self.system
        if isinstance(system, Realisation):
            data: object = [
                (M.shape, M.tobytes()) for M in (system.A, system.B, system.C, system.D)
            ] + [
                (k, i, x.numerator, x.denominator)
                for k, M in enumerate(system.unrounded)
                if M.dtype == object
                for i, x in enumerate(M.flat)
                if not isinstance(x, float)
            ]
        else:
            data = system.entries
        return hashlib.sha256(pickle.dumps((data, system.discrete, self.delay, self.band))).digest()


@dataclass(frozen=True)
class View:
    """The chart of a proof: the polynomial one, or the modal one of some `rank` and `center`."""

    rank: int | None = None
    center: float | None = None


class Plant:
    """Builds each chart and curve of a subject once."""

    def __init__(self, subject: Subject, system: LinearSystem | None = None) -> None:
        self.subject = subject
        self.system = system or LinearSystem(subject.system, "the system", subject.system.discrete)
        self._modal: dict[float | None, tuple[list[ModalChart], Iterator[ModalChart]]] = {}
        self._curves: dict[View, Curve | None] = {}

    def within(self, band: Band) -> "Plant":
        """Return the plant over another band, which shares this one's modal forms."""
        plant = Plant(replace(self.subject, band=band), self.system)
        plant._modal = self._modal
        return plant

    def chart(self, view: View) -> Chart | None:
        """Return the chart of a view, if there is one."""
        if view.rank is None:
            return self._polynomial_chart
        return self._modal_chart(view.rank, view.center)

    def curve(self, view: View) -> Curve | None:
        """Return the curve of a view, if there is one."""
        if view not in self._curves:
            chart = self.chart(view)
            delay, band = self.subject.delay, self.subject.band
            self._curves[view] = None if chart is None else Curve(chart, delay, band)
        return self._curves[view]

    @cached_property
    def _polynomial_chart(self) -> Chart | None:
        matrix = self.system.transfer_matrix
        return None if matrix is None else PolynomialChart(matrix)

    def _modal_chart(self, rank: int, center: float | None) -> ModalChart | None:
        if center not in self._modal:
            try:
                self._modal[center] = [], modal_charts(self.system.realisation, center)
            except ValueError:
                # It is improper, or the entries of its realisation are beyond the range of floats.
                self._modal[center] = [], iter(())
        made, more = self._modal[center]
        made += islice(more, max(rank + 1 - len(made), 0))
        return made[rank] if rank < len(made) else None

    def modal_views(self, center: float | None) -> Iterator[View]:
        """Yield the modal views about a center, the cheapest first."""
        rank = 0
        while self._modal_chart(rank, center) is not None:
            yield View(rank, center)
            rank += 1

    @property
    def prefers_polynomials(self) -> bool:
        """Whether the polynomial chart is the one to try first."""
        data = self.system.data
        small = isinstance(data, TransferMatrix) or len(self.system.realisation.A) <= FEW_STATES
        return not self.system.is_proper or (data.shape == (1, 1) and small)

    @property
    def is_small(self) -> bool:
        """Whether it is cheap to form the exact transfer matrix."""
        if isinstance(self.system.data, TransferMatrix):
            return True
        model = self.system.realisation
        return len(model.A) * max(model.shape) <= EXACT_STATES

    @cached_property
    def unbounded_size(self) -> float:
        """The size of the graph's finite features."""
        return unbounded_size(self.system, self.subject.delay)

    @cached_property
    def is_stable(self) -> bool:
        """Whether the system is proved stable, by more than a rounding error."""
        if isinstance(self.system.data, TransferMatrix):
            return self.system.data.is_stable()
        discrete = self.system.data.discrete
        if self.system.realisation.has_rounded_integrators:
            return False
        for view in self.modal_views(None):
            form = self._modal[None][0][view.rank or 0].form
            if form.unstable_poles or not is_clear_of_boundary(form.poles, discrete):
                break
            if form.doubt < MOST_DOUBT:
                return True
        # An unstable mode may cancel exactly, or the form may be too badly conditioned to tell.
        matrix = self.system.transfer_matrix
        if matrix is None or not matrix.is_stable():
            return False
        size = 1.0 if discrete else np.abs(matrix.poles).max(initial=0)
        return bool(np.all(boundary_distance(matrix.poles, discrete) > LEAST_DECAY * size))


_recent: dict[bytes, Plant] = {}


def plant_for_checking(subject: Subject) -> Plant:
    """Return a plant built from the data alone, and keep it for the next proof about them."""
    key = subject.digest()
    if (plant := _recent.get(key)) is None:
        system = subject.system
        if isinstance(system, Realisation):
            system = Realisation.from_exact(*system.unrounded, discrete=system.discrete)
        plant = Plant(Subject(system, subject.delay, subject.band))
        _recent.clear()
        _recent[key] = plant
    return plant
