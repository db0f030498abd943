"""Draws the nonlinear classes, and wires linear systems around them."""

import itertools

import control as ct
import numpy as np

import control_sg as sg

from . import laws
from . import model as wiring
from .draw_linear import ANY, CONTROL, SPELLINGS, STABLE, Drawn, constant, mimo, siso


def sector(source):
    lower = source.pick(0.0, 0.0, source.between(0.2, 1), -source.between(0.1, 0.6))
    upper = lower + source.between(0.3, 2) * (not source.chance(0.04))
    return sector_between(source, lower, np.inf if source.chance(0.08) else upper)


def sector_between(source, lower, upper):
    """Return the sector; its model takes the gains at the two ends and in the middle."""
    low = lower if np.isfinite(lower) else min(upper, 0) - 4
    high = upper if np.isfinite(upper) else max(lower, 0) + 4
    model = wiring.static(np.linspace(low, high, 3), [0] * 3, laws.Varying(3), source.discrete)
    return Drawn(model, lambda: sg.Sector(lower, upper), f"Sector({lower:.4g}, {upper:.4g})")


def known_map(source, names=("saturation", "saturation", "deadzone", "relu")):
    name, high = source.pick(*names), source.between(0.5, 2)
    if name == "relu":
        return Drawn(
            wiring.static([0, 1], [0, 0], laws.Pieces((0,)), source.discrete), sg.relu, name
        )
    low = -source.pick(high, high, source.between(0.3, 2))
    pieces = ([0, 1, 0], [low, 0, high]) if name == "saturation" else ([1, 0, 1], [-low, 0, -high])
    model = wiring.static(*pieces, laws.Pieces((low, high)), source.discrete)
    return Drawn(model, lambda: getattr(sg, name)(high if low == -high else (low, high)), name)


def memoryless(source):
    return source.pick(sector, known_map)(source)


def lure(source):
    plant, phi = mimo(source, STABLE * 3 + ANY, strict=True), memoryless(source)
    return Drawn(
        wiring.lft(plant.model, phi.model),
        lambda: sg.LureSystem(plant.make(), phi.make()),
        f"LureSystem({plant.text}, {phi.text})",
    )


def element(source):
    """Draw a ready reset element, and write its model from the manual's formulas."""
    name = source.pick("clegg", "fore", "fore", "sore", "cglp")
    law = source.pick("sector", "crossing")
    gamma, dwell = source.pick(0, 0, 0, -0.5, 0.3), source.pick(0, 0, 0, 0.3)
    dwell = 0.2 if law == "sector" and gamma > 0 else dwell
    w, k, c = source.between(0.5, 2), source.between(0.5, 2), source.speed
    parts, arguments, more = {
        "clegg": (([[0]], [[1]], [[k]]), (k * c,), {}),
        "fore": (([[-w]], [[w]], [[k]]), (w * c, k), {}),
        "sore": (([[0, w], [-w, -1.2 * w]], [[0], [w]], [[k, 0]]), (w * c, 0.6, k), {}),
        "cglp": (
            ([[-w / 1.5, 0], [2 * w, -2 * w]], [[w / 1.5], [0]], [[2, -1]]),
            (w * c, 2 * w * c),
            {"alpha": 1.5},
        ),
    }[name]
    n = len(parts[0])
    R = np.diag([gamma, 1.0] if name == "cglp" else [float(gamma)] * n)
    state, *_, u = np.eye(n + 1)
    when = {"M": _product(state, u)} if law == "sector" else {"trigger": u}
    model = wiring.switched(
        [(*map(np.array, parts), np.zeros((1, 1)))], laws.Reset(R, dwell=dwell, **when)
    )
    options = {"gamma": gamma, "law": law, "dwell": dwell / c, **more}
    text = f"{name}(gamma={gamma}, {law}, dwell={dwell})"
    return Drawn(model, lambda: getattr(sg, name)(*arguments, **options), text)


def _product(first, second):
    return np.outer(first, second) + np.outer(second, first)


def random_flow(source, n, unstable=0.1):
    """Return A, B, C and D with a few digits each."""
    A = source.rng.normal(size=(n, n)) + source.pick(0, 1.5) * (np.eye(n, k=1) - np.eye(n, k=-1))
    poles, grows = np.linalg.eigvals(A), source.chance(unstable)
    if source.discrete:
        A *= (1.2 if grows else source.rng.uniform(0.3, 0.8)) / np.abs(poles).max()
    else:
        A -= (poles.real.max() + (-0.4 if grows else source.between(0.4, 1.5))) * np.eye(n)
    B, C = source.rng.normal(size=(n, 1)), source.rng.normal(size=(1, n))
    if source.chance(0.4):
        B, C = np.eye(n)[:, [source.rng.integers(n)]], np.eye(n)[-1:]
    return A.round(2), B.round(2), C.round(2), np.zeros((1, 1))


def reset(source, sticking=False):
    """Draw a general R and law. A sticking one is partial, and may leave x on the jump set."""
    n = 2 if sticking else source.pick(1, 2, 2, 2, 3)
    parts, rows = random_flow(source, n), np.eye(n + 1)
    row, other = source.rng.normal(size=(2, n + 1)).round(1)
    partial = np.diag([0.0] + [1.0] * (n - 1))
    if sticking:
        oblique = np.array([[0, row[0]], [0, 1]])
        R = source.pick(*[partial] * 5, oblique, np.diag([-0.5, 1]), -np.eye(2))
        M = _product(rows[0], source.pick(rows[-1], -rows[-1], rows[1], -rows[1], other))
        when = {"M": np.diag([0.81, -1, 0]) if R[1, 1] < 0 else M}
        if R[0, 0] < 0 and source.chance(0.4):
            when = {"trigger": rows[0]}
    else:
        general = source.rng.uniform(-1, 1, (n, n)).round(1) / n
        R = source.pick(0 * partial, partial, source.pick(-0.5, 0.5) * np.eye(n), general)
        M = source.pick(_product(row, other), np.diag(row), _product(rows[0], rows[-1]))
        when = source.pick({"M": M}, {"M": M}, {"trigger": source.pick(row, rows[-1])})
    dwell = 0 if sticking else source.pick(0, 0, 0.3)
    units = source.state_units(n)
    scale = np.append(units, 1)
    theirs = {k: v / (np.outer(scale, scale) if k == "M" else scale) for k, v in when.items()}

    def make():
        base = ct.ss(*source.state_space(*parts, units))
        return sg.ResetSystem(
            base, units[:, None] * R / units, dwell=dwell / source.speed, **theirs
        )

    model = wiring.switched([parts], laws.Reset(R, dwell=dwell, **when))
    text = f"ResetSystem(R={R.tolist()}, {', '.join(when)}, dwell={dwell})"
    return Drawn(model, make, text)


def sticking(source):
    return reset(source, sticking=True)


def higs(source):
    omega, gain = source.between(0.4, 2), source.between(0.5, 2)
    parts = tuple(np.array([[value]]) for value in (0, omega, 1, 0))
    model = wiring.switched([parts], laws.Higs(gain))
    return Drawn(model, lambda: sg.higs(omega * source.speed, gain), "higs")


def _relatives(source, count):
    """Return flows about a common one. Different B make a wall attract, and so cause sliding."""
    n = source.pick(1, 2, 2)
    A, B, C, D = random_flow(source, n, unstable=0.05)
    spreads = source.pick(0.1, 0.25) * (1 if source.discrete else 2), source.pick(0, 0.8)
    spreads += (source.pick(0, 0, 0, 0.4),)
    D = D + source.pick(0, 0, 0, 0.5)

    def near(M, spread):
        return M + (spread * source.rng.normal(size=M.shape)).round(2)

    return n, [(*map(near, (A, B, C), spreads), D) for _ in range(count)]


def piecewise(source):
    count = source.pick(1, 1, 2)
    n, flows = _relatives(source, 2**count)
    walls = source.rng.normal(size=(count, n + 1)).round(1)
    walls[:, 0] += walls[:, 0] == 0
    walls[:, -1] *= source.chance(0.3) or count > n
    units = source.state_units(n)
    signs = [np.array(pattern[::-1]) for pattern in itertools.product((1, -1), repeat=count)]

    def make():
        modes = [ct.ss(*source.state_space(*flow, units), source.dt) for flow in flows]
        cones = [sign[:, None] * walls / np.append(units, 1) for sign in signs]
        return sg.PiecewiseLinearSystem(modes, cones)

    model = wiring.switched(flows, laws.Cones(walls), source.discrete)
    return Drawn(model, make, f"PiecewiseLinearSystem({len(flows)} modes)")


def polytopic(source):
    n, flows = _relatives(source, source.pick(2, 2, 3))
    centre = tuple(np.mean(matrices, axis=0) for matrices in zip(*flows, strict=True))
    model = wiring.switched([*flows, centre], laws.Varying(len(flows) + 1), source.discrete)
    units = source.state_units(n)

    def make():
        vertices = [ct.ss(*source.state_space(*flow, units), source.dt) for flow in flows]
        return sg.PolytopicSystem(vertices)

    return Drawn(model, make, f"PolytopicSystem({len(flows)} vertices)")


WIRINGS = {
    "G * H": (lambda H, G: wiring.series(G, H), lambda H, G: G * H),
    "H * G": (wiring.series, lambda H, G: H * G),
    "H + G": (wiring.parallel, lambda H, G: H + G),
    "H - G": (lambda H, G: wiring.parallel(H, G, -1), lambda H, G: H - G),
    "G - H": (lambda H, G: wiring.parallel(G, H, -1), lambda H, G: G - H),
    "feedback(H, G)": (wiring.feedback, sg.feedback),
    "feedback(G, H)": (lambda H, G: wiring.feedback(G, H), lambda H, G: sg.feedback(G, H)),
    "feedback(H, G, 1)": (lambda H, G: wiring.feedback(H, G, 1), lambda H, G: H.feedback(G, 1)),
}


def wired(source, H, kinds=STABLE * 2 + ANY, forms=(*WIRINGS, "H / k"), spellings=None):
    """Connect a linear system to H. No loop is algebraic, as the simulator solves none."""
    form = source.pick(*forms)
    if form == "H / k":
        k = source.pick(-1, 1) * source.between(0.5, 2)
        return Drawn(wiring.scaled(H.model, 1 / k), lambda: H.make() / k, f"({H.text}) / k")
    closes = form.startswith("feedback")
    strict = closes and H.model.direct
    if not strict and "stable" in kinds and source.chance(0.15):
        G = constant(source, 1, source.between(0.3, 1.5))
    else:
        # Each state costs the package's LMIs dearly, so a system with states gets few more.
        kinds = [kind for kind in kinds if kind not in ("lags", "resonant") or not H.model.states]
        # SciPy's models need not work as operands of * + -, so few are offered.
        spellings = spellings or (SPELLINGS if closes or source.chance(0.1) else CONTROL)
        most = 1 if H.model.states else 3
        G = siso(source, kinds, 0.6 if closes else 1, strict, most, spellings)
    ours, theirs = WIRINGS[form]
    text = form.replace("G", "{G}").replace("H", "{H}").format(G=f"({G.text})", H=f"({H.text})")
    return Drawn(ours(H.model, G.model), lambda: theirs(H.make(), G.make()), text)


def nonlinear(source, draw, depth=(0, 1, 1, 2)):
    """Draw a system of one class, wired to as many linear systems as a pick from `depth`."""
    H = draw(source)
    for _ in range(source.pick(*depth)):
        if H.model.states < 3:
            H = wired(source, H)
    return H
