"""The sequences of a file or a folder, with several loci joined side by side."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.messages import errors_in, listing, shown
from dendropy_cir.data.alignments.folders import alignment_files, gene_name, without_repeats
from dendropy_cir.data.alignments.names import common_taxa
from dendropy_cir.data.alignments.sequences import FEWEST_LETTERS_TO_GUESS, plain_rows, to_alignment
from dendropy_cir.data.alignments.sites import choose_columns, site_list_text
from dendropy_cir.formats import limits
from dendropy_cir.formats.aligners import parse_clustal, parse_stockholm
from dendropy_cir.formats.alphabets import checked_data_type, guess_data_type
from dendropy_cir.formats.fasta import parse_fasta
from dendropy_cir.formats.nexml import parse_nexml_data
from dendropy_cir.formats.nexus.characters import parse_nexus_data
from dendropy_cir.formats.phylip import dialects as phylip
from dendropy_cir.formats.records import Placeholders, Sequences, check_rows
from dendropy_cir.formats.source import Source, detect_schema

_PARSERS = {
    "fasta": parse_fasta,
    "nexus": parse_nexus_data,
    "nexml": parse_nexml_data,
    "clustal": parse_clustal,
    "stockholm": parse_stockholm,
}
ALIGNMENT_SCHEMAS = (*_PARSERS, "phylip", *(f"phylip-{d}" for d in phylip.DIALECTS))
_MOST_EMPTY = 50  # the size of the joined alignment, gaps and all, over the symbols read
_SMALL = 10**7  # symbols that are always allowed


def read_sequences(source: Source, schema: str | None, data_type: str | None) -> Sequences:
    """Parse and check a file's alignment, or join the loci of a folder or a PAML file.

    The result's ``loci`` say where each of several lies.
    """
    if source.folder:
        paths, notes = folder_of_genes(source.folder)
        joined = read_files({gene_name(path): path for path in paths}, schema, data_type)
        joined.notes += notes
        return joined
    schema = schema or detect_schema(source.text)
    if schema == "newick":
        raise InputError("this is a Newick tree file, where an alignment was expected")
    if schema.startswith("phylip"):
        _, _, dialect = schema.partition("-")
        loci = phylip.parse_phylip(source.text, dialect or None)
    else:
        loci = [_PARSERS[schema](source.text)]
    if len(loci) > 1:
        named = [(f"locus{n}", f"alignment {n}", locus) for n, locus in enumerate(loci, 1)]
        return joined_loci(named, data_type)
    (sequences,) = loci
    check_rows(sequences.labels, [len(row) for row in sequences.rows])
    sequences.loci = _genes_of(sequences, offset=0, prefix="")
    sequences.charsets |= sequences.loci
    return sequences


def locus_starts(sequences: Sequences) -> tuple[int, ...]:
    """The number of each locus's first site; just 1 unless the loci lie one after another."""
    runs = [re.fullmatch(r"(\d+)-\d+", sites) for sites in sequences.loci.values()]
    if not runs or not all(runs):
        return (1,)
    return tuple(sorted(int(run[1]) for run in runs if run))


def folder_of_genes(folder: Path) -> tuple[list[Path], list[str]]:
    """The files of a folder's genes in order of name, and notes on the files that are left out."""
    paths, others = alignment_files(folder)
    paths, repeats = without_repeats(paths, lambda path: read_sequences(Source(path), None, None))
    left_out = {"are not alignments": others, "repeat the data of others": repeats}
    notes = [
        f"files that {reason} are left out: {listing(names, 5)}"
        for reason, names in left_out.items()
        if names
    ]
    return paths, notes


def read_files(paths: dict[str, Path], schema: str | None, data_type: str | None) -> Sequences:
    """Read alignment files and join them side by side, with a character set for each name."""
    loci = []
    for name, path in paths.items():
        with errors_in(shown(path.name)):
            if os.path.exists(path) and not os.path.isfile(path):
                raise InputError("this is not a file")
            loci.append((name, path.name, read_sequences(Source(path), schema, data_type)))
    return joined_loci(loci, data_type)


def _genes_of(sequences: Sequences, offset: int, prefix: str) -> dict[str, str]:
    """The site lists of the genes of PAML's option G."""
    if sequences.genes is None:
        return {}
    order = np.argsort(sequences.genes, kind="stable")
    numbers, starts = np.unique(sequences.genes[order], return_index=True)
    pieces = zip(numbers, np.split(order + offset + 1, starts[1:]), strict=True)
    return {f"{prefix}gene{number}": site_list_text(sites) for number, sites in pieces}


def joined_loci(loci: Sequence[tuple[str, str, Sequences]], data_type: str | None) -> Sequences:
    """Concatenate loci, filling in gaps for the taxa that one lacks.

    Each comes as its name, the words for it in a message, and its sequences.
    """
    joined = Sequences([], [])
    placeholders = Placeholders()
    kinds = _data_types([locus for _, _, locus in loci], data_type)
    blocks, widths = [], []
    offset = 0
    for (name, origin, locus), kind in zip(loci, kinds, strict=True):
        with errors_in(shown(origin)):
            check_rows(locus.labels, [len(row) for row in locus.rows])
            columns, _ = choose_columns(locus, None, None)
            to_alignment(replace(locus, notes=[]), kind, columns)  # to name a wrong symbol's file
            blocks.append(plain_rows(locus, kind, placeholders))
        widths.append(len(locus.rows[0]))
        sites = f"{offset + 1}-{offset + widths[-1]}"
        joined.charsets[name] = sites
        joined.loci |= _genes_of(locus, offset, f"{name}_") or {name: sites}
        joined.mixed_types.append((kind, sites))
        joined.notes += [f"{shown(origin)}: {note}" for note in locus.notes]
        if columns is not None:
            left_out = np.setdiff1d(np.arange(widths[-1]), columns) + offset + 1
            joined.excluded[name] = site_list_text(left_out)
        offset += widths[-1]
    if len(set(kinds)) == 1:
        joined.data_type = kinds[0]
        joined.mixed_types = []
    joined.meanings = placeholders.meanings
    joined.charsets |= joined.loci
    joined.labels, rows_of_loci = common_taxa([locus.labels for _, _, locus in loci], joined.notes)
    limits.check_shape(len(joined.labels), offset)
    n_read = sum(len(block) * width for block, width in zip(blocks, widths, strict=True))
    if len(joined.labels) * offset > max(_MOST_EMPTY * n_read, _SMALL):
        raise InputError(
            f"the loci share hardly any names: they have {len(joined.labels):,} in all. Name each "
            "sequence by its taxon alone"
        )
    padded = []
    for block, rows, width in zip(blocks, rows_of_loci, widths, strict=True):
        by_row = dict(zip(rows, block, strict=True))
        absent = "-" * width
        padded.append([by_row.get(row, absent) for row in range(len(joined.labels))])
    joined.rows = ["".join(pieces) for pieces in zip(*padded, strict=True)]
    return joined


def _data_types(loci: Iterable[Sequences], data_type: str | None) -> list[str]:
    """Each locus's data type; one with too few letters to tell takes the commonest."""
    guesses = []
    for locus in loci:
        if declared := data_type or locus.data_type:
            guesses.append((checked_data_type(declared), True))
            continue
        text = "".join(locus.rows)
        counts = {
            symbol: text.count(symbol)
            for symbol in set(text)
            if symbol.isalnum() and symbol not in locus.meanings
        }
        kind, in_doubt = guess_data_type(counts)
        n_letters = sum(n for symbol, n in counts.items() if symbol not in "NXnx")
        few = n_letters < FEWEST_LETTERS_TO_GUESS
        is_sure = kind != "dna" or not (in_doubt or few)
        guesses.append((kind, is_sure))
    votes = Counter(kind for kind, is_sure in guesses if is_sure)
    commonest = votes.most_common(1)[0][0] if votes else "dna"
    return [kind if is_sure else commonest for kind, is_sure in guesses]
