"""Sharing out blocks of patterns among cores.

Threads alone would gain little: our NumPy calls are so short that they queue for the interpreter.
So one thread works here, and each of the others feeds a process that keeps the blocks it is sent.
"""

import importlib
import itertools
import pickle
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from dataclasses import replace
from functools import cache
from os import getpid
from typing import Any, TypeVar

from dendropy_cir.parallel.blas import one_blas_thread

_Block = TypeVar("_Block")
_Result = TypeVar("_Result")
_local = threading.local()
_kept: dict[int | str, Any] = {}  # in a worker: the blocks by key, and the latest work


def over_blocks(
    work: Callable[[_Block], _Result], blocks: Sequence[_Block], threads: int
) -> Iterator[_Result]:
    """Results come in the blocks' order, so sums do not depend on the number of cores."""
    if threads == 1:
        return map(work, blocks)
    pickled = pickle.dumps(work)  # now, before a thread fills its caches

    def run(block: _Block) -> _Result:
        if _local.helper is not None:
            try:
                result: _Result = _local.helper.run(pickled, block)
                return result
            except BrokenExecutor:
                _local.helper = None
        return work(block)

    return _team(threads, getpid()).map(run, blocks)


@cache
def _team(threads: int, process: int) -> ThreadPoolExecutor:
    """Kept, with its scratch memory; a forked process has no threads and needs its own."""
    numbers = itertools.count()

    def enlist() -> None:
        try:
            _local.helper = _Helper() if next(numbers) else None
        except (OSError, BrokenExecutor):  # a plain thread gives the same numbers
            _local.helper = None

    return ThreadPoolExecutor(threads, initializer=enlist)


class _Helper:
    def __init__(self) -> None:
        from dendropy_cir.parallel.processes import Worker  # slow to import

        self._worker = Worker()
        self._worker.call(_get_ready)  # meanwhile the other threads take the work
        self._work = b""
        self._sent: dict[int, weakref.ref[Any]] = {}

    def run(self, pickled: bytes, block: Any) -> Any:
        gone = [key for key, sent in self._sent.items() if sent() is None]
        for key in gone:
            del self._sent[key]
        new = None if id(block) in self._sent else replace(block)
        self._sent[id(block)] = weakref.ref(block)
        work, self._work = None if pickled is self._work else pickled, pickled
        return self._worker.call(_run_kept, work, id(block), new, gone)


def _get_ready() -> None:
    for module in ("dendropy_cir.likelihood.objective", "scipy.sparse"):
        importlib.import_module(module)


def _run_kept(work: bytes | None, key: int, new: Any, gone: list[int]) -> Any:
    for old in gone:
        _kept.pop(old, None)
    if new is not None:
        _kept[key] = new
    if work is not None:
        _kept.pop("work", None)  # if loading fails, the old work must not run in its place
        _kept["work"] = pickle.loads(work)
    with one_blas_thread():
        return _kept["work"](_kept[key])
