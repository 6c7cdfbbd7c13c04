"""The alignments of many genes, as the analyses of genes take them."""

import os
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import dendropy

from dendropy_cir.common.errors import InputError
from dendropy_cir.formats.records import check_unique
from dendropy_cir.scoring.inputs import Chars

_Path: TypeAlias = str | os.PathLike[str]
Alignments: TypeAlias = Iterable[Chars | _Path] | Mapping[str, Chars | _Path]


def named_alignments(alignments: Alignments) -> Mapping[str, Any]:
    """The alignments by name: a mapping's keys, the files' paths, or "gene 1" and so on."""
    single = isinstance(alignments, str | os.PathLike | dendropy.CharacterMatrix)
    if single or not isinstance(alignments, Iterable):
        raise InputError(
            f"expected a list or a mapping of alignments, not one {type(alignments).__name__}"
        )
    if not isinstance(alignments, Mapping):
        listed = list(alignments)
        names = [
            os.fspath(given) if isinstance(given, str | os.PathLike) else f"gene {number}"
            for number, given in enumerate(listed, 1)
        ]
        check_unique(names, "gene")
        alignments = dict(zip(names, listed, strict=True))
    if not alignments:
        raise InputError("there are no genes to compare")
    if odd := [name for name in alignments if not isinstance(name, str)]:
        raise InputError(f"the names of genes must be text, not {odd[0]!r}")
    return alignments
