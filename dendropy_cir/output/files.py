"""Write output files safely, and tables that a spreadsheet reads as they were meant."""

import csv
import io
import math
import os
import re
import secrets
import stat
import sys
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import Any

from dendropy_cir.common.errors import InputError

_DESCRIPTOR = re.compile(
    r"/dev/(?P<standard>stdout|stderr)|(?:/dev|/proc/self)/fd/(?P<number>[0-9]+)"
)
_STANDARD_DESCRIPTORS = {"stdout": 1, "stderr": 2}


def check_writable(paths: Iterable[str | os.PathLike[str]], *, force: bool) -> None:
    """Refuse, before any work is done, the outputs that ``write_atomic`` would refuse."""
    seen = set()
    for path in paths:
        name = os.fspath(path)
        target = Path(os.path.realpath(path))
        if _is_stream(name):
            continue
        if os.path.isdir(target) or name.endswith(os.sep):
            raise InputError(f"cannot write {name}: it is a directory")
        if not os.path.isdir(target.parent):
            raise InputError(f"cannot write {name}: the folder {target.parent} does not exist")
        if os.path.exists(target) and not force:
            raise InputError(f"{name} already exists; use --force to replace it")
        if not os.access(target.parent, os.W_OK | os.X_OK):
            raise InputError(f"cannot write {name}: no permission to write in {target.parent}")
        if target in seen:
            raise InputError(f"{name} is named for two outputs")
        seen.add(target)


def as_bytes(text: str) -> bytes:
    """Text as it is written to a file."""
    return text.encode("utf-8", "backslashreplace")


def write_atomic(path: str | os.PathLike[str], content: str | bytes, *, force: bool) -> None:
    """Write a file that is either whole or untouched. Devices and pipes are written in place."""
    check_writable([path], force=force)
    name = os.fspath(path)
    data = as_bytes(content) if isinstance(content, str) else content
    try:
        if _is_stream(name):
            _write_stream(name, data)
        else:
            _replace(Path(os.path.realpath(path)), data)  # a symbolic link stays a link
    except BrokenPipeError:
        raise  # the reader has gone, as with `| head`: not a mistake in the input
    except OSError as error:
        raise InputError(f"cannot write {name}: {error.strerror or error}") from None


def tsv(rows: Iterable[Sequence[object]]) -> str:
    r"""Tab-separated rows. Text that a spreadsheet would run as a formula gets an apostrophe.

    >>> tsv([["=a", -1.5]])
    "'=a\t-1.5\n"
    """
    lines = []
    for row in rows:
        line = io.StringIO()
        # The writer quotes only the line breaks that its own terminator holds.
        csv.writer(line, delimiter="\t", lineterminator="\r\n").writerow(map(_cell, row))
        lines.append(line.getvalue().removesuffix("\r\n") + "\n")
    return "".join(lines)


def records_tsv(records: Iterable[dict[str, Any]]) -> str:
    """Tab-separated records under a header of their keys, which they all share."""
    rest = iter(records)
    first = next(rest)
    header = list(first)
    rows = (list(record.values()) for record in chain([first], rest))
    return tsv(chain([header], rows))


def as_lines(table: Any) -> list[str]:
    """Each row of an array as one string, or a JSON file would have a line for every number."""
    return [" ".join(map(repr, row)) for row in table.tolist()]


def none_if_nan(value: float) -> float | None:
    """A number for a table or for JSON, where ``None`` stands for a missing one."""
    return None if math.isnan(value) else float(value)


def _cell(value: object) -> str:
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return "'" + value
    return "" if value is None else str(value)


def _is_stream(name: str) -> bool:
    """Whether the path is a device, a pipe or a file descriptor, and so is written in place."""
    # /dev/stdout counts even when the shell has pointed it at a regular file.
    special = os.path.exists(name) and not os.path.isfile(name) and not os.path.isdir(name)
    return special or bool(_DESCRIPTOR.fullmatch(name))


def _write_stream(name: str, data: bytes) -> None:
    """Write to a device, a pipe or a file descriptor in place."""
    target: str | int = name
    match = _DESCRIPTOR.fullmatch(name)
    if match:
        # Opening it anew would write over what has been printed to a redirected file.
        for printed in filter(None, (sys.stdout, sys.stderr)):
            printed.flush()
        standard = match["standard"]
        target = os.dup(_STANDARD_DESCRIPTORS[standard] if standard else int(match["number"]))
    with open(target, "wb") as stream:
        stream.write(data)


def _replace(target: Path, data: bytes) -> None:
    """Write a temporary file and rename it to the target, keeping the target's permissions."""
    temporary = target.with_name(f".dendropy-cir-{secrets.token_hex(8)}.tmp")
    try:
        with open(temporary, "xb") as stream:
            stream.write(data)
            stream.flush()
            os.fsync(stream.fileno())
        with suppress(FileNotFoundError):
            temporary.chmod(stat.S_IMODE(target.stat().st_mode))
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)
