"""Split an alignment into its partitions, each with its own data type."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.messages import listing, shown, warn
from dendropy_cir.common.types import Ints
from dendropy_cir.data.alignments.sequences import (
    FEWEST_LETTERS_TO_GUESS,
    looks_like_dna,
    present_rows,
    to_alignment,
)
from dendropy_cir.data.alignments.sites import SiteLists, places_of, site_list_text
from dendropy_cir.data.alignments.symbols import mask_of, number_masks, spell_state_sets
from dendropy_cir.data.arrays import Alignment
from dendropy_cir.data.partitions import Partitions
from dendropy_cir.formats.alphabets import DECLARED_TYPES, TYPE_NAMES
from dendropy_cir.formats.records import Sequences

_LEAST_SHARE_OF_BASES = 0.9  # for an undeclared partition to count as DNA


def type_to_read(sequences: Sequences, partitions: Partitions) -> str | None:
    """The data type in which to read a partitioned alignment, or ``None`` if none is declared.

    DNA beside protein is read as protein, whose letters include its own once U is spelled T. That
    respelling is done here, in place.
    """
    declared = [(DECLARED_TYPES.get(kind, kind), sites) for kind, sites in sequences.mixed_types]
    kinds = {kind for kind, _ in declared} | set(filter(None, partitions._data_types))
    if not (kinds == {"dna", "protein"} or (sequences.mixed_types and len(kinds) == 1)):
        return kinds.pop() if len(kinds) == 1 and all(partitions._data_types) else None
    if any("u" in row.lower() for row in sequences.rows):
        n_sites = len(sequences.rows[0])
        lists = SiteLists(sequences.charsets, n_sites)
        dna_columns = [lists.columns(sites) for kind, sites in declared if kind == "dna"]
        typed_columns = zip(partitions._columns(n_sites), partitions._data_types, strict=True)
        dna_columns += [columns for columns, kind in typed_columns if kind == "dna"]
        if dna_columns:
            _respell_u_as_t(sequences, np.concatenate(dna_columns))
    return "protein" if "protein" in kinds else kinds.pop()


def _respell_u_as_t(sequences: Sequences, columns: Ints) -> None:
    for index, row in enumerate(sequences.rows):
        letters = np.array(list(row))
        is_u = np.isin(letters[columns], ["U", "u"])
        letters[columns[is_u]] = "T"
        sequences.rows[index] = "".join(letters.tolist())


def split_alignment(
    alignment: Alignment, partitions: Partitions, *, keep_empty: bool = False
) -> tuple[Partitions, list[Alignment]]:
    """The partitions that have any of the alignment's data, and their pieces of it."""
    _check_own_data(partitions, alignment)
    numbers = alignment.site_numbers
    n_sites = alignment.n_sites_in_file or int(numbers.max())
    column_of_site = places_of(numbers, n_sites)
    pieces: dict[int, Alignment] = {}
    all_columns = partitions._columns(n_sites)
    if partitions._is_codons:
        all_columns = _codon_columns(alignment.locus_starts, n_sites)
    for index, columns in enumerate(all_columns):
        places = column_of_site[columns]
        chosen = places[places >= 0]
        if len(chosen):
            codes = alignment.codes[:, chosen]
            piece = replace(alignment, codes=codes, site_numbers=numbers[chosen])
            pieces[index] = _retyped(piece, partitions.names[index], partitions._data_types[index])
    if not pieces:
        raise InputError("none of the sites that were chosen lies in a partition")
    n_lost = len(numbers) - sum(len(piece.site_numbers) for piece in pieces.values())
    if n_lost:
        warn(f"{n_lost:,} of the {len(numbers):,} sites lie in no partition, and are left out")
    empty = {index for index, piece in pieces.items() if not present_rows(piece).any()}
    if 0 < len(empty) < len(pieces) and not keep_empty:
        names = [partitions.names[index] for index in sorted(empty)]
        warn(f"partitions with only gaps and unknowns are left out: {listing(names)}")
        pieces = {index: piece for index, piece in pieces.items() if index not in empty}
    lengths, speeds = partitions._tree_lengths, partitions._speeds
    kept = Partitions(
        names=tuple(partitions.names[index] for index in pieces),
        sites=tuple(site_list_text(piece.site_numbers) for piece in pieces.values()),
        models=tuple(partitions.models[index] for index in pieces),
        _data_types=tuple(piece.data_type for piece in pieces.values()),
        _tree_lengths=tuple(lengths[index] for index in pieces) if lengths else lengths,
        _speeds=tuple(speeds[index] for index in pieces) if speeds else speeds,
        _takes_rates=partitions._takes_rates,
    )
    return kept, list(pieces.values())


def _codon_columns(locus_starts: tuple[int, ...], n_sites: int) -> list[Ints]:
    """The 0-based sites of each codon position, counted from the start of each locus."""
    starts = np.array(locus_starts) - 1
    sites = np.arange(n_sites)
    locus_of_site = np.searchsorted(starts, sites, "right") - 1
    positions = (sites - starts[locus_of_site]) % 3
    return [np.flatnonzero(positions == position) for position in range(3)]


def _retyped(piece: Alignment, name: str, data_type: str | None) -> Alignment:
    """Check a partition's data type, and recode it as DNA if it was only read as protein.

    It is DNA by declaration, or by nearly all its letters.
    """
    if piece.data_type != "protein" or data_type not in (None, "dna"):
        if data_type not in (None, piece.data_type):
            raise InputError(
                f"partition {shown(name)} is for {TYPE_NAMES[str(data_type)]} data, but the "
                f"alignment was read as {TYPE_NAMES[piece.data_type]}; if it has both, pass the "
                "partitions to read_alignment too"
            )
        if data_type == "protein" and looks_like_dna(piece):
            raise InputError(
                f"partition {shown(name)} has a protein model or type, but its letters are those "
                "of DNA; correct the partition file"
            )
        return piece
    letters = spell_state_sets(piece.state_sets, "protein")
    totals = np.bincount(piece.codes.ravel(), minlength=len(letters))
    counts = dict(zip(letters, totals, strict=True))
    masks = [mask_of(letter, "dna") for letter in letters]
    foreign = [letter for letter in letters if counts[letter] and not mask_of(letter, "dna")]
    bases = sum(counts[base] for base in "ACGT")
    known = piece.codes.size - counts.get("?", 0) - counts["N"]
    if data_type is None and (
        foreign or bases < max(_LEAST_SHARE_OF_BASES * known, FEWEST_LETTERS_TO_GUESS)
    ):
        return piece
    if foreign:
        raise InputError(f"partition {shown(name)} is for DNA, but holds {listing(foreign)}")
    if not counts["T"] and counts.get("?") and bases >= FEWEST_LETTERS_TO_GUESS:
        raise InputError(
            f"partition {shown(name)} has no T: if it is RNA, its U was read as an unknown amino "
            "acid. Declare it as DNA in the partitions, and pass them to read_alignment too"
        )
    code_of, state_sets = number_masks(filter(None, masks), "dna")
    table = np.array([code_of.get(mask, 0) for mask in masks], dtype=np.uint8)
    return replace(piece, codes=table[piece.codes], state_sets=state_sets, data_type="dna")


def _check_own_data(partitions: Partitions, alignment: Alignment) -> None:
    """Warn if the partitions hold or name other data than the alignment that they will cut."""
    if partitions._data is None:
        return
    name, sequences, path = partitions._data
    if isinstance(sequences, InputError):
        if path:
            warn(f"the partitions name {name}, but {sequences}; they cut the alignment given")
        return
    n_sites = alignment.n_sites_in_file or len(alignment.site_numbers)
    n_held_sites = len(sequences.rows[0])
    if n_sites != n_held_sites and sequences.loci:
        raise InputError(
            f"the loci of {name} have {n_held_sites:,} sites, but the alignment has {n_sites:,}; "
            "leave the alignment out, and the loci are used"
        )
    with suppress(InputError):
        if n_sites == n_held_sites:
            columns = alignment.site_numbers - 1
            _, copied = partitions._own_sequences()
            held = to_alignment(copied, alignment.data_type, columns)
            if _rows_by_name(held) == _rows_by_name(alignment):
                return
    warn(
        f"the partitions are for {name}, whose data differ from the alignment given. They cut the "
        f"alignment given; leave that out to use {name}"
    )


def _rows_by_name(alignment: Alignment) -> dict[str, int]:
    """A hash of each sequence, which does not depend on how its state sets are numbered."""
    masks = (alignment.state_sets @ 2.0 ** np.arange(alignment.state_sets.shape[1])).astype("<u4")
    rows = zip(alignment.labels, alignment.codes, strict=True)
    return {label.replace(" ", "_"): hash(masks[row].tobytes()) for label, row in rows}
