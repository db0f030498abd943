"""Runs one job for each system of a list: in order, and in parallel if asked."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from control_sg.graphs.options import Options
from control_sg.progress import progress_bar
from control_sg.proof.checker import advance

Result = TypeVar("Result")


def sweep(
    job: Callable[..., Result], cases: Sequence[tuple], names: Sequence[str], options: Options
) -> list[Result]:
    """Return ``job(*case, options)`` for each case; an error names the case that raised it."""
    from joblib import Parallel, delayed, effective_n_jobs
    from threadpoolctl import threadpool_limits

    try:
        pool = Parallel(n_jobs=options.n_jobs, return_as="generator")
    except ValueError:
        # Some backends hand over all results at once; the bar then jumps to its end.
        pool = Parallel(n_jobs=options.n_jobs)
    threads = 1 if effective_n_jobs(pool.n_jobs) > 1 else None
    calls = (
        delayed(_run)(job, (*case, options), name, threads)
        for case, name in zip(cases, names, strict=True)
    )
    results = []
    bar = progress_bar(options.progress, "systems", unit="system", total=len(cases))
    # The limit on BLAS threads is shared by a whole process. It is held here too, or a job in one
    # thread would lift it, on finishing, while others still run.
    with bar, threadpool_limits(threads):
        for result in pool(calls):
            results.append(result)
            advance()
    return results


def _run(job: Callable[..., Result], arguments: tuple, name: str, threads: int | None) -> Result:
    from threadpoolctl import threadpool_limits

    try:
        with progress_bar(False, name), threadpool_limits(threads):
            return job(*arguments)
    except Exception as error:
        if error.args == (str(error),):
            error.args = (f"{name}: {error}",)
        else:
            error.add_note(f"Raised for {name}.")
        raise
