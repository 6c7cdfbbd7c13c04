"""Read alignments and trees from files of any supported format."""

from dataclasses import replace
from typing import cast

import dendropy
import numpy as np

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.messages import errors_in, warn
from dendropy_cir.common.types import Ints
from dendropy_cir.data.alignments.folders import lacks_sequences
from dendropy_cir.data.alignments.loci import ALIGNMENT_SCHEMAS, locus_starts, read_sequences
from dendropy_cir.data.alignments.sequences import only_variable, reference_positions, to_alignment
from dendropy_cir.data.alignments.sites import charset_columns, choose_columns
from dendropy_cir.data.alignments.splitting import type_to_read
from dendropy_cir.data.arrays import Alignment, TreeArrays
from dendropy_cir.data.encode import to_matrix
from dendropy_cir.data.partitions import PartitionSource, as_partitions
from dendropy_cir.data.trees.copies import attach, differ_only_in_case
from dendropy_cir.formats.alphabets import checked_data_type
from dendropy_cir.formats.newick import (
    ParsedTree,
    appended_tree_start,
    parse_appended_trees,
    parse_newick,
)
from dendropy_cir.formats.nexml import parse_nexml_trees
from dendropy_cir.formats.nexus.trees import parse_nexus_trees
from dendropy_cir.formats.records import check_unique
from dendropy_cir.formats.source import (
    Readable,
    Source,
    as_source,
    checked_schema,
    detect_schema,
    named_in_errors,
)

TREE_SCHEMAS = ("newick", "nexus", "nexml")
_MOST_NOTES = 20


def read_alignment(
    source: Readable | Source,
    *,
    schema: str | None = None,
    data_type: str | None = None,
    charset: str | None = None,
    sites: str | None = None,
    partitions: PartitionSource = None,
) -> dendropy.CharacterMatrix:
    r"""Read a FASTA, PHYLIP, NEXUS, NeXML, Clustal or Stockholm file into a DendroPy matrix.

    Parameters
    ----------
    source
        A path, ``"-"`` for standard input, or an open text or binary file. It may be gzipped.
        The alignments of a folder, or the loci of a PAML file, are joined side by side.
    schema
        The format, such as ``"fasta"`` or ``"phylip-interleaved"``. By default it is detected
        from the content.
    data_type
        ``"dna"``, ``"protein"`` or ``"binary"``. By default it is what the file declares, or
        else what its symbols suggest.
    charset
        Keep only the sites of this NEXUS character set.
    sites
        Keep only the sites of a list such as ``"1-900\\3"``, numbered from 1. ``"variable"``
        drops the columns that are or could be constant, for ``+ASC``.
    partitions
        ``Partitions``, or their file. Needed only for DNA beside protein, which then come in one
        protein matrix.

    Returns
    -------
    dendropy.CharacterMatrix
        The sequences, with ``?`` for every gap and unknown state. NEXUS character sets become
        ``character_subsets``, over the columns that are kept.

    Raises
    ------
    InputError
        If the file is broken or ambiguous. The message names the place and the cause.

    Examples
    --------
    >>> import io
    >>> chars = read_alignment(io.StringIO(">a\nACGU\n>b\nac-r\n"))
    >>> [(taxon.label, str(row)) for taxon, row in chars.items()]
    [('a', 'ACGT'), ('b', 'AC?R')]
    """
    alignment, subsets = _load(
        source, schema, data_type, charset, sites, partitions, with_subsets=True
    )
    matrix = to_matrix(alignment)
    for name, columns in subsets.items():
        subset = matrix.new_character_subset(name, columns.tolist())
        # Codon positions start anew there, and a matrix has no other place to say so.
        subset.starts_locus = alignment.site_numbers[columns[0]] in alignment.locus_starts
    return matrix


def load_alignment(
    source: Readable | Source | None,
    *,
    schema: str | None = None,
    data_type: str | None = None,
    charset: str | None = None,
    sites: str | None = None,
    partitions: PartitionSource = None,
    reference: str | None = None,
) -> Alignment:
    """Read an alignment as ``read_alignment`` does, but straight to arrays.

    Without a ``source``, the data are those that the partitions hold or name. With a ``reference``,
    the result has each site's position in that sequence.
    """
    alignment, _ = _load(source, schema, data_type, charset, sites, partitions, reference=reference)
    return alignment


def _load(
    source: Readable | Source | None,
    schema: str | None,
    data_type: str | None,
    charset: str | None,
    sites: str | None,
    given: PartitionSource,
    *,
    with_subsets: bool = False,
    reference: str | None = None,
) -> tuple[Alignment, dict[str, Ints]]:
    """Read the chosen sites as an alignment; ``with_subsets``, also each charset's columns."""
    schema = checked_schema(schema, ALIGNMENT_SCHEMAS)
    data_type = None if data_type is None else checked_data_type(data_type)
    partitions = as_partitions(given)
    sequences = None
    if source is None and partitions:
        name, sequences = partitions._own_sequences()
    else:
        source = as_source(source)  # type: ignore[arg-type]
        name = source.name
    says_variable = isinstance(sites, str) and sites.strip().lower() == "variable"
    with named_in_errors(name):
        sequences = sequences or read_sequences(cast(Source, source), schema, data_type)
        keeps_variable = says_variable and "variable" not in sequences.charsets
        listed = None if keeps_variable else sites
        partitions_type = type_to_read(sequences, partitions) if partitions else None
        columns, declared = choose_columns(sequences, charset, listed, mixed=bool(partitions_type))
        if not data_type and declared:
            data_type = checked_data_type(declared)
        data_type = data_type or partitions_type or None
        alignment = to_alignment(sequences, data_type, columns)
        if keeps_variable:
            alignment = only_variable(alignment)
        alignment = replace(alignment, locus_starts=locus_starts(sequences))
        if reference is not None:
            positions = reference_positions(sequences, reference)
            alignment = replace(alignment, reference_positions=positions)
    subsets = charset_columns(sequences, alignment.site_numbers) if with_subsets else {}
    for note in sequences.notes[:_MOST_NOTES]:
        warn(f"{name}: {note}")
    n_more = len(sequences.notes) - _MOST_NOTES
    if n_more > 0:
        warn(f"{name}: there are {n_more:,} more such warnings")
    return alignment, subsets


def read_trees(source: Readable | Source, *, schema: str | None = None) -> dendropy.TreeList:
    """Read every tree of a Newick, NEXUS or NeXML file into a DendroPy tree list.

    Parameters
    ----------
    source
        A path, ``"-"`` for standard input, or an open text or binary file. It may be gzipped.
        Trees that follow a FASTA or PHYLIP alignment are read too.
    schema
        ``"newick"``, ``"nexus"`` or ``"nexml"``. By default it is detected from the content.

    Returns
    -------
    dendropy.TreeList
        The trees, each with its name in the file as ``label``. Leaf labels are kept as written,
        in a new namespace that is case-sensitive if they need it.

    Raises
    ------
    InputError
        If the file is broken or holds no trees.

    Examples
    --------
    >>> import io
    >>> trees = read_trees(io.StringIO("(a_1:0.1,(b:0.2,B:0.3)95:0.1);"))
    >>> [leaf.taxon.label for leaf in trees[0].leaf_node_iter()]
    ['a_1', 'b', 'B']
    """
    source = as_source(source)
    schema = checked_schema(schema, TREE_SCHEMAS)
    with source.named_in_errors():
        parsed = _parsed_trees(source, schema)
        trees = dendropy.TreeList(taxon_namespace=dendropy.TaxonNamespace())
        taxa: dict[str, dendropy.Taxon] = {}
        for number, tree in enumerate(parsed, start=1):
            with errors_in(f"tree {number}"):
                trees.append(_build_tree(tree, trees.taxon_namespace, taxa))
    trees.taxon_namespace.is_case_sensitive = differ_only_in_case(taxa.values())
    return trees


def load_trees(source: Source) -> list[tuple[str | None, TreeArrays]]:
    """Read trees as ``read_trees`` does, but straight to arrays; each comes with its name."""
    trees = []
    with source.named_in_errors():
        for number, tree in enumerate(_parsed_trees(source, None), start=1):
            with errors_in(f"tree {number}"):
                trees.append((tree.name, _as_arrays(tree)))
    return trees


def _parsed_trees(source: Source, schema: str | None) -> list[ParsedTree]:
    """The file's trees, of which there must be one at least."""
    parsed, notes = _parse_trees(source.text, schema or detect_schema(source.text))
    if not parsed:
        raise InputError("the file holds no trees, or it is cut off")
    for note in notes:
        warn(f"{source.name}: {note}")
    return parsed


def _as_arrays(tree: ParsedTree) -> TreeArrays:
    """A parsed tree as arrays. Its preorder, reversed, is the postorder of its mirror image."""
    last = len(tree.parents) - 1
    leaves = tree.leaves()[::-1]
    labels = tuple(tree.labels[leaf] or "" for leaf in leaves)
    if not all(labels):
        raise InputError("a leaf has no name")
    check_unique(labels, "leaf")
    parents = np.append(last - np.array(tree.parents[:0:-1]), -1)
    lengths = np.array([*tree.lengths[:0:-1], 0.0], dtype=float)
    return TreeArrays(parents, lengths, last - np.array(leaves), labels)


def holds_only_trees(source: Source) -> bool:
    """Whether a file is one of trees, and not an alignment."""
    schema = detect_schema(source.text)
    return lacks_sequences(source.text, schema) and (schema == "newick" or holds_trees(source))


def holds_trees(source: Source) -> bool:
    """Whether an alignment's file has trees too, be they sound or damaged."""
    try:
        schema = detect_schema(source.text)
    except InputError:  # the alignment's was named
        return False
    if schema not in TREE_SCHEMAS:
        return schema in ("fasta", "phylip") and appended_tree_start(source.text) is not None
    try:
        trees, _ = _parse_trees(source.text, schema)
    except InputError:
        return True
    return bool(trees)


def _parse_trees(text: str, schema: str) -> tuple[list[ParsedTree], list[str]]:
    if schema in ("fasta", "phylip") and (appended := parse_appended_trees(text)):
        return appended
    if schema not in TREE_SCHEMAS:
        raise InputError(f"this looks like a {schema.upper()} alignment, where trees were expected")
    if schema == "newick":
        return parse_newick(text)
    if schema == "nexus":
        return parse_nexus_trees(text), []
    return parse_nexml_trees(text), []


def _build_tree(
    parsed: ParsedTree, namespace: dendropy.TaxonNamespace, taxa: dict[str, dendropy.Taxon]
) -> dendropy.Tree:
    """Make a DendroPy tree of a parsed one, adding new leaves to ``namespace`` and ``taxa``."""
    tree = dendropy.Tree(taxon_namespace=namespace, label=parsed.name, is_rooted=parsed.is_rooted)
    nodes = [tree.seed_node]
    for parent, length in zip(parsed.parents[1:], parsed.lengths[1:], strict=True):
        nodes.append(dendropy.Node(edge_length=length))
        attach(nodes[parent], nodes[-1])
    for index, marks in parsed.marks.items():
        nodes[index].comments = marks
    names = []
    for node, label in zip(nodes, parsed.labels, strict=True):
        if label and node.is_leaf():
            if label not in taxa:
                taxa[label] = namespace.new_taxon(label)
            node.taxon = taxa[label]
            names.append(label)
        else:
            node.label = label or None
    check_unique(names, "leaf")
    return tree
