"""Worker processes that can be stopped at any moment.

``ProcessPoolExecutor`` waits for running jobs, which may take hours, and can hang if a worker
dies while it writes to the pipe that all of them share.
"""

from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from functools import partial
from queue import SimpleQueue
from typing import Any, TypeVar

from dendropy_cir._worker import Worker

_Result = TypeVar("_Result")


class WorkerPool(Executor):
    """Shutting down kills the workers, so collect the results first."""

    def __init__(self, size: int) -> None:
        self._couriers = ThreadPoolExecutor(size)
        self._workers = [Worker() for _ in range(size)]
        self._idle: SimpleQueue[Worker] = SimpleQueue()
        for worker in self._workers:
            self._idle.put(worker)

    def submit(self, fn: Callable[..., _Result], /, *args: Any, **kwargs: Any) -> Future[_Result]:
        return self._couriers.submit(self._deliver, partial(fn, *args, **kwargs))

    def _deliver(self, call: Callable[[], _Result]) -> _Result:
        worker = self._idle.get()
        try:
            return worker.call(call)
        finally:
            self._idle.put(worker)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = True) -> None:
        self._couriers.shutdown(wait=False, cancel_futures=True)
        for worker in self._workers:
            worker.stop()
        self._couriers.shutdown()
