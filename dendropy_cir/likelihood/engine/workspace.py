"""Scratch memory that each thread reuses, since fresh pages cost as much as the arithmetic."""

import threading
from typing import Any

import numpy as np

_local = threading.local()
_ALIGNMENT = 64


def scratch(name: str, size: int, kind: type = np.float64) -> Any:
    """A flat array, aligned to cache lines, that is valid until this thread asks for it again."""
    buffers: dict[str, Any] = vars(_local)
    buffer = buffers.get(name)
    if buffer is None or len(buffer) < size:
        raw: Any = np.zeros(size + size // 4 + _ALIGNMENT, dtype=kind)
        buffer = buffers[name] = raw[-raw.ctypes.data % _ALIGNMENT // raw.itemsize :]
    return buffer[:size]
