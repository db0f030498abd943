"""States near the oscillations that describing functions predict. They are only starts to try.

Each map in turn is replaced by its describing function N(a), and the others by their slopes at 0.
With L the response from that map's output to its input, an oscillation has ``N(a) L(j omega) = 1``.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from control_sg.proof.arithmetic.floats import ComplexArray, FloatArray
from control_sg.proof.models.block_diagram import Delay
from control_sg.proof.models.elements import is_element
from control_sg.proof.models.state_space import Realisation
from control_sg.simulation.periodic.elements import closed_form
from control_sg.simulation.periodic.frequencies import default_frequencies
from control_sg.stability.instability.follower import first_corner, has_corners
from control_sg.stability.loop import Loop
from control_sg.systems.maps.sectors import StaticMap

FREQUENCIES, BEYOND = 400, 10  # how many are tried, and by what factor they pass the usual ones
AMPLITUDES = np.geomspace(1, 1e4, 100)  # in units of the first corner


def balanced_states(loop: Loop) -> Iterator[FloatArray]:
    """Yield a state on each oscillation that is predicted, if every element is a known map."""
    maps, diagram, dt = loop.closed.elements, loop.closed.diagram(), loop.dt
    if not all(isinstance(phi, StaticMap) for phi in maps):
        return
    # The last signals of this model are those of the maps, and then those of the delays.
    model = diagram.sorted(is_element).realisation(bool(dt))
    delays = np.array([b.length for b in diagram.blocks if isinstance(b, Delay)], float) * (dt or 1)
    usual = default_frequencies(loop.closed)
    highest = np.pi / dt if dt else BEYOND * max(usual[-1], 1 / delays.min(initial=np.inf))
    lowest = min(usual[0], 1 / delays.sum() if len(delays) else np.inf) / BEYOND
    omega = np.union1d(usual, np.geomspace(lowest, highest, FREQUENCIES))
    slopes = [phi.slopes[np.searchsorted(phi.corners, 0)] for phi in maps]
    gains = np.hstack([np.tile(slopes, (len(omega), 1)), np.exp(-1j * np.outer(omega, delays))])
    points = np.asarray(np.exp(1j * omega * dt) if dt else 1j * omega, complex)
    for i, phi in enumerate(maps):
        if not has_corners(phi):
            continue
        amplitudes = AMPLITUDES * first_corner(phi)
        N = np.array([closed_form(phi, a, 1, 1) for a in amplitudes]).real.ravel() / amplitudes
        with suppress(np.linalg.LinAlgError):
            states, L = _opened_at(i, model, gains, points)
            for k in _crossings(L.imag):
                for j in _crossings(N * L[k].real - 1):
                    yield (amplitudes[j] * states[k] / L[k]).real


def _opened_at(
    i: int, model: Realisation, gains: ComplexArray, points: ComplexArray
) -> tuple[ComplexArray, ComplexArray]:
    """Return the phasors of the state and of the input of map i, if that of its output is 1."""
    n, k = model.order, gains.shape[1]
    A, B, C, D = model.A, model.B[:, -k:], model.C[-k:], model.D[-k:, -k:]
    from_state, from_ports = np.vstack([A, C]), np.vstack([B, D])
    others = gains * (np.arange(k) != i)
    phasors = np.array(
        [
            np.linalg.solve(
                np.diag([s] * n + [1] * k) - np.hstack([from_state, from_ports * closing]),
                from_ports[:, i],
            )
            for s, closing in zip(points, others, strict=True)
        ]
    )
    return phasors[:, :n], phasors[:, n + i]


def _crossings(values: FloatArray) -> list[int]:
    """Return the places after which the sign changes."""
    return np.flatnonzero(np.diff(values > 0)).tolist()
