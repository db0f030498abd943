"""The result of `sg_certify`, with the gains and the gain margins that it computes when asked."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import control as ct
import numpy as np

from control_sg.arrays import within_limits
from control_sg.graphs.options import Options
from control_sg.graphs.report import (
    CONDITIONAL,
    Certifiable,
    Provable,
    gain_from_distance,
    loop_title,
)
from control_sg.proof.arithmetic.floats import ROUND_UP, FloatArray, frozen
from control_sg.proof.checker import Inapplicable, Proof
from control_sg.stability.gain_range import sg_gain_range
from control_sg.stability.graph_tests import compared
from control_sg.stability.instability.evidence import Evidence
from control_sg.stability.linear_gain_range import loop_gain_of
from control_sg.stability.loop import Failure, Loop, Success
from control_sg.stability.lyapunov_tests import storage_gain
from control_sg.stability.margins import delay_step, disk_step, largest, widened
from control_sg.stability.multiplier_test import multiplier_gain
from control_sg.stability.near_rest import LocalStability, local_stability


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LoopVerdict(Certifiable, Provable):
    """Whether the loop ``y1 = H1(w1 + sign y2)``, ``y2 = H2(w2 + y1)`` is stable.

    If `certified`, `conditional` and `unstable` are all False, it is undecided.
    ``print(verdict)`` gives a short report. It leaves out `gains` and the gain margins, which can
    take seconds to compute. If the loop is stable only near rest, it opens with that; see `local`.

    Attributes
    ----------
    certified : bool
        Whether it is proved that, with no input, every state goes to 0 from any start. With a
        delay, every signal is then in L2, unless there are poles on the axis behind a map.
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
        return CONDITIONAL if self.conditional else "undecided"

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

    @cached_property
    def delay_margin(self) -> float:
        return largest(self.loop, self.options, delay_step)

    @cached_property
    def disk_margin(self) -> float:
        return largest(self.loop, self.options, disk_step)

    @cached_property
    def local(self) -> LocalStability | None:
        """For a loop that is not certified, the proof that it is stable near rest; else None.

        It is for models whose elements are maps of known straight pieces, such as saturations, and
        is computed when first read.
        """
        return None if self.certified else local_stability(self.loop)

    def _certificate(self) -> Proof | None:
        if not (self.certified and self.proof):
            return None
        return self.loop.certificate(self.proof.proof_for(self.loop, self.options))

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
                return super().verify()
        except Exception:
            # A record that was altered may raise anything.
            return False

    def plot(self, **kwargs: Any) -> ct.ControlPlot:
        """Draw the two regions of the test, after its loop transformation if it has one.

        A test that has no regions draws the graphs of the two systems. Popov's criterion draws the
        Popov plot with its line, for a time-invariant sector, an unbounded slope or poles on the
        axis. The keywords are those of `FeedbackMargin.plot`.

        Examples
        --------
        >>> import control as ct
        >>> import control_sg as sg
        >>> cplt = sg.sg_certify(sg.fore(), ct.tf([1, 1], [1, 0.2, 0])).plot()
        """
        from control_sg.plotting.verdict_plot import verdict_plot

        return verdict_plot([self], **kwargs)

    def _headline(self) -> tuple[str, ...]:
        return (", ".join(self.sysnames),)

    def _title(self) -> str:
        finding = self.local.summary if self._is_only_local else self.status  # type: ignore[union-attr]
        return loop_title(self.sysnames, self.loop.sign, finding, self.incremental)

    @property
    def _is_only_local(self) -> bool:
        return not self.conditional and self.local is not None

    def _rows(self) -> list[tuple[str, str]]:
        rows = [("test", self.test), ("reason", str(self.evidence or self.reason))]
        if not self.test:
            rows = [("tried", f"{each.test}: {each.reason}") for each in self.failures]
            rows.append(("advice", self.reason.rpartition("\n")[2]))
        far = "unstable: not every start returns to rest" if self.unstable else "undecided"
        return [("globally", far)] * self._is_only_local + rows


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


def loop_gains(loop: Loop, found: Success, options: Options) -> FloatArray:
    """Return the bounds on the gains from w_j to y_i."""
    gains = np.full((2, 2), np.inf)
    for i, j in product(range(2), repeat=2):
        with suppress(Inapplicable), np.errstate(all="ignore"):
            if options.method != "lmi":
                gains[i, j] = multiplier_gain(loop.exact.path(i, j))[0]
        with suppress(Inapplicable):
            if options.method != "multiplier":
                gains[i, j] = min(gains[i, j], storage_gain(loop, i, j, options))
    if found.cut in ("given", "swapped"):
        for k, cut in enumerate(("given", "swapped")):
            result = found.result if cut == found.cut else compared(loop, options, cut).result
            if result.certified or (result.conditional and found.conditional):
                gains[k, k] = min(gains[k, k], gain_from_distance(result.distance))
                if result.graph.bounded and result.graph.subject.stable:
                    gains[1 - k, k] = min(
                        gains[1 - k, k], gains[k, k] * result.graph.gain * ROUND_UP
                    )
    return frozen(gains)


def gain_margins(loop: Loop, found: Success, options: Options) -> tuple[float, float]:
    """Return the factors on H2 between which the loop is proved stable."""
    lower = upper = 1.0
    # A cut at the element scales another gain than that of H2.
    if found.cut in ("given", "swapped", "product"):
        lower, upper = found.result.lower_gain_margin, found.result.gain_margin
    if not loop.is_linear:
        return widened(loop, options, lower, upper)
    with suppress(Inapplicable):
        gains = sg_gain_range(loop_gain_of(*loop.models), tol=options.tol)
        for low, high in np.sort(-loop.sign * np.reshape(gains.intervals, (-1, 2))).tolist():
            if low < 1 < high and (gains.certified or found.conditional):
                lower, upper = min(lower, max(low, 0.0)), max(upper, high)
    return float(lower), float(upper)
