"""What the commands share: reading the inputs that the flags name."""

import re
from argparse import Namespace
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import dendropy

from dendropy_cir.cli.streams import note
from dendropy_cir.common.errors import InputError
from dendropy_cir.common.tables import printable
from dendropy_cir.data.arrays import Alignment
from dendropy_cir.data.partitions import Partitions, load_partitions
from dendropy_cir.data.read import holds_trees, load_alignment, read_trees
from dendropy_cir.data.trees.copies import prune_to
from dendropy_cir.formats.source import Source
from dendropy_cir.scoring.inputs import as_choice


def alignment_from(
    source: Source | None, arguments: Namespace, partitions: Partitions | None = None
) -> Alignment:
    """Read an alignment with the format, data type and sites that the flags choose."""
    return load_alignment(
        source,
        schema=arguments.schema,
        data_type=arguments.data_type,
        charset=arguments.charset,
        sites=arguments.sites,
        partitions=partitions,
        reference=getattr(arguments, "reference", None),
    )


def trees_from(source: Source, arguments: Namespace) -> list[dendropy.Tree]:
    """Read a file's trees, or only the one that ``--tree-number`` chooses."""
    trees = list(read_trees(source, schema=arguments.tree_schema))
    number = getattr(arguments, "tree_number", None)
    if number and number > len(trees):
        raise InputError(f"--tree-number is {number}, but {source.name} holds {len(trees)}")
    return [trees[number - 1]] if number else trees


def _read_data(arguments: Namespace) -> tuple[Alignment, Source | None]:
    """Read the alignment of ``-s`` or ``-p``; return it and its file.

    The partitions that are read replace their file's name in ``arguments``.
    """
    source = None if arguments.alignment is None else Source(arguments.alignment)
    if arguments.partitions is None:
        if source is None:
            raise InputError("give the alignment with -s, or loci with -p")
        if arguments.charpartition:
            raise InputError("--charpartition chooses among those in the file of -p; give that too")
        return alignment_from(source, arguments), source
    origin: Source | str
    if source and arguments.partitions == arguments.alignment:
        origin = source  # one file holds both
    elif arguments.partitions == "codons":
        origin = "codons"
    else:
        origin = Source(arguments.partitions)
    partitions = load_partitions(
        origin, arguments.charpartition, arguments.schema, arguments.data_type
    )

    # The partitions may hold or name the data themselves, which -s may give again.
    data = partitions._data
    use_their_data = source is None
    data_was_moved = False
    if source and data:
        if not isinstance(data.sequences, InputError):
            use_their_data = _same_file(data.path, source.path)
        elif data.path:
            # A file that was moved since the partitions were written still has its name.
            data_was_moved = data.path.name == Path(source.name).name
    alignment = alignment_from(None if use_their_data else source, arguments, partitions)
    if use_their_data or data_was_moved:
        partitions = replace(partitions, _data=None)
    arguments.partitions = partitions
    if source is None and isinstance(origin, Source):
        return alignment, origin
    return alignment, source


def _same_file(first: Path | None, second: Path | None) -> bool:
    return bool(first and second and second.exists() and first.samefile(second))


def read_inputs(
    arguments: Namespace, *, needs_tree: bool = True, prune: bool = True
) -> tuple[Alignment, list[dendropy.Tree]]:
    """Read the alignment and the trees, applying ``--prune`` unless the caller will."""
    alignment, source = _read_data(arguments)
    trees = _input_trees(source, arguments, needs_tree)
    if not (prune and arguments.prune):
        return alignment, trees
    pruned = [prune_to(tree, alignment.labels) for tree in trees]
    if trees:
        n_leaves = len(trees[0].leaf_nodes())
        n_pruned = n_leaves - len(pruned[0].leaf_nodes())
        if n_pruned:
            note(f"pruned {n_pruned} of the tree's {n_leaves} leaves")
    return alignment, pruned


def read_with_tree(
    arguments: Namespace, *, needs_tree: bool = True, prune: bool = True
) -> tuple[Alignment, dendropy.Tree | None]:
    """Read the alignment and its one tree, as ``read_inputs`` does; several trees are an error."""
    alignment, trees = read_inputs(arguments, needs_tree=needs_tree, prune=prune)
    tree = only_tree(trees) if trees else None
    return alignment, tree


def _input_trees(source: Source | None, arguments: Namespace, needed: bool) -> list[dendropy.Tree]:
    """The trees of ``-t``, or else those in the alignment's file."""
    if arguments.trees is not None and not (source and arguments.trees == arguments.alignment):
        return trees_from(Source(arguments.trees), arguments)
    if not (needed or asks_for_tree(arguments) or (source and holds_trees(source))):
        return []
    try:
        if source is None or source.folder:
            raise InputError("there is no tree")
        return trees_from(source, arguments)
    except InputError as error:
        advice = "name the tree file with -t"
        if not (source and holds_trees(source)):
            advice += ", or first find a tree with dendropy-cir search"
        raise InputError(f"{error}; {advice}") from None


def asks_for_tree(arguments: Namespace) -> bool:
    """Whether any flag about input trees was given."""
    return bool(arguments.trees or arguments.tree_number or arguments.tree_schema)


def only_tree(trees: list[dendropy.Tree]) -> dendropy.Tree:
    """The one tree of a list; several are an error."""
    if len(trees) > 1:
        raise InputError(
            f"the file holds {len(trees)} trees, and this takes one: choose it with "
            "--tree-number N, or use score or rank for all of them"
        )
    return trees[0]


def listed_models(texts: Iterable[str]) -> list[Any]:
    """The models of repeated -m flags, each of which may list several between commas."""
    comma_outside_braces = r",(?![^{]*})"
    return [as_choice(part) for text in texts for part in re.split(comma_outside_braces, text)]


def distinct_models(arguments: Namespace) -> list[Any]:
    """The models that ``-m`` lists, each once; or ``[None]`` for the default."""
    models = list(dict.fromkeys(listed_models(arguments.model or [])))
    return models or [one_model(arguments)]


def fit_keywords(arguments: Namespace) -> dict[str, Any]:
    """``run_keywords``, with those of the fitting options that the command has."""
    names = ("branch_lengths", "tolerance", "max_iterations")
    options = {name: getattr(arguments, name) for name in names if name in arguments}
    return options | run_keywords(arguments)


def run_keywords(arguments: Namespace) -> dict[str, Any]:
    """The ``partitions`` and ``progress`` keyword arguments that the flags imply."""
    return {"partitions": arguments.partitions, "progress": False if arguments.quiet else None}


def one_model(arguments: Namespace) -> Any:
    """The model of ``-m``, or ``None`` to take those of ``-p`` and choose the rest.

    It is parsed before any file is read, so that a slip in it shows at once.
    """
    return None if arguments.model is None else as_choice(arguments.model)


def report_failures(reasons: Sequence[str], n_genes: int) -> int:
    """Say how many genes failed and why the first did, if any; return the exit status."""
    if reasons:
        first = printable(reasons[0])
        note(f"error: {len(reasons)} of the {n_genes} genes failed; the first is {first}")
    return 1 if reasons else 0
