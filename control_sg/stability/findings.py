"""What one test of `sg_certify` finds."""

from dataclasses import dataclass
from typing import Any

from control_sg.stability.loop import Loop


@dataclass(frozen=True, eq=False)
class Failure:
    """A test that decided nothing, why not, and the loop test of two graphs if it was one."""

    test: str
    reason: str
    result: Any = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Success:
    """A test that proved a loop stable, or if `conditional` did so on trust."""

    test: str
    reason: str
    conditional: bool = False
    assumptions: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    def verify(self, loop: Loop) -> bool:
        """Return whether its proof is about this loop, and holds."""
        raise NotImplementedError
