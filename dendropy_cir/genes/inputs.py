"""The genes of ``gene_rates``, checked and matched to the species tree."""

import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import dendropy
import numpy as np

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.messages import collected_warnings, listing, warn
from dendropy_cir.common.types import Bools, Floats
from dendropy_cir.data.alignments.folders import gene_name
from dendropy_cir.data.alignments.loci import folder_of_genes
from dendropy_cir.data.alignments.masks import Stretch
from dendropy_cir.data.alignments.sequences import present_rows
from dendropy_cir.data.alignments.translation import translated
from dendropy_cir.data.arrays import Alignment, TreeArrays
from dendropy_cir.data.encode import encode_alignment, patterns_on
from dendropy_cir.data.partitions import PartitionSource
from dendropy_cir.data.read import load_alignment
from dendropy_cir.data.trees.labels import match_labels
from dendropy_cir.fitting.fitter import FitOptions, Fitter
from dendropy_cir.fitting.selection.choose import ModelRequest, choose_model, with_ascertainment
from dendropy_cir.fitting.selection.contest import n_estimated
from dendropy_cir.formats.source import Source
from dendropy_cir.genes.gene_trees import GeneTrees, counted
from dendropy_cir.genes.paths.gene import GeneCounts, GeneData, cut_down
from dendropy_cir.likelihood.problem import Problem
from dendropy_cir.models.partitioned import PartitionedModel
from dendropy_cir.runs.progress import Progress
from dendropy_cir.runs.steps import Steps
from dendropy_cir.scoring.gene_inputs import Alignments, genes_and_partitions, named_alignments
from dendropy_cir.scoring.inputs import Chars, Choice, Inputs, as_choice

Trees: TypeAlias = Iterable[dendropy.Tree] | Mapping[str, dendropy.Tree]
Genes: TypeAlias = Alignments | Chars | Trees | str | os.PathLike[str] | None
_Reader: TypeAlias = Callable[[Source], Alignment]
_Loader: TypeAlias = Callable[[], tuple[Alignment, ModelRequest]]
FEWEST_TAXA = 3
_MOST_WARNINGS = 10


class ReadGene(NamedTuple):
    """A gene by its name: its data, or else the reason why it is left out."""

    name: str
    data: GeneData | GeneCounts | None
    n_taxa: int = 0
    n_sites: int = 0
    n_values: int = 0  # of its model, which are estimated
    reason: str | None = None
    is_fault: bool = False  # whether that reason is a mistake in the input
    # What the screening found. ``data`` lacks both, and ``unmasked`` only the taxa.
    set_aside: tuple[str, ...] = ()
    masked: tuple[Stretch, ...] = ()
    unmasked: GeneData | None = None
    free_lengths: Floats | None = None  # rough, by the nodes of its topology; unless it was mended


def read_genes(
    tree: TreeArrays,
    genes: Genes,
    model: Any,
    partitions: PartitionSource,
    reader: _Reader,
    steps: Steps,
    progress: Progress,
    genetic_code: int | None = None,
) -> list[ReadGene]:
    """Read each gene, and keep only its patterns or counts. An error in one is kept as its reason.

    With a ``genetic_code``, DNA is translated.
    """
    choice = None if model is None else as_choice(model)
    strays = Counter[str]()
    if isinstance(genes, GeneTrees):
        if not (choice is None and partitions is None and genetic_code is None):
            warn("the genes are trees, so no model, partitions or genetic code is used")
        readers = [(name, partial(_from_tree, gene)) for name, gene in genes.items()]
    else:
        readers = [
            (name, partial(_from_alignment, load, steps, choice is None))
            for name, load in _loaders(genes, choice, partitions, reader, genetic_code)
        ]
    read = []
    warned: dict[str, list[str]] = {}  # each warning's genes
    for name, read_one in progress.over("reading genes", readers):
        with collected_warnings() as caught:
            try:
                read.append(read_one(name, tree, strays))
            except InputError as error:
                read.append(ReadGene(name, None, reason=str(error), is_fault=True))
        for warning in caught:
            warned.setdefault(str(warning), []).append(name)
    for text, names in list(warned.items())[:_MOST_WARNINGS]:
        warn(f"{listing(names, 3)}: {text}")
    if len(warned) > _MOST_WARNINGS:
        warn(f"there are {len(warned) - _MOST_WARNINGS:,} more such warnings")
    if strays:
        warn(f"sequences with no leaf in the tree are left out: {listing(strays)}")
    return read


def _loaders(
    genes: Any,
    choice: Choice | None,
    partitions: PartitionSource,
    reader: _Reader,
    genetic_code: int | None,
) -> Iterator[tuple[str, _Loader]]:
    """Each gene's name, and a function that gives its alignment and model."""
    if genes is None and isinstance(partitions, str | os.PathLike) and os.path.isdir(partitions):
        genes, partitions = partitions, None
    if not isinstance(choice, PartitionedModel):  # which has partitions of its own
        genes, partitions = genes_and_partitions(genes, partitions)
    elif isinstance(genes, dendropy.DataSet):
        genes = genes_and_partitions(genes, partitions)[0]
    is_path = isinstance(genes, str | os.PathLike)
    single = isinstance(genes, dendropy.CharacterMatrix | Alignment)
    if partitions is not None or (single and isinstance(choice, PartitionedModel)):
        if not (single or is_path or genes is None):
            raise InputError("partitions divide one alignment, and cannot take several")
        chars = load_alignment(genes, partitions=partitions) if is_path else genes
        inputs = Inputs(chars, partitions, [choice], keep_empty=True)
        assert inputs.partitions is not None
        if genetic_code:  # the file's models are those of DNA
            for name, piece in zip(inputs.partitions.names, inputs.pieces, strict=True):
                yield name, partial(_loaded, name, piece, choice, reader, genetic_code)
            return
        models = _requests(inputs, choice)
        for name, piece, model in zip(inputs.partitions.names, inputs.pieces, models, strict=True):
            yield name, partial(lambda *pair: pair, piece, model)
        return
    if genes is None:
        raise InputError("there are no genes: give their alignments, or partitions that hold them")
    genes = [genes] if is_path or single else genes
    if isinstance(genes, Iterable) and not isinstance(genes, Mapping):
        genes = [gene for given in genes for gene in _in_folder(given)]
    for name, given in _by_short_name(genes).items():
        yield name, partial(_loaded, name, given, choice, reader, genetic_code)


def _in_folder(given: Any) -> list[Any]:
    """The alignments of a folder; anything else stands for itself."""
    if not (isinstance(given, str | os.PathLike) and os.path.isdir(given)):
        return [given]
    with Source(given).named_in_errors():
        paths, notes = folder_of_genes(Path(given))
    for note in notes:
        warn(note)
    return paths


def _requests(inputs: Inputs, choice: Choice | None) -> list[ModelRequest]:
    """Each gene's model: that asked for, or the partition file's, or the usual matrix with +G4."""
    default = None if any(inputs.own_models) else "+G4"
    whole = inputs.request(choice or default)
    listed = zip(
        whole.model.models_and_speeds(), whole.open_matrices, whole.open_rates, strict=True
    )
    return [ModelRequest(model, (matrix,), (rates,)) for (model, _), matrix, rates in listed]


def _by_short_name(genes: Any) -> Mapping[str, Any]:
    """The genes by name; a file's is without its folder and suffix, if those names all differ."""
    named = named_alignments(genes)
    if isinstance(genes, Mapping):
        return named
    short = {
        gene_name(name) if isinstance(given, str | os.PathLike) else name: given
        for name, given in named.items()
    }
    return short if len(short) == len(named) else named


def _loaded(
    name: str, given: Any, choice: Choice | None, reader: _Reader, genetic_code: int | None
) -> tuple[Alignment, ModelRequest]:
    """Read or encode one gene's alignment, and return it with the gene's model."""
    is_path = isinstance(given, str | os.PathLike)
    alignment = reader(Source(given)) if is_path else encode_alignment(given)
    inputs = Inputs(translated(alignment, genetic_code) if genetic_code else alignment)
    if isinstance(choice, PartitionedModel):
        if name not in choice.names:
            raise InputError("the partitioned model has no partition of this name")
        model = choice.models[choice.names.index(name)]
        return inputs.alignment, ModelRequest(model, open_matrices=(False,), open_rates=(False,))
    return inputs.alignment, _requests(inputs, choice)[0]


def _on_leaves(
    name: str, labels: Sequence[str], has_data: Bools, tree: TreeArrays, strays: Counter[str]
) -> tuple[ReadGene, list[int | None]]:
    """The gene without its data, and each leaf's row in it. Rows without a leaf count as strays."""
    matched = match_labels(tree.labels, labels)
    rows = [row if row is not None and has_data[row] else None for row in matched]
    spare = [labels[row] for row in sorted(set(np.flatnonzero(has_data).tolist()) - set(rows))]
    gene = ReadGene(name, data=None, n_taxa=len(rows) - rows.count(None))
    if gene.n_taxa < FEWEST_TAXA:
        reason = f"it has data for {gene.n_taxa} of the tree's taxa, and three are needed"
        if spare:
            reason += f"; sequences with no leaf: {listing(spare, 3)}"
        return gene._replace(reason=reason, is_fault=bool(spare and not gene.n_taxa)), rows
    strays.update(spare)
    return gene, rows


def _from_tree(
    gene_tree: TreeArrays, name: str, tree: TreeArrays, strays: Counter[str]
) -> ReadGene:
    """The gene whose data are the lengths of this tree."""
    has_data = np.ones(len(gene_tree.labels), dtype=bool)
    gene, rows = _on_leaves(name, gene_tree.labels, has_data, tree, strays)
    if gene.reason:
        return gene
    data, lengths, n_sites = counted(gene_tree, rows, tree)
    if not lengths.any():
        return gene._replace(reason="its tree shows no change")
    return gene._replace(data=data, n_sites=n_sites, free_lengths=lengths)


def _from_alignment(
    load: _Loader, steps: Steps, is_default: bool, name: str, tree: TreeArrays, strays: Counter[str]
) -> ReadGene:
    """The gene on the leaves for which it has data, with its model."""
    alignment, request = load()
    gene, rows = _on_leaves(name, alignment.labels, present_rows(alignment), tree, strays)
    gene = gene._replace(n_sites=alignment.codes.shape[1])
    if gene.reason:
        return gene
    present = np.array([row is not None for row in rows])
    used = [row for row in rows if row is not None]
    patterns = patterns_on(used, replace(alignment))  # a copy, whose cache does not outlive it
    problem = Problem(cut_down(tree, present)[0], patterns)
    if not problem.n_variable:
        return gene._replace(reason="it has no variable site")
    if is_default and request.model.models_and_speeds()[0][0].invariant == 0:
        request = replace(request, model=with_ascertainment(problem, request.model, [True]))
    problem.bound(request.model)  # for its checks, before any fit
    selection = choose_model(Fitter(problem, FitOptions(), steps=steps), request, drift=False)
    ((model, _),) = selection.model.models_and_speeds()
    bound = problem.bound(model)
    n_values = n_estimated(model, bound)
    return gene._replace(data=GeneData(patterns, present, bound), n_values=n_values)
