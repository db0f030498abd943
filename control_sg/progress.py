"""A progress bar for work that lasts more than about two seconds."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from control_sg.arrays import flag
from control_sg.proof.checker import on_step

DELAY = 2.0

_busy: ContextVar[bool] = ContextVar("busy", default=False)


@contextmanager
def progress_bar(
    progress: bool | None, label: str, *, unit: str = "step", total: int | None = None
) -> Iterator[None]:
    """Show a bar that `advance` moves.

    ``progress=None`` shows it after `DELAY` seconds, on a terminal or in a notebook; True shows
    it at once and anywhere; False never. Inside another bar's work it shows and counts nothing.
    """
    progress = flag(progress, "progress")
    bar = None
    if not _busy.get() and (progress or (progress is None and _is_watched())):
        from tqdm import tqdm

        bar = tqdm(desc=label, unit=unit, total=total, delay=0 if progress else DELAY, leave=False)
    shown, busy = on_step.set(None if bar is None else bar.update), _busy.set(True)
    try:
        yield
    finally:
        on_step.reset(shown)
        _busy.reset(busy)
        if bar is not None:
            bar.close()


def _is_watched() -> bool:
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())
