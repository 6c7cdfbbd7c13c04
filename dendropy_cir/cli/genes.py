"""``dendropy-cir compare`` with several alignments."""

from argparse import Namespace
from typing import Any

from dendropy_cir.cli.executors import workers_for
from dendropy_cir.cli.files import (
    alignment_from,
    asks_for_tree,
    read_inputs,
    report_failures,
    run_keywords,
    trees_from,
)
from dendropy_cir.cli.outputs import Outputs
from dendropy_cir.cli.streams import note
from dendropy_cir.common.errors import InputError
from dendropy_cir.fitting.fitter import FitOptions
from dendropy_cir.output.files import records_tsv
from dendropy_cir.runs.steps import Steps
from dendropy_cir.saved import json_text
from dendropy_cir.scoring.inputs import Inputs
from dendropy_cir.sites.compare.candidates import Models
from dendropy_cir.sites.many_genes.inputs import NamedGene, paired_genes, partition_genes
from dendropy_cir.sites.many_genes.result import columns_in_order
from dendropy_cir.sites.many_genes.run import gene_settings, run_comparison


def run_genes(arguments: Namespace, models: Models) -> int:
    """Compare the models on each gene, and report. Returns 1 if any gene failed, or else 0."""
    if arguments.plot:
        raise InputError("--plot draws one gene's comparison, and cannot take several alignments")
    options = FitOptions(
        branch_lengths=arguments.branch_lengths,
        tolerance=arguments.tolerance,
        max_iterations=arguments.max_iterations,
    )
    settings = gene_settings(
        models, options, arguments.intervals, arguments.bootstrap, arguments.seed
    )
    outputs = Outputs(arguments, ".tsv", ".json")
    genes = _genes(arguments)
    checkpoint = f"{arguments.output}.checkpoint"
    with workers_for(arguments, len(genes)) as (executor, _):
        # The rows have a checkpoint of their own, which stays for a later run with more genes.
        steps = Steps.in_file(checkpoint, force=arguments.force) if outputs.wanted else Steps()
        progress = run_keywords(arguments)["progress"]
        result = run_comparison(genes, settings, steps, executor, progress)
    if result.n_resumed:
        note(f"took {result.n_resumed} of the {len(genes)} genes from {checkpoint}")

    records = [vars(row) | {"significant": row.significant} for row in result.rows]
    records = [{name: record[name] for name in columns_in_order(record)} for record in records]
    text = json_text({"verdict": result.verdict, "genes": records})
    if outputs.wanted:
        outputs.write(".tsv", records_tsv(result._records()))
        outputs.write(".json", text)
    print(text.rstrip() if arguments.json else result)
    reasons = [f"{row.name}: {row.error}" for row in result.rows if row.error is not None]
    return report_failures(reasons, len(genes))


def _genes(arguments: Namespace) -> list[NamedGene]:
    """The genes that the command names: one for each alignment, or for each partition."""
    options: dict[str, Any] = {
        "trees_from": lambda source: trees_from(source, arguments),
        "prune": arguments.prune,
    }
    if not arguments.each_partition:
        if arguments.partitions:
            raise InputError("-p divides one alignment, and cannot take several")
        return paired_genes(
            arguments.trees,
            arguments.alignment,
            lambda source: alignment_from(source, arguments),
            needs_trees=asks_for_tree(arguments),
            **options,
        )
    if not arguments.partitions or len(arguments.alignment) > 1:
        raise InputError("--each-partition takes one alignment, and its partitions as -p")
    tree_paths = arguments.trees or [None]
    # The flags hold lists here, and read_inputs takes one file of each.
    arguments.alignment = arguments.alignment[0]
    arguments.trees = tree_paths[0]
    alignment, trees = read_inputs(arguments, needs_tree=False, prune=False)
    inputs = Inputs(alignment, arguments.partitions, keep_empty=True)
    if len(tree_paths) > 1:
        return partition_genes(tree_paths, inputs, **options)
    return partition_genes(trees or None, inputs, **options)
