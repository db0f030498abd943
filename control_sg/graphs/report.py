"""Results as short reports, in plain text and for notebooks."""

import textwrap
from dataclasses import dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from html import escape
from typing import TYPE_CHECKING

import numpy as np

from control_sg.rational import exact, rounded_up
from control_sg.stability.gap_refinement import WIDE_MARGIN

if TYPE_CHECKING:
    from control_sg.graphs.scaled_graph import ScaledGraph
    from control_sg.stability.feedback_result import FeedbackMargin

WIDTH = 88


@dataclass(frozen=True)
class Report:
    """A title over rows of a label and a text."""

    title: str
    rows: list[tuple[str, str]]

    def __str__(self) -> str:
        indent = max((len(label) for label, _ in self.rows), default=0) + 4
        lines = [self.title]
        for label, text in self.rows:
            head = f"  {label}".ljust(indent)
            lines.append(
                textwrap.fill(text, WIDTH, initial_indent=head, subsequent_indent=" " * indent)
            )
        return "\n".join(lines)

    def html(self) -> str:
        """Return a table in which all text stays text."""
        left = ' style="text-align: left"'
        rows = "".join(
            f"<tr><th{left}>{escape(label)}</th><td{left}>{escape(text)}</td></tr>"
            for label, text in self.rows
        )
        # These classes keep a notebook from reading dollar signs in a name as mathematics.
        table = '<table class="tex2jax_ignore mathjax_ignore">'
        return f"{table}<caption{left}><b>{escape(self.title)}</b></caption>{rows}</table>"


class Reported:
    """A result that prints as its report, and shows as a table in a notebook."""

    def _report(self) -> Report:
        raise NotImplementedError

    def __str__(self) -> str:
        return str(self._report())

    def _repr_html_(self) -> str:
        return self._report().html()


def reciprocal(distance: float) -> float:
    """Return the gain bound that a positive distance gives, rounded up."""
    return rounded_up(1 / exact(distance).item()) if distance < np.inf else 0.0


def at_least(value: float) -> str:
    """Return a lower bound to four digits, rounded down so that it stays one."""
    return _rounded(value, ROUND_FLOOR)


def at_most(value: float) -> str:
    """Return an upper bound to four digits, rounded up so that it stays one."""
    return _rounded(value, ROUND_CEILING)


def _rounded(value: float, mode: str) -> str:
    if not np.isfinite(value):
        return f"{value}"
    # The shortest digits that read back as this float, so that 0.1 stays 0.1.
    return f"{float(Context(prec=4, rounding=mode).plus(Decimal(repr(float(value))))):.4g}"


def remarks(assumptions: tuple[str, ...], notes: tuple[str, ...]) -> list[tuple[str, str]]:
    """Return the rows with which every report ends."""
    return [("note", text) for text in notes] + [("assumes", text) for text in assumptions]


def describe_method(graph: "ScaledGraph") -> str:
    """Return how a graph was found, in a few words."""
    return ", ".join(filter(None, [graph.method, graph.storage and f"{graph.storage} storage"]))


def graph_report(graph: "ScaledGraph") -> Report:
    """Return the report of a graph."""
    rows = [("gain", at_most(graph.gain)), ("area", f"{graph.area:.4g}")]
    if graph.omega_limits:
        unit = "rad/sample" if graph.subject.dt is True else "rad/s"
        rows.append(("inputs", "from {:g} to {:g} ".format(*graph.omega_limits) + unit))
    if graph.method:
        rows.append(("method", describe_method(graph)))
    count = f"{len(graph.constraints)}"
    if graph.gap and graph.scale:
        unit = "the gain" if graph.bounded else f"the scale {graph.scale:.3g}"
        count += f", within {graph.gap:.1e} of {unit} from the method's best"
    rows.append(("constraints", count))
    title = f"{'Hard' if graph.hard else 'Soft'} scaled graph of {graph.sysname}: {graph.status}"
    return Report(title, rows + remarks(graph.assumptions, graph.notes))


def margin_report(result: "FeedbackMargin") -> Report:
    """Return the report of a loop test."""
    where = "" if result.hard else f" (at tau = {result.tau:.3g})"
    rows = [("reason", result.reason), ("margin", at_least(result.margin) + where)]
    if not result.hard:
        rows.append(("distance", f"{at_least(result.distance)} (at tau = 1)"))
    if result.certified:
        rows.append(("gain bound", f"{at_most(result.gain_bound)} (L2, from w1 to y1)"))
    elif result.conditional:
        bound = at_most(reciprocal(result.distance))
        rows.append(("gain bound", f"{bound} (L2, from w1 to y1), if the assumptions hold"))
    if result.gain_margin > result.lower_gain_margin:
        low, high = at_most(result.lower_gain_margin), at_least(result.gain_margin)
        if WIDE_MARGIN <= result.gain_margin < np.inf:
            high += " or more"
        rows.append(("gain margins", f"the test passes for H2 times {low} to {high}"))
    first, second = result.sysnames
    feedback = "Negative" if result.sign < 0 else "Positive"
    status = "certified stable" if result.certified else result.status
    title = f"{feedback} feedback loop of H1 = {first} and H2 = {second}: {status}"
    return Report(title, rows + remarks(result.assumptions, result.notes))
