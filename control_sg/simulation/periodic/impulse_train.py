"""The periodic response of a linear system to impulses of alternating sign, half a period apart.

The impulses have the phasor ``2 j omega / pi`` at every odd harmonic. At the angle
``theta = omega t`` after a positive one, the response of G is therefore

    (2 omega / pi) * (the sum over odd n of Re(G(j n omega) exp(j n theta))).

The part ``J / (s + rate)`` of G, which holds the jump J and makes the sum converge slowly, is taken
in closed form. Of the rest, the first harmonics are taken one by one. The later ones lie so close
together that G is interpolated between some of them, the nodes. The sum is then one fixed matrix
times the values of G at the nodes, and costs no more at a low frequency than at a high one.
"""

from functools import cache

import numpy as np

from control_sg.proof.arithmetic.floats import ComplexArray, FloatArray

SINGLE = 32  # so many odd harmonics are taken one by one
GROWTH = 1.12  # from each later node to the next
NODES = np.concatenate(
    [np.arange(1, 2 * SINGLE, 2), 2 * np.round(SINGLE * GROWTH ** np.arange(130)) + 1]
)
#: The angles at which the response is given, from just after an impulse to just before the next.
#: They crowd at the start, where a slow sine has the loop's whole transient.
ANGLES = np.concatenate([[0], np.geomspace(1e-4, 0.25, 43)[:-1], np.linspace(0.25, np.pi, 60)])
NEGLIGIBLE = 1e-4  # the harmonics end where ``s G(s)`` has fallen to this fraction of its peak


class ImpulseTrain:
    """The response of one signal to impulses at one input.

    Parameters
    ----------
    grid, values : arrays
        G at rising frequencies, close enough for straight lines, and far beyond its last corner.
    rate : float
        Any rate that is not negative; the nearer to the signal's decay after a jump, the better.
    """

    def __init__(self, grid: FloatArray, values: ComplexArray, rate: float) -> None:
        self.grid, self.rate = grid, rate
        negligible = NEGLIGIBLE * (grid * abs(values)).max()
        jump = ((1j * grid[-1] + rate) * values[-1]).real
        self.jump = jump if abs(jump) > negligible else 0
        self.rest = values - self.jump / (1j * grid + rate)
        self.mean = _mean_between_nodes(grid, self.rest)
        self.bandwidth = grid[grid * abs(self.rest) > negligible].max(initial=0)

    def response(self, omega: FloatArray, angles: slice = slice(None)) -> FloatArray:
        """Return a row for each rising frequency, and a column for each of the chosen `ANGLES`."""
        count = min(np.searchsorted(NODES, self.bandwidth / omega[0]) + 1, len(NODES))
        harmonics = NODES[:count, None] * omega
        values = np.empty((len(omega), count), complex)
        values.T[:SINGLE] = np.interp(harmonics[:SINGLE], self.grid, self.rest, right=0)
        values.T[SINGLE:] = np.interp(harmonics[SINGLE:], self.grid, self.mean, right=0)
        result = values.view(float) @ _weights()[: 2 * count, angles]
        result *= 2 / np.pi * omega[:, None]
        if self.jump:
            decay = self.rate / omega[:, None]  # per radian
            result += self.jump / (1 + np.exp(-np.pi * decay)) * np.exp(-decay * ANGLES[angles])
        return result


def _mean_between_nodes(grid: FloatArray, values: ComplexArray) -> ComplexArray:
    """Return a running mean, so that a narrow resonance counts by its area at any node."""
    areas = np.diff(grid) * (values[1:] + values[:-1]) / 2
    # It is summed from the top, where the values are small.
    beyond = np.append(np.cumsum(areas[::-1])[::-1], 0)
    half_width = grid * (GROWTH - 1) / (GROWTH + 1)
    low, high = np.maximum(grid - half_width, grid[0]), grid + half_width
    return (np.interp(low, grid, beyond) - np.interp(high, grid, beyond)) / (high - low)


@cache
def _weights() -> FloatArray:
    """Return a column for each angle, with rows for the real and imaginary part of G at each node.

    A node's weight is the sum over odd n of ``hat(n) exp(j n theta)``. Its hat function is 1 at the
    node, and falls linearly to 0 at the nodes beside it.
    """
    steps = np.diff(NODES) / 2
    before, after = np.append(1, steps), np.append(steps, steps[-1])
    theta = ANGLES[1:-1, None]
    hats = -np.expm1(-2j * before * theta) / before - np.expm1(2j * after * theta) / after
    inner = np.exp(1j * NODES * theta) * hats / (2 * np.sin(theta)) ** 2
    at_zero = (before + after) / 2
    return np.vstack([at_zero, inner, -at_zero]).conj().view(float).T.copy()
