"""The genes and the foreground of ``gene_rates``, checked and matched to the species tree."""

import os
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import dendropy
import numpy as np

from dendropy_cir.analyses.genes.inputs import Alignments, named_alignments
from dendropy_cir.analyses.inputs import Chars, Choice, Inputs, as_choice
from dendropy_cir.common.errors import InputError
from dendropy_cir.common.messages import collected_warnings, listing, shown, warn
from dendropy_cir.common.types import Bools
from dendropy_cir.data.alignments.loci import alignment_files, gene_name
from dendropy_cir.data.alignments.sequences import present_rows
from dendropy_cir.data.arrays import Alignment, TreeArrays
from dendropy_cir.data.encode import encode_alignment, patterns_on
from dendropy_cir.data.partitions import PartitionSource
from dendropy_cir.data.read import load_alignment
from dendropy_cir.data.trees.copies import label_of, prune_to
from dendropy_cir.data.trees.labels import match_labels
from dendropy_cir.data.trees.rooting import Clades, listed_taxa
from dendropy_cir.formats.source import Source, detect_schema
from dendropy_cir.gene_paths.gene import GeneData, cut_down
from dendropy_cir.likelihood.problem import Problem
from dendropy_cir.models.model import Model
from dendropy_cir.models.partitioned import PartitionedModel

Genes: TypeAlias = Alignments | Chars | str | os.PathLike[str] | None
_Reader: TypeAlias = Callable[[Source], Alignment]
FEWEST_TAXA = 3
_MARK = re.compile(r"(\{[^{}]*\}|[#$] ?\d+)\s*\Z")


class ReadGene(NamedTuple):
    """A gene by its name: its data, or else the reason why it is left out."""

    name: str
    data: GeneData | None
    n_taxa: int = 0
    n_sites: int = 0
    n_values: int = 0  # of its model, which are estimated
    reason: str | None = None
    is_fault: bool = False  # whether that reason is a mistake in the input


def read_genes(
    tree: TreeArrays, genes: Genes, model: object, partitions: PartitionSource, reader: _Reader
) -> list[ReadGene]:
    """Read each gene, and keep only its patterns. An error in one is kept as its reason."""
    given: Any = model
    choice, found = None if given is None else as_choice(given), []
    strays, doubts = Counter[str](), dict[str, list[str]]()
    for name, load in _loaders(genes, choice, partitions, reader):
        with collected_warnings() as caught:
            try:
                found.append(_matched(name, *load(), tree, strays))
            except InputError as error:
                found.append(ReadGene(name, None, reason=str(error), is_fault=True))
        for doubt in caught:
            doubts.setdefault(str(doubt), []).append(name)
    for text, names in list(doubts.items())[:10]:
        warn(f"{listing(names, 3)}: {text}")
    if len(doubts) > 10:
        warn(f"there are {len(doubts) - 10:,} more such warnings")
    if not any(gene.data for gene in found):
        raise InputError(f"no gene can be used; {shown(found[0].name)}: {found[0].reason}")
    if strays:
        warn(f"sequences with no leaf in the tree are left out: {listing(strays)}")
    return found


def _loaders(
    genes: Any, choice: Choice | None, partitions: PartitionSource, reader: _Reader
) -> Iterator[tuple[str, Callable[[], tuple[Alignment, Model]]]]:
    """Each gene's name, and a function that gives its alignment and model."""
    if genes is None and isinstance(partitions, str | os.PathLike) and os.path.isdir(partitions):
        genes, partitions = partitions, None
    is_path = isinstance(genes, str | os.PathLike)
    single = isinstance(genes, dendropy.CharacterMatrix | Alignment)
    if partitions is not None or (single and isinstance(choice, PartitionedModel)):
        if not (single or is_path or genes is None):
            raise InputError("partitions divide one alignment, and cannot take several")
        chars = load_alignment(genes, partitions=partitions) if is_path else genes
        inputs = Inputs(chars, partitions, [choice], keep_empty=True)
        assert inputs.partitions is not None
        models = inputs.model(choice or _usual(inputs))._partitions()
        for name, piece, (model, _) in zip(
            inputs.partitions.names, inputs.pieces, models, strict=True
        ):
            yield name, partial(lambda *pair: pair, piece, model)
        return
    if genes is None:
        raise InputError("there are no genes: give their alignments, or partitions that hold them")
    if is_path and os.path.isdir(genes):
        with Source(genes).named_in_errors():
            genes, others = alignment_files(Path(genes))
        others += [path.name for path in genes if _is_plain_text(path)]
        genes = [path for path in genes if path.name not in others]
        if others:
            warn(f"files that are not alignments are left out: {listing(others, 5)}")
    elif is_path or single:
        genes = [genes]
    for name, given in _by_short_name(genes).items():
        yield name, partial(_loaded, name, given, choice, reader)


def _is_plain_text(path: Path) -> bool:
    """Whether this is a .txt file in no known format, such as a list of taxa."""
    if path.suffix.lower() != ".txt":
        return False
    try:
        return detect_schema(Source(path).text) == "newick"
    except InputError:
        return True


def _usual(inputs: Inputs) -> Choice | None:
    """Without a model, that of the partition file, or else the usual matrix with +G4."""
    return None if any(inputs.own_models) else as_choice("+G4")


def _by_short_name(genes: Any) -> Mapping[str, Any]:
    """The genes by name; a file's is without its folder and suffix, if those names all differ."""
    named = named_alignments(genes)
    if isinstance(genes, Mapping):
        return named
    short = {gene_name(name): given for name, given in named.items()}
    return short if len(short) == len(named) else named


def _loaded(
    name: str, given: Any, choice: Choice | None, reader: _Reader
) -> tuple[Alignment, Model]:
    is_path = isinstance(given, str | os.PathLike)
    inputs = Inputs(reader(Source(given)) if is_path else encode_alignment(given))
    if isinstance(choice, PartitionedModel):
        if name not in choice.names:
            raise InputError("the partitioned model has no partition of this name")
        return inputs.alignment, choice.models[choice.names.index(name)]
    return inputs.alignment, inputs.model(choice or _usual(inputs))._partitions()[0][0]


def _matched(
    name: str, alignment: Alignment, model: Model, tree: TreeArrays, strays: Counter[str]
) -> ReadGene:
    """The gene on the leaves for which it has data. Sequences without a leaf count as strays."""
    has_data, rows = present_rows(alignment), match_labels(tree.labels, alignment.labels)
    present = np.array([row is not None and has_data[row] for row in rows])
    spare = [alignment.labels[row] for row in sorted(set(np.flatnonzero(has_data)) - set(rows))]
    gene = ReadGene(name, None, int(present.sum()), alignment.codes.shape[1])
    if gene.n_taxa < FEWEST_TAXA:
        reason = f"it has data for {gene.n_taxa} of the tree's taxa, and three are needed"
        reason += f"; sequences with no leaf: {listing(spare, 3)}" if spare else ""
        return gene._replace(reason=reason, is_fault=bool(spare))
    strays.update(spare)
    used = [row for row, has in zip(rows, present, strict=True) if has and row is not None]
    patterns = patterns_on(used, replace(alignment))  # a copy, whose cache does not outlive it
    problem = Problem(cut_down(tree, present)[0], patterns)
    if not problem.n_variable:
        return gene._replace(reason="it has no variable site")
    bound, matrix = problem.bound(model), model.substitution
    n_values = len(bound._unknowns()) + (matrix._frequencies == "counted") * (matrix.n_states - 1)
    return gene._replace(data=GeneData(patterns, present, bound), n_values=n_values)


def without_absent_leaves(
    tree: dendropy.Tree, arrays: TreeArrays, read: list[ReadGene], chosen: Bools | None
) -> tuple[dendropy.Tree, list[ReadGene], Bools | None]:
    """The tree without the leaves that no gene has, and the genes and the foreground on it."""
    present = np.any([gene.data.present for gene in read if gene.data], axis=0)
    own, kept = cut_down(arrays, present)
    if chosen is not None:  # a joined branch is in the foreground if its lowest piece is
        n_children = np.bincount(own.parents[:-1], minlength=len(own.parents))
        chosen = np.append(chosen[kept][n_children != 1][:-1], False)
    read = [
        gene._replace(data=gene.data and replace(gene.data, present=gene.data.present[present]))
        for gene in read
    ]
    return prune_to(tree, own.labels), read, chosen


def foreground_of(tree: dendropy.Tree, arrays: TreeArrays, given: object) -> Bools:
    """For each node, whether the branch above it is in the foreground.

    Taxa give every branch whose leaves are all named. A mark such as ``{Test}`` or ``#1`` gives the
    branches that carry it, and ``True`` those with any.
    """
    path = given[0] if isinstance(given, list | tuple) and len(given) == 1 else given
    is_mark = isinstance(path, str) and path not in arrays.labels and _MARK.fullmatch(path)
    if given is True or is_mark:
        chosen = _marked(tree, arrays, None if given is True else str(path))
    else:
        if not (names := listed_taxa(given, arrays.labels)):
            raise InputError("the foreground names no taxon")
        chosen = np.ones(len(arrays.parents), dtype=bool)
        named = list(Clades(arrays).find(names, "foreground"))
        chosen[arrays.leaves] = np.isin(np.arange(len(arrays.leaves)), named)
        for node, parent in enumerate(arrays.parents[:-1].tolist()):
            chosen[parent] &= chosen[node]
    chosen[-1] = False
    if chosen[:-1].all() or not chosen.any():
        raise InputError("the foreground must hold some of the tree's branches, and not all")
    return chosen


def _marked(tree: dendropy.Tree, arrays: TreeArrays, wanted: str | None) -> Bools:
    """The branches with this mark, or with the only kind there is. PAML's ``$1`` marks a clade."""

    def kind(mark: str) -> str:
        return mark.replace(" ", "").replace("$", "#", mark.startswith("$"))

    marks = [
        [
            found[1]
            for text in (label_of(node), *node.comments)
            if (found := _MARK.search(str(text)))
        ]
        for node in tree.postorder_node_iter()
    ]
    kinds = sorted({kind(mark) for own in marks for mark in own} - {"#0"})
    if not kinds:
        raise InputError(
            "the tree has no branch marked as in {Test} or #1; name the foreground's taxa"
        )
    if (kind(wanted) not in kinds) if wanted else len(kinds) > 1:
        raise InputError(
            f"the tree's marks are {listing(kinds)}; give one of them as the foreground"
        )
    target = kind(wanted or kinds[0])
    chosen, inherited = np.zeros((2, len(marks) + 1), dtype=bool)
    for node in range(len(marks) - 1, -1, -1):
        of_clade = [kind(mark) for mark in marks[node] if mark.startswith("$")]
        own = [kind(mark) for mark in marks[node] if not mark.startswith("$")]
        inherited[node] = target in of_clade if of_clade else inherited[arrays.parents[node]]
        chosen[node] = target in own if own else inherited[node]
    return chosen[:-1]
