"""The checker: a proof holds if its own step does, and so do all the proofs that it rests on.

Every `certified` of the package is an answer of `holds`. A proof is plain data that never changes,
so the checker remembers which ones have passed, and `verify` is the same check without that memory.
"""

import logging
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from dataclasses import fields, is_dataclass
from typing import Any, TypeVar
from weakref import WeakSet

import numpy as np

from control_sg.proof.arithmetic.floats import ReadOnly

#: The fields of plain data on which no proof depends.
LABELS = frozenset(["name", "readings", "typical", "transformation"])
#: What long work calls after each step, to move a progress bar or to keep a time limit.
on_step: ContextVar[Callable[[], Any] | None] = ContextVar("on_step", default=None)
AnyProof = TypeVar("AnyProof", bound="Proof")
Boxes = TypeVar("Boxes")
_passed: "WeakSet[Proof]" = WeakSet()
logger = logging.getLogger(__name__)


class Inapplicable(ValueError):
    """A method does not take this problem, or the problem is past one of its limits."""


class Misfit(ValueError):
    """The sizes of two systems do not fit in a connection."""


class Proof(ReadOnly):
    """A claim with its witnesses, as a frozen dataclass."""

    def grounds(self) -> Iterable["Proof"]:
        """Return the proofs that it rests on."""
        return ()

    def follows(self) -> bool:
        """Return whether the claim is true, provided that the grounds hold."""
        return False

    def verify(self) -> bool:
        """Check the proof and its grounds again from their data, with no solver."""
        return holds(self, afresh=True)


def holds(proof: Proof, *, afresh: bool = False) -> bool:
    """Return whether a proof holds. Unless `afresh`, steps that have passed are not repeated."""
    waiting, seen = [proof], dict[int, Proof]()
    try:
        with np.errstate(all="ignore"):
            while waiting:
                if id(step := waiting.pop()) in seen or (not afresh and step in _passed):
                    continue
                if not (isinstance(step, Proof) and step.follows()):
                    logger.debug("A %s does not follow from its grounds.", type(step).__name__)
                    return False
                seen[id(step)] = step
                waiting += step.grounds()
    except MemoryError:
        raise
    except Exception:
        # Witnesses that were altered, or that have the wrong sizes, may raise anything.
        logger.debug("A proof could not be read.", exc_info=True)
        return False
    _passed.update(seen.values())
    return True


def passed_together(proofs: Iterable[AnyProof]) -> tuple[AnyProof, ...]:
    """Remember proofs that were checked as one batch. Only code in this folder may call this."""
    proofs = tuple(proofs)
    _passed.update(proofs)
    return proofs


def subdivide(
    boxes: Boxes, examine: Callable[[Boxes, bool], Boxes | None], most_levels: int
) -> None:
    """Split boxes, level by level, until each is settled. All branch and bound runs in this loop.

    ``examine(boxes, may_split)`` records what it has shown on the boxes that it settles, and
    returns the parts of the others, or None if there are none. On the last level it must settle
    them all.
    """
    waiting: Boxes | None = boxes
    for levels_left in reversed(range(most_levels + 1)):
        if waiting is None:
            return
        waiting = examine(waiting, levels_left > 0)
        advance()
    if waiting is not None:
        raise RuntimeError("A part of the range was left unexamined.")


def advance() -> None:
    """Tell whatever watches the work that a step is done. That may interrupt the work."""
    if (listener := on_step.get()) is not None:
        listener()


def plain_type(value: Any) -> type:
    """Return the class of this folder from which the class of some plain data derives."""
    own = (cls for cls in type(value).__mro__ if cls.__module__.startswith(f"{__package__}."))
    return next(filter(is_dataclass, own), type(value))


def equal(first: Any, second: Any) -> bool:
    """Return whether two pieces of plain data hold the same numbers, whatever their `LABELS`."""
    if first is second:
        return True
    if is_dataclass(first) or is_dataclass(second):
        return plain_type(first) is plain_type(second) and all(
            equal(getattr(first, field.name), getattr(second, field.name))
            for field in fields(plain_type(first))
            if field.name not in LABELS
        )
    if isinstance(first, tuple | list) and isinstance(second, tuple | list):
        return len(first) == len(second) and all(map(equal, first, second))
    if isinstance(first, np.ndarray) or isinstance(second, np.ndarray):
        return bool(np.array_equal(first, second))
    # The time base True is not a sampling time of 1.
    return bool(first == second) and (first is True) == (second is True)


class DirectProof(Proof):
    """A proof about one exact model, its ``system``, with inputs in the band ``omega_limits``."""

    system: Any

    @property
    def band(self) -> tuple[float, float] | None:
        """The frequencies of the inputs; None stands for all."""
        return getattr(self, "omega_limits", None)

    @property
    def shows_stability(self) -> bool:
        """Whether, if it holds, the output and the state are in L2 for every input in L2."""
        return False

    @property
    def shows_detectability(self) -> bool:
        """Whether, if it holds, the state is in L2 whenever the input and the output are."""
        return False
