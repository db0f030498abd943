"""A linear plant in feedback with a block that is known only by its graph."""

from dataclasses import replace
from typing import Any

import numpy as np
from control import ControlDimension

from control_sg.arrays import FloatArray
from control_sg.bounds.lmi.interconnections import Fractional
from control_sg.bounds.lmi.oracle import LmiOracle
from control_sg.bounds.lmi.rigorous_check import Conditions
from control_sg.geometry.arcs import Arcs
from control_sg.graphs.builder import UNPROVED
from control_sg.graphs.claim import holds_on_every_horizon
from control_sg.graphs.connections import SeparatedLoop
from control_sg.graphs.derived import as_graph, derived, refined
from control_sg.graphs.fractional import Closure, StableAround, has_stable_states, inner_plant
from control_sg.graphs.options import Options
from control_sg.graphs.scaled_graph import ScaledGraph
from control_sg.progress import progress_bar
from control_sg.rational import as_fractions
from control_sg.stability.feedback_test import sg_feedback_margin
from control_sg.systems.linear_parts import Matrices, proper_model, shared_time_base


def sg_lft(
    plant: Any,
    block: Any,
    *,
    size: int | None = None,
    hard: bool | None = None,
    tol: float = 1e-3,
    solver: str | None = None,
    progress: bool | None = None,
) -> ScaledGraph:
    """Bound the graph of an LTI plant whose last channels are closed by a block.

    The block maps the plant's last outputs z to its last inputs w, with no change of sign, as in
    ``StateSpace.lft``. Only its graph is used, and the plant's dynamics are used in full, so this
    is tighter than connecting graphs.

    Parameters
    ----------
    plant : StateSpace, TransferFunction or matrix
        It may be unstable.
    block : ScaledGraph or system
    size : int, optional
        The number of channels of a block that fits any size, such as a sector. The default is 1.
    hard : bool, optional
        The default is the soft graph where stability is proved, and else the hard one.
    tol, solver, progress : optional
        As for `sg_overapprox`.

    Returns
    -------
    ScaledGraph
        From the remaining inputs to the remaining outputs.

    Examples
    --------
    ``x' = -x + u + w`` and ``y = z = x``, with a block of gain 0.5:

    >>> import control as ct
    >>> import control_sg as sg
    >>> plant = ct.ss(-1, [[1, 1]], [[1], [1]], 0)
    >>> g = sg.sg_lft(plant, sg.sg_overapprox(sg.Sector(-0.5, 0.5)))
    >>> g.certified, round(g.gain, 3)
    (True, 2.0)
    """
    options = Options.checked("sg_lft", hard=hard, tol=tol, solver=solver, progress=progress)
    block = as_graph(block, "block", options.tol, hard=bool(options.hard))
    if block.omega_limits:
        raise ValueError("block is a graph over a band, and a loop needs all frequencies.")
    if block.empty:
        raise ValueError(f"block must have a finite point in its graph; {block.sysname} has none.")
    model = proper_model(plant, "plant", block.subject.dt)
    parts, dt = (
        Matrices(*model.exact_matrices()),
        shared_time_base(model.dt, block.subject.dt, "block"),
    )
    name = f"lft({model.name}, {block.sysname})"
    system = Fractional(parts, block.edges, _block_shape(parts, block, size), name, dt)
    with progress_bar(options.progress, name):
        soft = not (options.hard or holds_on_every_horizon(block))
        stability = _stable_around(system, block, options.tol) if soft else None
        if stability is None:
            block = block.hardened()
            _check_algebraic_loop(system, block)
        system = replace(system, constraints=_least_disc_first(block.edges))
        oracle = LmiOracle(Conditions(system), hard=options.hard, solver=options.solver)
        if stability is not None:
            # The oracle's own proofs would take the block's soft constraints for hard ones.
            oracle.stability, oracle.hard, oracle.detectability = stability, False, None
        if oracle.hard and options.hard is False:
            raise ValueError(
                f"{name} could not be proved stable, and only a stable system has a soft graph; "
                "pass hard=True for the hard one."
            )
        region = refined(oracle, options.tol)
    origin = Closure(system, model)
    stable, detectable = (proof is not None for proof in (oracle.stability, oracle.detectability))
    unproved = oracle.hard and options.hard is None
    return derived(
        region,
        origin,
        (block,),
        origin.facts(block, stable=stable, detectable=detectable),
        sysname=name,
        hard=oracle.hard,
        stability=oracle.stability,
        detectability=oracle.detectability,
        assumptions=(
            *model.assumptions,
            f"The loop through {block.sysname} is well-posed: it has causal solutions for all time"
            + (", with its gain scaled by any tau in (0, 1]." if stability else "."),
        ),
        notes=(UNPROVED,) * unproved,
    )


def _block_shape(plant: Matrices, block: ScaledGraph, size: Any) -> tuple[int, int]:
    """Return the lengths of w and z, or say why the block does not fit."""
    if size is not None and (not isinstance(size, int | np.integer) or size < 1):
        raise ValueError(f"size must be a whole number above 0; got {size!r}.")
    w, z = block.subject.shape or (int(size or 1),) * 2
    if size is not None and (w, z) != (size, size):
        raise ControlDimension(f"size must be left out, as block is {w}x{z}; got {size}.")
    _, inputs, outputs = plant.sizes
    if inputs <= w or outputs <= z:
        raise ControlDimension(
            f"plant must have more than the {w} input(s) and {z} output(s) that block closes; got "
            f"{inputs} and {outputs}. For a plain loop, use the graph's feedback method."
        )
    return w, z


def _stable_around(system: Fractional, block: ScaledGraph, tol: float) -> StableAround | None:
    """Return a proof that all signals have finite energy, which soft constraints require."""
    if not (block.subject.stable and has_stable_states(system)):
        return None
    inner = as_graph(inner_plant(system), "plant", tol)
    # The plant's own input enters this loop just before the block, as w1 does before H1.
    test = sg_feedback_margin(block, inner, sign=1)
    passed = test.certified or (test.conditional and inner.backed)
    return StableAround(system, SeparatedLoop(block, inner, 1)) if passed else None


def _check_algebraic_loop(system: Fractional, block: ScaledGraph) -> None:
    """Refuse a loop that may have no solution: the LMIs would prove anything of that."""
    w, z = system.block_shape
    direct = as_fractions(system.plant.D[-z:, -w:])
    orders = (direct, block), (block, direct)
    if direct.any() and not any(
        sg_feedback_margin(*pair, sign=1, hard=True).margin for pair in orders
    ):
        raise ValueError(
            f"plant feeds w straight through to z, and the graph of {block.sysname} does not show "
            "that this algebraic loop has a solution. Add a filter pole to that path, or narrow "
            "the block."
        )


def _least_disc_first(constraints: FloatArray) -> FloatArray:
    """Return the constraints in an order from which the LMI route finds the size of w."""
    circles = Arcs.whole(constraints)
    radii = np.divide(circles.root, -circles.a, np.full(len(circles), np.inf), where=circles.a < 0)
    return constraints[np.argsort(radii, kind="stable")]
