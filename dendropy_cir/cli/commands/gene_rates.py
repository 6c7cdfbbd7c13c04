"""``dendropy-cir gene-rates``: which gene sped up, and on which lineage."""

import os
from argparse import ArgumentParser, Namespace
from typing import Any

from dendropy_cir.cli import flags
from dendropy_cir.common.errors import InputError

SUMMARY = "find which gene sped up or slowed down, and on which lineage"
_SUFFIXES = (".json", ".genes.tsv", ".rates.tsv", ".shifts.tsv", ".trees", ".nwk", ".nex")
_MOST_ANNOTATED = 50  # genes in the tree for FigTree
MANY_JOBS = 1 << 30  # more than any --threads, since the genes are not yet counted


def add_flags(parser: ArgumentParser) -> None:
    """Add the flags of ``gene-rates``."""
    flags.add_alignment(
        parser,
        "the genes: a folder, several files, or one alignment that -p divides; or gene trees, as "
        "RERconverge takes them, for which -t is optional",
        many=True,
    )
    flags.add_trees(parser)
    flags.add_data_options(parser)
    flags.add_model(parser, f"{flags.MODEL_HELP} (default: GTR+G4, or LG+G4 for protein)")
    parser.add_argument(
        "--translate",
        metavar="CODE",
        nargs="?",
        const=1,
        type=flags.at_least(1),
        help="translate coding DNA to protein first, by the genetic code with this number of "
        "NCBI's (1, the standard code)",
    )
    add_foreground(parser)
    parser.add_argument(
        "--branch-lengths",
        choices=("free", "fixed"),
        help="fit the shared tree's lengths, or keep its own "
        "(default: keep them for under ten genes, if they suit those)",
    )
    parser.add_argument(
        "--fdr",
        type=float,
        default=0.05,
        help="the false discovery rate of the shifts, and of any test (0.05)",
    )
    parser.add_argument(
        "--gene",
        metavar="NAME",
        action="append",
        help="a gene for the picture and for FigTree; may be repeated (default: the clearest)",
    )
    flags.add_seed(parser)
    flags.add_outputs(
        parser,
        "PREFIX.json; PREFIX.genes.tsv, PREFIX.rates.tsv and PREFIX.shifts.tsv; PREFIX.trees and "
        "the shared tree, PREFIX.nwk, for RERconverge; and PREFIX.nex for FigTree. The same "
        "command then resumes an interrupted run",
        "genes by branches beside the tree, or the tree of the one --gene",
    )
    flags.add_workers(parser)


def add_foreground(parser: ArgumentParser) -> None:
    """Add ``--foreground`` and ``--branches``, which ``gene-test`` has too."""
    parser.add_argument(
        "--foreground",
        metavar="TAXA",
        nargs="*",
        action="extend",
        help="test each gene for another rate on the branches whose leaves are all among these: "
        "between commas, or in a file. Alone, or with a mark such as '{Test}' or '#1', it takes "
        "the marked branches of the tree",
    )
    parser.add_argument(
        "--branches",
        choices=("all", "stems", "tips"),
        default="all",
        help="test all the foreground's branches, the stem of each lineage, or its tips (all)",
    )


def foreground_from(arguments: Namespace) -> Any:
    """The ``foreground`` argument that the flag asks for."""
    if arguments.foreground is None:
        return None
    if not arguments.foreground:  # the flag alone asks for the tree's marks
        return True
    return ",".join(arguments.foreground) or []  # an empty word names no taxon


def _read(arguments: Namespace) -> tuple[Any, Any]:
    """The species tree, and the genes as ``gene_rates`` takes them."""
    from dendropy_cir.cli.files import only_tree, read_with_tree, trees_from
    from dendropy_cir.formats.source import Source

    paths = arguments.alignment or []
    if not paths and arguments.partitions and os.path.isdir(arguments.partitions):
        paths = [arguments.partitions]
        arguments.partitions = None
    if arguments.partitions and len(paths) > 1:
        raise InputError("-p divides one alignment, and cannot take several")
    if arguments.partitions or not paths:
        arguments.alignment = paths[0] if paths else None
        alignment, tree = read_with_tree(arguments, prune=False)
        return tree, alignment
    if arguments.charpartition:
        raise InputError("--charpartition chooses among those in the file of -p; give that too")
    if not arguments.trees:
        return None, paths
    return only_tree(trees_from(Source(arguments.trees), arguments)), paths


def run(arguments: Namespace) -> int:
    """Fit the genes' paths, and report. Returns 1 if a gene could not be read, or else 0."""
    from dendropy_cir.cli.executors import workers_for
    from dendropy_cir.cli.files import alignment_from, report_failures, run_keywords
    from dendropy_cir.cli.outputs import Outputs
    from dendropy_cir.common.decisions import checked_fdr
    from dendropy_cir.data.write import nexus_trees
    from dendropy_cir.genes import records as report
    from dendropy_cir.genes import rerconverge
    from dendropy_cir.genes.result import gene_rows
    from dendropy_cir.genes.run import gene_rates_with
    from dendropy_cir.output.files import records_tsv
    from dendropy_cir.saved import result_text
    from dendropy_cir.scoring.inputs import as_choice

    outputs = Outputs(arguments, *_SUFFIXES)
    fdr = checked_fdr(arguments.fdr)
    model = arguments.model
    if model:
        model = as_choice(model)
    tree, genes = _read(arguments)
    with workers_for(arguments, MANY_JOBS) as (executor, workers):
        rates = gene_rates_with(
            lambda source: alignment_from(source, arguments),
            tree,
            genes,
            model,
            translate=arguments.translate or False,
            foreground=foreground_from(arguments),
            branches=arguments.branches,
            prune=arguments.prune,
            branch_lengths=arguments.branch_lengths,
            wanted=arguments.gene or (),
            rng=arguments.seed,
            threads=workers,
            executor=executor,
            checkpoint=outputs.steps,
            **run_keywords(arguments),
        )
    if outputs.wanted:
        annotated = rates.annotated_tree(arguments.gene or rates._ranking()[:_MOST_ANNOTATED])
        outputs.write(".json", result_text(rates))
        outputs.write(".genes.tsv", records_tsv(gene_rows(rates, fdr)))
        outputs.write(".rates.tsv", report.rates_table(rates))
        outputs.write(".shifts.tsv", report.shifts_table(rates, fdr))
        outputs.write(".trees", rerconverge.gene_trees_text(rates))
        outputs.write(".nwk", rerconverge.shared_tree_text(rates))
        outputs.write(".nex", nexus_trees([annotated]))
    print(result_text(rates).rstrip() if arguments.json else rates._text(fdr))
    if outputs.plot:
        from dendropy_cir.genes.plots import plot_gene, plot_gene_map

        if len(arguments.gene or ()) == 1:
            outputs.draw(plot_gene(rates, arguments.gene[0]))
        else:
            outputs.draw(plot_gene_map(rates, arguments.gene, fdr=fdr))
    reasons = [f"{name}: {rates.left_out[name]}" for name in rates._faulty]
    return report_failures(reasons, len(rates.names))
