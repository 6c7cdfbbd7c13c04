"""Scratch memory that each thread reuses, since fresh pages cost as much as the arithmetic."""

import threading
from typing import Any

import numpy as np

_local = threading.local()
_ALIGNMENT = 64


def aligned(size: int, kind: type = np.float64) -> Any:
    """An array of zeros that starts on a cache line."""
    raw: Any = np.zeros(size + _ALIGNMENT, dtype=kind)
    return raw[-raw.ctypes.data % _ALIGNMENT // raw.itemsize :][:size]


def scratch(name: str, size: int, kind: type = np.float64) -> Any:
    """This thread's aligned scratch array of that name, valid until it is asked for again."""
    buffers: dict[str, Any] = vars(_local)
    buffer = buffers.get(name)
    if buffer is None or len(buffer) < size:
        buffer = buffers[name] = aligned(size + size // 4, kind)
    return buffer[:size]
