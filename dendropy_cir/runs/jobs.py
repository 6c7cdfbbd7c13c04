"""Independent jobs, run here or on any ``concurrent.futures.Executor``.

The work, its jobs and their results must pickle, so they hold arrays and no DendroPy objects.
"""

import os
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import closing
from queue import SimpleQueue
from typing import Any, NamedTuple, TypeVar

from dendropy_cir.common.errors import InputError
from dendropy_cir.runs.progress import Progress
from dendropy_cir.runs.steps import Steps
from dendropy_cir.runs.waiting import next_in

_Job = TypeVar("_Job")
_Key = TypeVar("_Key")
_Result = TypeVar("_Result")

# An executor does not say how many workers it has, so it is fed until this much is waiting.
WAITING_BYTES = 2**27


def check_executor(executor: Executor | None) -> None:
    """Raise ``InputError`` unless this is ``None`` or a ``concurrent.futures.Executor``."""
    if executor is not None and not isinstance(executor, Executor):
        raise InputError(
            f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}; "
            "for Dask, pass client.get_executor(pure=False)"
        )


def finished(
    work: Callable[[_Job], _Result],
    jobs: Iterable[tuple[_Key, _Job]],
    executor: Executor | None,
    n_bytes: Callable[[_Job], int] = lambda job: 0,
) -> Generator[tuple[_Key, Future[_Result]], None, None]:
    """Run keyed jobs, and yield each one's key and future as it finishes.

    Jobs are drawn only as there is room for them, and closing the generator drops those that wait.
    A job's own exception stays in its future; that of a broken executor is raised.
    """
    check_executor(executor)
    submit = _run_here if executor is None else executor.submit
    least_pending = 2 * (os.cpu_count() or 1)
    pending: dict[Future[_Result], tuple[_Key, int]] = {}
    done: SimpleQueue[Future[_Result]] = SimpleQueue()
    pending_bytes = 0

    def is_full() -> bool:
        return pending_bytes > WAITING_BYTES and len(pending) >= least_pending

    def take() -> tuple[_Key, Future[_Result]]:
        nonlocal pending_bytes
        future = next_in(done)
        key, size = pending.pop(future)
        pending_bytes -= size
        error = future.exception()  # raises if it was cancelled
        if isinstance(error, BrokenExecutor):
            raise error
        return key, future

    try:
        for key, job in jobs:
            future = submit(work, job)
            size = n_bytes(job)
            pending[future] = key, size
            pending_bytes += size
            future.add_done_callback(done.put)
            while not done.empty() or is_full():
                yield take()
        while pending:
            yield take()
    except BrokenExecutor:
        pending.clear()  # it fails them itself, and Python 3.11's pool trips on cancelled ones
        raise
    finally:
        for future in pending:
            future.cancel()


def _run_here(work: Callable[[_Job], _Result], job: _Job, /) -> Future[_Result]:
    future: Future[_Result] = Future()
    try:
        future.set_result(work(job))
    except Exception as error:
        future.set_exception(error)
    return future


class Kept(NamedTuple):
    """How the results of jobs are kept: their ``NamedTuple``, and each one's place by its index."""

    kind: type[Any]
    place_of: Callable[[int], Steps]

    @staticmethod
    def by_job(kind: type[Any], steps: Steps, jobs: Sequence[object]) -> "Kept":
        """Keep each result under a key from all the fields of its job."""
        return Kept(kind, lambda index: steps.of(jobs[index]))


def run_jobs(
    work: Callable[[_Job], _Result],
    jobs: Sequence[_Job],
    executor: Executor | None,
    progress: Progress,
    what: str,
    *,
    kept: Kept | None = None,
    line: Callable[[int, _Result], str] | None = None,
    n_bytes: int = 0,
) -> list[_Result]:
    """Run the jobs that are not yet ``kept``, and return the results of all in the jobs' order.

    The first failure is raised, and drops the jobs that wait. ``line`` gives the log's line for a
    job's index and result. ``n_bytes`` is the size of a job, if not all fit in memory at once.
    """
    results: dict[int, Any] = {}
    with progress.counting(what, len(jobs)) as count:

        def jobs_to_run() -> Iterator[tuple[tuple[int, Steps], _Job]]:
            for index, job in enumerate(jobs):
                step = kept.place_of(index) if kept else Steps()
                stored = step.stored(kept.kind) if kept else None
                if stored is not None:
                    results[index] = stored
                    count.advance(resumed=True)
                else:
                    yield (index, step), job

        with closing(finished(work, jobs_to_run(), executor, lambda job: n_bytes)) as futures:
            for (index, step), future in futures:
                results[index] = future.result()
                step.keep(results[index])
                count.advance()
                if line:
                    progress.reached(line(index, results[index]))
    return [results[index] for index in range(len(jobs))]
