"""Runs one job for each system of a list: in order, and in parallel if asked."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

from control_sg.analysis.options import Options
from control_sg.progress import advance, progress_bar

Result = TypeVar("Result")


def sweep(
    job: Callable[..., Result], cases: Sequence[tuple], names: Sequence[str], options: Options
) -> list[Result]:
    """Return ``job(*case, options)`` for each case; an error names the case that raised it."""
    from joblib import Parallel, delayed, effective_n_jobs

    parallel = effective_n_jobs(options.n_jobs) > 1
    calls = (
        delayed(_run)(job, (*case, options), name, parallel)
        for case, name in zip(cases, names, strict=True)
    )
    results = []
    with progress_bar(options.progress, "systems", unit="system", total=len(cases)):
        for result in Parallel(n_jobs=options.n_jobs, return_as="generator")(calls):
            results.append(result)
            advance()
    return results


def _run(job: Callable[..., Result], arguments: tuple, name: str, parallel: bool) -> Any:
    from threadpoolctl import threadpool_limits

    with _naming(name), progress_bar(False, name), threadpool_limits(1 if parallel else None):
        return job(*arguments)


@contextmanager
def _naming(name: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if len(error.args) == 1 and isinstance(error.args[0], str):
            error.args = (f"{name}: {error.args[0]}",)
        else:
            error.add_note(f"Raised for {name}.")
        raise
