"""Watches long work: shows a progress bar after about two seconds, and keeps a time limit.

Both act when the work calls `advance`, which every long loop does.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from math import inf
from time import monotonic
from typing import Any

from control_sg.arrays import flag
from control_sg.proof.checker import on_step

DELAY = 2.0


class OutOfTime(BaseException):
    """The time limit has passed. Like Ctrl-C it is no error, so no handler of errors catches it."""


@dataclass(frozen=True)
class Watch:
    """What a step does.

    Attributes
    ----------
    bar : tqdm or None
    increment : int
        What a step adds to the bar. With 0 it moves only the clock.
    deadline : float
    """

    bar: Any = None
    increment: int = 1
    deadline: float = inf

    def __call__(self) -> None:
        if self.bar is not None:
            self.bar.update(self.increment)
        if monotonic() > self.deadline:
            raise OutOfTime


def _current() -> Watch:
    watch = on_step.get()
    return watch if isinstance(watch, Watch) else Watch()


@contextmanager
def _watching(watch: Watch) -> Iterator[None]:
    token = on_step.set(watch)
    try:
        yield
    finally:
        on_step.reset(token)


@contextmanager
def progress_bar(
    progress: bool | None, label: str, *, unit: str = "step", total: int | None = None
) -> Iterator[None]:
    """Show a bar that `advance` moves.

    ``progress=None`` shows it after `DELAY` seconds, on a terminal or in a notebook; True shows
    it at once and anywhere; False never. Inside another bar's work, the steps go to that one.
    """
    progress, outer = flag(progress, "progress"), _current()
    if on_step.get() is not None or not (progress or (progress is None and _is_watched())):
        # A bar with a total counts its own items, and not the steps within them.
        is_counted = outer.bar is not None and outer.bar.total is None
        with _watching(replace(outer, increment=int(is_counted))):
            yield
        return
    from tqdm import tqdm

    delay = 0 if progress else DELAY
    bar = tqdm(desc=label, unit=unit, total=total, delay=delay, leave=False, miniters=0)
    with bar, _watching(Watch(bar)):
        yield


@contextmanager
def time_limit(seconds: float | None) -> Iterator[None]:
    """Make each step raise `OutOfTime` after so many seconds. Use it inside a `progress_bar`."""
    watch = _current()
    with _watching(replace(watch, deadline=min(watch.deadline, monotonic() + (seconds or inf)))):
        yield


def is_out_of_time() -> bool:
    """Return whether a time limit has passed."""
    return monotonic() > _current().deadline


def announce(work: str) -> None:
    """Name on the bar the work that starts now, unless the time limit has passed."""
    watch = _current()
    if watch.bar is not None:
        watch.bar.set_postfix_str(work, refresh=False)
    replace(watch, increment=0)()


def _is_watched() -> bool:
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())
