"""Standard output and standard error, which may be closed, full or in any code page."""

import errno
import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from typing import TextIO

_CHARACTERS_PER_WRITE = 1024


def note(message: str) -> None:
    """Print a message on standard error; if it cannot be shown, the work goes on."""
    try:
        print(f"dendropy-cir: {message}", file=sys.stderr, flush=True)
    except (OSError, ValueError):
        _abandon(sys.stderr)


def replace_missing_stderr() -> None:
    """Open the null device as standard error, if there is none.

    Workers need one, and its free descriptor would otherwise go to the next file opened.
    """
    if sys.stderr is None:
        sys.stderr = open(os.devnull, "w", encoding="utf-8")  # noqa: SIM115
        os.set_inheritable(sys.stderr.fileno(), True)


@contextmanager
def output_held_back() -> Iterator[None]:
    """Buffer standard output until the end, so that a closed pipe cannot cost an output file."""
    held = io.StringIO()
    try:
        with redirect_stdout(held):
            yield
    except BaseException:
        with suppress(OSError):  # the first trouble is the one to report
            _print_as_utf8(held.getvalue())
        raise
    _print_as_utf8(held.getvalue())


def _print_as_utf8(text: str) -> None:
    """Write to standard output in UTF-8; raise ``BrokenPipeError`` if its reader has gone."""
    if not text:
        return
    if sys.stdout is None or sys.stdout.closed:
        raise OSError(errno.EBADF, "cannot write to standard output: it is closed")
    try:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
        # Unbuffered, one large write that is cut short would pass for a whole one.
        for start in range(0, len(text), _CHARACTERS_PER_WRITE):
            sys.stdout.write(text[start : start + _CHARACTERS_PER_WRITE])
        sys.stdout.flush()
    except OSError as error:
        _abandon(sys.stdout)
        if error.errno in (errno.EPIPE, errno.EINVAL):  # Windows calls a closed pipe EINVAL
            raise BrokenPipeError from None
        raise OSError(error.errno, f"cannot write to standard output: {error.strerror}") from None


def _abandon(stream: TextIO) -> None:
    """Point a broken stream at the null device, or Python would retry at exit and complain."""
    with suppress(OSError, ValueError), open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())
