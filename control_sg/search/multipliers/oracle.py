"""The multiplier route as an oracle: the least c for (a, b), by a cone program over frequency.

An answer on the grid only touches its inequality. A small multiple of a Slater point, which meets
the inequality strictly, gives it the room that the proof needs.
"""

from collections.abc import Iterator
from contextlib import suppress
from fractions import Fraction
from typing import cast

import numpy as np

from control_sg.geometry.arcs import restricts
from control_sg.proof.arithmetic.constraints import SUPPLY, stack
from control_sg.proof.arithmetic.floats import LEAST_DIVISOR, FloatArray, frozen
from control_sg.proof.checker import Inapplicable, Proof
from control_sg.proof.models.network import Network
from control_sg.proof.models.uncertain import is_uncertain
from control_sg.proof.multipliers.certificates import MultiplierCertificate, ProvedConstraints
from control_sg.proof.multipliers.zames_falb import Candidate, Multiplier
from control_sg.search.multipliers.cone_program import FrequencyGrid, Problem, Solution, minimise
from control_sg.search.multipliers.inequalities import SearchedInequality
from control_sg.search.multipliers.search import MultiplierSearch
from control_sg.search.oracle import Answers, Oracle

#: By default an answer may be loose by this share of its radius, and by `LEAST_SLACK` of the scale.
SLACK, LEAST_SLACK = 2e-5, 1e-7
UNCERTAIN_SLACK = 3e-4  # with uncertain elements, each box of a proof costs a small LMI
NO_HOLE = 1e-9  # a squared radius below this share of the squared centre is the solver's noise
MORE_ROOM = 8  # the factor by which the room grows when a proof fails for lack of it
#: A hole far from the centre about which the loop was closed has a thin margin at all frequencies.
#: Below this one, on the grid, its proof would use up all the boxes and then fail.
LEAST_MARGIN = 2e-7
PENALTY = 0.05  # see `Problem`; in units of the size of the supply rate
MAX_WEIGHT = 1e5  # a multiplier may be this many times the Slater point's
#: The loops that are tried on a system that is not proved stable, in units of its typical size.
TRIAL_CENTERS = np.outer(
    10.0 ** (np.array([0, -1, 1, -2, 2, -4, 4, -6, 6]) / 2), [-0.83, 1.21]
).ravel()
NOT_STABILISED = (
    "No multiplier proves it stable, by itself or in a loop with any gain that was tried."
)


class MultiplierOracle(Oracle):
    """A system's inequality, with the grid and the boxes that all directions share."""

    method = "multiplier"

    def __init__(self, system: Network, *, hard: bool | None, closes: bool = True) -> None:
        """With ``closes=False``, a system that is not proved stable gets no further search."""
        self.system, self.stability, self.hard = system, None, True
        self._solutions: list[tuple[FloatArray, Solution]] = []
        self._slater: Candidate | None = None
        with np.errstate(all="ignore"):
            inequality = SearchedInequality(system)
            self.certified, self.scale = not inequality.measured, 1.0
            self.is_complete = all(block.is_complete for block in inequality.perturbations)
            if self._find_slater_point(inequality, None):
                assert self._slater is not None
                self.stability = self._certificate(self._slater, True)
                self.hard = bool(hard) or self.stability is None
                return
            for center in self._trial_centers(inequality) if closes else ():
                if self._find_slater_point(SearchedInequality(system, center), center):
                    holes = self.ask(np.array([[1.0, -float(center)]])).certificates
                    self.detectability = cast(Proof, holes[0]) if holes else None
                    return
        self.exact, self.notes = True, (*self.notes, NOT_STABILISED)

    def _trial_centers(self, inequality: SearchedInequality) -> Iterator[Fraction]:
        grid = FrequencyGrid(inequality)
        gains = np.sqrt(grid.sizes[:, 0, : inequality.size].sum(axis=1))
        roots = np.abs(inequality.part.roots)
        middle = np.median(roots[roots > 0]) if roots.any() else 1.0
        self.scale = float(gains[np.abs(np.log(grid.omega / middle)).argmin()]) or 1.0
        return map(Fraction, (self.scale * TRIAL_CENTERS).tolist())

    def _find_slater_point(self, inequality: SearchedInequality, center: Fraction | None) -> bool:
        """Find a candidate whose supply is c times the square of the free input, and prove it."""
        if not inequality.is_member_stable:
            return False
        # Sharp filters gain a little at one centre, where the next centre may gain much.
        search = MultiplierSearch(inequality) if center is None else MultiplierSearch(inequality, 1)
        self._search = search
        self._proved, self._on_data = ProvedConstraints(inequality), inequality.measured is not None
        self._center, k = center, 0.0 if center is None else float(1 / center)
        free, m = np.array([k * k, -k, 1.0]), inequality.size
        for _ in range(search.tries):
            if (multiplier := search.stabilising()) is None:
                return False
            # The least c that leaves half of the room, by a Schur complement.
            F = search.grid.matrices(Candidate(np.zeros(SUPPLY), multiplier))
            lost = 2 * F[:, :m, m:] @ np.linalg.solve(F[:, m:, m:], F[:, m:, :m]) - F[:, :m, :m]
            c = 2 * np.abs(np.linalg.eigvalsh(lost)).max()
            # It is scaled to outweigh the output, whose size the perturbations show too.
            F = search.grid.matrices(Candidate((c or 1) * free, multiplier))
            outputs = np.linalg.solve(F, search.grid.W[:, 0])
            weight = np.einsum("kii->k", outputs).real.max() or 1.0
            slater = Candidate(weight * (c or 1) * free, multiplier.times(weight))
            (holds,), learnt = search.prove([slater])
            if holds:
                self._slater, self._feasible = slater, multiplier
                if center is None:
                    self.scale = float(np.sqrt(slater.supply[2]))
                if not search.rounds:
                    search.add_filters()
                search.resolve_filters()
            if holds or not learnt:
                return bool(holds)
        return False

    def start(self) -> Answers:
        if self.stability is None:
            centers = self.scale * TRIAL_CENTERS
            return self.ask(np.column_stack([np.ones(len(centers)), -centers]))
        answers = self.gain()
        directions = [[1.0, 0], [0, 1], [0, -1], [1, 0.5], [1, -0.5], [-1, 0.5], [-1, -0.5]]
        return answers + self.ask(np.array(directions) * [1, self.scale])

    def gain(self) -> Answers:
        """Return the least disc about 0; its multiplier then makes a better Slater point."""
        answers = self.ask(np.array([[-1.0, 0.0]]))
        for proof in answers.certificates:
            assert isinstance(proof, MultiplierCertificate) and self._slater is not None
            if 0 < (c := float(proof.Pi[1, 1])) < self._slater.supply[2]:
                best = Candidate(np.array([0, 0, c]), proof.multiplier)
                is_hard = self._search.inequality.allows(proof.multiplier, self.hard)
                self._slater = (
                    best.plus(self._slater, c / self._slater.supply[2]) if is_hard else self._slater
                )
                self.scale, self._at_slater = float(np.sqrt(c)), None
        return answers

    @property
    def limiting_frequency(self) -> float:
        """The frequency at which the last answer is tightest, in rad/s; NaN if there is none."""
        if not self._solutions:
            return np.nan
        solution, grid = self._solutions[-1][1], self._search.grid
        energies = np.einsum("kij,kji->k", solution.duals, grid.W[solution.samples, 2]).real
        return self._search.inequality.reported(grid.omega[solution.samples[energies.argmax()]])

    def ask(self, directions: FloatArray, slack: float = 0.0) -> Answers:
        if self._slater is None:
            return Answers()
        directions = directions[(directions[:, 0] > 0) | (self.stability is not None)]
        lengths = np.where(
            directions[:, 0] != 0, np.abs(directions[:, 0]), np.abs(directions[:, 1]) / self.scale
        )
        waiting = [(direction, 1.0) for direction in directions / lengths[:, None]]
        answers = Answers()
        with np.errstate(all="ignore"):
            for _ in range(self._search.tries):
                solved = []
                for direction, room in waiting:
                    candidate, point = self._solve(direction, room, slack)
                    if candidate is not None and (factor := self._lacking(candidate)) > 1:
                        room *= factor
                        candidate, point = self._solve(direction, room, slack)
                    if candidate is None:
                        answers += Answers((), np.array([point]))
                    else:
                        solved.append((candidate, point, direction, room))
                if not solved:
                    break
                holds, learnt = self._search.prove([candidate for candidate, *_ in solved])
                waiting = []
                for (candidate, point, direction, room), is_proved in zip(
                    solved, holds, strict=True
                ):
                    if is_proved:
                        answers += self._answer(candidate, point)
                    else:
                        waiting.append((direction, room * (1.5 if learnt else MORE_ROOM)))
        return answers

    def _lacking(self, candidate: Candidate) -> float:
        """Return the factor on its room that a hole of an unstable system needs for a proof."""
        if self.stability is not None:
            return 1.0
        margin = self._search.margin(candidate)
        return min(LEAST_MARGIN / margin, MORE_ROOM**2) if margin > 0 else 1.0

    def _solve(
        self, direction: FloatArray, room: float, slack: float
    ) -> tuple[Candidate | None, complex]:
        """Return a candidate with room, unless it would not restrict, and its touching point."""
        (a, b), slater, grid = direction, self._slater, self._search.grid
        assert slater is not None
        F, units, shares = self._slater_on_grid()
        least = UNCERTAIN_SLACK if any(map(is_uncertain, self.system.blocks)) else SLACK

        def share(c: float) -> float:
            """Return how much of the Slater point moves the constraint by the slack."""
            root = np.sqrt(max(b * b - a * c, 0))
            radius = root if a else self.scale
            distance = room * max(
                slack / 2, least * min(radius, self.scale), LEAST_SLACK * self.scale
            )
            far = min(abs(b) + root, self.scale) if a else self.scale
            return float(
                distance * (2 * root + distance) / (np.abs(slater.supply) @ [far**2, 2 * far, 1])
            )

        size = (abs(a) * self.scale**2 + 2 * abs(b) * self.scale) / slater.supply[2]
        plain = Multiplier.plain(np.zeros(0, np.intp))
        problem = Problem(
            grid.matrices(Candidate(np.array([a, b, 0]), plain)),
            grid.W[:, 2],
            lambda c: share(c) / 2 * F,
            units * np.sqrt(size),
            shares / (MAX_WEIGHT * size),
            -2 * size * slater.supply[2],
            b * b * (1 - NO_HOLE) if a > 0 else np.inf,
            penalty=PENALTY * size * slater.supply[2],
        )
        place = np.array([a * self.scale, b]) / np.hypot(a * self.scale, b)
        start = max(self._solutions, key=lambda known: known[0] @ place, default=(0, None))[1]
        solution = minimise(
            grid,
            problem,
            self._search.terms(self.hard),
            start,
            lambda c, before: before - c < share(c) * slater.supply[2],
            self._feasible,
        )
        if solution is None:
            return None, complex(np.nan)
        self._solutions.append((place, solution))
        best = Candidate(np.array([a, b, solution.x]), solution.multiplier)
        candidate = best.plus(slater, share(solution.x))
        if a > 0 and (solution.x >= problem.most or not restricts(stack(*candidate.supply))):
            return None, complex(-b)
        yy, uy, uu = np.einsum(
            "kij,kfji->f", solution.duals, grid.W[solution.samples, :SUPPLY]
        ).real
        x = uy / (2 * uu)
        return candidate, complex(x, np.sqrt(max(yy / uu - x * x, 0)))

    _at_slater: tuple[np.ndarray, FloatArray, FloatArray] | None = None

    def _slater_on_grid(self) -> tuple[np.ndarray, FloatArray, FloatArray]:
        """Return the Slater point's matrices and units, and the size of each form in those."""
        grid, slater = self._search.grid, self._slater
        assert slater is not None
        if self._at_slater is None or len(self._at_slater[0]) < len(grid.omega):
            units = self._search.units(slater)
            shares = (grid.sizes / units[:, None] ** 2).mean(axis=(0, 2)) + LEAST_DIVISOR
            self._at_slater = grid.matrices(slater), units, shares
        return self._at_slater

    def _answer(self, candidate: Candidate, point: complex) -> Answers:
        """Return the certificate of a proved inequality, unless a hard graph fills its hole."""
        if (proof := self._certificate(candidate, self.hard)) is not None:
            return Answers((proof,), np.array([point]))
        a, b, _ = candidate.supply
        return Answers((), np.array([complex(-b / a)])) if a > 0 else Answers()

    def _certificate(self, candidate: Candidate, hard: bool) -> MultiplierCertificate | None:
        """Return the checker's certificate; on data, one that only records the constraint."""
        if not self._on_data:
            return self._proved.certificate(candidate, hard)
        a, b, _ = candidate.supply
        if hard and a > 0 and not self._closes_stably_on_data(a, b):
            return None
        Pi = frozen(stack(*candidate.supply))
        return MultiplierCertificate(Pi, hard, self.system, candidate.multiplier, (), self._center)

    def _closes_stably_on_data(self, a: float, b: float) -> bool:
        with suppress(Inapplicable):
            return (
                bool(b)
                and SearchedInequality(self.system, -Fraction(b) / Fraction(a)).is_member_stable
            )
        return False
