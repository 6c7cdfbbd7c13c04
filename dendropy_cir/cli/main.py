"""The command's entry point: parse the arguments, run, and turn any error into one message."""

import atexit
import gc
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from functools import cache

from dendropy_cir.cli.parser import make_parser
from dendropy_cir.cli.streams import note, output_held_back, replace_missing_stderr
from dendropy_cir.cli.wildcards import expand_wildcards
from dendropy_cir.common.errors import AccuracyWarning, InputError, InputWarning
from dendropy_cir.runs.progress import Progress

# As a shell reports them: 128 plus the number of SIGINT, and of SIGPIPE.
_INTERRUPTED_STATUS = 130
_BROKEN_PIPE_STATUS = 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    replace_missing_stderr()
    try:
        # A checkpoint goes last, once standard output too has been written.
        with ExitStack() as at_the_end, output_held_back():
            return _run(sys.argv[1:] if argv is None else argv, at_the_end)
    except InputError as error:
        note(f"error: {error}")
        return 2
    except MemoryError:
        note("error: there is not enough memory for this job")
        return 1
    except KeyboardInterrupt:
        note("interrupted")
        return _INTERRUPTED_STATUS
    except BrokenPipeError:  # as with `| head`
        return _BROKEN_PIPE_STATUS
    except OSError as error:  # such as a full disk
        place = f"{error.filename}: " if error.filename else ""
        note(f"error: {place}{error.strerror or error}")
        return 1


def _run(argv: Sequence[str], at_the_end: ExitStack) -> int:
    """Parse the arguments, run the command with its warnings as notes; return the exit code."""
    try:
        arguments = make_parser().parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    if "numpy" not in sys.modules:
        _start_quickly()
    expand_wildcards(arguments)
    arguments.words = list(argv)
    arguments.at_the_end = at_the_end
    progress = Progress(False if getattr(arguments, "quiet", False) else None)
    with progress, warnings.catch_warnings():  # the process is the command's own
        for category in (InputWarning, AccuracyWarning):
            warnings.simplefilter("always", category)
        note_once = cache(note)  # a warning that repeats is printed only the first time
        warnings.showwarning = lambda message, *place, **more: note_once(f"warning: {message}")
        return arguments.run(arguments) or 0


def _start_quickly() -> None:
    """Speed up the imports, by starting no idle BLAS threads and collecting garbage less often."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
