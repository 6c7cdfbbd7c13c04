"""Worker processes that can be stopped at any moment.

``ProcessPoolExecutor`` waits for running jobs, which may take hours, and can hang if a worker
dies while it writes to the pipe that all of them share. Here each worker has a pipe of its own.
"""

import multiprocessing
import os
import signal
import threading
import traceback
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from queue import SimpleQueue
from typing import Any, TypeVar

_Result = TypeVar("_Result")


class WorkerPool(Executor):
    """Shutting down kills the workers, so collect the results first."""

    def __init__(self, size: int) -> None:
        context = multiprocessing.get_context("spawn")
        self._couriers = ThreadPoolExecutor(size)
        self._idle: SimpleQueue[Connection] = SimpleQueue()
        self._workers = []
        with _deaf_to_interrupts():
            for _ in range(size):
                ours, theirs = context.Pipe()
                self._workers.append(context.Process(target=_serve, args=(theirs,), daemon=True))
                self._workers[-1].start()
                theirs.close()
                self._idle.put(ours)

    def submit(self, fn: Callable[..., _Result], /, *args: Any, **kwargs: Any) -> Future[_Result]:
        return self._couriers.submit(self._deliver, (fn, args, kwargs))

    def _deliver(self, call: object) -> Any:
        pipe = self._idle.get()
        try:
            pipe.send(call)
            result, error = pipe.recv()
        except (EOFError, OSError):
            raise BrokenExecutor("a worker process died") from None
        finally:
            self._idle.put(pipe)
        if error is not None:
            raise error
        return result

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = True) -> None:
        for worker in self._workers:
            worker.kill()
        self._couriers.shutdown(cancel_futures=True)
        for worker in self._workers:
            worker.join()
        while not self._idle.empty():
            self._idle.get().close()


@contextmanager
def _deaf_to_interrupts() -> Iterator[None]:
    """Children inherit this, and so leave Ctrl-C to us even while they start."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)


def _serve(pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_die_with_parent, daemon=True).start()
    with suppress(EOFError, OSError):  # the command has gone
        while True:
            work, args, kwargs = pipe.recv()
            try:
                pipe.send((work(*args, **kwargs), None))
            except Exception as error:
                error.add_note(f"In the worker:\n{traceback.format_exc()}")
                pipe.send((None, error))


def _die_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
