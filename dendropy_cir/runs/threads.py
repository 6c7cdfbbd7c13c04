"""Evaluate the pattern batches of one alignment on threads; the kernels release the GIL."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from typing import TypeVar

from dendropy_cir.runs.waiting import result_of

_Batch = TypeVar("_Batch")
_Task = TypeVar("_Task")
_Result = TypeVar("_Result")


class Workers:
    """Runs work on pattern batches, in this thread or in a thread pool.

    The pool is kept, with its scratch memory, until Python exits.
    """

    def __init__(self, threads: int = 1) -> None:
        self._threads = threads

    @property
    def pool(self) -> ThreadPoolExecutor | None:
        """The pool of threads; ``None`` if there is only this one."""
        return _pool(self._threads, os.getpid()) if self._threads > 1 else None

    def map(
        self,
        work: Callable[[_Batch, _Task], _Result],
        batches: Sequence[_Batch],
        tasks: Sequence[_Task],
    ) -> Iterator[_Result]:
        """Yield ``work(batch, task)`` for each batch and its task.

        Results come in the batches' order, so sums do not depend on the number of cores. A batch,
        or each member of a tuple of them, serves many calls, and its task only this one.
        """
        pool = self.pool
        if pool is None or len(batches) < 2:
            return map(work, batches, tasks)
        futures = deque(
            pool.submit(work, batch, task) for batch, task in zip(batches, tasks, strict=True)
        )
        return _in_order(futures)


def _in_order(futures: deque[Future[_Result]]) -> Iterator[_Result]:
    """Yield the futures' results in order, and cancel the rest if that ends early."""
    try:
        while futures:
            yield result_of(futures.popleft())
    finally:
        for future in futures:
            future.cancel()


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """The cached thread pool of a process; a forked one has no threads, and needs its own."""
    return ThreadPoolExecutor(threads)
