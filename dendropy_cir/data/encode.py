"""Check DendroPy's trees and matrices, and turn them into frozen arrays and back."""

import math
from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import dendropy
import numpy as np

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.messages import listing, shown, warn
from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.data.alignments.matrices import Characters, data_type_of, empty_matrix
from dendropy_cir.data.alignments.sequences import present_rows, to_alignment
from dendropy_cir.data.alignments.symbols import spell_state_sets
from dendropy_cir.data.arrays import Alignment, Patterns, TreeArrays, node_depths
from dendropy_cir.data.trees.copies import differ_only_in_case, label_of
from dendropy_cir.data.trees.labels import match_labels, sequence_rows, warn_of_cut_numbers
from dendropy_cir.formats.alphabets import DECLARED_TYPES
from dendropy_cir.formats.records import Sequences, check_rows, check_unique

REPAIRED_LENGTH = 1e-6
# Beyond these, branch lengths look like times and not like substitutions per site.
_MOST_LENGTH = 100
_MOST_MEDIAN_LENGTH = 2
_MOST_ULTRAMETRIC_HEIGHT = 5


class _Compression(NamedTuple):
    """The distinct columns of some rows of an alignment."""

    rows: list[int]  # ascending
    codes: Ints
    counts: Floats
    pattern_of_site: Ints


# The latest compression of each alignment: the trees of a set nearly always share their leaves.
_COMPRESSED: WeakKeyDictionary[Alignment, _Compression] = WeakKeyDictionary()


def encode_alignment(chars: dendropy.CharacterMatrix | dendropy.DataSet | Alignment) -> Alignment:
    """Check a DendroPy matrix and convert it to an ``Alignment``, unless it is one already."""
    if isinstance(chars, Alignment):
        return chars
    if isinstance(chars, dendropy.DataSet) and len(chars.char_matrices) == 1:
        chars = chars.char_matrices[0]
    alignment = to_alignment(sequences_of(chars), data_type_of(chars))
    loci = [
        subset for subset in chars.character_subsets.values() if getattr(subset, "starts_locus", 0)
    ]
    starts = {1, *(min(locus.character_indices, default=0) + 1 for locus in loci)}
    return replace(alignment, locus_starts=tuple(sorted(starts)))


def sequences_of(chars: dendropy.CharacterMatrix) -> Sequences:
    """Check a DendroPy matrix, and spell it as a parser would have."""
    if not isinstance(chars, dendropy.CharacterMatrix):
        raise InputError(
            f"expected a DendroPy CharacterMatrix, not {type(chars).__name__}; "
            "read_alignment makes one from a file"
        )
    if chars.data_type not in DECLARED_TYPES:
        raise InputError(f"{chars.data_type} characters are not supported: use DNA, protein or 0/1")
    characters = Characters(chars)
    sequences = Sequences([], [], meanings=characters.placeholders.meanings)
    sequences.how_to_retype = "put them in a matrix of that type"
    for taxon, row in chars.items():
        if taxon.label is None:
            raise InputError(f"sequence {len(sequences.labels) + 1} has no name")
        sequences.labels.append(str(taxon.label))
        sequences.rows.append("".join(map(characters.__getitem__, row.values())))
    check_rows(sequences.labels, [len(row) for row in sequences.rows])
    return sequences


def to_matrix(
    alignment: Alignment, taxon_namespace: dendropy.TaxonNamespace | None = None
) -> dendropy.CharacterMatrix:
    """Convert an ``Alignment`` to a DendroPy matrix, on the taxa of any ``taxon_namespace``.

    If some sequence has no taxon there, the matrix gets a namespace of its own that shares
    the taxa which do match.
    """
    known = [taxon for taxon in taxon_namespace or () if taxon.label is not None]
    rows = match_labels([str(taxon.label) for taxon in known], alignment.labels)
    taxon_of_row = dict(zip(rows, known, strict=True))
    taxa = [
        taxon_of_row.get(row) or dendropy.Taxon(label) for row, label in enumerate(alignment.labels)
    ]
    if taxon_namespace is None or not all(taxon in taxon_namespace for taxon in taxa):
        taxon_namespace = dendropy.TaxonNamespace(taxa, is_case_sensitive=differ_only_in_case(taxa))
    spellings = spell_state_sets(alignment.state_sets, alignment.data_type)
    matrix, listed = empty_matrix(alignment.data_type, spellings, taxon_namespace)
    states = np.fromiter(listed, dtype=object)
    for taxon, codes in zip(taxa, alignment.codes, strict=True):
        matrix.new_sequence(taxon, states[codes].tolist())
    return matrix


def encode_tree(tree: dendropy.Tree, *, for_fitting: bool = False) -> TreeArrays:
    """Check a DendroPy tree's leaves and lengths, and convert it to arrays.

    Only ``for_fitting`` may lengths be missing or negative.
    """
    if not isinstance(tree, dendropy.Tree):
        raise InputError(
            f"expected one DendroPy Tree, not {type(tree).__name__}; "
            "read_trees(path)[0] is the first tree of a file"
        )
    nodes = list(tree.postorder_node_iter())
    numbers = {node: number for number, node in enumerate(nodes)}
    parents = np.array([*(numbers[node.parent_node] for node in nodes[:-1]), -1])
    leaves = np.array([number for number, node in enumerate(nodes) if node.is_leaf()])
    labels = tuple(label_of(nodes[leaf]) for leaf in leaves)
    _check_leaf_names(labels)
    lengths = np.array([*map(_length, nodes[:-1]), 0.0])
    if negative := [nodes[number] for number in np.flatnonzero(lengths < 0)]:
        problem = f"{_branch(negative[0])} has the negative length {negative[0].edge.length}"
        if len(negative) > 1:
            problem += f" (and {len(negative) - 1} more are negative)"
        if not for_fitting:
            raise InputError(f"{problem}; fit can repair that")
        warn(f"{problem}; starting from {REPAIRED_LENGTH:g} instead")
        lengths[lengths < 0] = REPAIRED_LENGTH
    arrays = TreeArrays(parents, lengths, leaves, labels)
    if not for_fitting:
        if missing := [nodes[number] for number in np.flatnonzero(np.isnan(lengths))]:
            where = "the tree has no branch lengths"
            if len(missing) < len(nodes) - 1:
                where = f"{_branch(missing[0])} has no length ({len(missing)} missing in all)"
            raise InputError(f"{where}; scoring needs them, and fit estimates them")
        if _looks_dated(arrays):
            warn(
                f"the branch lengths (up to {lengths.max():g}) look like years or millions of "
                "years, not substitutions per site; if they are times, fit a scale for the tree"
            )
    return arrays


def _check_leaf_names(labels: tuple[str, ...]) -> None:
    """Refuse fewer than two leaves, and names that are blank or repeated."""
    if len(labels) < 2:
        raise InputError("the tree needs at least two leaves")
    if nameless := [place for place, label in enumerate(labels) if not label.strip()]:
        first = nameless[0]
        nearest = [label for label in labels[max(first - 1, 0) : first + 2] if label.strip()]
        raise InputError(
            f"leaves with no name: number {', '.join(str(n + 1) for n in nameless[:10])} "
            "from the left" + (f" (next to {listing(nearest)})" if nearest else "")
        )
    check_unique(labels, "leaf")


def _length(node: dendropy.Node) -> float:
    """The length of the branch above a node: NaN if absent, and an error if not finite."""
    if node.edge.length is None:
        return math.nan
    try:
        length = float(node.edge.length)
    except (TypeError, ValueError, OverflowError):
        length = math.nan
    if not math.isfinite(length):
        raise InputError(f"{_branch(node)} has the length {node.edge.length}, which is not finite")
    return length


def _branch(node: dendropy.Node) -> str:
    """Name the branch above a node, for a message."""
    if node.is_leaf():
        return f"the branch to {shown(label_of(node))}"
    first, *others = (shown(label_of(leaf)) for leaf in node.leaf_iter())
    if not others:
        return f"an inner branch above {first}"
    return f"the branch to the common ancestor of {first} and {others[-1]}"


def _looks_dated(tree: TreeArrays) -> bool:
    """Whether the lengths are too long for substitutions; a few saturated branches are not."""
    positive = tree.lengths[tree.lengths > 0]
    if not positive.size:
        return False
    if positive.max() > _MOST_LENGTH or np.median(positive) > _MOST_MEDIAN_LENGTH:
        return True
    heights = node_depths(tree)[tree.leaves]
    return bool(heights.min() > max(_MOST_ULTRAMETRIC_HEIGHT, 0.99 * heights.max()))


def site_patterns(tree: TreeArrays, alignment: Alignment) -> Patterns:
    """Match the leaves to sequences, and merge the columns that are equal on those."""
    return patterns_on(leaf_rows(tree, alignment), alignment)


def leaf_rows(tree: TreeArrays, alignment: Alignment) -> list[int]:
    """The alignment's row for each leaf, with a warning of sequences that have no leaf."""
    rows = sequence_rows(tree.labels, alignment.labels)
    warn_of_cut_numbers(tree.labels, (alignment.labels[row] for row in rows))
    if len(rows) == len(alignment.labels):
        return rows
    with_data = np.flatnonzero(present_rows(alignment)).tolist()
    spare = sorted(set(with_data) - set(rows))
    if spare:
        labels = [alignment.labels[row] for row in spare]
        warn(f"sequences with no leaf in the tree are left out: {listing(labels)}")
    return rows


def patterns_on(rows: list[int], alignment: Alignment) -> Patterns:
    """The site patterns of these rows of the alignment, in this order."""
    used = sorted(rows)
    compressed = _COMPRESSED.get(alignment)
    if compressed is None or compressed.rows != used:
        codes, counts, pattern_of_site = _compress(alignment.codes[used])
        compressed = _Compression(used, codes, counts, pattern_of_site)
        _COMPRESSED[alignment] = compressed
    return Patterns(
        codes=compressed.codes[np.searchsorted(used, rows)],
        state_sets=alignment.state_sets,
        data_type=alignment.data_type,
        counts=compressed.counts.copy(),
        site_patterns=compressed.pattern_of_site,
        site_numbers=alignment.site_numbers,
    )


def _compress(codes: Ints) -> tuple[Ints, Floats, Ints]:
    """The distinct columns in order of first appearance, their counts, and each site's column."""
    columns = np.ascontiguousarray(codes.T)
    keys = columns.view(f"V{columns.shape[1] * columns.itemsize}").ravel().tolist()
    numbers: dict[bytes, int] = {}
    pattern_of_site = np.array([numbers.setdefault(key, len(numbers)) for key in keys])
    pattern_of_site.flags.writeable = False
    distinct = np.frombuffer(b"".join(numbers), dtype=codes.dtype).reshape(len(numbers), -1)
    counts = np.bincount(pattern_of_site).astype(np.float64)
    return np.ascontiguousarray(distinct.T), counts, pattern_of_site
