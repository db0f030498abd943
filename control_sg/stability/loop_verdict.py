"""The result of `sg_certify`."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import control as ct
import numpy as np

from control_sg.arrays import FloatArray, frozen, within_limits
from control_sg.graphs.options import Options
from control_sg.graphs.report import Certifiable, Report, remarks
from control_sg.stability.evidence import Evidence
from control_sg.stability.findings import Failure, Success
from control_sg.stability.loop import Loop
from control_sg.stability.loop_bounds import gain_margins, loop_gains


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LoopVerdict(Certifiable):
    """Whether the loop ``y1 = H1(w1 + sign y2)``, ``y2 = H2(w2 + y1)`` is stable.

    If `certified`, `conditional` and `unstable` are all False, it is undecided.
    ``print(verdict)`` gives a short report. It leaves out `gains` and the gain margins, which can
    take seconds to compute.

    Attributes
    ----------
    certified : bool
        Whether it is proved that, with no input, every state goes to 0 from any start. With a
        delay, every signal is then in L2.
    conditional : bool
        Whether the same follows from measured data, or from a graph or a reading that is assumed.
    unstable : bool
        Whether it is shown to be unstable; for a family of loops, that one member is.
    evidence : Evidence or None
        What shows that.
    test : str
        Which test decided; empty if none did.
    reason : str
        What it found; or what was tried, and what might help.
    incremental : bool
        Whether it is about the differences between any two motions under one input, and the gains
        between those of two inputs.
    sysnames : (str, str)
    assumptions, notes : tuples of str
        What is taken on trust, and what else you should know.

    Examples
    --------
    >>> import control as ct
    >>> import control_sg as sg
    >>> verdict = sg.sg_certify(ct.tf(1, [1, 3, 3, 1]), sg.saturation())
    >>> verdict.certified, round(verdict.gain_margin)
    (True, 8)
    """

    certified: bool = False
    conditional: bool = False
    unstable: bool = False
    evidence: Evidence | None = None
    test: str = ""
    reason: str
    assumptions: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    loop: Loop
    options: Options
    proof: Success | None = None
    failures: tuple[Failure, ...] = ()

    @property
    def sysnames(self) -> tuple[str, str]:
        """The names of H1 and H2."""
        return self.loop.names

    @property
    def incremental(self) -> bool:
        """Whether it is about the differences between trajectories."""
        return self.loop.incremental

    @property
    def status(self) -> str:
        """The verdict in a few words."""
        if self.certified or self.unstable:
            return "certified stable" if self.certified else "unstable"
        return (
            "not certified, but stable if the assumptions hold" if self.conditional else "undecided"
        )

    @cached_property
    @within_limits()
    def gains(self) -> FloatArray:
        """Bounds on the L2 gains from rest: ``gains[i, j]`` is from w_(j+1) to y_(i+1).

        One is infinite where none is proved, as when a reference can force resets. They are
        computed when first read.
        """
        return (
            loop_gains(self.loop, self.proof, self.options)
            if self.proof
            else frozen(np.full((2, 2), np.inf))
        )

    @cached_property
    @within_limits()
    def _margins(self) -> tuple[float, float]:
        return gain_margins(self.loop, self.proof, self.options) if self.proof else (0.0, 0.0)

    @property
    def gain_margin(self) -> float:
        """The loop keeps its verdict with H2 times any factor from 1 up to below this one.

        It is 0 unless the loop is certified or conditional, and is computed when first read.
        """
        return self._margins[1]

    @property
    def lower_gain_margin(self) -> float:
        """The same for factors from 1 down to above this one."""
        return self._margins[0]

    def verify(self) -> bool:
        """Check that the proof is about this loop and holds, or find the `evidence` again.

        It is False for a verdict that is conditional or undecided.

        Examples
        --------
        >>> import control as ct
        >>> import control_sg as sg
        >>> sg.sg_certify(sg.fore(), ct.tf([1, 1], [1, 0.2, 0])).verify()
        True
        """
        try:
            with np.errstate(all="ignore"):
                if self.unstable:
                    return not self.certified and bool(
                        self.evidence and self.evidence.search(self.loop.itself)
                    )
                known = [model for model in self.loop.models if model is not None]
                if any(model.is_conditional or getattr(model, "samples", None) for model in known):
                    return False
                return self.certified and self.proof is not None and self.proof.verify(self.loop)
        except Exception:
            # A record that was altered may raise anything.
            return False

    def plot(self, **kwargs: Any) -> ct.ControlPlot:
        """Draw the two regions of the test, after its loop transformation if it has one.

        A test that has no regions draws the graphs of the two systems. The keywords are those of
        `FeedbackMargin.plot`.

        Examples
        --------
        >>> import control as ct
        >>> import control_sg as sg
        >>> cplt = sg.sg_certify(sg.fore(), ct.tf([1, 1], [1, 0.2, 0])).plot()
        """
        from control_sg.plotting.verdict_plot import verdict_plot

        return verdict_plot([self], **kwargs)

    def __repr__(self) -> str:
        return f"<LoopVerdict {', '.join(self.sysnames)}: {self.status}>"

    def _report(self) -> Report:
        rows = [("test", self.test), ("reason", self.reason)]
        if not self.test:
            rows = [("tried", f"{each.test}: {each.reason}") for each in self.failures]
            rows.append(("advice", self.reason.rpartition("\n")[2]))
        feedback = "Negative" if self.loop.sign < 0 else "Positive"
        title = "{} feedback loop of H1 = {} and H2 = {}: ".format(feedback, *self.sysnames)
        title += self.status + " (incremental test)" * self.incremental
        return Report(title, rows + remarks(self.assumptions, self.notes))


class LoopVerdictList(list[LoopVerdict]):
    """The verdicts on several loops.

    Examples
    --------
    >>> import control as ct
    >>> import control_sg as sg
    >>> G = ct.tf(1, [1, 3, 3, 1])
    >>> [verdict.status for verdict in sg.sg_certify([7 * G, 9 * G])]
    ['certified stable', 'unstable']
    """

    def plot(self, **kwargs: Any) -> ct.ControlPlot:
        """Draw each loop on axes of its own; see `LoopVerdict.plot` for an example."""
        from control_sg.plotting.verdict_plot import verdict_plot

        return verdict_plot(self, **kwargs)
