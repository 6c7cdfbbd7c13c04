"""The progress of fits, on a bar and in the log."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from dendropy_cir.common.progress import Log, progress_bar
from dendropy_cir.models.partitioned import AnyModel


class Reporter:
    """Shows each step on a bar, and each finished fit in the log."""

    def __init__(self, bar: Any = None, log: Log | None = None) -> None:
        self._bar, self._log, self._told = bar, log or Log(False), set[str]()

    def step(self, model: AnyModel, log_likelihood: float) -> None:
        """Show one step of the optimiser."""
        if self._bar is None:
            self._log.tick()
            return
        own = model._partitions()[0][0]
        name = ("+I" if own.invariant != 0 else "") + str(own.rates) or "one rate"
        self.doing(f"fitting {name}: lnL {log_likelihood:.3f}")

    def doing(self, what: str) -> None:
        """Show the present work on the bar."""
        self._log.tick()
        if self._bar is not None:
            self._bar.set_description_str(what, refresh=False)
            self._bar.update()

    def finished(self, name: str, log_likelihood: float) -> None:
        """Log a finished fit."""
        self.reached(f"fitted {name}: lnL {log_likelihood:.3f}")

    def reached(self, line: str) -> None:
        """Log a line, unless it was logged before."""
        if line not in self._told:
            self._told.add(line)
            self._log.finished(line)


@contextmanager
def fitting_progress(shown: bool | None) -> Iterator[Reporter]:
    """Open a progress bar and a log, and give the ``Reporter`` that writes to them."""
    with progress_bar(shown, bar_format="{desc} ({n} steps, {elapsed})") as bar:
        yield Reporter(bar, Log(shown))
