"""Progress bars and progress logs, on standard error."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from dendropy_cir.common.tables import printable

QUIET_SECONDS = 30.0


def _usable() -> bool:
    return sys.stderr is not None and not getattr(sys.stderr, "closed", False)


def _at_a_terminal() -> bool:
    return _usable() and hasattr(sys.stderr, "isatty") and sys.stderr.isatty()


class Log:
    """A progress log for runs without a terminal, silent until the run turns out to be long."""

    def __init__(self, shown: bool | None) -> None:
        self._shown = shown is None and not _at_a_terminal()
        self._start = self._latest = time.monotonic()
        self._held: list[str] = []

    def finished(self, what: str) -> None:
        """Log a finished step with its duration."""
        now = time.monotonic()
        spent, elapsed, self._latest = now - self._latest, now - self._start, now
        if self._shown:
            self._held.append(
                f"dendropy-cir: {printable(what)} ({spent:.0f} s; {elapsed:.0f} s in all)"
            )
            self.tick()

    def tick(self) -> None:
        """Print the lines held back, once the run has lasted ``QUIET_SECONDS``."""
        if self._held and time.monotonic() - self._start >= QUIET_SECONDS and _usable():
            with suppress(OSError, ValueError):
                print(*self._held, sep="\n", file=sys.stderr, flush=True)
            self._held.clear()


@contextmanager
def progress_bar(shown: bool | None, **options: Any) -> Iterator[Any]:
    """A tqdm bar, or ``None`` if it is not to be shown; by default, a terminal shows it."""
    if not (_usable() and (_at_a_terminal() if shown is None else shown)):
        yield None
        return
    from tqdm import tqdm  # slow to import

    with tqdm(leave=False, file=sys.stderr, **options) as bar:
        yield bar
