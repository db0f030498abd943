"""Results as short reports, in plain text and for notebooks."""

import textwrap
from dataclasses import dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from html import escape
from typing import Any

import control as ct
import numpy as np

from control_sg.rational import exact, rounded_up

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


class Certifiable(Reported):
    """A result that is true only if certified, so that ``if result:`` tests for stability."""

    def __bool__(self) -> bool:
        return self.certified  # type: ignore[attr-defined]


class Plotted:
    """A graph, an estimate of one, or a list of either."""

    def plot(self, **kwargs: Any) -> ct.ControlPlot:
        """Draw it; see `sg_plot` for the keywords and an example."""
        from control_sg.plotting.graph_plot import sg_plot

        return sg_plot(self, **kwargs)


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
