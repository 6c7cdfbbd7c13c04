"""Progress on standard error."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def progress_bar(shown: bool | None, **options: Any) -> Iterator[Any]:
    """A tqdm bar, or ``None`` if it is not to be shown; by default, a terminal shows it."""
    usable = sys.stderr is not None and not getattr(sys.stderr, "closed", False)
    if shown is None:
        shown = usable and hasattr(sys.stderr, "isatty") and sys.stderr.isatty()
    if not (shown and usable):
        yield None
        return
    from tqdm import tqdm  # slow to import

    with tqdm(leave=False, file=sys.stderr, **options) as bar:
        yield bar
