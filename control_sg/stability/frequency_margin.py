"""`sg_frequency_margin`: graph separation for stable LTI systems, at each frequency alone.

The margin is the least distance between the inverse graph of ``sign H1(jw)`` and the graph of
``tau H2(jw)``, over all w and all tau in (0, 1]. Branch and bound over frequency proves it.
"""

from dataclasses import dataclass, replace
from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from control_sg.arrays import (
    ComplexArray,
    FloatArray,
    feedback_sign,
    frozen,
    positive_number,
    zero_padded,
)
from control_sg.bounds.frequency.frequencywise_gap import inverted, least_gaps, proved_gap
from control_sg.bounds.frequency.prepared_system import PreparedSystem, best_fraction
from control_sg.bounds.frequency.route import frequency_at, prepare_system
from control_sg.graphs.at_frequencies import checked_frequencies, linear_model
from control_sg.graphs.graph_separation import check_loop
from control_sg.graphs.report import Certifiable, Report, at_least, at_most, reciprocal, remarks
from control_sg.linear.lti_models import FrequencyModel
from control_sg.measured.advice import coarse_notes
from control_sg.measured.connections import shared_frequencies
from control_sg.measured.measurement import measurement_of
from control_sg.progress import progress_bar
from control_sg.stability.gap_on_data import gap_on_data

MAX_FREQUENCIES = 20_000
# With several inputs each frequency costs a search, so the default grid is thinned to this.
MATRIX_FREQUENCIES = 120


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FrequencyMargin(Certifiable):
    """What the graphs of H1 and H2 at each single frequency prove about their loop.

    Attributes
    ----------
    certified : bool
        Whether the graphs are proved apart at all frequencies and all tau in (0, 1], and so the
        loop stable. False means "not proved", never "unstable".
    reason : str
    margin : float
        A lower bound on their least distance. For measured data it holds for every response that
        they stand for.
    omega, margins, tau : arrays
        Frequencies in rad/s, and at each the least distance and the tau that gives it. These are
        estimates, for plotting; the proof does not rest on them.
    sysnames : (str, str)
    assumptions, notes : tuples of str
        What is taken on trust, and what else you should know.

    Examples
    --------
    >>> import control as ct
    >>> import control_sg as sg
    >>> result = sg.sg_frequency_margin(ct.tf(1, [1, 5, 2, 1]))
    >>> result.certified, round(result.worst_frequency, 1)
    (True, 0.7)
    """

    certified: bool
    reason: str
    margin: float
    omega: FloatArray
    margins: FloatArray
    tau: FloatArray
    sysnames: tuple[str, str]
    assumptions: tuple[str, ...]
    notes: tuple[str, ...] = ()

    @property
    def gain_bound(self) -> float:
        """A bound on the L2 gain from w1 to y1, with w2 = 0; infinite unless `certified`."""
        return reciprocal(self.margin) if self.certified else np.inf

    @property
    def worst_frequency(self) -> float:
        """The frequency in `omega` at which the graphs are closest."""
        return float(self.omega[self.margins.argmin()])

    def plot(self, **kwargs: Any) -> ct.ControlPlot:
        """Draw the margin against frequency, and return a `control.ControlPlot`.

        It takes ``ax``, ``label``, ``color``, ``title``, ``legend_loc``, ``show_legend``,
        ``rcParams`` and ``mathtext`` as `sg_plot` does, and matplotlib's line properties.

        Examples
        --------
        >>> import control as ct
        >>> import control_sg as sg
        >>> cplt = sg.sg_frequency_margin(ct.tf(1, [1, 5, 2, 1])).plot()
        """
        from control_sg.plotting.frequency_plots import frequency_margin_plot

        return frequency_margin_plot(self, **kwargs)

    def __repr__(self) -> str:
        status = "certified" if self.certified else "not certified"
        return f"<FrequencyMargin {', '.join(self.sysnames)}: {status}, margin {self.margin:.4g}>"

    def _report(self) -> Report:
        status = "certified stable" if self.certified else "not certified"
        rows = [("reason", self.reason), ("margin", at_least(self.margin))]
        rows += [("closest at", f"{self.worst_frequency:.4g} rad/s")]
        rows += [("gain bound", f"{at_most(self.gain_bound)} (w1 to y1)")] * self.certified
        title = "Frequency-wise loop test of H1 = {} and H2 = {}: ".format(*self.sysnames)
        return Report(title + status, rows + remarks(self.assumptions, self.notes))


def sg_frequency_margin(
    sys1: Any,
    sys2: Any = None,
    *,
    sign: int = -1,
    omega: ArrayLike | None = None,
    tol: float = 1e-2,
    progress: bool | None = None,
) -> FrequencyMargin:
    """Prove a loop of two stable LTI systems stable, comparing their graphs at each frequency.

    The loop is that of `sg_feedback_margin`. This test is never more conservative than the soft
    one there, which also compares H1 at one frequency with H2 at another.

    Parameters
    ----------
    sys1, sys2 : LTI system, DelaySystem, measured data, number or matrix
        H1 in the forward path and H2 in the return path. One argument L stands for (1, L).
    sign : {-1, 1}, optional
        The sign of the feedback.
    omega : array_like, optional
        The frequencies, in rad/s, at which to report the margin. The verdict always covers all.
    tol : float, optional
        How far ``margin`` may lie below the true least distance, as a share of it.
    progress : bool, optional
        By default a bar appears after two seconds, on a terminal or in a notebook.

    Returns
    -------
    FrequencyMargin

    Examples
    --------
    The whole graphs of these two overlap, but they meet at no single frequency:

    >>> import control as ct
    >>> import control_sg as sg
    >>> G, C = ct.tf(1, [1, 0.2, 1]), ct.tf([0.5, 0, 0], [1, 4, 100])
    >>> sg.sg_feedback_margin(G, C).certified, sg.sg_frequency_margin(G, C).certified
    (False, True)
    """
    sign = feedback_sign(sign)
    if not (tol := positive_number(tol, "tol")) < 1:
        raise ValueError(f"tol must be below 1; got {tol:g}.")
    given = [(1, "sys1"), (sys1, "sys1")] if sys2 is None else [(sys1, "sys1"), (sys2, "sys2")]
    first, second = (linear_model(*pair) for pair in given)
    check_loop(first, second)
    first, second = models = [_with_period_of(first, second), _with_period_of(second, first)]
    size = max(*(first.shape or (1,)), *(second.shape or (1,)))
    with progress_bar(progress, f"{first.name}, {second.name}"), np.errstate(all="ignore"):
        one, two = (_prepared(m, name, size) for m, (_, name) in zip(models, given, strict=True))
        grid = _grid(models, omega, sign, size)
        margins, tau = _sampled_margins(models, grid, sign, size)
        margin, objection, advice = float(margins.min()), None, ""
        if one is None or two is None:
            objection = "only if the assumptions on the data hold."
            margin, advice = gap_on_data(first, second, sign, size)
        else:
            trees = [best_fraction(system, tol / 10)[1] for system in (one, two)]
            margin, worst = proved_gap(trees[0], trees[1], sign, tol, margin)
            if omega is None and np.isfinite(worst):
                grid = np.append(grid, frequency_at(worst, first.period or second.period))
                extra = _sampled_margins(models, grid[-1:], sign, size)
                grid, order = np.unique(grid, return_index=True)
                margins, tau = np.append(margins, extra[0])[order], np.append(tau, extra[1])[order]
    if first.is_conditional or second.is_conditional:
        objection = "only for the model as it was read; see the assumptions."
    if hidden := first.hidden_instability or second.hidden_instability:
        objection = f"the loop is not shown to be stable inside. {hidden}"
    data = [measurement_of(model) for model in models if model.samples]
    notes = tuple(f"{x.name}: {text}" for x in data for text in coarse_notes(x.responses))
    return FrequencyMargin(
        certified=margin > 0 and objection is None,
        reason=f"{_reason(margin, objection)} {advice}".rstrip(),
        margin=margin,
        omega=frozen(grid),
        margins=frozen(margins),
        tau=frozen(tau),
        sysnames=(first.name, second.name),
        assumptions=tuple(dict.fromkeys(first.assumptions + second.assumptions)),
        notes=notes,
    )


def _with_period_of(model: FrequencyModel, other: FrequencyModel) -> FrequencyModel:
    """Return a model with ``dt=True`` replaced by the other's sampling time, if that is set."""
    if model.rational and model.dt is True and other.dt:
        return replace(model.rational, dt=other.dt)
    return model


def _reason(margin: float, objection: str | None) -> str:
    if margin == 0:
        return "The graphs meet, or come too close to be told apart, at some frequency and tau."
    if objection:
        return f"The graphs are apart, but {objection}"
    return "The graphs are apart at every frequency, for every tau in (0, 1]."


def _prepared(model: FrequencyModel, name: str, size: int) -> PreparedSystem | None:
    if model.samples:
        if not (data := measurement_of(model)).is_stable:
            raise ValueError(
                f"{name} ({model.name}) has {data.poles_in_words}, and the frequency-wise test "
                "needs a stable system; use sg_feedback_margin, whose hard test does not."
            )
        return None
    if not (prepared := prepare_system(model, size=size)).is_stable:
        raise ValueError(
            f"{name} ({model.name}) is not proved stable, as the frequency-wise test requires; use "
            "sg_feedback_margin, whose hard test does not."
        )
    return prepared


def _grid(
    models: list[FrequencyModel], omega: ArrayLike | None, sign: int, size: int
) -> FloatArray:
    if omega is not None:
        return np.unique(checked_frequencies(omega, models, MAX_FREQUENCIES))
    if measured := [measurement_of(model) for model in models if model.samples]:
        grid = np.unique(shared_frequencies(measured))
        if size == 1 or len(grid) <= 2 * MATRIX_FREQUENCIES:
            return grid
        first, second = _responses(models, grid, size)
        # At tau = 1 the graphs are at most this far apart, so these are the likely places.
        near = np.linalg.svd(sign * inverted(first) - second, compute_uv=False)[:, -1].argsort()
        spread = np.linspace(0, len(grid) - 1, MATRIX_FREQUENCIES).astype(int)
        return grid[np.union1d(spread, near[:MATRIX_FREQUENCIES])]
    dynamic = [model for model in models if not model.known_exactly] or models
    grid = np.unique(np.concatenate([model.frequencies() for model in dynamic]))
    if period := max(model.period for model in models):
        grid = np.unique(np.minimum(grid, np.pi / period))
    count = min(len(grid), MATRIX_FREQUENCIES if size > 1 else MAX_FREQUENCIES)
    return grid[np.linspace(0, len(grid) - 1, count).astype(int)]


def _responses(models: list[FrequencyModel], omega: FloatArray, size: int) -> list[ComplexArray]:
    """Return the square matrices of both systems."""
    return [
        zero_padded(m.response(omega), size, size) if m.shape else m.response(omega) * np.eye(size)
        for m in models
    ]


def _sampled_margins(
    models: list[FrequencyModel], omega: FloatArray, sign: int, size: int
) -> tuple[FloatArray, FloatArray]:
    """Return the least distance at each frequency, and the tau that gives it."""
    first, second = _responses(models, omega, size)
    return least_gaps(sign * inverted(first), second)
