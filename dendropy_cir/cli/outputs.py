"""The files that a command writes, and the checkpoint from which the same command finishes them."""

import hashlib
import os
from argparse import Namespace
from collections.abc import Collection
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import dendropy

from dendropy_cir.cli.streams import note
from dendropy_cir.common.errors import InputError
from dendropy_cir.data.write import newick
from dendropy_cir.output.files import as_bytes, check_writable, write_atomic
from dendropy_cir.runs.steps import Steps
from dendropy_cir.saved import Result, result_text

# The flags that name files to read, and those that may.
_INPUTS = (
    "alignment",
    "trees",
    "fit",
    "partitions",
    "calibrations",
    "control",
    "hessian",
    "trait",
    "gene_sets",
)
_TAXA_OR_FILES = ("foreground", "outgroup")
_STOPPING_RULE = ("--max-draws", "--min-ess")


def check_outputs(
    arguments: Namespace, *paths: str | None, replaceable: Collection[str] = ()
) -> None:
    """Refuse output paths that cannot be written, or that are inputs, even with ``--force``."""
    inputs: list[str] = []
    for flag in (*_INPUTS, *_TAXA_OR_FILES):
        given = getattr(arguments, flag, None) or []
        names = [given] if isinstance(given, str) else given
        inputs += [name for name in names if name and os.path.isfile(name)]
    outputs = [path for path in paths if path]
    for path in filter(os.path.isfile, outputs):
        if any(os.path.samefile(path, given) for given in inputs):
            raise InputError(f"{path} is an input, and would be replaced; choose another name")
    check_writable([path for path in outputs if path not in replaceable], force=arguments.force)


def _without_stopping_rule(words: list[str]) -> list[str]:
    """A command's words, less those that only say how long its chains are to run."""
    return [
        word
        for before, word in pairwise(["", *words])
        if before not in _STOPPING_RULE and word.partition("=")[0] not in _STOPPING_RULE
    ]


class _Begun(NamedTuple):
    """The step that is kept before a file is written. Its key holds the path and the content."""


class Outputs:
    """The files of ``-o PREFIX`` and of the pictures, checked before any work is done.

    ``steps`` is their checkpoint. It stays until the command has written and printed everything,
    and until then the same command may replace, without ``--force``, the files that it wrote.
    """

    def __init__(self, arguments: Namespace, *suffixes: str) -> None:
        self._prefix = arguments.output
        self._force = arguments.force
        self._command = _without_stopping_rule(arguments.words)
        self._keeps_checkpoint = False
        self.wanted = bool(self._prefix)  # whether -o was given
        self.plot: str | None = getattr(arguments, "plot", None)
        paths = [self._prefix + suffix for suffix in suffixes] if self._prefix else []
        calibrations_plot = getattr(arguments, "plot_calibrations", None)
        pictures = [path for path in (self.plot, calibrations_plot) if path]
        for picture in pictures:
            from dendropy_cir.output.picture_files import check_picture_file

            check_picture_file(picture)
        paths += pictures
        self.steps = Steps()
        if not paths:
            return
        self._checkpoint = f"{self._prefix or pictures[0]}.fits.checkpoint"
        if os.path.exists(self._checkpoint):
            self._open_checkpoint(arguments)
        written_before = [path for path in paths if self._was_written(path)]
        check_outputs(arguments, *paths, replaceable=written_before)
        if self.steps.lines:
            note(f"resuming from {self._checkpoint}")
        elif not os.path.exists(self._checkpoint):
            self._open_checkpoint(arguments)

    def _open_checkpoint(self, arguments: Namespace) -> None:
        """Open or create the checkpoint, and arrange for its removal when the command ends."""
        self.steps = Steps.in_file(self._checkpoint, force=self._force)
        arguments.at_the_end.push(self._remove_checkpoint)

    def _remove_checkpoint(self, failure: type[BaseException] | None, *details: object) -> None:
        """Remove the checkpoint if all is done, or if it is empty. ``| head`` is no failure."""
        is_done = failure in (None, BrokenPipeError) and not self._keeps_checkpoint
        if is_done or not os.path.getsize(self._checkpoint):
            Path(self._checkpoint).unlink(missing_ok=True)

    def keep_chains(self) -> None:
        """Leave the checkpoint, if there is one, so that a longer run extends these chains."""
        if self.steps.lines:
            self._keeps_checkpoint = True
            note(
                f"{self._checkpoint} keeps the chains: the same command with a larger --max-draws "
                "or --min-ess extends them, and replaces these files"
            )

    def _step_of(self, path: str, content: bytes) -> Steps:
        """The checkpoint's step that says that this command wrote this content to this path."""
        return self.steps.of("output", self._command, path, hashlib.sha256(content).hexdigest())

    def _was_written(self, path: str) -> bool:
        """Whether the file is as this command wrote it, in a run that did not finish."""
        if not (self.steps.lines and os.path.isfile(path)):
            return False
        return self._step_of(path, Path(path).read_bytes()).stored(_Begun) is not None

    def _write(self, path: str, content: bytes) -> None:
        """Record a file in the checkpoint and then write it, so that a rerun may replace it."""
        self._step_of(path, content).keep(_Begun())
        write_atomic(path, content, force=self._force or self._was_written(path))
        note(f"wrote {path}")

    def write_result(self, result: Result, tree: dendropy.Tree) -> None:
        """Write PREFIX.json and PREFIX.nwk, if ``-o`` was given."""
        if self.wanted:
            self.write(".json", result_text(result))
            self.write(".nwk", newick(tree))

    def write(self, suffix: str, content: str) -> None:
        """Write the file PREFIX + ``suffix`` atomically, and say so."""
        self._write(self._prefix + suffix, as_bytes(content))

    def draw(self, axes: Any, path: str | None = None) -> None:
        """Save the figure of these axes, by default as the ``--plot`` file, and say so."""
        from dendropy_cir.output.picture_files import picture_bytes

        path = path or str(self.plot)
        self._write(path, picture_bytes(axes, path))
