"""Runs one job for each system of a list: in order, and in parallel if asked."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from threading import Lock
from typing import Any, TypeVar

from control_sg.analysis.options import Options
from control_sg.progress import advance, progress_bar

Result = TypeVar("Result")


def sweep(
    job: Callable[..., Result], cases: Sequence[tuple], names: Sequence[str], options: Options
) -> list[Result]:
    """Return ``job(*case, options)`` for each case; an error names the case that raised it."""
    from joblib import Parallel, delayed

    try:
        pool = Parallel(n_jobs=options.n_jobs, return_as="generator")
    except ValueError:
        # Some backends hand over all results at once; the bar then jumps to its end.
        pool = Parallel(n_jobs=options.n_jobs)
    parallel = pool.n_jobs != 1
    calls = (
        delayed(_run)(job, (*case, options), name, parallel)
        for case, name in zip(cases, names, strict=True)
    )
    results = []
    with progress_bar(options.progress, "systems", unit="system", total=len(cases)):
        for result in pool(calls):
            results.append(result)
            advance()
    return results


def _run(job: Callable[..., Result], arguments: tuple, name: str, parallel: bool) -> Result:
    limit: AbstractContextManager = _ONE_THREAD if parallel else nullcontext()
    with _naming(name), progress_bar(False, name), limit:
        return job(*arguments)


class _OneBlasThread:
    """Holds BLAS to one thread while any job of this process runs.

    The limit belongs to the process. Jobs in threads that each set and restored it would lift it
    under one another, and the last could leave it in place for good.
    """

    def __init__(self) -> None:
        self._lock, self._jobs = Lock(), 0

    def __enter__(self) -> None:
        from threadpoolctl import threadpool_limits

        with self._lock:
            if not self._jobs:
                self._limits = threadpool_limits(1, user_api="blas")
            self._jobs += 1

    def __exit__(self, *error: Any) -> None:
        with self._lock:
            self._jobs -= 1
            if not self._jobs:
                self._limits.restore_original_limits()


_ONE_THREAD = _OneBlasThread()


@contextmanager
def _naming(name: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if error.args == (str(error),):
            error.args = (f"{name}: {error}",)
        else:
            error.add_note(f"Raised for {name}.")
        raise
