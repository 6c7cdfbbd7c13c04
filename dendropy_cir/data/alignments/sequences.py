"""Convert parsed sequences to an ``Alignment``, checking every symbol."""

from dataclasses import replace
from typing import Literal

import numpy as np

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.messages import shown
from dendropy_cir.common.types import STATES, Bools, Ints
from dendropy_cir.data.alignments import symbols
from dendropy_cir.data.alignments.dots import reference_of_dots
from dendropy_cir.data.arrays import Alignment
from dendropy_cir.data.trees.labels import find_labels
from dendropy_cir.formats.alphabets import FOREIGN_MISSING, MASKS, TYPE_NAMES, guess_data_type
from dendropy_cir.formats.records import Placeholders, Sequences

FEWEST_LETTERS_TO_GUESS = 100
_SITES_TO_TELL = 10_000
_CELLS_AT_ONCE = 2**20  # bincount widens its input to eight bytes a cell


def to_alignment(
    sequences: Sequences, data_type: str | None, columns: Ints | None = None
) -> Alignment:
    """Encode the chosen 0-based columns of checked rows; with no data type, guess it."""
    cells = _cells(sequences)
    counts = _count(cells)
    n_sites = cells.shape[1]
    if data_type is None:
        data_type, in_doubt = guess_data_type(
            {symbol: n for symbol, n in counts.items() if symbol not in sequences.meanings}
        )
        if in_doubt:
            sequences.notes.append(
                "read as DNA, though most letters are ambiguity codes; "
                "if it is protein, say so with --data-type"
            )
    if columns is None:
        columns = np.arange(cells.shape[1])
    else:
        cells = cells[:, columns]
        counts = _count(cells)
    masks = {s: symbols.mask_of(sequences.meanings.get(s, s), data_type) for s in counts}
    if unknown := [ord(symbol) for symbol, mask in masks.items() if not mask]:
        row = next(row for row in range(len(cells)) if np.isin(cells[row], unknown).any())
        place = np.isin(cells[row], unknown).argmax()
        raise _unknown_symbol(sequences, row, columns[place], chr(cells[row, place]), data_type)
    for symbol in FOREIGN_MISSING[data_type]:
        if symbol in counts and symbol not in sequences.meanings:
            sequences.notes.append(f"{counts[symbol]:,} {symbol!r} read as missing data")
    code_of, state_sets = symbols.number_masks(masks.values(), data_type)
    table = np.zeros(ord(max(masks)) + 1, dtype=np.min_scalar_type(len(state_sets)))
    for symbol, mask in masks.items():
        table[ord(symbol)] = code_of[mask]
    codes = table[cells]
    codes.flags.writeable = False
    labels = tuple(sequences.labels)
    return Alignment(
        labels, codes, state_sets, data_type, site_numbers=columns + 1, n_sites_in_file=n_sites
    )


def reference_positions(sequences: Sequences, name: str) -> Ints:
    """For each column, the number of this sequence's residue there, or 0. X and N are residues."""
    row = find_labels([name], sequences.labels, "reference", "alignment")[0]
    symbols = map(chr, _cells(replace(sequences, notes=[]))[row].tolist())
    filled = np.array([s.isalnum() or len(sequences.meanings.get(s, "")) > 1 for s in symbols])
    return np.where(filled, np.cumsum(filled), 0)


def plain_rows(sequences: Sequences, data_type: str, placeholders: Placeholders) -> list[str]:
    """The rows with dots and file-specific symbols resolved, so that other files' can join them."""
    table = {ord(s): placeholders.character(meant) for s, meant in sequences.meanings.items()}
    if data_type == "dna":  # beside protein, U would be an unknown amino acid
        table = {ord("U"): "T", ord("u"): "t"} | table
    rows = sequences.rows
    if any(dot in row for row in rows for dot in {".", sequences.match_symbol or "."}):
        cells = _cells(sequences).astype("<u4")
        rows = [row.tobytes().decode("utf-32-le", "surrogatepass") for row in cells]
    return [row.translate(table) for row in rows]


def _cells(sequences: Sequences) -> Ints:
    """The rows as code points, with each dot or match symbol replaced by what it stands for."""
    rows = sequences.rows
    width: Literal["u1", "<u4"] = "u1" if all(map(str.isascii, rows)) else "<u4"
    encoding = "ascii" if width == "u1" else "utf-32-le"
    cells = np.empty((len(rows), len(rows[0])), dtype=width)
    match = sequences.match_symbol
    if match and match in rows[0]:
        raise InputError(
            f"sequence {shown(sequences.labels[0])}, column {rows[0].index(match) + 1}: "
            f"{match!r} means 'as in the first sequence', but this is the first sequence"
        )
    for target, row in zip(cells, rows, strict=True):
        target[:] = np.frombuffer(row.encode(encoding, "surrogatepass"), dtype=width)
        if match and match in row:
            np.copyto(target, cells[0], where=target == ord(match))
    if sequences.undeclared_dots and any("." in row for row in rows):
        reference = reference_of_dots(cells, sequences.labels)
        if reference is None and 2 * sum(row.count(".") for row in rows) > cells.size:
            sequences.notes.append(
                "most symbols are dots, read as missing data: no row is a reference for them"
            )
        meant = np.array(ord("?"), dtype=width) if reference is None else cells[reference]
        for target in cells:
            np.copyto(target, meant, where=target == ord("."))
    return cells


def _count(cells: Ints) -> dict[str, int]:
    """How often each symbol occurs."""
    totals = np.zeros(int(cells.max()) + 1, dtype=np.int64)
    flat = cells.ravel(order="K")
    for start in range(0, len(flat), _CELLS_AT_ONCE):
        totals += np.bincount(flat[start : start + _CELLS_AT_ONCE], minlength=len(totals))
    return {chr(point): int(totals[point]) for point in np.flatnonzero(totals)}


def _unknown_symbol(
    sequences: Sequences, row: int, column: int, symbol: str, data_type: str
) -> InputError:
    """The error for a symbol that the data type lacks, with a hint at the likely cause."""
    written = f"{{{sequences.meanings[symbol]}}}" if symbol in sequences.meanings else symbol
    hint = ""
    if symbol == ".":
        hint = (
            "; a dot can mean a gap or 'as in the first sequence': write '-' for gaps, "
            "or use NEXUS and declare GAP=. or MATCHCHAR=."
        )
    elif data_type == "binary" and any(map(str.isdigit, written)):
        hint = "; the states must be 0 and 1, and more than two states are not supported"
    elif data_type != "protein" and symbol in MASKS["protein"]:
        hint = f"; if the data are of another type, {sequences.how_to_retype}"
    return InputError(
        f"sequence {shown(sequences.labels[row])}, column {column + 1}: "
        f"unknown symbol {shown(written)} for {TYPE_NAMES[data_type]} data{hint}"
    )


def looks_like_dna(alignment: Alignment) -> bool:
    """Whether nearly all of a good many amino acids are A, C, G or T, apart from N."""
    n_states = len(STATES["protein"])
    counts = np.bincount(alignment.codes[:, :_SITES_TO_TELL].ravel(), minlength=n_states)[:n_states]
    by_letter = dict(zip(STATES["protein"], counts.tolist(), strict=True))
    bases = sum(by_letter[base] for base in "ACGT")
    return bool(bases >= max(0.95 * (counts.sum() - by_letter["N"]), FEWEST_LETTERS_TO_GUESS))


def present_rows(alignment: Alignment) -> Bools:
    """A mask of the sequences that hold anything but gaps and unknowns."""
    code_is_unknown = np.asarray(alignment.state_sets.all(axis=1))
    return np.asarray(~code_is_unknown[alignment.codes].all(axis=1))


def variable_columns(alignment: Alignment) -> Bools:
    """Which columns are not constant, and could not be through their ambiguity codes."""
    bits = alignment.state_sets.astype(int) @ (1 << np.arange(alignment.state_sets.shape[1]))
    common = bits[alignment.codes[0]]
    for row in alignment.codes:
        common &= bits[row]
    return np.asarray(common == 0)


def only_variable(alignment: Alignment) -> Alignment:
    """The alignment with only its ``variable_columns``."""
    kept = variable_columns(alignment)
    if not kept.any():
        raise InputError("the alignment has no variable sites")
    return replace(
        alignment, codes=alignment.codes[:, kept], site_numbers=alignment.site_numbers[kept]
    )


def unlinked_rows(alignment: Alignment) -> list[int]:
    """The sequences with data that no chain of shared sites links with the longest one."""
    known = np.take(~alignment.state_sets.all(axis=1), alignment.codes)
    linked = np.arange(len(known)) == known.sum(axis=1).argmax()
    while True:
        linked_sites = known[linked].any(axis=0)
        reached = (known & linked_sites).any(axis=1)
        if reached.sum() <= linked.sum():
            break
        linked = reached
    return list(np.flatnonzero(known.any(axis=1) & ~linked).tolist())
