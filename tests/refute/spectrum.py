"""The truth about linear models: frequency responses, points of graphs, and closed-loop poles."""

import numpy as np

#: A pole counts as unstable beyond this; a double pole on the boundary is found only to 1e-8.
GROWTH = 1e-6
#: How far right of the axis it is sampled, so that no sample falls on a pole.
OFFSET = 1e-11
#: The contour of the argument principle passes this far to the right of integrators.
CONTOUR = 1e-4


class Undecided(Exception):
    """The campaign cannot tell whether a claim holds."""


def exponents(model):
    """Return the poles, in discrete time as their logarithms."""
    poles = np.linalg.eigvals(model.matrices()[0]).astype(complex)
    return np.log(poles[poles != 0]) if model.discrete else poles


def growth(model):
    """Return the rate of the fastest-growing mode, or 0 if none clearly grows."""
    rate = exponents(model).real.max(initial=0)
    return rate if rate > GROWTH + 1e-11 * np.abs(model.matrices()[0]).max(initial=0) else 0


def response(model, s):
    """Return H at s, or at z = exp(s), and a generous estimate of the rounding in each matrix."""
    A, B, C, D = model.matrices()
    place = (np.exp(s) if model.discrete else s)[:, None, None] * np.eye(len(A))
    inverse = np.linalg.inv(place - A)
    right = inverse @ B
    error = (np.abs(C @ inverse) @ (np.abs(place) + np.abs(A)) + np.abs(C)) @ np.abs(right)
    turn = np.exp(-s * model.delay)[:, None, None]
    return (C @ right + D) * turn, 1e-14 * error.sum(axis=(1, 2))


def axis(model, band=None):
    """Return points of the imaginary axis that cover the dynamics and crowd about resonances."""
    poles = exponents(model)
    poles = poles[poles.imag > 0, None]
    near = poles.imag + np.abs(poles.real) * np.linspace(-3, 3, 13)
    omega = np.concatenate([[1e-6, 1e6], np.geomspace(1e-3, 1e2, 160), np.abs(near).ravel()])
    return OFFSET + 1j * np.unique(np.clip(omega, *(band or (0, np.pi if model.discrete else 1e6))))


def half_plane(model):
    """Return points right of the axis, crowding about the unstable poles.

    The input exp(s t) puts H(s) in the hard graph. Near a pole H takes nearly every value, however
    small the residue.
    """
    rays = np.geomspace(0.01, 30, 14)[:, None] * np.exp(1j * np.array([0, 0.6, 1.2]))
    ring = np.geomspace(1e-14, 0.1, 40)[:, None] * np.exp(0.5j * np.pi * np.arange(4))
    poles = exponents(model)
    s = np.append(rays, poles[(poles.real > GROWTH) & (poles.imag >= 0), None, None] + ring)
    return s[s.real > 0]


def graph_points(model, s):
    """Return points of the graph of H(s), and the rounding in each."""
    H, error = response(model, s)
    if model.size == 1:
        return H.real.ravel() + 1j * np.abs(H.imag.ravel()), error
    noise = np.random.default_rng(0).standard_normal((2, len(H), model.size, 3))
    u = np.concatenate([np.linalg.svd(H).Vh.conj().mT, noise[0] + 1j * noise[1]], axis=-1)
    u /= np.linalg.norm(u, axis=1, keepdims=True)
    y = H @ u
    along = (u.conj() * y).sum(axis=1).real
    points = along + 1j * np.linalg.norm(y - along[:, None] * u, axis=1)
    return points.ravel(), np.repeat(error, u.shape[-1])


def peak_gain(model):
    """Return a lower bound on the L2 gain."""
    H, error = response(model, axis(model))
    return (np.linalg.norm(H, 2, axis=(1, 2)) - error).max()


def delayed_peak_gain(first, second, factor, i=0, j=0):
    """Return a lower bound on the gain of a `model.path` of the loop."""
    s = np.union1d(axis(first), axis(second))
    H1, H2 = response(first, s)[0], response(second, s)[0]
    # Next to a pole on the axis the responses are too large to close the loop in floats.
    is_sound = np.maximum(*(np.abs(H).max(axis=(1, 2)) for H in (H1, H2))) < 1e8
    H1, H2 = H1[is_sound], H2[is_sound]
    m, zero = first.size, np.zeros_like(H1)
    back = np.block([[zero, factor * H1], [H2, zero]])
    closed = np.linalg.solve(np.eye(2 * m) - back, np.block([[H1, zero], [zero, H2]]))
    closed = closed.reshape(-1, 2, m, 2, m)[:, i, :, j]
    return np.linalg.norm(closed, 2, axis=(1, 2)).max()


def unstable_roots(loop):
    """Return how many poles the positive unity loop around a delayed model has right of the axis.

    By the argument principle, that is the model's own count less the turns of det(I - L).
    """
    A, _, _, D = loop.matrices()
    if np.abs(np.linalg.eigvals(D)).max() > 1:
        return np.inf
    high = np.geomspace(2 * np.abs(np.linalg.eigvals(A)).max(initial=1), 1e7, 80)
    radii = np.abs(np.linalg.eigvals(response(loop, 1j * high)[0])).max(axis=1)
    # Beyond `end` the eigenvalues of L stay inside the unit circle, and make no further turn.
    end = high[min(np.flatnonzero(radii >= 1).max(initial=-1) + 2, len(high) - 1)]
    if end * loop.delay > 1e4:
        raise Undecided("the delay turns the Nyquist curve too often")
    omega = np.union1d(
        axis(loop, (0, end)).imag, np.linspace(0, end, int(4 * end * loop.delay) + 9)
    )
    for _ in range(40):
        difference = np.eye(loop.size) - response(loop, CONTOUR + 1j * omega)[0]
        values = np.linalg.det(difference)
        turns = np.angle(values[1:] / values[:-1])
        if not (wide := np.abs(turns) > 0.7).any():
            rest = np.angle(np.linalg.eigvals(difference[-1])).sum()
            return (exponents(loop).real > CONTOUR).sum() - round((turns.sum() - rest) / np.pi)
        omega = np.union1d(omega, (omega[1:] + omega[:-1])[wide] / 2)
    raise Undecided("a pole lies on the contour")
