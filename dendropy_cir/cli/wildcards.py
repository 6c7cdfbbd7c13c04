"""Expand patterns such as ``gene*.fasta``, which the shells of Windows pass on as they are."""

import glob
import os
from argparse import Namespace

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.messages import listing, shown

_FILE_FLAGS = {"alignment": "-s", "trees": "-t", "fit": "--fit"}


def expand_wildcards(arguments: Namespace) -> None:
    """Replace the patterns in the input-file flags with the paths that they match."""
    for name, flag in _FILE_FLAGS.items():
        given = getattr(arguments, name, None)
        if isinstance(given, list):
            setattr(arguments, name, [path for pattern in given for path in _matches(pattern)])
        elif given is not None:
            paths = _matches(given)
            if len(paths) > 1:
                raise InputError(f"{flag} takes one file, but {shown(given)} fits {listing(paths)}")
            setattr(arguments, name, paths[0])


def _matches(pattern: str) -> list[str]:
    """The sorted paths that match, or, as in a POSIX shell, the pattern itself if none does."""
    if os.path.lexists(pattern):
        return [pattern]
    literal_brackets = pattern.replace("[", "[[]")
    paths = glob.glob(literal_brackets) or glob.glob(pattern)
    return sorted(paths) if paths else [pattern]
