"""Progress on standard error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from dendropy_cir.models.model import Model


@contextmanager
def progress_bar(shown: bool | None, **options: Any) -> Iterator[Any]:
    """A tqdm bar, or ``None`` if it is not to be shown; by default, a terminal shows it."""
    if not (sys.stderr.isatty() if shown is None else shown):
        yield None
        return
    from tqdm import tqdm  # slow to import

    with tqdm(leave=False, file=sys.stderr, **options) as bar:
        yield bar


@contextmanager
def fitting_progress(shown: bool | None) -> Iterator[Callable[[Model, float], None]]:
    with progress_bar(shown, bar_format="{desc} ({n} steps, {elapsed})") as bar:

        def report(model: Model, log_likelihood: float) -> None:
            if bar is not None:
                name = ("+I" if model.invariant != 0 else "") + str(model.rates) or "one rate"
                bar.set_description_str(f"fitting {name}: lnL {log_likelihood:.3f}", refresh=False)
                bar.update()

        yield report
