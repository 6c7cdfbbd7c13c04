"""Progress on standard error: a bar at a terminal, and a log elsewhere.

A background thread reports whenever the work has been silent for a while, so no stage has to.
"""

import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, Self, TypeVar

from dendropy_cir.common.tables import printable

QUIET_SECONDS = 25.0
_WAKE_SECONDS = 1.0
_Item = TypeVar("_Item")


def _usable() -> bool:
    """Whether standard error can be written to."""
    return sys.stderr is not None and not getattr(sys.stderr, "closed", False)


def _at_a_terminal() -> bool:
    return _usable() and hasattr(sys.stderr, "isatty") and sys.stderr.isatty()


def duration(seconds: float) -> str:
    """Format a time in the unit that is easiest to read.

    >>> duration(0.2), duration(600), duration(9000)
    ('1 s', '10 min', '2.5 h')
    """
    if seconds < 100:
        return f"{max(seconds, 1):.0f} s"
    if seconds < 100 * 60:
        return f"{seconds / 60:.0f} min"
    return f"{seconds / 3600:.1f} h"


class Count:
    """How many of a stage's like tasks are done, and how long the rest will take at that pace."""

    def __init__(self, what: str, total: int) -> None:
        self._what = what
        self._total = total
        self._start = time.monotonic()
        self._n_done = self._n_timed = 0
        self._spent = 0.0

    def advance(self, *, resumed: bool = False) -> None:
        """Count one more. One that was ``resumed`` from a checkpoint says nothing of the pace."""
        self._n_done += 1
        if not resumed:
            # The time comes first, since the display's thread may read both at any moment.
            self._spent = time.monotonic() - self._start
            self._n_timed += 1

    def __str__(self) -> str:
        text = f"{self._what}: {self._n_done:,} of {self._total:,}"
        if not self._n_timed or self._n_done >= self._total:
            return text
        per_task = self._spent / self._n_timed
        since_last_task = time.monotonic() - self._start - self._spent
        seconds_left = per_task * (self._total - self._n_done) - min(since_last_task, per_task)
        return f"{text}, about {duration(seconds_left)} left"


class _Display:
    """What one command or call shows. The stages within it share its clock and its thread."""

    def __init__(self, *, always_a_bar: bool) -> None:
        self.status = "reading the input"
        self.counts: list[Count] = []
        self._has_a_bar = always_a_bar or _at_a_terminal()
        self._bar: Any = None
        self._start = self._last_step = self._last_line = time.monotonic()
        self._held: list[str] = []
        self._lock = threading.RLock()
        self._ended = threading.Event()
        self._thread = threading.Thread(target=self._watch, daemon=True)
        self._thread.start()

    def open_bar(self) -> None:
        """Show the bar, if there is to be one."""
        if self._has_a_bar and self._bar is None and _usable():
            from tqdm import tqdm  # slow to import

            layout = "{desc} ({elapsed})"
            self._bar = tqdm(desc=self._text(), bar_format=layout, leave=False, file=sys.stderr)

    def close_bar(self) -> None:
        """Clear the bar, so that other lines can be printed."""
        with self._lock:
            if self._bar is not None:
                self._bar.close()
                self._bar = None
                self._last_line = time.monotonic()

    def log(self, line: str) -> None:
        """Log a finished step. Lines are held back until the run turns out to be long."""
        if self._has_a_bar:
            return
        now = time.monotonic()
        times = f"{now - self._last_step:.0f} s; {now - self._start:.0f} s in all"
        with self._lock:
            self._last_step = now
            self._held.append("; ".join([line, *map(str, self.counts)]) + f" ({times})")
            if now - self._start >= QUIET_SECONDS:
                self._print_held()

    def end(self) -> None:
        """Stop the thread."""
        self._ended.set()
        self._thread.join()

    def _text(self) -> str:
        parts = [*map(str, self.counts), self.status]
        return printable("; ".join(part for part in parts if part))

    def _watch(self) -> None:
        """Refresh the bar, or log the present work after a silence, until the display ends."""
        while not self._ended.wait(_WAKE_SECONDS):
            with self._lock, suppress(OSError, ValueError):
                if self._bar is not None:
                    self._bar.set_description_str(self._text())
                    continue
                now = time.monotonic()
                if now - self._last_line >= QUIET_SECONDS:
                    self._held.append(f"now {self._text()} ({now - self._start:.0f} s in all)")
                    self._print_held()

    def _print_held(self) -> None:
        lines = [f"dendropy-cir: {printable(line)}" for line in self._held]
        self._held = []
        self._last_line = time.monotonic()
        if _usable():
            with suppress(OSError, ValueError):
                print(*lines, sep="\n", file=sys.stderr, flush=True)


_open_display: ContextVar[_Display | None] = ContextVar("display", default=None)


class Progress:
    """Says what a stage is doing, while it is entered as a context manager.

    ``shown`` is the ``progress`` argument of the analyses. ``Progress()`` shows nothing.
    """

    def __init__(self, shown: bool | None = False) -> None:
        self._shown = shown
        self._told: set[str] = set()
        self._display: _Display | None = None

    def __enter__(self) -> Self:
        if self._shown is None or self._shown:
            outer = _open_display.get()
            self._display = outer or _Display(always_a_bar=bool(self._shown))
            self._token = _open_display.set(self._display)
            self._is_outermost = outer is None
        return self

    def __exit__(self, *error: object) -> None:
        display = self._display
        if display:
            _open_display.reset(self._token)
            display.close_bar()
            display.status = "preparing the results"
            self._display = None
            if self._is_outermost:
                display.end()

    def doing(self, what: str) -> None:
        """Name the present work."""
        if self._display:
            self._display.status = what
            self._display.open_bar()

    def reached(self, line: str) -> None:
        """Log a finished step, unless it was logged before."""
        if self._display and line not in self._told:
            self._told.add(line)
            self._display.log(line)

    @contextmanager
    def counting(self, what: str, total: int) -> Iterator[Count]:
        """Show how many of these tasks are done, with the time that is left."""
        counts = self._display.counts if self._display else []
        count = Count(what, total)
        counts.append(count)
        self.doing("")
        try:
            yield count
        finally:
            counts.remove(count)
            self.doing(f"going on after {what}")

    def over(self, what: str, items: Sequence[_Item]) -> Iterator[_Item]:
        """Yield the items, and count each as a task."""
        with self.counting(what, len(items)) as count:
            for item in items:
                yield item
                count.advance()
