"""What a test of a loop is, and what it can find."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from control_sg.graphs.options import Options
from control_sg.stability.loop import Loop


@dataclass(frozen=True, eq=False)
class Failure:
    """A test that decided nothing, why not, and the loop test of two graphs if it was one."""

    test: str
    reason: str
    result: Any = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Success:
    """A test that passed. It proposes a proof, and the checker decides whether the loop is certified.

    Attributes
    ----------
    conditional : bool
        Whether it rests on data, on an assumed graph or on a reading of a model.
    proof : Proof or None
    result : FeedbackMargin or None
        The loop test of two graphs, if it was one; `cut` says of which.
    """

    test: str
    reason: str
    conditional: bool = False
    assumptions: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    proof: Any = None
    result: Any = None
    cut: str | None = None

    def proof_for(self, loop: Loop, options: Options) -> Any:
        """Return the proof that it proposes for its loop."""
        return self.proof


#: Says whether the loop is proved stable with H2 times every factor from the first to the second.
RangeTest = Callable[[float, float], bool]


class LoopTest(NamedTuple):
    """A row of the table of tests.

    Attributes
    ----------
    declines : function
        Gives the reason why the test does not bear on a loop, or None if it accepts the loop.
    run : function
        Gives a `Success`, an `Evidence` of instability, a `Failure`, or None if it has nothing to
        say. Past one of its limits it raises `Inapplicable`. Any other error is a fault.
    covers : function or None
        Gives its test of a range of factors on H2.
    finest_step : float
        The least ratio of factors that is worth such a test.
    """

    name: str
    declines: Callable[[Loop, Options], str | None]
    run: Callable[[Loop, Options], Any]
    covers: Callable[[Loop, Options], RangeTest] | None = None
    finest_step: float = 1.0
