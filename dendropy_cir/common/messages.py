"""Helpers that word error messages, and that issue or collect warnings."""

import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice

from dendropy_cir.common.errors import InputError, InputWarning

_collector: ContextVar[list[Warning] | None] = ContextVar("collector", default=None)
_LONGEST_QUOTE = 80
_ELLIPSIS = "..."


def shown(text: str) -> str:
    """Quote text from a file, cut to a length that fits in a message."""
    if len(text) > _LONGEST_QUOTE:
        text = text[: _LONGEST_QUOTE - len(_ELLIPSIS)] + _ELLIPSIS
    return repr(text)


def listing(labels: Collection[str], most: int = 10) -> str:
    """Quote the first ``most`` labels for a message, and say how many more there are."""
    rest = f" and {len(labels) - most:,} more" if len(labels) > most else ""
    return ", ".join(map(shown, islice(labels, most))) + rest


def error_at(text: str, offset: int, problem: str) -> InputError:
    """An ``InputError`` that gives the line and column of an offset in a file's text."""
    line = text.count("\n", 0, offset) + 1
    column = offset - text.rfind("\n", 0, offset)
    return InputError(f"line {line}, column {column}: {problem}")


@contextmanager
def errors_in(place: str) -> Iterator[None]:
    """Put a place, such as a file or a line, before the message of any ``InputError``."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def warn(message: str, category: type[Warning] = InputWarning) -> None:
    """Issue a warning, or hand it to the enclosing ``collected_warnings``."""
    collected = _collector.get()
    if collected is None:
        warnings.warn(message, category, stacklevel=3)
    else:
        collected.append(category(message))


@contextmanager
def collected_warnings() -> Iterator[list[Warning]]:
    """Gather in a list what this thread passes to ``warn``, instead of issuing it.

    ``warnings.catch_warnings`` would affect all threads.
    """
    collected: list[Warning] = []
    token = _collector.set(collected)
    try:
        yield collected
    finally:
        _collector.reset(token)
