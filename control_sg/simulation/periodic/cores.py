"""The steady response of any connection to a sine, frequency by frequency.

The elements, and any linear blocks between them, are the core. A bare element has a closed form,
and any other core is simulated. The linear blocks before and after the core act by their frequency
response, so they may integrate, be unstable or be measured.
"""

import itertools
from dataclasses import dataclass
from typing import Literal

import numpy as np

from control_sg.measured.measurement import Measurement
from control_sg.proof.arithmetic.floats import ComplexArray, FloatArray
from control_sg.proof.arithmetic.rational import ZERO, identity, rounded
from control_sg.proof.models.block_diagram import BlockDiagram
from control_sg.proof.models.elements import is_element
from control_sg.proof.models.linear import TimeBase
from control_sg.simulation.periodic.elements import NoPeriodicMotion, closed_form
from control_sg.simulation.periodic.linear_part import block_response, wired_response
from control_sg.simulation.periodic.settling import simulated_harmonic, simulated_peak

Order = int | Literal["peak"]
UNKNOWN_BLOCK = "a linear block has a pole there, or no data"
NO_FORMULA = (
    'This system has no formula, so it must be simulated; leave out method="formula". The formulas '
    "cover elements that only linear blocks drive, and loops with one reset element or HIGS."
)


class NeedsModel(TypeError):
    """Measured data stand where a simulation needs a model."""


@dataclass(frozen=True)
class Request:
    """The arguments of `harmonic_response` that say what to compute, and how."""

    order: Order
    amplitude: float
    method: str | None = None


def response_of_cores(
    diagram: BlockDiagram, dt: TimeBase, omega: FloatArray, request: Request
) -> tuple[ComplexArray, dict[float, str]]:
    """Return a matrix for each frequency, and the cause for each frequency at which it is NaN."""
    (p, m), order = diagram.shape, request.order
    if order == "peak":
        # The peak is that of the whole output, so no linear block can be taken apart.
        rest = BlockDiagram.gain(np.roll(np.eye(p + m), -m, axis=0))
        cores = [_without_data(diagram)]
    else:
        rest, cores = _split(diagram)
    first = _linear_response(rest, omega, dt)
    later = first if order == "peak" else _linear_response(rest, order * omega, dt)
    values, failures = first[:, :p, :m] * (order == 1), {}
    ends = np.cumsum([core.shape[1] for core in cores])[:-1]
    for (k, w), j in itertools.product(enumerate(omega.tolist()), range(m)):
        try:
            if not np.isfinite(first[k, :, j]).all():
                raise NoPeriodicMotion(UNKNOWN_BLOCK)
            inputs = np.split(request.amplitude * first[k, p:, j], ends)
            parts = [
                _of_core(core, own, dt, w, request) for core, own in zip(cores, inputs, strict=True)
            ]
            values[k, :, j] += later[k, :p, m:] @ np.concatenate(parts) / request.amplitude
        except (NoPeriodicMotion, np.linalg.LinAlgError) as error:
            cause = str(error) if isinstance(error, NoPeriodicMotion) else "it resonates"
            values[k, :, j], failures[w] = np.nan, cause
    return values, failures


def _linear_response(diagram: BlockDiagram, omega: FloatArray, dt: TimeBase) -> ComplexArray:
    """Return the response of a diagram; it is NaN where a block's is not finite or not known."""
    responses = [block_response(block, omega, dt) for block in diagram.blocks]
    values = wired_response(responses, rounded(diagram.wiring), len(omega))[0]
    values[~np.isfinite(values).all(axis=(1, 2))] = np.nan
    return values


def _split(diagram: BlockDiagram) -> tuple[BlockDiagram, list[BlockDiagram]]:
    """Return the linear blocks around the core, with its signals last, and the core's parts."""
    leads, elements = diagram.reaches(), np.array([*map(is_element, diagram.blocks)])
    if not elements_interact(diagram):
        parts = [BlockDiagram.of(block) for block in diagram.blocks if is_element(block)]
        return diagram.opened(is_element), parts
    inside = elements | (leads[elements].any(axis=0) & leads[:, elements].any(axis=1))
    blocks = tuple(block for block, chosen in zip(diagram.blocks, inside, strict=True) if chosen)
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
    core = _without_data(BlockDiagram(blocks, wiring))
    return rest.between(np.eye(rest.shape[0]), np.eye(len(kept))[:, kept]), [core]


def elements_interact(diagram: BlockDiagram) -> bool:
    """Return whether an element's output reaches an element."""
    elements = np.array([*map(is_element, diagram.blocks)])
    return bool(diagram.reaches()[np.ix_(elements, elements)].any())


def _without_data(core: BlockDiagram) -> BlockDiagram:
    if data := [block.name for block in core.blocks if isinstance(block, Measurement)]:
        raise NeedsModel(
            f"The motion cannot be simulated through the measured response {data[0]}; fit a model. "
            "Without one, a closed loop or a peak needs the formula for one reset element or HIGS."
        )
    return core


def _of_core(
    core: BlockDiagram, phasors: ComplexArray, dt: TimeBase, omega: float, request: Request
) -> ComplexArray:
    """Return the phasors of a harmonic of the outputs, or their peaks."""
    order, method = request.order, request.method
    if not phasors.any():
        return np.zeros(core.shape[0], complex)
    is_bare = len(phasors) == len(core.blocks) == 1 and not core.on_cycle().any()
    if is_bare and order != "peak" and method != "simulation":
        size = abs(phasors[0])
        if (found := closed_form(core.blocks[0], size, omega, order)) is not None:
            return found * (phasors[0] / size) ** order
    if method == "formula":
        raise ValueError(NO_FORMULA)
    if order == "peak":
        return simulated_peak(core, dt, phasors, omega).astype(complex)
    return simulated_harmonic(core, dt, phasors, omega, order)
