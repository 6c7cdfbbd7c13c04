"""The entry point: parse, run, and turn trouble into one message."""

import io
import os
import sys
import warnings
from collections.abc import Sequence

from dendropy_cir.cli.parser import make_parser
from dendropy_cir.common.errors import AccuracyWarning, InputError, InputWarning


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    try:
        arguments = make_parser().parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    if "numpy" not in sys.modules:  # idle BLAS threads only slow the start
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            for category in (InputWarning, AccuracyWarning):
                warnings.simplefilter("always", category)
            warnings.showwarning = _WarningPrinter()
            status: int = arguments.run(arguments) or 0
            sys.stdout.flush()
            return status
    except InputError as error:
        print(f"dendropy-cir: error: {error}", file=sys.stderr)
        return 2
    except MemoryError:
        print("dendropy-cir: error: there is not enough memory for this job", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("dendropy-cir: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:  # as with `| head`; Python would complain again on its way out
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141


class _WarningPrinter:
    """Prints each distinct warning once, without a source line."""

    def __init__(self) -> None:
        self._seen: set[str] = set()

    def __call__(self, message: Warning | str, *place: object, **more: object) -> None:
        if str(message) not in self._seen:
            self._seen.add(str(message))
            print(f"dendropy-cir: warning: {message}", file=sys.stderr)
