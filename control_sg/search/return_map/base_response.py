"""Weights, filters and coordinates for a reset loop, from the response of the loop with no resets.

The resets count as one more channel, the last. Its output is the states that are reset, and its
input is an impulse on them about once in each radian at the loop's bandwidth.
"""

import numpy as np

from control_sg.proof.arithmetic.floats import LEAST_DIVISOR, BoolArray, ComplexArray, FloatArray
from control_sg.proof.arithmetic.rational import dot, rounded
from control_sg.proof.models.state_space import balancing
from control_sg.proof.models.transfer_matrix import SLOWEST, is_clear_of_boundary
from control_sg.proof.return_map.model import LAGS, MOST_DERIVATIVES, Filters, ResetModel

FREQUENCIES = 100
CORNERS = 2.0 ** np.arange(-4, 4.1, 0.5)  # that are tried, in units of the bandwidth
#: Each state counts as driven, and as seen, by at least this fraction of its own size.
LEAST_COUPLING = 1e-4
#: The path between two channels by way of the resets counts with this weight.
RESET_WEIGHT = 0.5
#: The sign of e is worth using if the least damping ratio lies between these two.
STEEP_GROWTH, LIGHT_DAMPING = -0.7, 0.15
DAMPING = 0.1  # the ratio that the resets are then taken to add, beyond what stabilises the loop
#: The loop gain that the sign channel is given, and the factor by which its weight is raised.
SIGN_GAIN, SIGN_EMPHASIS = 1.2, 2.0


class BaseResponse:
    """The loop with no resets, on a grid of frequencies.

    Attributes
    ----------
    oscillates : bool
        Whether a mode is unstable or lightly damped, and none grows without crossing zero often.
    worst_pole : complex
        The one with the least damping.
    bandwidth : float
        The typical frequency of e' after a reset.
    gains : array
        Those between the channels, from channel j in column j.
    """

    def __init__(self, model: ResetModel) -> None:
        self.model, resolvent = model, self._sampled(rounded(model.A), model.has_sign_channel)
        reset = np.eye(len(model.A))[model.is_reset][: -LAGS if model.has_sign_channel else None]
        self.trigger = rounded(model.trigger) @ resolvent
        energy = _squares(self.trigger @ reset.T) * self.omega**2 * self.widths
        self.bandwidth = np.exp(np.average(np.log(self.omega), weights=energy + LEAST_DIVISOR))
        self.B = np.hstack([rounded(model.B), self.bandwidth * reset.T])
        self.driven, self.seen = (
            resolvent @ self.B,
            np.vstack([rounded(model.C), reset]) @ resolvent,
        )
        self.response = self.seen @ self.B
        self.response[:, : len(model.D), : model.D.shape[1]] += rounded(model.D)
        channels = np.arange(model.input_channels[-1] + 2)
        self.inputs = np.append(model.input_channels, [channels[-1]] * len(reset)).astype(int)
        self.outputs = np.append(model.output_channels, [channels[-1]] * len(reset)).astype(int)
        rows, columns = channels[:, None] == self.outputs, self.inputs[:, None] == channels
        squares = rows @ np.abs(self.response) ** 2 @ columns
        self.gains = np.sqrt(squares.max(axis=0))
        # An impulse has every frequency.
        self.gains[:, -1] = np.sqrt(self.widths @ squares[:, :, -1] / self.bandwidth)

    def _sampled(self, A: FloatArray, is_damped: bool) -> ComplexArray:
        """Judge the modes, choose frequencies that cover them, and return ``(s I - A)^-1``."""
        units = balancing(A)
        A = A * units / units[:, None]
        poles = np.linalg.eigvals(A).astype(complex)
        poles[np.abs(poles) < SLOWEST * np.abs(poles).max()] = 0
        dampings = -poles.real / (np.abs(poles) + LEAST_DIVISOR)
        damping, self.worst_pole = dampings.min(), complex(poles[dampings.argmin()])
        self.is_stable = is_clear_of_boundary(poles, discrete=False)
        self.oscillates = bool(STEEP_GROWTH < damping < LIGHT_DAMPING and poles.all())
        sizes = np.abs(poles[poles != 0]) if poles.any() else np.ones(1)
        grid = np.geomspace(sizes.min() / 10, 10 * sizes.max(), FREQUENCIES)
        peaks = np.ravel(poles.imag + poles.real * np.array([[-1], [0], [1]]))
        self.omega = np.union1d(grid, peaks[peaks > grid[0]])
        self.widths = np.gradient(self.omega) / np.pi
        # A response to the right of the axis is that of a loop with more damping.
        shift = (2 * max(-damping, 0) + DAMPING) * (is_damped or not self.is_stable)
        s = (1j + shift) * self.omega[:, None, None]
        return np.asarray(np.linalg.inv(s * np.eye(len(A)) - A) * units[:, None] / units, complex)

    def output_factors(self, gain: float) -> FloatArray:
        """Return the weight of each channel's z over that of its w."""
        factors = np.append(1 / gain, np.ones(len(self.gains) - 1))
        if self.model.has_sign_channel:
            factors[-2] = SIGN_GAIN / self.gains[-2, -2]
        return factors

    def scales(self, gain: float) -> FloatArray:
        """Return the weights of the channels that make the greatest loop gain about least.

        For a matrix of gains, they follow from its left and right Perron vectors.
        """
        gains = self.gains * self.output_factors(gain)[:, None]
        into_resets, from_resets = gains[-1, :-1], gains[:-1, -1]
        gains = gains[:-1, :-1] + RESET_WEIGHT * np.outer(from_resets, into_resets)
        units = balancing(gains)
        gains = gains * units / units[:, None] + 1e-12 * (gains.diagonal().max() or 1)
        eigenpairs = map(np.linalg.eig, (gains, gains.T))
        right, left = (np.abs(vectors[:, values.real.argmax()]) for values, vectors in eigenpairs)
        scales = np.sqrt(left / right) / units
        if self.model.has_sign_channel:
            scales[-1] *= SIGN_EMPHASIS
        out, back = np.linalg.norm(scales * from_resets), np.linalg.norm(into_resets / scales)
        return np.append(scales, np.sqrt(out / back) if out and back else 1)

    def metric(self, gain: float) -> FloatArray:
        """Return the coordinates of a balanced realisation. In them, V should be near ``|x|^2``."""
        scales = self.scales(gain)
        of_outputs = (scales * self.output_factors(gain))[self.outputs, None]
        # The trigger counts as much as the states that are reset.
        weight = np.sqrt(self._energy(-1, -1).sum() / (self._energy(None, -1).sum() or 1))
        seen = np.hstack([of_outputs * self.seen, scales[-1] * weight * self.trigger])
        driven, seen = map(self._gramian_root, ((self.driven / scales[self.inputs]).mT, seen))
        left, values, _ = np.linalg.svd(seen @ driven.T)
        return (left / np.sqrt(values)).T @ seen

    def _gramian_root(self, rows: ComplexArray) -> FloatArray:
        stacked = (rows * np.sqrt(self.widths)[:, None, None]).reshape(-1, rows.shape[-1])
        sizes = np.linalg.norm(stacked, axis=0)
        least = LEAST_COUPLING * np.where(sizes > 0, sizes, LEAST_COUPLING * sizes.max() or 1)
        return np.linalg.qr(np.vstack([stacked.real, stacked.imag, np.diag(least)])).R

    def best_filters(self, filters: Filters, errors: BoolArray) -> Filters:
        """Return filters with which each error gains least from a reset, and acts least on e.

        The measure is the product of two H2 norms: from a reset to what the error reads, and from
        the error to the trigger. None reads more derivatives than it did.
        """
        pairs = self.bandwidth * np.dstack(np.meshgrid(CORNERS, CORNERS)).reshape(-1, 2)
        derivatives, corners = filters.derivatives.copy(), filters.corners.copy()
        for k in np.flatnonzero(errors).tolist():
            read, acts = self._energy(k + 1, -1), self._energy(None, k + 1)
            counts = np.arange(max(derivatives[k] - self._spare_lags(k + 1), 0), derivatives[k] + 1)
            change = np.vstack([self._squared_filter(count, pairs) for count in counts])
            change /= self._squared_filter(derivatives[k], corners[k : k + 1])
            count, pair = divmod(np.argmin((change @ read) * ((1 / change) @ acts)), len(pairs))
            derivatives[k], corners[k] = counts[count], pairs[pair]
        return filters._replace(derivatives=derivatives, corners=corners)

    def _squared_filter(self, derivatives: int, corners: FloatArray) -> FloatArray:
        low, high = 1 + (self.omega / corners.T[..., None]) ** 2
        return high**MOST_DERIVATIVES / low ** (MOST_DERIVATIVES - derivatives)

    def _spare_lags(self, channel: int) -> int:
        """Return by how much the relative degree from a channel to the trigger exceeds 2."""
        row, B = self.model.trigger, self.model.B[:, self.model.input_channels == channel]
        for degree in range(1, 2 + MOST_DERIVATIVES):
            if dot(row, B).any():
                return max(degree - 2, 0)
            row = dot(row, self.model.A)
        return MOST_DERIVATIVES

    def _energy(self, output: int | None, source: int) -> FloatArray:
        """Return the terms of a squared H2 norm; -1 stands for the resets, and None for e."""
        count = len(self.gains)
        if output is None:
            response = self.trigger @ self.B
        else:
            response = self.response[:, self.outputs == output % count]
        return _squares(response[..., self.inputs == source % count]) * self.widths


def _squares(matrices: ComplexArray) -> FloatArray:
    return (np.abs(matrices) ** 2).sum(axis=(1, 2))
