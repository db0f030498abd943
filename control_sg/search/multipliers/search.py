"""Finds multipliers on a grid, and keeps those that are then proved at every frequency."""

from collections.abc import Sequence
from functools import cached_property
from itertools import compress, product
from typing import Any

import numpy as np

from control_sg.proof.arithmetic.constraints import SUPPLY
from control_sg.proof.arithmetic.floats import (
    LEAST_DIVISOR,
    BoolArray,
    FloatArray,
    IntArray,
)
from control_sg.proof.multipliers.box_search import BoxSearch
from control_sg.proof.multipliers.certificates import stability_proof
from control_sg.proof.multipliers.zames_falb import Candidate, Multiplier
from control_sg.search.multipliers.cone_program import (
    LEARNT,
    NOMINAL,
    NYQUIST,
    FrequencyGrid,
    Problem,
    Solution,
    least_eigenvalues,
    minimise,
    peaks,
)
from control_sg.search.multipliers.inequalities import SearchedInequality
from control_sg.search.multipliers.members import at_worst, crosses_sectors, scaled_margins

#: How often the grid is mended after a proof has failed; with unknown responses, the second number.
MAX_TRIES, TRIES_ON_UNKNOWNS = 8, 20
NEW_RESPONSES = 30  # a failure adds up to twice this many of those
#: A margin below `NO_MARGIN` is the solver's noise, and one above `GOOD_MARGIN` is easy to prove.
NO_MARGIN, GOOD_MARGIN = 1e-9, 1e-2
REWEIGHTINGS, BALANCING_ROUNDS = 3, 30
BALANCED = 0.01  # balancing ends once no weight changes by this fraction
WIDEST_MISS = 10.0  # how much a round of `_nearest_miss` may add to the terms that it keeps
NOISE = 1e-14  # a size below this share of the others of its term is taken for 0
BAND_SHARE = 0.02  # the filters serve the band in which all but this share of the change lies
#: The powers n of the smoothed delays, and the most steps of a plain delay, in rounds of a search.
ORDERS = ((1, 4, 16), (256,), (4096,), (65536,))
STEPS = (0, 12, 40, 120, 400)
MAX_FILTERS = 1500  # of one power
MAX_FREQUENCIES = 6000


class MultiplierSearch:
    """An inequality, with its grid, its boxes and its pool of terms."""

    def __init__(self, inequality: SearchedInequality, most_rounds: int = len(ORDERS)) -> None:
        self.inequality, self._most_rounds = inequality, most_rounds
        plain = Multiplier.plain(SUPPLY + np.arange(len(inequality.terms)))
        self.pool, self.rounds = plain.take(~inequality.is_joint[SUPPLY:]), 0
        self._resolved_rounds = 0
        takes_filters = np.array([bool(term.signs) for term in inequality.terms], bool)
        #: The static terms between channels that are not in the pool yet.
        self._waiting = plain.take(inequality.is_joint[SUPPLY:] & ~takes_filters)
        #: Whether hard proofs take the pointwise terms, or else the concave ones; they cannot mix.
        self.is_pointwise = False
        self.tries = TRIES_ON_UNKNOWNS if inequality.unknowns else MAX_TRIES
        #: The frequencies at which unknown responses last violated a candidate, the worst first.
        self.doubtful: FloatArray = np.empty(0)

    @cached_property
    def grid(self) -> FrequencyGrid:
        """The samples on which multipliers are searched."""
        return FrequencyGrid(self.inequality)

    def terms(self, hard: bool) -> Multiplier:
        """Return the pool; if `hard`, without the terms that cannot prove stability."""
        if not hard:
            return self.pool
        pointwise, pool = self.is_pointwise, self.pool
        terms = self.inequality.terms
        fits = np.array([not t.soft and (t.pointwise if pointwise else t.concave) for t in terms])
        return pool.take(fits.astype(bool)[pool.form - SUPPLY] & ~(pointwise & (pool.sign != 0)))

    def add_joint_terms(self) -> bool:
        """Add the static terms between channels to the pool; return whether it lacked any."""
        added, self._waiting = self._waiting, self._waiting.take(np.s_[:0])
        self.pool = self.pool.plus(added)
        return bool(len(added.form))

    def add_filters(self, joint: bool = False) -> bool:
        """Add the next round of Zames-Falb filters to the pool; return whether there was one.

        With `joint`, those of the first round also act between channels. That is for proofs of
        stability alone, as it makes the search for a graph many times slower.
        """
        terms, discrete = self.inequality.terms, self.inequality.discrete
        if self.rounds == self._most_rounds or not any(term.signs for term in terms):
            return False
        self.add_joint_terms()
        powers, taus = filters(self._band, self.rounds, discrete)
        for k, term in enumerate(terms):
            if self.inequality.is_joint[SUPPLY + k] and (self.rounds or not joint):
                continue
            for sign, side in product(term.signs, (1, -1)):
                plain = Multiplier.plain(np.full(len(taus), SUPPLY + k))
                self.pool = self.pool.plus(
                    plain._replace(sign=plain.sign + sign, power=side * powers, tau=taus)
                )
        self.rounds += 1
        return True

    def resolve_filters(self) -> bool:
        """Add frequencies that follow the filters of the pool; return whether any were new."""
        rounds, self._resolved_rounds = range(self._resolved_rounds, self.rounds), self.rounds
        for round_ in rounds:
            self.grid.add(resolving_grid(self._band, round_, self.inequality.discrete))
        return bool(rounds)

    @cached_property
    def _band(self) -> tuple[float, float]:
        """The frequencies between which the filtered forms change their phase."""
        grid = self.grid
        order = grid.order[
            ((grid.member == NOMINAL) & (grid.omega > 0) & (grid.omega < NYQUIST))[grid.order]
        ]
        forms = [SUPPLY + k for k, term in enumerate(self.inequality.terms) if term.signs]
        forms = [form for form in forms if not self.inequality.is_joint[form]]
        traces = np.einsum(
            "kfii->kf", grid.W[order][:, forms, self.inequality.size :, self.inequality.size :]
        )
        turns = np.abs(np.angle(traces[1:] * traces[:-1].conj() + 0j)).sum(axis=1) + LEAST_DIVISOR
        ends = np.searchsorted(np.cumsum(turns) / turns.sum(), [BAND_SHARE, 1 - BAND_SHARE])
        low, high = grid.omega[order][ends + np.arange(2)]
        return float(low), float(high)

    def prove(self, candidates: Sequence[Candidate]) -> tuple[BoolArray, bool]:
        """Return which hold, and whether the grid has learnt from the others where they fail."""
        holds, places = self._boxes.prove(candidates)
        if not len(places):
            # A real gain or a delay may put a pole on the axis at a single frequency.
            self.doubtful = self.doubtful if self.inequality.terms else self._boxes.unsettled
            return holds, False
        if not self.inequality.unknowns:
            self.grid.add(places)
            return holds, True
        learnt = [self._add_worst(each, places) for each in compress(candidates, ~holds)]
        return holds, any(learnt)

    def _add_worst(self, candidate: Candidate, omega: FloatArray) -> bool:
        """Add responses that violate a candidate at some frequencies; return whether any does."""
        choice = scaled_margins(self.inequality, candidate, omega)
        if not len(violated := np.flatnonzero(choice.margins < 0)):
            return False
        self.doubtful = omega[violated[np.argsort(choice.margins[violated])]]
        if not self.inequality.family.shape[1]:
            return False
        worst = peaks(-choice.margins, NEW_RESPONSES)
        chosen = np.union1d(worst, violated[:: len(violated) // NEW_RESPONSES + 1])
        omega, signals = at_worst(self.inequality, candidate, omega[chosen], choice.duals[chosen])
        if len(omega):
            self.grid.append(omega, LEARNT, signals)
        return bool(len(omega))

    @cached_property
    def _boxes(self) -> BoxSearch:
        return self._boxes_outside(self.inequality.gaps)

    def _boxes_outside(self, gaps: FloatArray) -> BoxSearch:
        measured = self.inequality.measured
        return BoxSearch(self.inequality, np.vstack([gaps, measured.jumps]) if measured else gaps)

    def units(self, candidate: Candidate) -> FloatArray:
        """Return the roots of the sizes of the terms on the diagonal of a candidate's matrices."""
        weights = np.abs(self.grid.weights(candidate))
        return np.sqrt(np.einsum("kf,kfi->ki", weights, self.grid.sizes) + LEAST_DIVISOR)

    def margins(self, candidate: Candidate, start: int = 0) -> FloatArray:
        """Return the least eigenvalues on the grid, as shares of the terms, from row `start` on."""
        F = self.grid.matrices(candidate)[:, start:, start:]
        return least_eigenvalues(F, self.units(candidate)[:, start:])

    def margin(self, candidate: Candidate, start: int = 0) -> float:
        """Return the least of those."""
        return float(self.margins(candidate, start).min())

    def stabilising(self) -> Multiplier | None:
        """Return a multiplier that meets the inequality on the grid if there is no input."""
        m, terms = self.inequality.size, self.inequality.terms
        if self.inequality.family.shape[1] == m:
            return self.pool
        if not terms or self.grid.has_pole:
            return None
        reference, solution = Candidate(np.zeros(SUPPLY), self._balanced), None
        while True:
            solution = self._widest(reference, solution)
            if solution is None or solution.x > -NO_MARGIN:
                if not self._try_more():
                    return None
            # Most sharp filters fail on the coarse grid already, so the fine one waits until now.
            elif not self.resolve_filters():
                break
        best, margin = solution.multiplier, -np.inf
        for _ in range(REWEIGHTINGS):
            reference = Candidate(np.zeros(SUPPLY), solution.multiplier)
            if (found := self.margin(reference, m)) < 1.5 * margin:
                break
            best, margin = solution.multiplier, found
            if margin > GOOD_MARGIN or (solution := self._widest(reference, solution)) is None:
                break
        return best if margin > 0 else None

    def _try_more(self) -> bool:
        """Go on to the next set of terms that may prove stability; return whether there is one."""
        if self.add_joint_terms():
            return True
        has_relus = not all(term.concave for term in self.inequality.terms)
        self.is_pointwise = has_relus and not (self.is_pointwise or self.rounds)
        return self.is_pointwise or (self._may_filters_help and self.add_filters(joint=True))

    @cached_property
    def _may_filters_help(self) -> bool:
        """Whether no constant gain in the sectors of the maps is seen to put a pole on the axis."""
        return not crosses_sectors(self.inequality, *self.grid.first_samples)

    def stability(self) -> Multiplier | None:
        """Return a multiplier that is proved to meet an inequality with no input."""
        for _ in range(self.tries):
            if (multiplier := self.stabilising()) is None or not self.inequality.has_free_signals:
                return multiplier
            (holds,), learnt = self.prove([Candidate(np.zeros(SUPPLY), multiplier)])
            if holds or not learnt:
                return multiplier if holds else None
        return None

    def proof(self) -> Any:
        """Return the proof that the system is stable with no input, if one is found."""
        multiplier = self.stability()
        return None if multiplier is None else stability_proof(self.inequality, multiplier)

    def shortfall(self) -> tuple[float, float]:
        """After a search that failed: by what fraction of its terms the best sum fails, and where.

        The frequency is in rad/s. Both are NaN if there is no such sum.
        """
        inequality, doubtful = self.inequality, self.doubtful[:1]
        if inequality.terms and not self.grid.has_pole:
            margins, omega = self.margins(self._nearest_miss()), self.grid.omega
            if margins.min() > 0 and len(doubtful):
                margins, omega = np.zeros(1), doubtful
        elif len(doubtful) and not inequality.terms:
            no_terms = Candidate(np.zeros(SUPPLY), self.pool)
            margins, omega = scaled_margins(inequality, no_terms, doubtful).margins, doubtful
        else:
            return np.nan, np.nan
        return max(-float(margins.min()), 0.0), inequality.reported(omega[margins.argmin()])

    def _nearest_miss(self) -> Candidate:
        """Return the sum that fails least. It keeps each element's first term, so it is not 0."""
        best = Candidate(np.zeros(SUPPLY), balanced := self._balanced)
        owners = np.array(self.inequality.owners)[balanced.form - SUPPLY]
        kept = best._replace(multiplier=balanced.take(np.unique(owners, return_index=True)[1]))
        reference = kept
        for _ in range(REWEIGHTINGS):
            problem = self._problem(reference)._replace(fixed=self.grid.matrices(kept), most=np.inf)
            problem = problem._replace(costs=problem.costs / WIDEST_MISS)
            if not (found := minimise(self.grid, problem, self.terms(True), None, lambda *_: True)):
                break
            reference = kept.plus(Candidate(np.zeros(SUPPLY), found.multiplier))
            best = max(best, reference, key=self.margin)
        return best

    @cached_property
    def _balanced(self) -> Multiplier:
        """The weights that give an element's plain terms about equal shares of its diagonal."""
        inequality, pool = self.inequality, self.pool
        plain = pool.take((pool.sign == 0) & ~inequality.is_joint[pool.form])
        counts = np.array([block.shape[0] for block in inequality.perturbations])
        m, elements = inequality.size, np.eye(len(counts))[:, counts > 0]
        owners = elements[np.array(inequality.owners)[plain.form - SUPPLY]]
        signals = np.repeat(elements, counts, 0)
        sizes = self.grid.sizes[:, plain.form, m:] * (owners @ signals.T)
        # A term may have no part on that diagonal but rounding, and then keeps its first weight.
        sizes *= sizes > NOISE * self.grid.sizes[:, plain.form, m:].sum(axis=2, keepdims=True)
        fellows = owners @ owners.T
        weights = 1 / fellows.sum(axis=1)
        for _ in range(BALANCING_ROUNDS):
            terms = weights[:, None] * sizes
            shares = (terms / (terms.sum(axis=1, keepdims=True) + LEAST_DIVISOR)).mean(axis=(0, 2))
            mean = (fellows @ shares) / np.maximum(fellows @ (shares > 0), 1)
            weights /= (changes := np.where(shares > 0, shares / mean, 1))
            if np.abs(changes - 1).max() < BALANCED:
                break
        if elements.shape[1] > 1:
            units = np.sqrt(weights @ sizes + LEAST_DIVISOR)
            forms = np.abs(self.grid.W[:, plain.form, m:, m:])
            forms = np.einsum("kfij,f,fe->keij", forms, weights, owners)
            forms /= (units[:, :, None] * units[:, None])[:, None]
            weights *= owners @ _scales(forms, signals)
        return plain._replace(weight=weights)

    def _widest(self, reference: Candidate, start: Solution | None) -> Solution | None:
        """Return the multiplier with the greatest margin, in the units of another."""
        return minimise(
            self.grid,
            self._problem(reference),
            self.terms(True),
            start,
            lambda x, before: -x > GOOD_MARGIN or (-x > NO_MARGIN and x > 1.2 * before),
        )

    def _problem(self, reference: Candidate) -> Problem:
        units = self.units(reference)[:, self.inequality.size :]
        diagonal = units[:, :, None] ** 2 * np.eye(units.shape[1])
        shares = (self.grid.sizes[..., self.inequality.size :] / units[:, None] ** 2).mean(
            axis=(0, 2)
        )
        weights = np.abs(reference.weights(len(shares)))
        costs = np.where(shares > 0, shares, 1) / (2 * shares @ weights + LEAST_DIVISOR)
        return Problem(
            0 * diagonal,
            diagonal,
            lambda x: (abs(x) / 2 + NO_MARGIN / 2) * diagonal,
            units,
            costs,
            -10.0,
            -NO_MARGIN,
        )


def _scales(forms: FloatArray, signals: FloatArray) -> FloatArray:
    """Return a factor for each element, so that none weighs much on the signals of another.

    `forms` has each element's sum at each sample, with a unit diagonal on its own `signals`. The
    coupling of two elements grows as the ratio of their factors; the sums of its columns are
    brought below twice its spectral radius, or below 1 / 4.
    """
    across = np.einsum("keij,ie->kej", (forms + forms.swapaxes(2, 3)) ** 2, signals)
    loads = np.quantile(across + np.einsum("kejj->kej", forms), 0.75, axis=0)
    eye = np.eye(signals.shape[1])
    coupling = np.nan_to_num(loads, posinf=0) @ signals * (1 - eye)
    bound = max(2 * np.abs(np.linalg.eigvals(coupling)).max(), 0.25)
    return np.maximum(np.linalg.solve(eye - coupling.T / bound, np.ones(len(eye))), 1)


def filters(band: tuple[float, float], round_: int, discrete: bool) -> tuple[IntArray, FloatArray]:
    """Return the powers and time constants that a round of the search adds, for this band."""
    (low, high), powers, taus = band, [], []
    for n in ORDERS[round_]:
        # A filter acts up to about sqrt(n) radians of its delay, and sharp ones only for many.
        shortest, longest = (
            (0.03 if n == 1 else np.sqrt(n) / 8) / high,
            (30 if n == 1 else 2 * np.sqrt(n)) / low,
        )
        count = min(int(2 * np.sqrt(n) * np.log(longest / shortest)) + 2, MAX_FILTERS)
        tau = np.geomspace(shortest, longest, count) / n
        taus.append(tau[tau > discrete])
        powers.append(np.full(len(taus[-1]), n))
    steps = np.arange(STEPS[round_], STEPS[round_ + 1] * discrete) + 1
    return np.concatenate([*powers, steps]), np.concatenate([*taus, np.ones(len(steps))])


def resolving_grid(band: tuple[float, float], round_: int, discrete: bool) -> FloatArray:
    """Return frequencies that follow the filters of a round."""
    low, high = band[0] / 3, band[1] * 3
    count = min(int(3 * np.sqrt(ORDERS[round_][-1]) * np.log(high / low)), MAX_FREQUENCIES)
    angles = np.linspace(0, np.pi / 2, 8 * STEPS[round_ + 1] * discrete + 2)[1:-1]
    return np.append(np.geomspace(low, high, count), np.tan(angles))
