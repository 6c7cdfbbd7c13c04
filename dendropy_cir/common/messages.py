"""Pieces of error messages and warnings."""

import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice

from dendropy_cir.common.errors import InputError, InputWarning

_collector: ContextVar[list[Warning] | None] = ContextVar("collector", default=None)


def shown(text: str) -> str:
    """Quote text from a file, cut to a length that fits in a message."""
    return repr(text if len(text) <= 80 else text[:77] + "...")


def listing(labels: Collection[str], most: int = 10) -> str:
    rest = f" and {len(labels) - most:,} more" if len(labels) > most else ""
    return ", ".join(map(shown, islice(labels, most))) + rest


def error_at(text: str, offset: int, problem: str) -> InputError:
    line = text.count("\n", 0, offset) + 1
    column = offset - text.rfind("\n", 0, offset)
    return InputError(f"line {line}, column {column}: {problem}")


def warn(message: str, category: type[Warning] = InputWarning) -> None:
    collected = _collector.get()
    if collected is None:
        warnings.warn(message, category, stacklevel=3)
    else:
        collected.append(category(message))


@contextmanager
def collected_warnings() -> Iterator[list[Warning]]:
    """Keep what this thread passes to ``warn``. ``warnings.catch_warnings`` would affect all."""
    collected: list[Warning] = []
    token = _collector.set(collected)
    try:
        yield collected
    finally:
        _collector.reset(token)
