"""Scratch memory that each thread reuses, since fresh pages cost as much as the arithmetic."""

import threading

import numpy as np

from dendropy_cir.common.types import Floats

_local = threading.local()
_ALIGNMENT = 64


def scratch(name: object, size: int) -> Floats:
    """A flat array, aligned to cache lines, that is valid until this thread asks for it again."""
    buffers: dict[object, Floats] = vars(_local)  # type: ignore[assignment]
    buffer = buffers.get(name)
    if buffer is None or len(buffer) < size:
        raw = np.empty(size + size // 4 + _ALIGNMENT)
        buffer = buffers[name] = raw[-raw.ctypes.data % _ALIGNMENT // raw.itemsize :]
    return buffer[:size]
