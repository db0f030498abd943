"""Searches for a form that falls from reset to reset, by LMIs on a grid of times."""

import numpy as np
from scipy import linalg

from control_sg.proof.arithmetic.floats import FloatArray, IntArray, frozen
from control_sg.proof.arithmetic.rational import rounded
from control_sg.proof.checker import advance, holds
from control_sg.proof.models.network import Network
from control_sg.proof.return_map.certificates import ResetStorage, ReturnMapCertificate
from control_sg.search.multipliers.cone_program import peaks
from control_sg.search.return_map.filters import models
from control_sg.search.return_map.lmis import Lmis, Solution, widest_margin
from control_sg.search.return_map.scaled_model import CompletedSquare, ScaledModel

#: The times run from this many of the fastest time constant to so many of the slowest.
SHORTEST, LONGEST = 2.0**-7, 10
FAST = 8
LEAST_DECAY = 1e-3
PER_OCTAVE, FIRST_TIMES, NEW_TIMES, MOST_ROUNDS = 24, 16, 12, 12
#: A gain is searched to within the first ratio, in steps of at most the second.
GAIN_RATIO, WIDEST_RATIO = 1.02, 1e6
INPUT_RANK = 6  # the search takes only so many directions in which the input moves the state


class FormSearch:
    """The LMIs for one model and one gain. The scalars are the multiplier of the supply, the
    weight of e'^2, and those of the coordinates that stay near 0 between two close resets."""

    def __init__(self, model: ScaledModel, gain: float, square: CompletedSquare) -> None:
        self.model, self.gain, self.square = model, gain, square
        poles = np.linalg.eigvals(square.A)
        self.fastest, self.slowest = np.abs(poles).max(), -poles.real.max()
        self.shortest = SHORTEST / min(self.fastest, FAST * model.base.bandwidth)
        self.scalars = np.eye(2 + model.near_zero)
        self.stacks = self._short_times()
        self.samples = self._long_times(*self._grid())
        self.chosen: IntArray = np.linspace(0, len(self.samples.L) - 1, FIRST_TIMES).astype(int)

    def solution(self) -> Solution | None:
        """Solve the LMIs at more and more times, until they hold on the whole grid."""
        k, n = self.model.reset, len(self.model.A)
        is_free = np.ones((n, n), bool)
        # A reset must not raise V where e and e' are 0, so only they are coupled to its states.
        is_free[:k, self.model.near_zero :] = is_free[self.model.near_zero :, :k] = False
        for _ in range(MOST_ROUNDS):
            chosen = Lmis(*(part[self.chosen] for part in self.samples))
            if (found := widest_margin([chosen, *self.stacks], is_free)) is None:
                return None
            least = np.linalg.eigvalsh(self.samples.at(found.P, found.y))[:, 0]
            if not len(new := peaks(found.margin / 4 - least, NEW_TIMES)):
                return found
            self.chosen = np.union1d(self.chosen, new)
            advance()
        return None

    def proof(self) -> ReturnMapCertificate | None:
        """Return a certificate that holds, if one is found."""
        for _ in range(MOST_ROUNDS):
            if (found := self.solution()) is None:
                return None
            proof = ReturnMapCertificate(self.model.system, self.gain, self._storage(found))
            if holds(proof):
                return proof
            states = proof.reachable_states()
            if states is None or not len(missed := states.are_small_enough()[1]):
                return None
            times = np.sort(missed)[:: len(missed) // NEW_TIMES + 1]
            more = self._long_times(times, linalg.expm(times[:, None, None] * self.square.A))
            self.chosen = np.append(self.chosen, len(self.samples.L) + np.arange(len(times)))
            self.samples = Lmis(*map(np.concatenate, zip(self.samples, more, strict=True)))
        return None

    def _grid(self) -> tuple[FloatArray, FloatArray]:
        """Return the times, and the flow until each."""
        octaves = int(np.log2(LONGEST / self.slowest / self.shortest)) + 1
        times = self.shortest * 2 ** (np.arange(octaves * PER_OCTAVE) / PER_OCTAVE)
        flows = [linalg.expm(times[:PER_OCTAVE, None, None] * self.square.A)]
        for _ in range(octaves - 1):
            flows.append(flows[-1] @ flows[-1])
        return times, np.concatenate(flows)

    def _after_reset(self) -> FloatArray:
        """Return a basis of the states that a reset can leave."""
        k, R = self.model.reset, self.model.R
        return np.hstack([linalg.orth(R[:, :k]), R[:, k + 1 :]])

    def _long_times(self, times: FloatArray, flows: FloatArray) -> Lmis:
        """Return the LMIs on the starts and inputs that lead to e = 0 after each time."""
        (*_, X, _, W, _), k, left = self.square, self.model.reset, self._after_reset()
        sizes, directions = np.linalg.eigh(W - flows @ W @ flows.mT)
        driven = (directions * np.sqrt(np.abs(sizes))[:, None])[..., -INPUT_RANK:]
        end = np.concatenate([flows @ left, driven[..., : W.any() * INPUT_RANK]], axis=2)
        basis = np.linalg.qr(end[:, k, :, None], mode="complete")[0][..., 1:]
        # Each is divided by what a mode of middle speed loses in that time, so the margins compare.
        loss = np.minimum(times * np.sqrt(self.slowest * self.fastest), 1)
        basis = basis / np.sqrt(loss)[:, None, None]
        start, v = left @ basis[:, : left.shape[1]], basis[:, left.shape[1] :]
        end = end @ basis
        supply = v.mT @ v + end.mT @ X @ end - start.mT @ X @ start
        after = self.model.R @ end
        return Lmis(start - after, start + after, supply[:, None] * self.scalars[0, :, None, None])

    def _short_times(self) -> list[Lmis]:
        """Return the LMIs along the flow, at a reset, and for the signs of the unknowns."""
        model, t0, n = self.model, self.shortest, len(self.model.A)
        speed = np.sqrt(self.slowest * self.fastest)
        # The weighted inputs are the unknowns, in the unit of time of a mode of middle speed.
        units = np.append(
            np.ones(n), np.sqrt(speed) / self.square.scales[model.exact.input_channels]
        )
        flow, x = np.hstack([model.A, model.B]) * units, np.eye(n, len(units))
        rate = self._trigger_rate[0]
        along_flow = [
            self.square.supply * np.outer(units, units),
            -t0 * _squared(rate @ flow),
            *(speed * (_squared(x[i]) - t0**2 * _squared(flow[i])) for i in range(model.near_zero)),
        ]
        near = np.delete(np.eye(n, model.near_zero), model.reset, axis=1)
        at_reset = [
            0 * _squared(rate @ near),
            _squared(rate @ near),
            *(-2 * t0 * speed * _squared(row) for row in near[: model.near_zero]),
        ]
        count, nothing = len(self.scalars), np.zeros((1, n, len(self.scalars)))
        stacks = [
            (-2 * x / speed, flow, np.array(along_flow) / speed),
            (near - model.R @ near, near + model.R @ near, np.array(at_reset)),
            (np.eye(n), np.eye(n), np.zeros((count, n, n))),
            (nothing[0], nothing[0], np.array([*map(np.diag, self.scalars)])),
        ]
        return [Lmis(*(part[None] for part in stack)) for stack in stacks]

    @property
    def _trigger_rate(self) -> tuple[FloatArray, float]:
        """The row of e' with length 1, and the length that it had; zero if there is no such row."""
        rate = self.model.exact.trigger_rate
        row = np.zeros(len(self.model.A)) if rate is None else rounded(rate)[0]
        length = float(np.linalg.norm(row)) or 1.0
        return row / length, length

    def _storage(self, found: Solution) -> ResetStorage:
        model, square, multiplier = self.model, self.square, found.y[0]
        P, left, small = found.P / multiplier, self._after_reset(), np.zeros(len(model.A))
        small[: model.near_zero] = found.y[2:] * np.sqrt(self.slowest * self.fastest) / multiplier
        start = left @ np.linalg.solve(left.T @ (P - square.X) @ left, left.T)
        return ResetStorage(
            filters=model.filters,
            frame=model.frame,
            scales=frozen(square.scales),
            P=frozen(P),
            X=frozen(square.X),
            deviation=frozen(square.deviation),
            W=frozen(square.W),
            to_flow=frozen(self._flow_coordinates(start + square.W)),
            shortest=float(self.shortest),
            small=frozen(small),
            rate_weight=float(found.y[1] / multiplier / self._trigger_rate[1] ** 2),
        )

    def _flow_coordinates(self, inner: FloatArray) -> FloatArray:
        """Return coordinates whose unit ball the flow does not leave, and is near an ellipsoid.

        Each mode is driven in proportion to its own decay, so that it keeps its size.
        """
        A, eye = self.square.A, np.eye(len(inner))
        poles, modes = np.linalg.eig(A)
        rates = (modes * np.sqrt(-2 * poles.real) @ np.linalg.pinv(modes)).real
        drive = (
            rates @ inner @ rates.T + LEAST_DECAY * self.slowest * np.linalg.norm(inner, 2) * eye
        )
        outer = linalg.solve_continuous_lyapunov(A, -drive)
        return np.linalg.inv(np.linalg.cholesky((outer + outer.T) / 2))


def _squared(row: FloatArray) -> FloatArray:
    return np.outer(row, row)


def _search(model: ScaledModel, gain: float) -> FormSearch | None:
    square = model.completed_square(gain)
    return square and FormSearch(model, gain, square)


@np.errstate(all="ignore")
def falling_form(system: Network) -> ReturnMapCertificate | None:
    """Search for a proof that a system with no input is stable."""
    for model in models(system, is_driven=False):
        if (search := _search(model, np.inf)) and (proof := search.proof()):
            return proof
    return None


@np.errstate(all="ignore")
def least_gain(system: Network) -> float:
    """Return a bound on the L2 gain from rest that the checker accepts, or infinity."""
    for model in models(system, is_driven=True):
        low, high, ratio = model.base_gain, np.inf, 2.0
        while high > GAIN_RATIO * low and ratio < WIDEST_RATIO:
            gain = low * ratio if high == np.inf else float(np.sqrt(low * high))
            if (search := _search(model, gain)) and search.solution():
                high = gain
            else:
                low, ratio = gain, ratio**2 if high == np.inf else ratio
        for gain in high * GAIN_RATIO ** np.array([0, 1, 4, 16, 64] if high < np.inf else []):
            if (search := _search(model, float(gain))) and search.proof():
                return float(gain)
    return np.inf
