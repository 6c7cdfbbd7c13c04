"""Progress on standard error."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def progress_bar(shown: bool | None, **options: Any) -> Iterator[Any]:
    """A tqdm bar, or ``None`` if it is not to be shown; by default, a terminal shows it."""
    if not (sys.stderr.isatty() if shown is None else shown):
        yield None
        return
    from tqdm import tqdm  # slow to import

    with tqdm(leave=False, file=sys.stderr, **options) as bar:
        yield bar
