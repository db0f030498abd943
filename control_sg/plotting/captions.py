"""The user's labels and title, checked and made ready for matplotlib."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal

import matplotlib as mpl
import numpy as np
from matplotlib.mathtext import MathTextParser

from control_sg.arrays import flag

#: The label of a line that stays out of legends. `nyquist_plot` fails on an empty one.
UNLISTED = "_nolegend_"


@dataclass(frozen=True)
class Captions:
    """Text that can be shown as it is.

    Attributes
    ----------
    labels : list
        One for each region: None stands for the system's name, and `UNLISTED` for no entry.
    title : str, None or False
        None stands for the default, and False for no title.
    """

    labels: list[str | None]
    title: str | Literal[False] | None

    @classmethod
    def checked(cls, label: Any, count: int, title: Any, mathtext: Any) -> "Captions":
        """Return `count` labels and a title: as mathematics if `mathtext`, and else as typed."""
        if not (title is None or title is False or isinstance(title, str)):
            raise TypeError(f"title must be a string, None or False; got {type(title).__name__}.")
        is_math = flag(mathtext, "mathtext")

        def shown(text: str, name: str) -> str:
            return _mathematics(text, name) if is_math else plain(text)

        labels = [
            None if text is None else UNLISTED if text in ("", UNLISTED) else shown(text, "label")
            for text in _labels(label, count)
        ]
        return cls(labels, shown(title, "title") if title else title)


def plain(text: Any) -> str:
    """Escape text, so that "$" starts no formula and a leading "_" hides no legend entry."""
    return _listed(str(text).replace("$", r"\$"))


def _listed(text: str) -> str:
    return f" {text}" if text.startswith("_") else text


def _mathematics(text: str, name: str) -> str:
    """Return text with formulas, or say now what matplotlib would find only when it draws."""
    # Matplotlib sets each line by itself. With `text.usetex`, only LaTeX knows what is valid.
    for line in [] if mpl.rcParams["text.usetex"] else text.split("\n"):
        dollars = len(re.findall(r"(?<!\\)\$", line))
        problem = r"A line has a $ with no partner; write \$ for a dollar sign." * (dollars % 2)
        if dollars and not problem:
            try:
                MathTextParser("path").parse(line)
            except (ValueError, RecursionError) as error:
                # The parser lists its whole grammar where it cannot go on.
                problem = re.sub(r"Expected \{.*\}, ", "", str(error).strip().splitlines()[-1])
        if problem:
            raise ValueError(f"{name} must be valid mathtext; got {text!r}. {problem}")
    return _listed(text)


def _labels(label: Any, count: int) -> list[str | None]:
    if label is None or isinstance(label, str):
        return [label] * count
    if not isinstance(label, Iterable):
        raise TypeError(f"label must be a string or a list of them; got {type(label).__name__}.")
    listed = [None if text is None else str(text) for text in np.ravel(np.array([*label], object))]
    if len(listed) != count:
        raise ValueError(f"label must be a string, or a list of {count}; got {len(listed)}.")
    return listed
