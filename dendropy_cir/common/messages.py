"""Pieces of error messages and warnings."""

import warnings
from collections.abc import Collection
from itertools import islice

from dendropy_cir.common.errors import InputError, InputWarning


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


def warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=3)
