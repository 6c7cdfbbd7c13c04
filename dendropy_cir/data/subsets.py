"""Partitions and genes as a script has them: character subsets, ranges of sites, or matrices."""

import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import dendropy
import numpy as np
from dendropy.datamodel.charmatrixmodel import CharacterSubset

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.messages import errors_in, shown
from dendropy_cir.data.alignments.loci import joined_loci
from dendropy_cir.data.alignments.matrices import data_type_of
from dendropy_cir.data.alignments.sites import site_list_text
from dendropy_cir.data.encode import sequences_of
from dendropy_cir.formats.records import Sequences


def by_name(given: Iterable[Any], unnamed: str) -> dict[str, Any]:
    """The items of a mapping, or things by their labels.

    A thing without a label gets ``unnamed`` and its number, and so do all if two labels are equal.
    """
    if isinstance(given, Mapping):
        if not_text := [name for name in given if not isinstance(name, str)]:
            raise InputError(f"names must be text, not {not_text[0]!r}")
        return dict(given.items())
    things = list(given)
    numbered = [f"{unnamed}{number}" for number in range(1, len(things) + 1)]
    names = [
        str(getattr(thing, "label", None) or default)
        for thing, default in zip(things, numbered, strict=True)
    ]
    if len(set(names)) < len(names):
        names = numbered
    return dict(zip(names, things, strict=True))


def site_list_of(name: str, sites: Any) -> str:
    """One partition's sites in NEXUS notation.

    Text and a pair of ends number the sites from 1, as files do. A ``CharacterSubset``, a ``range``
    or any other list holds indices from 0, as DendroPy does.
    """
    if isinstance(sites, str):
        return sites
    is_pair = isinstance(sites, tuple | list) and len(sites) == 2
    listed = sites.character_indices if isinstance(sites, CharacterSubset) else sites
    with errors_in(f"partition {shown(name)}"):
        values = list(listed) if isinstance(listed, Iterable) else []
        if not values or not all(isinstance(value, numbers.Integral) for value in values):
            raise InputError('expected its sites, as "1-300", (1, 300) or range(0, 300)')
        if is_pair and not 1 <= values[0] <= values[1]:
            raise InputError(f"a pair is the first site and the last, counted from 1; not {sites}")
        if min(values) < 0:
            raise InputError("an index is below 0")
    return "{}-{}".format(*values) if is_pair else site_list_text(np.unique(values) + 1)


def side_by_side(matrices: Mapping[str, dendropy.CharacterMatrix]) -> Sequences:
    """Join matrices as the loci of one alignment. Each may lack any taxa."""
    loci = []
    for name, matrix in matrices.items():
        with errors_in(shown(name)):
            sequences = sequences_of(matrix)
            sequences.data_type = data_type_of(matrix)
        loci.append((name, name, sequences))
    return joined_loci(loci, None)
