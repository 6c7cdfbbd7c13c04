"""Independent jobs, run here or on any ``concurrent.futures.Executor``."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, as_completed
from typing import TypeVar

from dendropy_cir.analysis.progress import progress_bar

_Job = TypeVar("_Job")
_Result = TypeVar("_Result")


def completed(
    work: Callable[[_Job], _Result],
    jobs: Sequence[_Job],
    executor: Executor | None,
    *,
    what: str,
    progress: bool | None,
) -> Iterator[tuple[int, _Result]]:
    """Each job's index and result, as they finish. Jobs not yet started are dropped on a failure.

    ``work``, the jobs and the results must pickle, so they hold arrays and no DendroPy objects.
    """
    futures = {executor.submit(work, job): i for i, job in enumerate(jobs)} if executor else {}
    results = (
        ((futures[future], future.result()) for future in as_completed(futures))
        if executor
        else enumerate(map(work, jobs))
    )
    try:
        with progress_bar(progress, desc=what, total=len(jobs)) as bar:
            for result in results:
                if bar is not None:
                    bar.update()
                yield result
    finally:
        for future in futures:
            future.cancel()


def run_jobs(
    work: Callable[[_Job], _Result],
    jobs: Sequence[_Job],
    executor: Executor | None,
    *,
    what: str,
    progress: bool | None,
) -> list[_Result]:
    """The results in the jobs' order."""
    results = dict(completed(work, jobs, executor, what=what, progress=progress))
    return [results[index] for index in range(len(jobs))]
