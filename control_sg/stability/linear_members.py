"""Proves a loop unstable by the linear loops that it holds: by a pole, or by switching between two.

A sector holds its constant gains, and a polytope its points. A known map is linear near 0; and if
it has one slope far out on both sides, it differs from that gain by a bounded signal, which cannot
hold an unstable mode that starts large enough.
"""

import itertools
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import control as ct
import numpy as np
from flint import arb, arb_mat, ctx
from scipy import linalg

from control_sg.arrays import ComplexArray, FloatArray
from control_sg.bounds.multiplier.linear_part import LinearPart
from control_sg.linear.adapter import proper_model
from control_sg.linear.block_diagram import BlockDiagram, Delay
from control_sg.linear.lti_models import LinearSystem, place_of
from control_sg.linear.state_space import CLEARLY_UNSTABLE, EXACT_STATES, Realisation
from control_sg.linear.transfer_matrix import TransferMatrix, boundary_distance
from control_sg.rational import exact, to_flint
from control_sg.stability.evidence import Evidence, even_times
from control_sg.stability.loop import Loop
from control_sg.systems.connected import is_element
from control_sg.systems.lure import Sector, StaticMap
from control_sg.systems.polytopic import PolytopicSystem

#: Where a family is tried, as shares of the way from its first extreme to another.
SHARES = (0.5, 0.25, 0.75, 0.125, 0.875, 2.0**-4, 2.0**-6, 2.0**-8, 2.0**-10)
MAX_MEMBERS, MAX_SWITCHED = 80, 8
ROOT_STATES = 60  # up to this many states, the roots of the exact polynomial are isolated
MANY_STATES = 300  # beyond this many, only the first few members are tried
PADE_ORDER, MAX_SHIFTS = 10, 400
LEAST_GROWTH = 1 + 1e-6
DWELLS, PRECISION, SQUARINGS = 28, 256, 30
FAR = 1e9  # a start this many times a corner of a map, or this share of it, is far out or near 0


class Member(NamedTuple):
    """A linear loop, the parameters of the family that give it, and its name in words."""

    diagram: BlockDiagram
    parameters: FloatArray | None
    words: str


def has_own_states(loop: Loop) -> bool:
    """Return whether every state of the closed loop is known to be the user's."""
    for block in loop.closed.diagram().blocks:
        if isinstance(block, LinearSystem) and isinstance(data := block.data, TransferMatrix):
            # The realisation of a large transfer matrix can repeat a pole.
            if (
                data.shape != (1, 1)
                and LinearSystem(block.all_states, "", block.dt).hidden_instability
            ):
                return False
    return not loop.closed.is_conditional


def unstable_member(loop: Loop) -> Evidence | None:
    """Return a linear member that has an unstable pole, if one is found."""
    is_large = loop.closed.order > MANY_STATES
    for far in (False, True)[: 1 + bool(len(_corners(loop)))]:
        for member in itertools.islice(
            _members(loop, far, inner=True), 2 if is_large else MAX_MEMBERS
        ):
            if (found := _unstable_mode(member.diagram, loop)) is None:
                continue
            pole, vector = found
            rate = np.log(abs(pole)) if loop.dt else pole.real
            scale = _corners(loop).max() * FAR if far else _corners(loop).min(initial=FAR) / FAR
            test = "an unstable pole" if loop.is_linear else "an unstable linear member"
            test = "an unstable linearisation" if len(_corners(loop)) and not far else test
            return Evidence(
                test=test,
                reason=f"The closed loop{member.words} has a pole at {place_of(pole, bool(loop.dt))}.",
                loop=loop,
                pole=pole,
                initial_state=scale * vector,
                timepts=even_times(10 / rate, loop),
                schedule=member.parameters,
                search=unstable_member,
            )
    return None


def switching_law(loop: Loop) -> Evidence | None:
    """Return a periodic switching between two extreme members that makes the state grow."""
    if not loop.closed.is_rational or not 1 < loop.closed.order <= EXACT_STATES:
        return None
    members, discrete = (
        list(itertools.islice(_members(loop, False, inner=False), MAX_SWITCHED)),
        bool(loop.dt),
    )
    models = [
        (member, model) for member in members if (model := _realised(member.diagram, discrete))
    ]
    for (one, first), (other, second) in itertools.combinations(models, 2):
        rates = np.abs(np.append(first.poles, second.poles))
        rates = rates[rates > 1e-6 * rates.max()] if rates.any() else np.ones(1)
        times = (
            np.arange(1, DWELLS + 1)
            if discrete
            else np.geomspace(0.1 / rates.max(), 5 / rates.min(), DWELLS)
        )
        steps = [
            np.array(
                [np.linalg.matrix_power(A, t) if discrete else linalg.expm(A * t) for t in times]
            )
            for A in (first.A, second.A)
        ]
        cycles = np.nan_to_num(steps[1] @ steps[0][:, None], posinf=0, neginf=0)
        radii = np.abs(np.linalg.eigvals(cycles)).max(axis=-1)
        i, j = np.unravel_index((np.log(radii) / (times[:, None] + times)).argmax(), radii.shape)
        if radii[i, j] < LEAST_GROWTH or not _grows(
            [(first, times[i]), (second, times[j])], discrete
        ):
            continue
        values, vectors = np.linalg.eig(cycles[i, j])
        count = int(np.clip(10 / np.log(radii[i, j]), 2, 1000))
        spans, columns = (
            np.tile(times[[i, j]], count),
            np.tile(np.column_stack([one.parameters, other.parameters]), count),
        )
        if discrete:
            spans, columns = (
                np.full(spans.sum(), float(loop.dt or 1)),
                np.repeat(columns, spans, axis=1),
            )
        unit = "samples" if discrete else "s"
        return Evidence(
            test="a switching law",
            reason=(
                f"Switching in turn to the closed loop{one.words} for {times[i]:.4g} {unit}, and"
                f"{other.words} for {times[j]:.4g} {unit}, multiplies a state by {radii[i, j]:.4g}."
            ),
            loop=loop,
            growth=float(radii[i, j]),
            period=float(times[i] + times[j]) * float(loop.dt or 1),
            initial_state=_real(vectors[:, np.abs(values).argmax()])
            * _corners(loop).min(initial=FAR)
            / FAR,
            timepts=np.append(0, np.cumsum(spans)),
            schedule=np.column_stack([columns, columns[:, :1]]),
            search=switching_law,
        )
    return None


def _corners(loop: Loop) -> FloatArray:
    return np.abs([c for element in loop.closed.elements for c in getattr(element, "corners", ())])


def _members(loop: Loop, far: bool, inner: bool) -> Iterator[Member]:
    """Yield the members at the extremes of the families, and if `inner` some between them."""
    elements = loop.closed.elements
    options = [_extremes(element, far) for element in elements]
    if not all(len(each) for each in options):
        return
    choices: Any = itertools.product(*options)
    if inner:
        firsts = [each[0] for each in options]
        others = itertools.islice(itertools.product(*(each[::-1] for each in options)), 3)
        between = (
            [a + share * (b - a) for a, b in zip(firsts, other, strict=True)]
            for other in others
            if any(np.any(a != b) for a, b in zip(firsts, other, strict=True))
            for share in SHARES
        )
        choices = itertools.chain(itertools.islice(choices, MAX_MEMBERS // 2), between)
    for choice in choices:
        pairs = list(zip(elements, choice, strict=True))
        parts = iter([_linear(element, values, loop) for element, values in pairs])
        free = [values for element, values in pairs if _is_family(element)]
        words = " and ".join(dict.fromkeys(_words(*pair, far) for pair in pairs))
        # A gain may close an algebraic loop that is singular.
        with suppress(ValueError):
            diagram = loop.closed.diagram().replaced(
                lambda b: next(parts) if is_element(b) else None
            )
            yield Member(
                diagram, np.concatenate(free) if free else None, f" with {words}" * bool(words)
            )


def _is_family(element: Any) -> bool:
    return element._sized_for_simulation().parameter_ranges is not None


def _extremes(element: Any, far: bool) -> FloatArray:
    """Return the gain, or the weights of the vertices, of each extreme member of an element."""
    if isinstance(element, PolytopicSystem):
        return np.eye(len(element.parts))
    if isinstance(element, StaticMap):
        sides = (
            [0, -1]
            if far
            else [np.searchsorted(element.corners, 0, side) for side in ("left", "right")]
        )
        left, right = element.slopes[sides]
        return np.full((int(left == right), 1), left)
    return element.gains[:, None] if isinstance(element, Sector) else np.empty(0)


def _linear(element: Any, values: FloatArray, loop: Loop) -> BlockDiagram:
    if isinstance(element, Sector):
        return BlockDiagram.gain(values[0] * np.eye(element.ninputs))
    block = sum(
        w * parts.exact_block for w, parts in zip(exact(values), element.parts, strict=True)
    )
    return BlockDiagram.of(
        LinearSystem(
            Realisation.split(block, element.nstates, bool(loop.dt)), element.name, loop.dt
        )
    )


def _words(element: Any, values: FloatArray, far: bool) -> str:
    if isinstance(element, PolytopicSystem):
        return f"the weights {values.tolist()} in {element.name}"
    where = (", its slope far out" if far else ", its slope at 0") * element.is_known
    return f"the gain {values[0]:.6g} for {element.name}{where}{',' * bool(where)}"


def _realised(diagram: BlockDiagram, discrete: bool) -> Realisation | None:
    with suppress(ValueError):
        return diagram.realisation(discrete)
    return None


def _unstable_mode(diagram: BlockDiagram, loop: Loop) -> tuple[complex, FloatArray] | None:
    """Return a pole that is proved unstable, to the accuracy of floats, and a state that shows it."""
    diagram, discrete = _without_idle_delays(diagram), bool(loop.dt)
    delays = [block.length for block in diagram.blocks if isinstance(block, Delay)]
    is_small = not delays and loop.closed.order <= ROOT_STATES
    if not is_small and LinearPart(diagram, discrete).stability is not False:
        return None
    if (model := _realised(diagram, discrete)) is None or not (model.order or delays):
        return None
    if delays:
        return _delayed_mode(diagram, model, np.array(delays, float), loop)
    poles, vectors = np.linalg.eig(model.A)
    worst = boundary_distance(poles, discrete).argmin()
    if not _is_clear(poles[worst], np.abs(poles).max(), discrete):
        return None
    if is_small:
        with ctx.workprec(PRECISION):
            roots = to_flint(model.exact[0]).charpoly().numer().complex_roots()
            if not any(abs(root) > 1 if discrete else root.real > 0 for root, _ in roots):
                return None
    return complex(poles[worst].real, abs(poles[worst].imag)), _real(vectors[:, worst])


def _is_clear(pole: complex, fastest: float, discrete: bool) -> bool:
    return bool(
        boundary_distance(pole, discrete) < -CLEARLY_UNSTABLE * (1 if discrete else fastest)
    )


def _without_idle_delays(diagram: BlockDiagram) -> BlockDiagram:
    """Cut the delays that lie on no cycle, and so move no pole."""
    looped = iter(diagram.on_cycle())
    cut = BlockDiagram.gain([[0.0]])
    return diagram.replaced(lambda b: cut if not next(looped) and isinstance(b, Delay) else None)


def _delayed_mode(
    diagram: BlockDiagram, model: Realisation, delays: FloatArray, loop: Loop
) -> tuple[complex, FloatArray] | None:
    """Locate a pole that the argument principle has shown, from a rational approximation."""
    discrete, k, n = bool(loop.dt), len(delays), model.order
    if discrete and delays.sum() > MAX_SHIFTS:
        return None

    def approximation(block: Any) -> BlockDiagram | None:
        if not isinstance(block, Delay):
            return None
        T = float(block.length)
        ratio = ([1], np.eye(int(T) + 1)[0]) if discrete else ct.pade(T, PADE_ORDER)
        return BlockDiagram.of(proper_model(ct.tf(*ratio, loop.dt or 0), "A delay"))

    poles = diagram.replaced(approximation).realisation(discrete).poles
    pole = complex(poles[boundary_distance(poles, discrete).argmin()])
    A, B, C, D = model.A, model.B[:, -k:], model.C[-k:], model.D[-k:, -k:]

    def pencil(s: complex) -> ComplexArray:
        late = (s**-delays if discrete else np.exp(-s * delays))[:, None]
        return np.block([[s * np.eye(n) - A, -B], [-late * C, np.eye(k) - late * D]])

    vector = np.ones(n + k, complex)
    with suppress(np.linalg.LinAlgError):
        for _ in range(8):
            # Newton's method on the determinant; its steps also turn the vector to the null space.
            step = np.linalg.solve(pencil(pole), (pencil(pole * (1 + 1e-7)) - pencil(pole)) / 1e-7)
            vector = step @ vector / np.abs(step @ vector).max()
            pole -= pole / np.trace(step)
    if not _is_clear(pole, abs(pole), discrete):
        return None
    return complex(pole.real, abs(pole.imag)), _real(vector[:n])


def _real(vector: Any) -> FloatArray:
    """Return the real part of an eigenvector whose largest entry is made 1."""
    return np.real(vector / vector[np.abs(vector).argmax()]) if len(vector) else np.zeros(0)


def _grows(stretches: list[tuple[Realisation, Any]], discrete: bool) -> bool:
    """Return whether some power of the map over one period has a trace above its size, in balls."""
    with ctx.workprec(PRECISION):
        maps = [(arb_mat(to_flint(model.exact[0])), time) for model, time in stretches]
        first, second = (A ** int(t) if discrete else (A * arb(float(t))).exp() for A, t in maps)
        power = second * first
        for _ in range(SQUARINGS):
            if abs(power.trace()) > power.nrows():
                return True
            power = power * power
    return False
