"""The LMIs of a form that falls from reset to reset, on a grid of times, for one supply."""

from contextlib import suppress

import numpy as np
from scipy import linalg

from control_sg.proof.arithmetic.floats import FloatArray, IntArray, frozen
from control_sg.proof.arithmetic.rational import rounded
from control_sg.proof.checker import holds
from control_sg.proof.return_map.certificates import ResetStorage, ReturnMapCertificate
from control_sg.search.interior_point import Lmis, LmiSolution, widest_margin
from control_sg.search.multipliers.cone_program import peaks
from control_sg.search.return_map.scaled_model import CompletedSquare, ScaledResetModel

#: The grid starts at this fraction of a radian at the loop's bandwidth, or of the fastest mode if
#: that is slow. It ends after so many of the slowest time constant.
SHORTEST, SHORTEST_IF_SLOW, LONGEST = 2.0**-10, 2.0**-7, 10
PER_OCTAVE, FIRST_TIMES, NEW_TIMES = 24, 16, 12
MOST_ROUNDS, MOST_CHECKS = 12, 4
#: The search leaves out the directions in which the input's Gramian is below this, but keeps a few.
SLIGHT_REACH, FEWEST_DIRECTIONS = 1e-4, 4
LEAST_DECAY = 1e-3  # of the flow in its own coordinates, as a fraction of the slowest mode's


class FormSearch:
    """The unknowns are P and some scalars.

    Those are the multiplier of the supply, the weight of e'^2, and the weights of the coordinates
    that stay near 0 between two close resets.
    """

    def __init__(self, model: ScaledResetModel, square: CompletedSquare) -> None:
        self.model, self.square = model, square
        poles = np.linalg.eigvals(square.A)
        fastest, self.slowest = np.abs(poles).max(), -poles.real.max()
        self.shortest = max(SHORTEST / model.base.bandwidth, SHORTEST_IF_SLOW / fastest)
        #: Each LMI is divided by what a mode of this speed loses in its time, so margins compare.
        self.speed = np.sqrt(self.slowest * fastest)
        self.scalars = np.eye(2 + model.near_zero)
        rate = model.exact.trigger_rate
        self.trigger_rate = np.zeros(len(model.A)) if rate is None else rounded(rate)[0]
        self.rate_unit = float(np.linalg.norm(self.trigger_rate)) or 1.0
        #: A basis of the states that a reset can leave.
        self.left = np.hstack(
            [linalg.orth(model.R[:, : model.reset]), model.R[:, model.reset + 1 :]]
        )
        self.stacks, self.samples = self._short_times(), self._long_times(*self._grid())
        self.chosen: IntArray = np.linspace(0, len(self.samples.L) - 1, FIRST_TIMES).astype(int)

    def solution(self) -> LmiSolution | None:
        """Solve the LMIs at more and more times, until they hold on the whole grid."""
        (n, _), reset, near_zero = self.model.A.shape, self.model.reset, self.model.near_zero
        is_free = np.ones((n, n), bool)
        # A reset must not raise V where e and e' are 0, so only they are coupled to its states.
        is_free[:reset, near_zero:] = is_free[near_zero:, :reset] = False
        for _ in range(MOST_ROUNDS):
            chosen = Lmis(*(part[self.chosen] for part in self.samples))
            if (found := widest_margin([chosen, *self.stacks], is_free, self.scalars[0])) is None:
                return None
            if not len(new := peaks(found.margin / 4 - self.samples.margins(found), NEW_TIMES)):
                return found
            self.chosen = np.union1d(self.chosen, new)
        return None

    def proof(self, gain: float) -> ReturnMapCertificate | None:
        """Return a certificate that holds. The times at which one fails are added to the grid."""
        # Witnesses that are singular to rounding end the search.
        with suppress(np.linalg.LinAlgError, ZeroDivisionError):
            for _ in range(MOST_CHECKS):
                if (found := self.solution()) is None:
                    return None
                proof = ReturnMapCertificate(self.model.system, gain, self._storage(found))
                if holds(proof):
                    return proof
                states = proof.reachable_states()
                if states is None or not self._add(states.are_small_enough()[1], found):
                    return None
        return None

    def _add(self, missed: FloatArray, found: LmiSolution) -> bool:
        """Add some times to the grid, and return whether the LMIs there ask for more."""
        if not len(times := np.sort(missed)[:: len(missed) // NEW_TIMES + 1]):
            return False
        more = self._long_times(times, linalg.expm(times[:, None, None] * self.square.A))
        self.chosen = np.append(self.chosen, len(self.samples.L) + np.arange(len(times)))
        self.samples = Lmis(*map(np.concatenate, zip(self.samples, more, strict=True)))
        return bool(more.margins(found).min() < found.margin / 4)

    def _grid(self) -> tuple[FloatArray, FloatArray]:
        """Return the times, and the flow until each."""
        octaves = int(np.log2(LONGEST / self.slowest / self.shortest)) + 1
        times = self.shortest * 2 ** (np.arange(octaves * PER_OCTAVE) / PER_OCTAVE)
        flows = [linalg.expm(times[:PER_OCTAVE, None, None] * self.square.A)]
        for _ in range(octaves - 1):
            flows.append(flows[-1] @ flows[-1])
        return times, np.concatenate(flows)

    def _long_times(self, times: FloatArray, flows: FloatArray) -> Lmis:
        """Return the LMIs on the starts and inputs v that lead to e = 0 after each time."""
        X, W, left = self.square.X, self.square.W, self.left
        rank = max(int((np.linalg.eigvalsh(W) > SLIGHT_REACH).sum()), FEWEST_DIRECTIONS)
        sizes, directions = np.linalg.eigh(W - flows @ W @ flows.mT)
        driven = directions * np.sqrt(np.abs(sizes))[:, None]
        end = np.concatenate([flows @ left, driven[..., -rank:]], axis=2)
        basis = np.linalg.qr(end[:, self.model.reset, :, None], mode="complete")[0][..., 1:]
        basis = basis / np.sqrt(np.minimum(times * self.speed, 1))[:, None, None]
        start, v, end = left @ basis[:, : left.shape[1]], basis[:, left.shape[1] :], end @ basis
        supply, after = v.mT @ v + end.mT @ X @ end - start.mT @ X @ start, self.model.R @ end
        return Lmis(start - after, start + after, supply[:, None] * self.scalars[0, :, None, None])

    def _short_times(self) -> list[Lmis]:
        """Return the LMIs along the flow, at a reset, and for the signs of the unknowns."""
        model, t0, speed, n = self.model, self.shortest, self.speed, len(self.model.A)
        weights = self.square.scales[model.exact.input_channels]
        units = np.append(np.ones(n), np.sqrt(speed) / weights)
        flow, x = np.hstack([model.A, model.B]) * units, np.eye(n, len(units))
        rate = self.trigger_rate / self.rate_unit
        along_flow = [
            self.square.supply * np.outer(units, units) / speed,
            -t0 * _squared(rate @ flow) / speed,
            *(_squared(x[i]) - t0**2 * _squared(flow[i]) for i in range(model.near_zero)),
        ]
        near = np.delete(np.eye(n, model.near_zero), model.reset, axis=1)
        at_reset = [
            0 * _squared(rate @ near),
            _squared(rate @ near),
            *(-2 * t0 * speed * _squared(row) for row in near[: model.near_zero]),
        ]
        count = len(self.scalars)
        stacks = [
            (-2 * x / speed, flow, np.array(along_flow)),
            (near - model.R @ near, near + model.R @ near, np.array(at_reset)),
            (np.eye(n), np.eye(n), np.zeros((count, n, n))),
            (np.zeros((n, count)), np.zeros((n, count)), np.array([*map(np.diag, self.scalars)])),
        ]
        return [Lmis(*(part[None] for part in stack)) for stack in stacks]

    def _storage(self, found: LmiSolution) -> ResetStorage:
        model, square, left, multiplier = self.model, self.square, self.left, found.y[0]
        P, small = found.P / multiplier, np.zeros(len(model.A))
        small[: model.near_zero] = found.y[2:] * self.speed / multiplier
        start = left @ np.linalg.solve(left.T @ (P - square.X) @ left, left.T)
        return ResetStorage(
            filters=model.filters,
            frame=model.frame,
            scales=frozen(square.scales),
            sign_weight=square.sign_weight,
            P=frozen(P),
            X=frozen(square.X),
            deviation=frozen(square.deviation),
            W=frozen(square.W),
            to_flow=frozen(self._flow_coordinates(start + square.W)),
            shortest=float(self.shortest),
            small=frozen(small),
            rate_weight=float(found.y[1] / multiplier / self.rate_unit**2),
        )

    def _flow_coordinates(self, ellipsoid: FloatArray) -> FloatArray:
        """Return coordinates whose unit ball the flow does not leave, and is near an ellipsoid.

        Each mode is driven in proportion to its own speed, so that it about keeps its size.
        """
        rates = linalg.sqrtm(-2 * self.square.A).real
        least = LEAST_DECAY * self.slowest * np.linalg.norm(ellipsoid, 2) * np.eye(len(rates))
        ball = linalg.solve_continuous_lyapunov(self.square.A, -rates @ ellipsoid @ rates.T - least)
        return np.linalg.inv(np.linalg.cholesky((ball + ball.T) / 2))


def _squared(row: FloatArray) -> FloatArray:
    return np.outer(row, row)
