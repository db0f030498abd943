"""`harmonic_response`: the describing function of a system, and its higher harmonics.

The elements, and any linear blocks between them, are the core. The linear blocks before and after
the core act by their frequency response, so they may integrate, be unstable or be measured.
"""

import itertools
import warnings
from typing import Any

import control as ct
import numpy as np
from scipy import linalg

from control_sg.arrays import positive_number, real_array, within_limits
from control_sg.linear.diagrams import diagram_of
from control_sg.linear.lti_models import FrequencyModel, LinearSystem
from control_sg.measured.measurement import Measurement
from control_sg.proof.arithmetic.floats import LEAST_DIVISOR, ComplexArray, FloatArray
from control_sg.proof.arithmetic.rational import ZERO, identity, rounded
from control_sg.proof.models.block_diagram import BlockDiagram, Delay, in_series
from control_sg.proof.models.elements import is_element
from control_sg.proof.models.linear import TimeBase
from control_sg.proof.models.resets import with_other_law
from control_sg.proof.models.state_space import Realisation
from control_sg.simulation.response import SimulationError, hybrid_response
from control_sg.system_interface import Model
from control_sg.systems.adapter import as_model
from control_sg.systems.connected import delays_a_jump
from control_sg.systems.higs import HigsSystem
from control_sg.systems.hybrid import simplest_system
from control_sg.systems.maps.sectors import StaticMap
from control_sg.systems.resets.system import ResetSystem

# --- The harmonics of bare elements under a sine, in closed form
#
# A signal ``Im(Y exp(j n omega t))`` has the phasor Y. Each function gives the output's for the
# input ``amplitude * sin(omega t)``, or None if it has no formula.

GROWS = 1 + 1e-9  # a map over half a period with a greater spectral radius has no steady state


class NoPeriodicMotion(ValueError):
    """The response to a sine does not settle on a motion with its period."""


def closed_form(element: Any, amplitude: float, omega: float, order: int) -> ComplexArray | None:
    """Return the phasors of one harmonic, for an element with one input."""
    if isinstance(element, StaticMap):
        return _of_map(element, amplitude, order)
    if isinstance(element, HigsSystem):
        unit = _of_higs(element, omega, order)
    else:
        unit = _of_reset(element, omega, order) if isinstance(element, ResetSystem) else None
    return None if unit is None else amplitude * unit


def _of_map(phi: StaticMap, amplitude: float, order: int) -> ComplexArray:
    """The output falls back along the path on which it rose."""
    ends = np.arcsin(np.clip(np.concatenate([[-np.inf], phi.corners / amplitude, [np.inf]]), -1, 1))
    terms = phi.offsets, amplitude * phi.slopes, 0
    rising = _fourier(order, ends[:-1], ends[1:], *terms)
    return np.array([rising - (-1) ** order * np.conj(rising)])


def _of_higs(higs: HigsSystem, omega: float, order: int) -> ComplexArray | None:
    """It integrates from each zero of the input until it meets the limit, and then follows that."""
    (A, B, C, D), gain = higs.parts, higs.limit[-1]
    if higs.nstates > 1 or A.any() or not B[0, 0] * gain > 0:
        return None
    rate = B[0, 0] / omega
    angle = 2 * np.arctan(gain / rate)
    half = _fourier(
        order, np.array([0, angle]), np.array([angle, np.pi]), [rate, 0], [0, gain], [-rate, 0]
    )
    return C[:, 0] * 2 * half * (order % 2) + D[:, 0] * (order == 1)


def _fourier(
    n: int, start: FloatArray, end: FloatArray, level: Any, sine: Any, cosine: Any
) -> complex:
    """Return the share in a phasor of ``level + sine sin(t) + cosine cos(t)`` on intervals."""

    def integral(k: int) -> ComplexArray:
        width = end - start
        return width * np.sinc(k * width / (2 * np.pi)) * np.exp(-0.5j * k * (start + end))

    forward = (np.asarray(cosine) - 1j * np.asarray(sine)) / 2
    total = level * integral(n) + forward * integral(n - 1) + forward.conj() * integral(n + 1)
    return complex(1j / np.pi * total.sum())


def _of_reset(sys: ResetSystem, omega: float, order: int) -> ComplexArray | None:
    """With a trigger that no reset disturbs, the jumps are impulses of alternating sign."""
    twin = with_other_law(sys._element) if sys.trigger is None else None
    crossing = ResetSystem(sys.base, twin.R, trigger=twin.trigger) if twin else sys
    if crossing.trigger is None or sys.dwell >= np.pi / omega or not _has_free_trigger(crossing):
        return None
    (A, B, C, D), eye = sys.parts, np.eye(sys.nstates)
    linear = np.linalg.solve(1j * omega * eye - A, B[:, 0])
    trigger = crossing.trigger @ np.append(linear, 1)
    if not trigger:
        return None
    # Time is counted from a zero of the trigger, where the linear state is Im(linear / phase).
    phase, flow = trigger / abs(trigger), linalg.expm(A * np.pi / omega)
    if np.abs(np.linalg.eigvals(sys.R @ flow)).max() > GROWS:
        raise NoPeriodicMotion("its state grows from one reset to the next")
    after = np.linalg.solve(eye + sys.R @ flow, (sys.R - eye) @ (linear / phase).imag)
    impulses = 2j * omega / np.pi * (after + flow @ after) * phase**order * (order % 2)
    jumps = C @ np.linalg.solve(1j * order * omega * eye - A, impulses)
    return jumps + (C @ linear + D[:, 0]) * (order == 1)


def _has_free_trigger(sys: ResetSystem) -> bool:
    """Return whether the trigger depends on no state that a reset changes."""
    seen, links = sys._element.trigger[: sys.nstates] != 0, sys.parts.A != 0
    for _ in range(sys.nstates):
        seen = seen | (seen @ links)
    return not (identity(sys.nstates) != sys._element.R)[seen].any()


# --- A harmonic of the motion on which a system settles under a sine, by simulation from rest

PERIODS = (6, 24, 96, 384, 1536)  # of the runs that are tried in turn
POINTS, POINTS_PER_CYCLE = 256, 32  # the least in a period of the input, and of the harmonic
#: A harmonic has settled if it changes by less than this share; the second is for discrete time.
SETTLED, SETTLED_MEAN = 1e-4, 2e-3
SMALL = 0.01  # a harmonic below this share of the first is judged against that
SMOOTHING = 4  # the corner of the filter against aliasing, over the harmonic's frequency


def simulated(
    diagram: BlockDiagram, dt: TimeBase, phasors: ComplexArray, omega: float, order: int
) -> ComplexArray:
    """Return the outputs' phasors at ``order * omega``, for the inputs' at `omega`."""
    if not dt and delays_a_jump(diagram):
        raise NoPeriodicMotion("a delay takes jumps straight to an element; move or filter it")
    # The elements' inputs must settle too, as they may be on their way to a corner.
    count, rows = diagram.shape[0], diagram.ports(is_element)[0]
    diagram = BlockDiagram(diagram.blocks, np.vstack([diagram.wiring, diagram.wiring[rows]]))
    if dt:
        # If the period is a whole number of samples, the zeros fall about midway between two.
        step, shift = omega * dt, np.exp(0.49j * omega * dt)
        phasors, gain = phasors * shift, shift**order
    else:
        # The filter takes in every jump and spike between the time points.
        step, gain = 2 * np.pi / max(POINTS, POINTS_PER_CYCLE * order), (1 + 1j / SMOOTHING) ** -2
        diagram = in_series(_lags(SMOOTHING * order * omega).repeated(diagram.shape[0]), diagram)
        # Straight lines between the samples would shrink the sine.
        phasors = phasors / np.sinc(step / (2 * np.pi)) ** 2
    system = simplest_system(diagram, dt)
    for periods in PERIODS:
        samples = np.arange(round(periods * max(2 * np.pi / step, POINTS)))
        # An input that fades in hardly excites the slow modes.
        fade = np.sin(np.pi / 2 * np.minimum(6 * samples / len(samples), 1) ** 2) ** 2
        u = fade * (phasors[:, None] * np.exp(1j * step * samples)).imag
        try:
            y = hybrid_response(system, samples * (float(dt or 0) or step / omega), u).y
        except (SimulationError, ValueError) as error:
            raise NoPeriodicMotion(f"it cannot be simulated ({error})") from None
        earlier, last = (
            np.array([_phasors(y, n * step, end) for n in (0, 1, order)]) for end in (5 / 6, 1)
        )
        change, sizes = np.abs(last - earlier), np.abs(last) + LEAST_DIVISOR
        of_outputs = change[2, :count] / np.maximum(sizes[2], SMALL * sizes[1])[:count]
        of_inputs = change[:2, count:] / sizes[:2, count:].max(axis=0)
        if max(of_outputs.max(), of_inputs.max()) <= (SETTLED_MEAN if dt else SETTLED):
            return last[2, :count] / gain
    raise NoPeriodicMotion(f"it has not settled after {PERIODS[-1]} periods")


def _lags(corner: float) -> BlockDiagram:
    A, B = corner * np.array([[-1.0, 0], [1, -1]]), corner * np.eye(2, 1)
    parts = Realisation(A, B, np.eye(1, 2, 1), np.zeros((1, 1)))
    return BlockDiagram.of(LinearSystem(parts, "filter", 0))


def _phasors(y: FloatArray, step: float, end: float) -> Any:
    """Return the Fourier coefficients over half of the run, under a window that rejects a drift."""
    length = y.shape[1] // 2
    samples = round(end * y.shape[1]) - length + np.arange(length)
    window = np.sin(np.pi * np.arange(length) / length) ** 4
    return 2j * y[:, samples] @ (window * np.exp(-1j * step * samples)) / window.sum()


# --- `harmonic_response`: the describing function of a system, and its higher harmonics

MAX_ORDER, MAX_FREQUENCIES = 1000, 100_000
#: The default frequencies: the factor by which they pass the poles and zeros, and their number in
#: a decade. A loop must be simulated at each, and gets the second pair.
WIDE, NARROW = (100, 16), (3, 8)
AMPLITUDES = np.geomspace(1, 1000, 80)  # of a locus, in units of the first corner


@within_limits()
def harmonic_response(
    sys: Any, omega: Any = None, *, order: int = 1, amplitude: float = 1.0
) -> ct.FrequencyResponseData:
    """Compute the describing function of a system, or one of its higher harmonics.

    Under the input ``A sin(omega t)``, the steady output is the sum over n of
    ``A |H_n| sin(n omega t + angle(H_n))``. It is an approximation of the system, and proves
    nothing: a loop whose describing function has wide margins can be unstable.

    Parameters
    ----------
    sys : system
        A reset system, HIGS, static map or piecewise linear system, alone or connected. Each of
        several inputs is driven in turn.
    omega : array_like, optional
        The frequencies of the input, in rad/s. The default spans the poles and zeros.
    order : int, optional
        The n of the harmonic; 1 gives the describing function.
    amplitude : float, optional
        A. It matters only with a saturation, a dead zone or another map with corners away from 0.

    Returns
    -------
    control.FrequencyResponseData
        H_n at the input's frequencies, in rising order. Where the motion grows or does not
        settle it is NaN, with a warning.

    Examples
    --------
    >>> import numpy as np
    >>> import control_sg as sg
    >>> first, third = (sg.harmonic_response(sg.clegg(), [1], order=n) for n in (1, 3))
    >>> np.angle(first.complex, deg=True).round(1), third.magnitude.round(4)
    (array([-38.1]), array([0.4244]))
    """
    model = as_model(sys, "sys")
    if isinstance(order, bool) or not isinstance(order, int | np.integer):
        raise TypeError(f"order must be a whole number; got {order!r}. Call once for each.")
    if not 1 <= order <= MAX_ORDER:
        raise ValueError(f"order must be from 1 to {MAX_ORDER}; got {order}.")
    amplitude = positive_number(amplitude, "amplitude")
    if not has_harmonics(model):
        raise TypeError(
            f"{model.name} stands for a whole family of systems, so it has no one response to a "
            "sine. Use a known map, such as saturation, or draw its graph with sg_plot."
        )
    omega = default_frequencies(model) if omega is None else _frequencies(omega, model.dt)
    values = _harmonics(model, omega, int(order), amplitude)
    labels = {f"{kind}s": getattr(sys, f"{kind}_labels", None) for kind in ("input", "output")}
    name = model.name + f", harmonic {order}" * (order > 1)
    response = ct.FrequencyResponseData(
        np.moveaxis(values, 0, -1),
        omega,
        dt=model.dt or 0,
        return_magphase=True,
        plot_type="bode",
        **{kind: names for kind, names in labels.items() if names},
    )
    response.sysname = name.replace("$", r"\$")
    return response


def has_harmonics(model: Model) -> bool:
    """Return whether it is one system, and not a family."""
    elements = () if model.linear else filter(is_element, diagram_of(model).blocks)
    return all(element._sized_for_simulation().parameter_ranges is None for element in elements)


def static_locus(model: Model) -> ComplexArray:
    """Return the describing function of a memoryless map's first channel, over the amplitude."""
    least, _ = model._sized_for_simulation().input_amplitudes(1.0)  # type: ignore[attr-defined]
    return np.array([_harmonics(model, np.ones(1), 1, A)[0, 0, 0] for A in least / 2 * AMPLITUDES])


def _harmonics(model: Model, omega: FloatArray, order: int, amplitude: float) -> ComplexArray:
    """Return a matrix for each frequency."""
    if isinstance(model, FrequencyModel):
        return _response(model, omega, model.dt) * (order == 1)
    diagram, dt = diagram_of(model), model.dt
    (p, m), (rest, cores) = diagram.shape, _split(diagram)
    first, later = (_linear_response(rest, k * omega, dt) for k in (1, order))
    values, failures = first[:, :p, :m] * (order == 1), {}
    for (k, w), j in itertools.product(enumerate(omega.tolist()), range(m)):
        inputs = np.split(amplitude * first[k, p:, j], np.cumsum([c.shape[1] for c in cores])[:-1])
        try:
            parts = [
                _of_core(core, own, dt, w, order) for core, own in zip(cores, inputs, strict=True)
            ]
            values[k, :, j] += later[k, :p, m:] @ np.concatenate(parts) / amplitude
        except (NoPeriodicMotion, np.linalg.LinAlgError) as error:
            cause = str(error) if isinstance(error, NoPeriodicMotion) else "it resonates"
            values[k, :, j], failures[w] = np.nan, cause
    if failures:
        where = min(failures)
        warnings.warn(
            f"No periodic motion of {model.name} was found at {len(failures)} of {len(omega)} "
            f"frequencies, which are NaN. At {where:.4g} rad/s {failures[where]}.",
            stacklevel=4,
        )
    return values


def _split(diagram: BlockDiagram) -> tuple[BlockDiagram, list[BlockDiagram]]:
    """Return the linear blocks around the core, with its signals last, and the core's parts."""
    leads, elements = diagram.reaches(), np.array([*map(is_element, diagram.blocks)])
    if not _interact(diagram):
        parts = [BlockDiagram.of(block) for block in diagram.blocks if is_element(block)]
        return diagram.opened(is_element), parts
    inside = elements | (leads[elements].any(axis=0) & leads[:, elements].any(axis=1))
    blocks = tuple(block for block, chosen in zip(diagram.blocks, inside, strict=True) if chosen)
    if data := [block.name for block in blocks if isinstance(block, Measurement)]:
        raise TypeError(
            f"The measured response {data[0]} acts on an element, so the motion cannot be "
            "simulated. Take the harmonics of the open loop, or fit a model."
        )
    rows, columns = diagram.ports(inside)
    # Only the outputs that leave the core must settle.
    used = (diagram.wiring[~rows][:, columns] != 0).any(axis=0)
    used[0] |= not used.any()
    out = identity(len(used))[used]
    wiring = np.block(
        [
            [diagram.wiring[rows][:, columns], identity(rows.sum())],
            [out, np.full((len(out), rows.sum()), ZERO)],
        ]
    )
    rest = diagram.opened(inside)
    kept = np.append(np.ones(diagram.shape[1], bool), used)
    return rest.between(np.eye(rest.shape[0]), np.eye(len(kept))[:, kept]), [
        BlockDiagram(blocks, wiring)
    ]


def _interact(diagram: BlockDiagram) -> bool:
    """Return whether an element's output reaches an element."""
    elements = np.array([*map(is_element, diagram.blocks)])
    return bool(diagram.reaches()[np.ix_(elements, elements)].any())


def _of_core(
    core: BlockDiagram, phasors: ComplexArray, dt: TimeBase, omega: float, order: int
) -> ComplexArray:
    """Return the phasors of a harmonic of the outputs."""
    if not np.isfinite(phasors).all():
        raise NoPeriodicMotion("a linear block has a pole there, or no data")
    if not phasors.any():
        return np.zeros(core.shape[0], complex)
    if len(phasors) == len(core.blocks) == 1 and not core.on_cycle().any():
        size = abs(phasors[0])
        if (found := closed_form(core.blocks[0], size, omega, order)) is not None:
            return found * (phasors[0] / size) ** order
    return simulated(core, dt, phasors, omega, order)


def _linear_response(diagram: BlockDiagram, omega: FloatArray, dt: TimeBase) -> ComplexArray:
    """Return the response of a diagram; it is NaN where a block's is not finite or not known."""
    rows, columns = (int(flags.sum()) for flags in diagram.ports(lambda _: True))
    (L, B), (C, D) = (
        np.hsplit(part, [columns]) for part in np.split(rounded(diagram.wiring), [rows])
    )
    G, i, j = np.zeros((len(omega), columns, rows), complex), 0, 0
    for block in diagram.blocks:
        G[:, i : (i := i + block.shape[0]), j : (j := j + block.shape[1])] = _response(
            block, omega, dt
        )
    known = np.isfinite(G).all(axis=(1, 2))
    values = np.full((len(omega), *D.shape), np.nan, complex)
    values[known] = D + C @ np.linalg.solve(np.eye(columns) - G[known] @ L, G[known] @ B)
    return values


def _response(block: Any, omega: FloatArray, dt: TimeBase) -> ComplexArray:
    if isinstance(block, Delay):
        return np.exp(-1j * omega * float(block.length) * (dt or 1))[:, None, None]
    if not block.samples:
        return block.response(omega)
    own, values = block.samples
    columns = values.reshape(len(own), -1).T
    between = [np.interp(omega, own, column, np.nan, np.nan) for column in columns]
    return np.transpose(between).reshape(len(omega), *values.shape[1:])


def _frequencies(value: Any, dt: TimeBase) -> FloatArray:
    omega = np.atleast_1d(real_array(value, "omega"))
    if omega.ndim > 1 or not 0 < len(omega) <= MAX_FREQUENCIES:
        raise ValueError(
            f"omega must be a flat list of 1 to {MAX_FREQUENCIES} numbers; got shape {omega.shape}."
        )
    if omega.min() <= 0:
        raise ValueError(f"omega must be above 0; got {omega.min():g}.")
    if dt and omega.max() >= np.pi / dt:
        raise ValueError(
            f"omega must be below the Nyquist frequency, {np.pi / dt:g}; got {omega.max():g}."
        )
    return np.sort(omega)


def default_frequencies(model: Model) -> FloatArray:
    """Return the rising frequencies that `harmonic_response` takes when it is given none."""
    blocks = (model,) if model.linear else diagram_of(model).blocks
    if data := [block.samples[0] for block in blocks if getattr(block, "samples", None)]:
        return data[0][(data[0] > 0) & (data[0] * (model.dt or 0) < np.pi)]
    roots = np.concatenate([np.empty(0), *map(_roots, blocks)]) + 0j
    roots = np.log(roots[roots != 0]) / model.dt if model.dt else roots
    sizes = np.abs(roots[np.abs(roots) > 1e-7 * np.abs(roots).max(initial=0)])
    sizes = sizes if len(sizes) else np.array([0.1 / model.dt if model.dt else 1])
    beyond, per_decade = NARROW if not model.linear and _interact(diagram_of(model)) else WIDE
    high = 0.9 * np.pi / model.dt if model.dt else beyond * sizes.max()
    low = min(sizes.min(), high) / beyond
    peaks = roots[roots.imag > np.abs(roots.real)]
    near = np.ravel(peaks.imag[:, None] + peaks.real[:, None] * np.array([-2, -1, -0.3, 0.3, 1, 2]))
    grid = np.geomspace(low, high, int(per_decade * np.log10(high / low)) + 1)
    return np.union1d(grid, near[(low < near) & (near < high)])


def _roots(block: Any) -> ComplexArray:
    """Return the poles and zeros of a linear block, or the poles of an element's typical flow."""
    if form := getattr(block, "delay_form", None):
        return form.core.reduced.roots
    if isinstance(block, Delay) or not block.order:
        return np.empty(0, complex)
    form = block.normal_form()
    return np.linalg.eigvals((form.typical or form.flows[0]).next[:, : block.order]) + 0j
