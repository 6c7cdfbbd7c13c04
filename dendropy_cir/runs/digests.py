"""A digest of everything that a job holds, so that no field can be forgotten in its key."""

import hashlib
from collections.abc import Iterator, Mapping, Set
from dataclasses import fields, is_dataclass

import numpy as np


def digest_of(value: object) -> str:
    """The SHA-256 of a value with all its fields, items and arrays, however deeply nested.

    An object that is no dataclass stands for what its ``_key()`` returns, or else for its ``repr``.

    >>> digest_of({"b": [1.0, np.arange(3)]}) == digest_of({"b": [1.0, np.arange(3)]})
    True
    >>> digest_of(np.arange(2000)) == digest_of(np.arange(2000) * (np.arange(2000) != 1000))
    False
    """
    digest = hashlib.sha256()
    for piece in _pieces(value):
        digest.update(b"%d:" % len(piece) + piece)
    return digest.hexdigest()


def _pieces(value: object) -> Iterator[bytes]:
    """Yield the bytes that stand for a value, part by part."""
    if isinstance(value, np.ndarray):
        yield ascii((value.dtype.str, value.shape)).encode()
        yield value.tobytes()
    elif isinstance(value, np.generic):
        yield from _pieces(value.item())
    elif isinstance(value, np.random.Generator):
        yield from _pieces(value.bit_generator.state)
    elif isinstance(value, list | tuple):
        yield b"%d items" % len(value)
        for item in value:
            yield from _pieces(item)
    elif isinstance(value, Mapping):
        yield from _pieces(list(value.items()))
    elif isinstance(value, Set):
        yield from _pieces(sorted(map(digest_of, value)))
    elif is_dataclass(value):
        yield type(value).__name__.encode()
        yield from _pieces([getattr(value, field.name) for field in fields(value)])
    elif key := getattr(value, "_key", None):
        yield from _pieces(key())
    else:
        yield ascii(value).encode()
