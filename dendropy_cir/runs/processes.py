"""Worker processes, from loky, that never outlive their caller and can be stopped at any moment."""

import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import loky
from loky.backend import resource_tracker

_Result = TypeVar("_Result")
_WATCH_SECONDS = 0.2


class WorkerPool(Executor):
    """An executor of worker processes. Shutting down kills them, so collect the results first."""

    def __init__(self, size: int) -> None:
        streams = (sys.stdout, sys.stderr)
        any_closed = any(stream is None or getattr(stream, "closed", False) for stream in streams)
        if os.name != "nt" and any_closed:
            raise OSError("loky cannot start workers while sys.stdout or sys.stderr is closed")
        _start_quiet_tracker()
        self._pool: Any = loky.ProcessPoolExecutor(
            size,
            initializer=_exit_with_caller,
            initargs=(os.getpid(),),
            env={"OPENBLAS_NUM_THREADS": "1"},
        )

    def submit(self, fn: Callable[..., _Result], /, *args: Any, **kwargs: Any) -> Future[_Result]:
        """Schedule a call on a worker. Its future cannot be cancelled."""
        with _interrupts_held():  # workers start here and inherit that: Ctrl-C is ours to handle
            future: Future[_Result] = self._pool.submit(fn, *args, **kwargs)
        # Shutting down drops the jobs that wait, and loky would trip on a cancelled one.
        future.cancel = lambda: False  # type: ignore[method-assign]
        return future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = True) -> None:
        """Kill the workers, and drop the jobs that wait."""
        self._pool.shutdown(wait, kill_workers=True)


@cache
def _start_quiet_tracker() -> None:
    """Start loky's resource tracker, which frees our semaphores if we are killed, silently."""
    sys.warnoptions.append("ignore:resource_tracker")  # the new process gets these as flags
    try:
        resource_tracker.ensure_running()
    finally:
        sys.warnoptions.pop()


@contextmanager
def _interrupts_held() -> Iterator[None]:
    """Hold back Ctrl-C in this thread until the block ends."""
    if not hasattr(signal, "pthread_sigmask"):  # Windows
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _exit_with_caller(caller: int) -> None:
    """Make a worker exit with its caller; loky alone would let a busy one run on."""

    def watch() -> None:
        if os.name == "nt":  # where a process keeps its parent's number for good
            parent: Any = multiprocessing.parent_process()
            parent.join()
        else:
            while os.getppid() == caller:
                time.sleep(_WATCH_SECONDS)
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.dup2(2, 1)  # a stray print must not land among the results
    threading.Thread(target=watch, daemon=True).start()
