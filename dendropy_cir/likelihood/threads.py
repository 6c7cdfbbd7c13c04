"""Threads: ours share out blocks of patterns, and BLAS keeps to one."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from os import getpid
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def ordered_map(
    work: Callable[[_Item], _Result], items: Sequence[_Item], threads: int
) -> Iterator[_Result]:
    """Results come in the items' order, so sums do not depend on the number of threads."""
    if threads == 1 or len(items) < 2:
        return map(work, items)
    return _pool(threads, getpid()).map(work, items)


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Kept, with its scratch memory; a forked process has no threads and needs its own."""
    return ThreadPoolExecutor(threads)


@cache
def _controller() -> Any:
    return ThreadpoolController()


class _BlasLimit:
    """Our products are too small to share; idle BLAS threads would only spin."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._stack = ExitStack()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._stack.enter_context(_controller().limit(limits=1, user_api="blas"))
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._stack.close()


one_blas_thread = _BlasLimit()
