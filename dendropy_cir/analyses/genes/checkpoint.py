"""A file of finished genes: a header, then one line of JSON for each. It only ever grows."""

import json
import os
from dataclasses import fields

from dendropy_cir.analyses.genes.result import GeneRow
from dendropy_cir.common.errors import InputError

FORMAT, FORMAT_VERSION = "dendropy-cir checkpoint", 1
_HEADER = (json.dumps({"format": FORMAT, "format_version": FORMAT_VERSION}) + "\n").encode()
_FIELDS = {field.name for field in fields(GeneRow)}


class Checkpoint:
    """Rows by the digest of all that they depend on. ``force`` replaces a file of another kind."""

    def __init__(self, path: str | os.PathLike[str], *, force: bool = False) -> None:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"checkpoint must be a path, not {type(path).__name__}")
        self._path = os.path.abspath(path)
        self._name = os.fspath(path)
        self.rows: dict[str, GeneRow] = {}
        if os.path.exists(path) and not os.path.isfile(path):
            raise InputError(f"cannot keep a checkpoint in {self._name}: it is not a regular file")
        try:
            with open(path, "a+b") as stream:
                stream.seek(0)
                header = stream.readline(1000)
                if header == _HEADER:
                    self.rows.update(filter(None, map(_entry, stream)))
                    return
                if not (force or _HEADER.startswith(header)):  # a kill can tear the header too
                    raise InputError(
                        f"{self._name} is not a checkpoint of format version {FORMAT_VERSION}; "
                        "remove it, or use --force to replace it"
                    )
                stream.truncate(0)
                stream.write(_HEADER)
        except OSError as error:
            raise InputError(f"cannot write {self._name}: {error.strerror or error}") from None

    def add(self, key: str, row: GeneRow) -> None:
        line = (json.dumps({"key": key, "row": vars(row)}) + "\n").encode()
        try:
            with open(self._path, "a+b") as stream:
                stream.seek(max(stream.tell() - 1, 0))
                start = {b"": _HEADER, b"\n": b""}.get(stream.read(1), b"\n")  # end a torn line
                stream.write(start + line)
                stream.flush()
                os.fsync(stream.fileno())
        except OSError as error:
            raise InputError(f"cannot write {self._name}: {error.strerror or error}") from None


def _entry(line: bytes) -> tuple[str, GeneRow] | None:
    """``None`` for a torn or damaged line, whose gene is then simply fitted again."""
    try:
        record = json.loads(line)
        saved = record["row"]
        if saved.keys() != _FIELDS or not 0 <= saved["guarded_p_value"] <= 1:
            return None
        saved["intervals"] = {name: tuple(ends) for name, ends in saved["intervals"].items()}
        saved["warnings"] = tuple(saved["warnings"])
        return str(record["key"]), GeneRow(**saved)
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        return None
