"""Keeping BLAS to one thread, and leaving it as it was found."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


@cache
def _controller() -> Any:
    return ThreadpoolController().select(user_api="blas")


def _set_threads(library: Any, count: int) -> None:
    """Set a BLAS library's number of threads, in a way that any thread can undo."""
    library.set_num_threads(count)
    # From threadpoolctl 3.8, the thread that sets OpenBLAS's limit owns it, and others cannot
    # undo it, until that thread leaves a `with` block. This empty one gives it up.
    with _controller().limit():
        pass


def _seen_by_a_new_thread(library: Any) -> int:
    """A BLAS library's number of threads, as a thread without a limit of its own sees it."""
    seen: list[int] = []
    thread = threading.Thread(target=lambda: seen.append(library.num_threads))
    thread.start()
    thread.join()
    return seen[0]


class _BlasLimit:
    """A context manager that holds BLAS to one thread, for any number of threads at once.

    Our products are too small to share; idle BLAS threads would only spin. A limit holds for the
    process or for one thread, depending on the library and on the version of threadpoolctl. The
    last thread to leave undoes the first kind, and each thread the second.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._is_process_wide: dict[Any, bool] = {}
        self._process_counts: dict[Any, int] = {}

    @contextmanager
    def __call__(self) -> Iterator[None]:
        counts_to_restore: dict[Any, int] = {}
        with self._lock:
            self._users += 1
        try:
            with self._lock:
                for library in _controller().lib_controllers:
                    count = library.num_threads or 1
                    if count > 1:
                        self._limit(library, count, counts_to_restore)
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    counts_to_restore |= self._process_counts
                    self._process_counts.clear()
                for library, count in counts_to_restore.items():
                    _set_threads(library, count)

    def _limit(self, library: Any, count: int, counts_to_restore: dict[Any, int]) -> None:
        """Limit a BLAS library to one thread, and record its former ``count`` to restore."""
        is_new = library not in self._is_process_wide
        before = _seen_by_a_new_thread(library) if is_new else None
        _set_threads(library, 1)
        if library.num_threads != 1:  # another thread of the caller's owns the limit
            return
        counts_to_restore[library] = count
        if is_new:
            self._is_process_wide[library] = _seen_by_a_new_thread(library) != before
        if self._is_process_wide[library]:
            self._process_counts[library] = counts_to_restore.pop(library)


one_blas_thread = _BlasLimit()
