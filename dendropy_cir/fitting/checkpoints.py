"""Files of finished work: a header, then one line of JSON for each piece. They only ever grow."""

import hashlib
import json
import os
from array import array
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from dendropy_cir import __version__
from dendropy_cir.common.errors import InputError
from dendropy_cir.common.types import Floats
from dendropy_cir.likelihood.problem import Problem
from dendropy_cir.models.partitioned import AnyModel

FITS_FORMAT, FITS_FORMAT_VERSION = "dendropy-cir fits", 1


def _compact(record: dict[str, Any]) -> dict[str, Any]:
    """The record with its numbers as an array, a quarter the size of a list; chains have many."""
    with suppress(KeyError, TypeError, OverflowError):
        record["numbers"] = array("d", record["numbers"])
    return record


class JsonLines:
    """``force`` replaces a file of another kind. One of an earlier version keeps its lines."""

    def __init__(self, path: str | os.PathLike[str], kind: str, version: int, force: bool) -> None:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"checkpoint must be a path, not {type(path).__name__}")
        self._path, self._name = os.path.abspath(path), os.fspath(path)
        headers = [
            (json.dumps({"format": kind, "format_version": each}) + "\n").encode()
            for each in range(1, version + 1)
        ]
        self._header, self.is_outdated = headers[-1], False
        self.records: list[Any] = []
        if os.path.exists(path) and not os.path.isfile(path):
            raise InputError(f"cannot keep a checkpoint in {self._name}: it is not a regular file")
        with self._opened("a+b") as stream:
            stream.seek(0)
            header = stream.readline(1000)
            if header in headers:
                self.is_outdated = header != self._header
                for line in stream:
                    with suppress(ValueError, RecursionError):  # torn, and so done again
                        self.records.append(json.loads(line, object_hook=_compact))
                return
            if not (force or self._header.startswith(header)):  # a kill can tear the header too
                raise InputError(
                    f"{self._name} is not a checkpoint of format version {version} or earlier; "
                    "remove it, or use --force to replace it"
                )
            stream.truncate(0)
            stream.write(self._header)

    @contextmanager
    def _opened(self, mode: str) -> Iterator[Any]:
        try:
            with open(self._path, mode) as stream:
                yield stream
        except OSError as error:
            raise InputError(f"cannot write {self._name}: {error.strerror or error}") from None

    def add(self, record: object) -> None:
        """Append a record as a line, after the header if the file is new."""
        if self.is_outdated:
            with self._opened("r+b") as stream:
                stream.write(self._header)  # which has the same length
            self.is_outdated = False
        with self._opened("a+b") as stream:
            stream.seek(max(stream.tell() - 1, 0))
            start = {b"": self._header, b"\n": b""}.get(stream.read(1), b"\n")  # end a torn line
            stream.write(start + (json.dumps(record) + "\n").encode())
            stream.flush()
            os.fsync(stream.fileno())


class FitStore:
    """Lists of numbers by the digest of all that they depend on."""

    def __init__(self, path: str | os.PathLike[str] | None = None, *, force: bool = False) -> None:
        self._file = (
            None if path is None else JsonLines(path, FITS_FORMAT, FITS_FORMAT_VERSION, force)
        )
        self.known: dict[str, Sequence[float]] = {}
        self.added: dict[str, Sequence[float]] = {}
        for record in self._file.records if self._file else ():
            with suppress(KeyError, TypeError):
                if isinstance(record["numbers"], array):
                    self.known[str(record["key"])] = record["numbers"]
        self._resumed, self.n_resumed = dict(self.known), len(self.known)

    def detached(self) -> "FitStore":
        """A copy without the file, for a job. What that adds must come back through ``added``."""
        copy = FitStore()
        copy.known = self._resumed
        return copy

    def arrays(self, key: str, *shapes: int | tuple[int, ...]) -> list[Floats] | None:
        """The arrays that were added under the key; ``None`` if there are none of these shapes.

        The last shape may have a −1, which takes all the numbers that are left.
        """
        if key not in self.known:
            return None
        ends = np.cumsum([np.prod(shape) for shape in shapes[:-1]], dtype=int)
        pieces = np.split(np.array(self.known[key]), ends)
        try:
            return [piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True)]
        except ValueError:
            return None

    def add(self, key: str, *arrays: ArrayLike) -> None:
        """Keep the arrays under the key as one flat list, in the file too if there is one."""
        numbers = array("d", np.concatenate([*map(np.ravel, arrays)], dtype=float).tobytes())
        if self.known.get(key) != numbers:
            self.known, self.added[key] = self.known | {key: numbers}, numbers
            if self._file:
                self._file.add({"key": key, "numbers": numbers.tolist()})


class Steps(NamedTuple):
    """The finished steps of one run, each under a tag. Without a store, nothing is kept."""

    store: FitStore | None
    digest: str  # of all that the run depends on

    def stored(self, tag: object, *shapes: int | tuple[int, ...]) -> list[Floats] | None:
        """The arrays of a step, as from ``FitStore.arrays``."""
        return self.store.arrays(self._key(tag), *shapes) if self.store else None

    def keep(self, tag: object, *arrays: ArrayLike) -> None:
        """Store the arrays of a step."""
        if self.store:
            self.store.add(self._key(tag), *arrays)

    def stored_whole(self, tag: object) -> list[Floats] | None:
        """The arrays of a step that ``keep_whole`` stored, in their own shapes."""
        if not (found := self.stored(tag, (), -1)) or not 0 < found[0] < len(found[1]):
            return None
        shapes = found[1][: (size := 3 * int(found[0]))].astype(int).reshape(-1, 3).tolist()
        arrays = self.stored(tag, (), size, *(tuple(n for n in own if n >= 0) for own in shapes))
        return arrays and arrays[2:]

    def keep_whole(self, tag: object, arrays: Sequence[Floats]) -> None:
        """Store arrays of up to three dimensions, with their shapes."""
        shapes = [(*each.shape, -1, -1, -1)[:3] for each in arrays]
        self.keep(tag, len(arrays), shapes, *arrays)

    def remembered(self, tag: object, find: Callable[[], list[float]]) -> list[float]:
        """The list of numbers that is stored for a step; else what ``find`` gives, now stored."""
        if stored := self.stored(tag, -1):
            return list(stored[0].tolist())
        self.keep(tag, numbers := find())
        return numbers

    def _key(self, tag: object) -> str:
        return key_of(self.digest.encode(), [], tag)


Checkpointed: TypeAlias = str | os.PathLike[str] | FitStore | None


def as_store(checkpoint: Checkpointed) -> FitStore | None:
    """The store of fits that a ``checkpoint`` argument names; ``None`` without one."""
    return checkpoint if isinstance(checkpoint, FitStore | None) else FitStore(checkpoint)


def data_digest(problem: Problem) -> bytes:
    """A hash of the tree and the sites as fitted, whatever their files' names and layout."""
    tree, digest = problem.tree, hashlib.sha256()
    for partition in problem.partitions:
        patterns = partition.patterns
        digest.update(ascii((tree.labels, patterns.data_type)).encode())
        for table, kind in (
            (tree.parents, "<i8"),
            (np.nan_to_num(tree.lengths, nan=-1), "<f8"),
            (patterns.state_sets, "<f8"),
            (patterns.site_patterns, "<i8"),
            (patterns.codes, "<u4"),
        ):
            digest.update(repr(table.shape).encode() + table.astype(kind).tobytes())
    return digest.digest()


def key_of(data: bytes, models: Iterable[AnyModel], *more: object) -> str:
    """A model's string leaves out the numbers in a model file, and what partitions share."""
    content = [
        (model._columns, [(str(own), own.substitution._family) for own, _ in model._partitions()])
        for model in models
    ]
    return hashlib.sha256(data + ascii((__version__, content, more)).encode()).hexdigest()
