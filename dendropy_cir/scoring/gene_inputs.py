"""The alignments of many genes, as the analyses of genes take them."""

import os
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import dendropy

from dendropy_cir.common.errors import InputError
from dendropy_cir.data.partitions import PartitionSource
from dendropy_cir.data.subsets import by_name
from dendropy_cir.formats.records import check_unique
from dendropy_cir.scoring.inputs import Chars

_Path: TypeAlias = str | os.PathLike[str]
Alignments: TypeAlias = Iterable[Chars | _Path] | Mapping[str, Chars | _Path]


def genes_and_partitions(genes: Any, partitions: PartitionSource) -> tuple[Any, PartitionSource]:
    """The ``genes`` and ``partitions`` arguments, with DendroPy's containers unpacked.

    The genes of a ``DataSet`` are its matrices, and those of a lone matrix its character subsets.
    """
    if isinstance(genes, dendropy.DataSet):
        matrices = list(genes.char_matrices)
        genes = matrices[0] if len(matrices) == 1 else matrices
    if isinstance(genes, dendropy.CharacterMatrix) and partitions is None:
        return genes, genes.character_subsets or None
    return genes, partitions


def named_alignments(alignments: Alignments) -> Mapping[str, Any]:
    """The alignments by name: a mapping's keys, paths, matrices' labels, or "gene 1" and so on."""
    single = isinstance(alignments, str | os.PathLike | dendropy.CharacterMatrix)
    if single or not isinstance(alignments, Iterable):
        raise InputError(
            f"expected a list or a mapping of alignments, not one {type(alignments).__name__}"
        )
    if not isinstance(alignments, Mapping):
        listed = list(alignments)
        names = [
            os.fspath(given) if isinstance(given, str | os.PathLike) else name
            for name, given in by_name(listed, "gene ").items()
        ]
        check_unique(names, "gene")
        alignments = dict(zip(names, listed, strict=True))
    if not alignments:
        raise InputError("there are no genes to compare")
    odd = [name for name in alignments if not isinstance(name, str)]
    if odd:
        raise InputError(f"the names of genes must be text, not {odd[0]!r}")
    return alignments
