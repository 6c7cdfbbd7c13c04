"""The store of finished steps, from which every long run resumes.

A checkpoint file has a header, and then one line of JSON for each step. It only ever grows, so a
kill or a full disk can tear no more than its last line.
"""

import base64
import json
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from dendropy_cir import __version__
from dendropy_cir.common.errors import InputError
from dendropy_cir.common.messages import warn
from dendropy_cir.common.types import Seed
from dendropy_cir.runs.digests import digest_of

_HEADER = b'{"format": "dendropy-cir checkpoint", "format_version": 5}\n'
_OF_ANY_RELEASE = b'{"format": "dendropy-cir '
_LONGEST_HEADER = len(_HEADER) + 100  # another release's may be longer than ours
Result = TypeVar("Result", bound=tuple[Any, ...])  # a NamedTuple of arrays and plain values


class _DrawnSeed(NamedTuple):
    seed: int


class Steps:
    """The place of one job in a store of finished steps. ``Steps()`` keeps nothing.

    ``of`` gives the place of a step within the job. Its key is derived from all the fields of what
    it is given, and from this job's own key, so a step is reused only if all of those are the same.
    """

    def __init__(
        self, lines: dict[str, str] | None = None, path: str | None = None, key: str = __version__
    ) -> None:
        self.lines = lines
        self._path = path
        self._key = key

    @classmethod
    def in_file(cls, path: str | os.PathLike[str], *, force: bool = False) -> "Steps":
        """Open or start a checkpoint file. ``force`` replaces a file of another kind."""
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"checkpoint must be a path, not {type(path).__name__}")
        name = os.fspath(path)
        if os.path.exists(name) and not os.path.isfile(name):
            raise InputError(f"cannot keep a checkpoint in {name}: it is not a regular file")
        return cls(_read_lines(name, force), os.path.abspath(name))

    def of(self, *job: object) -> "Steps":
        """The place of a step that depends on this job and on ``job``."""
        if self.lines is None:
            return self
        return Steps(self.lines, self._path, digest_of((self._key, job)))

    def stored(self, kind: type[Result]) -> Result | None:
        """The result that was kept here, if there is one."""
        if not self.lines or self._key not in self.lines:
            return None
        try:
            record = json.loads(self.lines[self._key], object_hook=_decoded)
            return kind(**record["result"])
        except (ValueError, TypeError, KeyError):  # damaged, and so done again
            return None

    def keep(self, result: Any) -> None:
        """Keep a result here, on disk too if the store has a file."""
        if self.lines is None:
            return
        record = {"key": self._key, "release": __version__, "result": result._asdict()}
        line = json.dumps(record, default=_encoded)
        if self._path and self.lines.get(self._key) != line:
            _append(self._path, line)
        self.lines[self._key] = line

    def remembered(self, kind: type[Result], find: Callable[[], Result]) -> Result:
        """The result that was kept here; or else what ``find`` gives, which is then kept."""
        result = self.stored(kind)
        if result is None:
            result = find()
            self.keep(result)
        return result

    def seeded(self, rng: Seed) -> Seed:
        """``rng`` if one is given; or else a random seed, which a resumed run gets again."""
        if rng is not None:
            return rng
        drawn = _DrawnSeed(int(np.random.default_rng().integers(2**63)))
        return self.of("seed").remembered(_DrawnSeed, lambda: drawn).seed


Checkpoint: TypeAlias = str | os.PathLike[str] | Steps | None


def as_steps(checkpoint: Checkpoint) -> Steps:
    """The store that a ``checkpoint`` argument names."""
    if isinstance(checkpoint, Steps):
        return checkpoint
    return Steps() if checkpoint is None else Steps.in_file(checkpoint)


def _encoded(value: np.ndarray[Any, Any] | np.generic) -> object:
    """A NumPy value for JSON. An array goes as its bytes, so that it reads back exactly."""
    if np.ndim(value) == 0:
        return value.item()
    data = base64.b64encode(value.tobytes()).decode()
    return {"dtype": value.dtype.str, "shape": value.shape, "base64": data}


def _decoded(record: Mapping[str, Any]) -> object:
    """The array that ``_encoded`` wrote; any other object of JSON is left as it is."""
    if record.keys() != {"dtype", "shape", "base64"}:
        return record
    data = bytearray(base64.b64decode(record["base64"]))
    return np.frombuffer(data, record["dtype"]).reshape(record["shape"])


@contextmanager
def _opened(path: str) -> Iterator[Any]:
    try:
        with open(path, "a+b") as stream:
            yield stream
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from None


def _read_lines(path: str, force: bool) -> dict[str, str]:
    """The lines that this release wrote, by their keys."""
    lines = {}
    has_older = False
    with _opened(path) as stream:
        stream.seek(0)
        header = stream.readline(_LONGEST_HEADER)
        if not (header.startswith(_OF_ANY_RELEASE) and header.endswith(b"\n")):
            if not (force or _HEADER.startswith(header)):  # a kill can tear the header too
                raise InputError(
                    f"{path} is not a checkpoint; remove it, or use --force to replace it"
                )
            stream.truncate(0)
        for line in stream:
            with suppress(ValueError, RecursionError, KeyError, AttributeError):  # torn
                record = json.loads(line)
                if record.get("release") == __version__:
                    lines[str(record["key"])] = line.decode().rstrip()
                else:
                    has_older = True
    if has_older and not lines:
        warn(f"{path} is from another release, so its steps are done again")
    return lines


def _append(path: str, line: str) -> None:
    """Add a line to a checkpoint file, and wait until it is on the disk."""
    with _opened(path) as stream:
        stream.seek(max(stream.tell() - 1, 0))
        last_byte = stream.read(1)
        if not last_byte:
            start = _HEADER
        elif last_byte == b"\n":
            start = b""
        else:
            start = b"\n"  # ends a torn line
        stream.write(start + line.encode() + b"\n")
        stream.flush()
        os.fsync(stream.fileno())
