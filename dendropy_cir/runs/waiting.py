"""Waits that Ctrl-C can end. On Windows, one without a timeout cannot be interrupted."""

from concurrent.futures import Future, wait
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import TypeVar

_Item = TypeVar("_Item")
_WAKE_SECONDS = 0.2


def next_in(queue: SimpleQueue[_Item]) -> _Item:
    """Wait for the queue's next item, interruptibly."""
    while True:
        with suppress(Empty):
            return queue.get(timeout=_WAKE_SECONDS)


def result_of(future: Future[_Item]) -> _Item:
    """Wait for the future's result, interruptibly."""
    while not future.done():
        wait([future], _WAKE_SECONDS)
    return future.result()
