"""Graphs that the user states, and that nothing proves."""

from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from control import ControlDimension
from numpy.typing import ArrayLike

from control_sg.arrays import flag, real_array, real_number
from control_sg.geometry.region import Region
from control_sg.graphs.scaled_graph import ScaledGraph
from control_sg.proof.arithmetic.constraints import disc, stack
from control_sg.proof.arithmetic.floats import FloatArray, frozen
from control_sg.proof.checker import Proof
from control_sg.proof.graphs.claim import Computed, Incremental, SystemFacts

MAX_CONSTRAINTS = 5000
LARGEST = 1e100  # products of two lengths must not overflow


@dataclass(frozen=True, eq=False)
class Assumption(Proof):
    """Takes the place of a certificate for a constraint `Pi` that is only assumed."""

    Pi: FloatArray
    hard: bool


def sg_assume(
    constraints: ArrayLike = (),
    *,
    hard: bool,
    incremental: bool = False,
    discs: ArrayLike = (),
    exteriors: ArrayLike = (),
    min_real: float | None = None,
    max_real: float | None = None,
    shape: tuple[int, int] | None = None,
    name: str = "block",
) -> ScaledGraph:
    """State a region that holds the graph of a system for which you have no model.

    The region is the intersection of all that is given. It can be drawn, connected and tested
    like any graph, but it is marked as assumed, and nothing that rests on it is `certified`.

    Parameters
    ----------
    constraints : (2, 2) or (N, 2, 2) array_like, optional
        Matrices ``Pi = [[a, b], [b, c]]``, each for ``a |y|^2 + 2 b <u, y> + c |u|^2 >= 0``.
    hard : bool
        True if the region holds over every horizon. False if it holds over the infinite one
        only, and then the system is also taken to be causal and stable.
    incremental : bool, optional
        Whether the region holds for the differences between trajectories too.
    discs, exteriors : (center, radius) or list of them, optional
        Discs about real centres that hold the graph, and that it avoids.
    min_real, max_real : float, optional
        Half-planes: the least and the greatest real part.
    shape : (int, int), optional
        The numbers of outputs and inputs. By default it fits any square size.
    name : str, optional

    Returns
    -------
    ScaledGraph

    Examples
    --------
    A passive block with a gain of at most 2:

    >>> import control as ct
    >>> import control_sg as sg
    >>> block = sg.sg_assume(discs=(0, 2), min_real=0, hard=True)
    >>> block
    <ScaledGraph block: hard, assumed, gain 2>
    >>> result = sg.sg_feedback_margin(ct.tf(1, [1, 1]), block)
    >>> result.certified, result.conditional, round(result.margin, 2)
    (False, True, 1.0)
    """
    if flag(hard, "hard") is None:
        raise TypeError("hard must be True or False: say which graph you assume; got None.")
    if not isinstance(name, str):
        raise TypeError(f"name must be a string; got {type(name).__name__}.")
    given = [*Region(constraints).constraints]  # type: ignore[arg-type]
    given += _circles(discs, "discs") + _circles(exteriors, "exteriors", exterior=True)
    for side, value, argument in ((1, min_real, "min_real"), (-1, max_real, "max_real")):
        if value is not None:
            given.append(stack(0, side / 2, 0 - side * real_number(value, argument)))
    if not 0 < len(given) <= MAX_CONSTRAINTS:
        raise ValueError(
            f"sg_assume needs from 1 to {MAX_CONSTRAINTS} discs, exteriors, half-planes or "
            f"matrices; got {len(given)}."
        )
    region = Region(np.array(given))
    if region.empty:
        raise ValueError(
            "The assumed constraints have no point in common, so no system meets them."
        )
    kind = "incremental graph" if flag(incremental, "incremental") else "graph"
    claim = f"has its hard {kind}" if hard else f"is causal and stable, and has its soft {kind}"
    return ScaledGraph(
        region.constraints,
        hard=bool(hard),
        assumed=True,
        origin=Incremental() if incremental else Computed(),
        sysname=name,
        certificates=tuple(Assumption(frozen(Pi), bool(hard)) for Pi in given),
        subject=SystemFacts(shape=_shape(shape), stable=region.bounded or not hard),
        assumptions=(f"{name} {claim} in the region that was given.",),
    )


def _circles(value: ArrayLike, name: str, *, exterior: bool = False) -> list[FloatArray]:
    """Return the constraints of the insides of circles, or of their outsides."""
    pairs = real_array(value, name)
    if pairs.size and (pairs.ndim not in (1, 2) or pairs.shape[-1] != 2):
        raise ControlDimension(f"{name} must be (center, radius) pairs; got shape {pairs.shape}.")
    pairs = pairs.reshape(-1, 2)
    if len(pairs) > MAX_CONSTRAINTS or np.any(np.abs(pairs) > LARGEST):
        raise ValueError(f"{name} may hold {MAX_CONSTRAINTS} circles, of sizes up to {LARGEST:g}.")
    if np.any(pairs[:, 1] < 0):
        raise ValueError(f"The radii in {name} must not be negative; got {pairs[:, 1].min():g}.")
    exact = ((Fraction(center), Fraction(radius)) for center, radius in pairs.tolist())
    return [disc(k - r, k + r, exterior=exterior) for k, r in exact]


def _shape(value: Any) -> tuple[int, int] | None:
    if value is None:
        return None
    is_flat = isinstance(value, tuple | list) and all(map(np.isscalar, value))
    sizes = np.asarray(value if is_flat or isinstance(value, np.ndarray) else ())
    if sizes.shape != (2,) or sizes.dtype.kind not in "iu" or sizes.min() < 1:
        raise ValueError(f"shape must be the numbers of outputs and inputs; got {value!r}.")
    return int(sizes[0]), int(sizes[1])
