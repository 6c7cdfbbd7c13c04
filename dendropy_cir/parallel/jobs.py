"""Independent jobs, run here or on any ``concurrent.futures.Executor``.

The work, its jobs and their results must pickle, so they hold arrays and no DendroPy objects.
"""

import os
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import closing
from queue import SimpleQueue
from typing import TypeVar

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.progress import Log, progress_bar
from dendropy_cir.parallel.waiting import next_in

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
    least = 2 * (os.cpu_count() or 1)
    pending: dict[Future[_Result], tuple[_Key, int]] = {}
    done: SimpleQueue[Future[_Result]] = SimpleQueue()
    waiting = 0

    def take() -> tuple[_Key, Future[_Result]]:
        nonlocal waiting
        future = next_in(done)
        key, size = pending.pop(future)
        waiting -= size
        if isinstance(error := future.exception(), BrokenExecutor):  # raises if it was cancelled
            raise error
        return key, future

    try:
        for key, job in jobs:
            future, size = submit(work, job), n_bytes(job)
            pending[future] = key, size
            waiting += size
            future.add_done_callback(done.put)
            while not done.empty() or (waiting > WAITING_BYTES and len(pending) >= least):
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


def run_jobs(
    work: Callable[[_Job], _Result],
    jobs: Sequence[_Job],
    executor: Executor | None,
    *,
    what: str,
    progress: bool | None,
    each: Callable[[int, _Result], str] | None = None,
) -> list[_Result]:
    """Run all jobs, showing progress, and return their results in the jobs' order.

    The first failure is raised, and drops the jobs that wait. ``each`` sees every result as it
    comes, and returns its line for the log.
    """
    results, log = {}, Log(progress)
    with (
        progress_bar(progress, desc=what, total=len(jobs)) as bar,
        closing(finished(work, enumerate(jobs), executor)) as futures,
    ):
        for index, future in futures:
            results[index] = future.result()
            if each:
                log.finished(each(index, results[index]))
            if bar is not None:
                bar.update()
    return [results[index] for index in range(len(jobs))]
