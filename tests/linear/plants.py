"""Linear systems to test on, and the truth about them by means that the package does not use."""

import json
from contextlib import suppress
from pathlib import Path

import control as ct
import numpy as np
from scipy import linalg
from scipy.spatial import ConvexHull, QhullError

from control_sg.geometry.hyperbolic_hull import hyperbolic_hull

AWKWARD = json.loads(Path(__file__).with_name("awkward_systems.json").read_text())
KINDS = ("stable", "resonant", "unstable", "integrating", "defective", "stiff")


def awkward(case):
    if "num" in case:
        return ct.tf(case["num"], case["den"], case["dt"])
    return ct.ss(*(case[name] for name in "ABCD"), case["dt"])


def random_system(rng, kind, size=1, discrete=False, states=None):
    """Return a state-space model of one of the `KINDS`, with a gain of order 1 in mid-band."""
    blocks = []
    while sum(map(len, blocks)) < (states or rng.integers(1, 7)):
        speed = 10 ** rng.uniform(*((-3, 3) if kind == "stiff" and not discrete else (-1, 1)))
        damping = 10 ** rng.uniform(-4 if kind == "resonant" else -1, 0)
        pair = speed * np.array([[-damping, 1], [-1, -damping]])
        blocks.append(pair if rng.random() < 0.5 else np.array([[-speed]]))
    if kind == "unstable":
        blocks[0] = -0.3 * blocks[0]
    elif kind == "integrating":
        blocks.append(
            [np.zeros((1, 1)), np.eye(2, k=1), np.array([[0, 2], [-2, 0]])][rng.integers(3)]
        )
    elif kind == "defective":
        order = rng.integers(2, 6)
        blocks.append(np.eye(order, k=1) - np.eye(order))
    A = linalg.block_diag(*blocks)
    n = len(A)
    B = rng.standard_normal((n, size)) * np.sqrt(np.maximum(np.abs(np.diag(A)), 0.05))[:, None]
    C = rng.standard_normal((size, n)) * np.sqrt(np.maximum(np.abs(np.diag(A)), 0.05))
    if kind in ("unstable", "integrating") and rng.random() < 0.7:
        C = B.T + 0.2 * C  # Nearly passive, so that a fair share of the loops is stable.
    if rng.random() < 0.5:
        T = np.linalg.qr(rng.standard_normal((n, n)))[0] * 2.0 ** rng.integers(-6, 7, n)
        A, B, C = np.linalg.solve(T, A @ T), np.linalg.solve(T, B), C @ T
    D = rng.standard_normal((size, size)) * rng.choice([0, 0.3])
    sys = ct.ss(A, B, C, D) * 10 ** rng.uniform(-1, 0.7)
    return ct.sample_system(sys, 0.1) if discrete else sys


def lightly_damped(states, size=1, seed=0):
    """Return a dense model of a structure with `states` / 2 modes."""
    rng = np.random.default_rng(seed)
    speeds = np.sort(10 ** rng.uniform(0, 3, states // 2))
    A = linalg.block_diag(*(w * np.array([[-0.01, 1], [-1, -0.01]]) for w in speeds))
    Q = np.linalg.qr(rng.standard_normal(A.shape))[0]
    B, C = rng.standard_normal((len(A), size)), rng.standard_normal((size, len(A)))
    return ct.ss(Q @ A @ Q.T, Q @ B, C @ Q.T, 0)


def dense_frequencies(sys, count=1500):
    """Return frequencies in rad/s that cover the dynamics, and crowd about each resonance."""
    poles = np.asarray(
        ct.ss(sys).poles() if isinstance(sys, ct.StateSpace) else sys.poles(), complex
    )
    step = float(sys.dt or 0)
    if step:
        poles = np.log(poles[poles != 0]) / step
    sizes = np.append(np.abs(poles[np.abs(poles) > 1e-9 * np.abs(poles).max(initial=0)]), [])
    low, high = (sizes.min(), sizes.max()) if sizes.size else (1, 1)
    pairs = poles[poles.imag > 0, None]
    near = pairs.imag + np.maximum(np.abs(pairs.real), 1e-6 * pairs.imag) * np.tan(
        np.linspace(-1.55, 1.55, max(count // 10, 2))
    )
    omega = np.concatenate([np.geomspace(low / 1e4, high * 1e4, count), near.ravel()])
    return np.unique(np.minimum(np.abs(omega), np.pi / step if step else np.inf))


def response(sys, omega):
    """Return python-control's response, padded until it is square."""
    points = np.exp(1j * omega * float(sys.dt)) if sys.dt else 1j * omega
    H = np.moveaxis(sys(points, squeeze=False, warn_infinite=False), -1, 0)
    size = max(H.shape[1:])
    H = np.pad(H, ((0, 0), (0, size - H.shape[1]), (0, size - H.shape[2])))
    return H[np.isfinite(H).all(axis=(1, 2))]


def graph_points(H, seed=0, count=6):
    """Return points of the graphs of matrices: from singular vectors, and from random inputs."""
    size = H.shape[-1]
    if size == 1:
        return H.real.ravel() + 1j * np.abs(H.imag.ravel())
    noise = np.random.default_rng(seed).standard_normal((2, len(H), size, count))
    inputs = np.concatenate([np.linalg.svd(H).Vh.conj().mT, noise[0] + 1j * noise[1]], axis=-1)
    return points_for(H, inputs)


def points_for(H, inputs):
    inputs = inputs / np.linalg.norm(inputs, axis=-2, keepdims=True)
    outputs = H @ inputs
    along = (inputs.conj() * outputs).sum(axis=-2).real
    return (along + 1j * np.linalg.norm(outputs - along[..., None, :] * inputs, axis=-2)).ravel()


def true_points(sys, count=1500):
    return graph_points(response(sys, dense_frequencies(sys, count)))


def inner_points(sys, step=5e-4):
    """Return points of the true graph whose hull is within about `step` of the gain from it."""
    omega = np.append(0, dense_frequencies(sys, 300))
    H = response(sys, omega)
    gain = np.linalg.norm(H, 2, axis=(1, 2)).max()
    while True:
        # A step of length d leaves a gap of about d^2 / 8 over its height, or over its size.
        moves = np.linalg.norm(np.diff(H, axis=0), axis=(1, 2))
        heights = np.abs(np.linalg.eigvals(H).imag).min(axis=1)
        heights = np.minimum(np.minimum(heights[1:], heights[:-1]), gain / 20)
        if not (wide := (moves > step * gain) & (moves**2 > 4 * step * gain * heights)).any():
            break
        middles = (omega[1:] + omega[:-1])[wide] / 2
        places = np.flatnonzero(wide) + 1
        omega, H = (
            np.insert(omega, places, middles),
            np.insert(H, places, response(sys, middles), 0),
        )
    z = graph_points(H, count=2) / gain
    owners = np.repeat(np.arange(len(H)), len(z) // len(H))
    if H.shape[-1] > 1:
        z = np.append(z, points_for(H, np.linalg.eig(H).eigenvectors) / gain)
        owners = np.append(owners, np.repeat(np.arange(len(H)), H.shape[-1]))
    for _ in range(14 if H.shape[-1] > 1 else 0):
        kept = np.unique(np.round(z / (step / 2)), return_index=True)[1]
        z, owners = z[kept], owners[kept]
        # Push each edge of the hull outward, at the frequencies of its ends and their neighbours.
        hull = ConvexHull(np.column_stack([z.real, np.abs(z) ** 2]))
        long = np.abs(np.diff(z[hull.simplices]))[:, 0] > 3 * step
        near = owners[hull.simplices[long]][:, :, None] + [-20, -3, 0, 3, 20]
        near = np.clip(near, 0, len(H) - 1).reshape(len(near), 10)
        G = H[near] / gain
        along, up = hull.equations[long].T[:2, :, None, None, None]
        inputs = np.linalg.eigh(along * (G + G.conj().mT) / 2 + up * G.conj().mT @ G)[1][..., -1:]
        z = np.append(z[hull.vertices], points_for(G, inputs))
        owners = np.append(owners[hull.vertices], near)
    return gain * z


def outside_and_excess(graph, points):
    """Return how far the points lie outside a graph, and it outside their hull, over the gain."""
    lifted = np.column_stack([points.real / graph.gain, np.abs(points / graph.gain) ** 2])
    if len(points) > 100:
        # Every graph is convex in this plane, so the corners stand for all the points.
        with suppress(QhullError):
            points = points[ConvexHull(lifted).vertices]
    outside = graph.distance(points[~graph.contains(points)]).max(initial=0)
    coarse = points[np.unique(np.round(2e4 * points / graph.gain), return_index=True)[1]]
    excess = (
        hyperbolic_hull(coarse).distance(np.append(graph.corners, graph.outline()[0][::5])).max()
    )
    return outside / graph.gain, excess / graph.gain


def closed_loop(first, second, sign=-1):
    """Return the map from w1 to y1, and how far its worst pole is on the stable side."""
    loop = ct.feedback(ct.ss(first), ct.ss(second), sign)
    poles = loop.poles()
    distances = 1 - np.abs(poles) if loop.dt else -poles.real
    return loop, distances.min(initial=np.inf)


def distance_from_minus_one(sys):
    """Return the least singular value of I + L over frequency, and the loop's stability margin."""
    identity = ct.ss([], [], [], np.eye(sys.ninputs), sys.dt)
    sensitivity, margin = closed_loop(identity, sys)
    return 1 / true_gain(sensitivity), margin


def true_gain(sys):
    """Return the peak gain; `control.linfnorm` alone can miss a peak just above that of D."""
    sampled = np.linalg.norm(response(sys, dense_frequencies(sys, 300)), 2, axis=(1, 2)).max()
    return max(ct.linfnorm(sys)[0], sampled)
