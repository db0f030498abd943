"""`sg_underapprox`: the estimate of a scaled graph from inside, by simulation.

Each input u, with its output y, gives the point ``|y| / |u| exp(j angle(u, y))`` of the graph.
"""

from typing import Any, TypedDict, Unpack, overload

import numpy as np

from control_sg.arrays import check_entries, flag, real_array, within_limits
from control_sg.graphs.overapprox import sg_overapprox
from control_sg.graphs.sampled_graph import POINT_ERROR, SampledGraph, SampledGraphList
from control_sg.graphs.scaled_graph import ScaledGraph
from control_sg.linear.adapter import is_nlsys
from control_sg.proof.arithmetic.floats import BoolArray, ComplexArray, FloatArray
from control_sg.simulation.input_search.extremal_inputs import extremal_inputs
from control_sg.simulation.input_search.input_signals import Excitation
from control_sg.simulation.input_search.multisine_design import Trial, default_count, trials
from control_sg.systems.adapter import Matrix, Systems, as_model, is_system_list, simulable

MAX_INPUTS = 100_000
# The bound of a nonlinear system with more states takes too long to be computed unasked.
MAX_STATES = 12
MAX_SAMPLED_STATES = 500  # many inputs are simulated at once
PEAKS = 1e-50, 1e50  # the range of amplitudes whose energies floats can hold


class Keywords(TypedDict, total=False):
    seed: Any
    count: int | None
    hard: bool | None
    amplitude: Any
    extremal: bool
    bound: Any


@overload
def sg_underapprox(sys: Matrix, **options: Unpack[Keywords]) -> SampledGraph: ...
@overload
def sg_underapprox(sys: Systems, **options: Unpack[Keywords]) -> SampledGraphList: ...
@overload
def sg_underapprox(sys: object, **options: Unpack[Keywords]) -> SampledGraph: ...
@within_limits()
def sg_underapprox(
    sys: Any,
    *,
    seed: Any = None,
    count: int | None = None,
    hard: bool | None = None,
    amplitude: Any = None,
    extremal: bool = True,
    bound: Any = None,
) -> SampledGraph | SampledGraphList:
    """Estimate a scaled graph from inside, by simulating multisines and extremal inputs.

    Parameters
    ----------
    sys : system, or a list of them
        Also a `control.NonlinearIOSystem` that rests at the origin. A `Sector` or a
        `PolytopicSystem` is sampled and searched with gains or vertices that switch.
    seed : int or numpy.random.Generator, optional
        Makes the result repeatable.
    count : int, optional
        The most inputs to return. Half are multisines, and the search for the others is longer
        the more there are. The default is 500; fewer for a stiff system, and 40 for a
        `control.NonlinearIOSystem`.
    hard : bool, optional
        True cuts each response at a finite horizon, and False runs it until it has died out.
        The default is as `bound`; without it False, unless over a fifth of the responses do not
        die out.
    amplitude : float or (float, float), optional
        The peak of the inputs, or its range. The default spans the corners of a saturation or
        dead zone, and 0.1 to 10 for a `control.NonlinearIOSystem`.
    extremal : bool, optional
        Search for inputs that reach the edge of the graph, also by forced resets and switching
        schedules. False gives the paper's sampling: decaying multisines, which are all that a
        `control.NonlinearIOSystem` gets.
    bound : ScaledGraph or False, optional
        The system's outer bound, if you have it already; a list of them for a list. By default it
        is computed along with extremal inputs, unless a nonlinear system has over 12 states.
        False does without.

    Returns
    -------
    SampledGraph
        With ``points``, ``inputs``, ``filled``, ``plot()`` and ``plot_gap()``; or a list of them.

    Examples
    --------
    The graph of a lag is the circle on the interval from 0 to 1:

    >>> import control as ct
    >>> import control_sg as sg
    >>> inner = sg.sg_underapprox(ct.tf(1, [1, 1]), seed=0)
    >>> bool(abs(abs(inner.points - 0.5) - 0.5).max() < 1e-9)
    True
    """
    hard, peaks, rng = flag(hard, "hard"), _peaks(amplitude), _generator(seed)
    whole = isinstance(count, int | np.integer) and not isinstance(count, bool)
    if count is not None and not (whole and 0 < count <= MAX_INPUTS):
        raise ValueError(f"count must be a whole number from 1 to {MAX_INPUTS}; got {count!r}.")
    extremal = flag(extremal, "extremal") is not False
    if is_system_list(sys):
        options: Any = {"count": count, "hard": hard, "amplitude": amplitude, "extremal": extremal}
        return SampledGraphList(
            sg_underapprox(entry, seed=rng, bound=own, **options)
            for entry, own in zip(sys, _bound_for_each(bound, len(sys)), strict=True)
        )
    hard = _kind(bound, hard)
    black_box = is_nlsys(sys)
    system = sys if black_box else simulable(sys, MAX_SAMPLED_STATES)
    count, extremal = count or default_count(system, rng), extremal and not black_box
    searched, notes = count // 2 * extremal, list[str]()
    if black_box and sys.dt is None and sys.nstates:
        notes.append(
            f"{sys.name} leaves its time base open (dt=None), and is read as continuous. Pass dt=0 "
            "or a sampling time to nlsys to say which is meant."
        )
    batches = list(trials(system, rng, count - searched, peaks, brief=searched > 0))
    points, inputs, hard = _sample(system, batches, rng, hard, notes)
    if bound is None and extremal:
        bound = _default_bound(sys, hard, notes)
    outer = bound if isinstance(bound, ScaledGraph) else None
    unbounded = hard and not (outer is not None and outer.bounded)
    if unbounded and points.any():
        kept = np.flatnonzero(_not_diverged(points, outer))
        points, inputs = points[kept], [inputs[i] for i in kept]
    if (lost := count - searched - len(points)) > 0:
        notes.append(
            f"{lost} of {count - searched} multisines were left out: their responses "
            f"{'grow very large' if hard else 'do not die out'}, switch too often, or are not "
            "defined."
        )
    if searched:
        radius = np.abs(points).max() if unbounded else np.inf
        more, more_inputs = extremal_inputs(
            system, rng, searched, points, hard=hard, radius=radius, peaks=peaks
        )
        points, inputs = np.append(points, more), inputs + more_inputs
    points.flags.writeable = False
    return SampledGraph(points, tuple(inputs), hard, system.name, system, tuple(notes), outer)


def _sample(
    system: Any, batches: list[Trial], rng: np.random.Generator, hard: bool | None, notes: list[str]
) -> tuple[ComplexArray, list[Excitation], bool]:
    """Return the multisines' points and inputs, and whether the points are of the hard graph."""
    for truncate in (False, True) if hard is None else (hard,):
        found, used, counts = zip(*(t.run(system, rng, truncate) for t in batches), strict=True)
        points, undecayed = np.concatenate(found), sum(counts)
        if undecayed <= len(points) / 4:
            break
    if hard is None and truncate:
        notes.append("Many responses do not die out, so these are points of the hard graph.")
    if not len(points):
        raise ValueError(
            f"No response of {system.name} dies out; hard=True cuts them at a finite horizon."
            if undecayed and not truncate
            else f"No response of {system.name} can be simulated: they overflow, switch too often, "
            "or are not defined. hybrid_response tells which, for an input of your choice."
        )
    return points, [u for inputs in used for u in inputs], truncate


def _not_diverged(points: ComplexArray, bound: ScaledGraph | None) -> BoolArray:
    """Return which points to keep: one that has grown without bound would hide all the others."""
    size = np.abs(points)
    typical = np.median(size[size > 0])
    if bound is None:
        return size <= 100 * typical
    # A point that contradicts the bound must be seen, however large it is.
    typical = min(typical, max(bound.typical_size, size.min()))
    return (size <= 100 * typical) | (bound.distance(points) > POINT_ERROR * size)


def _default_bound(sys: Any, hard: bool, notes: list[str]) -> ScaledGraph | None:
    model = as_model(sys, "sys")
    if not model.linear and getattr(model, "nstates", 0) > MAX_STATES:
        notes.append("The bound would take long, and was left out; pass bound= to see the gap.")
        return None
    try:
        return sg_overapprox(sys, hard=hard or None)
    except ValueError as error:
        notes.append(f"There is no bound to compare with: {error}")
        return None


def _kind(bound: Any, hard: bool | None) -> bool | None:
    """Check the bound, and return whether the points are to be hard."""
    if bound is None or bound is False:
        return hard
    if not isinstance(bound, ScaledGraph):
        raise TypeError(
            f"bound must be a result of sg_overapprox, None or False; got {type(bound).__name__}."
        )
    if bound.omega_limits:
        raise ValueError("bound must hold for all inputs; compute it without omega_limits.")
    if hard and not bound.hard:
        raise ValueError("bound is soft, and need not hold hard points; compute it with hard=True.")
    return bound.hard if hard is None else hard


def _bound_for_each(bound: Any, count: int) -> list[Any]:
    if bound is None or bound is False:
        return [bound] * count
    if not isinstance(bound, list | tuple) or len(bound) != count:
        raise ValueError(f"bound must be a list with a graph for each of the {count} systems.")
    return list(bound)


def _peaks(amplitude: Any) -> FloatArray | None:
    if amplitude is None:
        return None
    ends = real_array(amplitude, "amplitude").ravel()
    if ends.size not in (1, 2) or not PEAKS[0] <= ends[0] <= ends[-1] <= PEAKS[1]:
        raise ValueError(
            "amplitude must be a positive number, or a least and a greatest one, from 1e-50 to "
            f"1e50; got {ends.tolist()}."
        )
    return ends[[0, -1]]


def _generator(seed: Any) -> np.random.Generator:
    check_entries(seed, "seed")
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"seed must be a whole number from 0, a Generator or None; got {seed!r}."
        ) from None
