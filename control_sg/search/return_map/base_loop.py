"""Weights, filters and coordinates for a reset loop, from the response of the loop with no resets.

The resets count as one more channel, the last: its output is the states that are reset, and its
input is an impulse on them about once in each radian at the loop's bandwidth.
"""

import numpy as np

from control_sg.proof.arithmetic.floats import LEAST_DIVISOR, BoolArray, ComplexArray, FloatArray
from control_sg.proof.arithmetic.rational import dot, rounded
from control_sg.proof.checker import Inapplicable
from control_sg.proof.models.state_space import balancing
from control_sg.proof.models.transfer_matrix import is_clear_of_boundary
from control_sg.proof.return_map.model import MOST_DERIVATIVES, Filters, ResetModel

FREQUENCIES = 100
CORNERS = 2.0 ** np.arange(-4, 4.1, 0.5)  # that are tried, in units of the bandwidth
#: Each state counts as driven, and as seen, by at least this fraction of its own size.
LEAST_COUPLING = 1e-4
#: The path between two channels by way of the resets counts with this weight.
RESET_WEIGHT = 0.5


class BaseLoop:
    """The loop with no resets, on a grid of frequencies; `Inapplicable` unless it is stable.

    Attributes
    ----------
    gains : array
        Those between the channels, from channel j in column j.
    """

    def __init__(self, model: ResetModel) -> None:
        self.model, A = model, rounded(model.A)
        units = balancing(A)
        A = A * units / units[:, None]
        if not is_clear_of_boundary(poles := np.linalg.eigvals(A).astype(complex), discrete=False):
            raise Inapplicable("It needs the loop with no resets to be stable.")
        grid = np.geomspace(np.abs(poles).min() / 10, 10 * np.abs(poles).max(), FREQUENCIES)
        peaks = np.ravel(poles.imag + poles.real * np.array([[-1], [0], [1]]))
        self.omega = np.union1d(grid, peaks[peaks > grid[0]])
        self.widths = np.gradient(self.omega) / np.pi
        resolvent = np.linalg.inv(1j * self.omega[:, None, None] * np.eye(len(A)) - A)
        resolvent = resolvent * units[:, None] / units
        reset = np.eye(len(A))[model.is_reset]
        self.trigger = rounded(model.trigger) @ resolvent
        energy = _squares(self.trigger @ reset.T) * self.omega**2 * self.widths
        self.bandwidth = np.exp(np.average(np.log(self.omega), weights=energy + LEAST_DIVISOR))
        self.B = np.hstack([rounded(model.B), self.bandwidth * reset.T])
        C = np.vstack([rounded(model.C), reset])
        self.driven, self.seen = resolvent @ self.B, C @ resolvent
        self.response = self.seen @ self.B
        self.response[:, : len(model.D), : model.D.shape[1]] += rounded(model.D)
        last = np.full(len(reset), model.input_channels.max() + 1)
        self.inputs = np.append(model.input_channels, last)
        self.outputs = np.append(model.output_channels, last)
        channels = np.arange(model.input_channels.max() + 2)
        rows, columns = channels[:, None] == self.outputs, self.inputs[:, None] == channels
        squares = rows @ np.abs(self.response) ** 2 @ columns
        self.gains = np.sqrt(squares.max(axis=0))
        # An impulse has every frequency.
        self.gains[:, -1] = np.sqrt(self.widths @ squares[:, :, -1] / self.bandwidth)

    def scales(self, gain: float) -> FloatArray:
        """Return the weights of the channels that make the greatest loop gain about least."""
        gains = self.gains / np.where(np.arange(len(self.gains)), 1, gain)[:, None]
        into_resets, from_resets = gains[-1, :-1], gains[:-1, -1]
        gains = gains[:-1, :-1] + RESET_WEIGHT * np.outer(from_resets, into_resets)
        units = balancing(gains)
        gains = gains * units / units[:, None] + 1e-12 * (gains.diagonal().max() or 1)
        right, left = (
            np.abs(V[:, w.real.argmax()]) for w, V in map(np.linalg.eig, (gains, gains.T))
        )
        scales = np.sqrt(left / right) / units
        out, back = np.linalg.norm(scales * from_resets), np.linalg.norm(into_resets / scales)
        return np.append(scales, np.sqrt(out / back) if out and back else 1)

    def metric(self, gain: float) -> FloatArray:
        """Return the coordinates of a balanced realisation. In them, V should be near ``|x|^2``."""
        scales = self.scales(gain)
        of_outputs = np.append(scales[0] / gain, scales[1:])[self.outputs, None]
        # The trigger counts as much as the states that are reset.
        to_trigger = (
            _squares(self.trigger @ self.B[:, self.inputs == self.inputs[-1]]) @ self.widths
        )
        weight = np.sqrt(_squares(self._between(-1, -1)) @ self.widths / (to_trigger or 1))
        seen = np.hstack([of_outputs * self.seen, scales[-1] * weight * self.trigger])
        driven, seen = map(self._gramian_root, ((self.driven / scales[self.inputs]).mT, seen))
        left, values, _ = np.linalg.svd(seen @ driven.T)
        return (left / np.sqrt(values)).T @ seen

    def _gramian_root(self, rows: ComplexArray) -> FloatArray:
        stacked = (rows * np.sqrt(self.widths)[:, None, None]).reshape(-1, rows.shape[-1])
        sizes = np.linalg.norm(stacked, axis=0)
        least = LEAST_COUPLING * np.where(sizes > 0, sizes, LEAST_COUPLING * sizes.max() or 1)
        return np.linalg.qr(np.vstack([stacked.real, stacked.imag, np.diag(least)]), mode="r")

    def best_filters(self, filters: Filters, errors: BoolArray) -> Filters:
        """Return filters with which each error gains least from a reset, and acts least on e.

        The measure is the product of two H2 norms: from a reset to what the error reads, and from
        the error to the trigger. None reads more derivatives than it did.
        """
        pairs = self.bandwidth * np.dstack(np.meshgrid(CORNERS, CORNERS)).reshape(-1, 2)
        derivatives, corners = filters.derivatives.copy(), filters.corners.copy()
        for k in np.flatnonzero(errors):
            read = _squares(self._between(k + 1, -1)) * self.widths
            acts = _squares(self.trigger @ self.B[:, self.inputs == k + 1]) * self.widths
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

    def _between(self, output: int, source: int) -> ComplexArray:
        """Return the response between two channels; -1 stands for that of the resets."""
        count = self.inputs[-1] + 1
        return self.response[:, self.outputs == output % count][..., self.inputs == source % count]


def _squares(matrices: ComplexArray) -> FloatArray:
    return (np.abs(matrices) ** 2).sum(axis=(1, 2))
