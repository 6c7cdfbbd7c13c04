"""``dendropy-cir compare`` with several alignments."""

from argparse import Namespace
from collections.abc import Iterable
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
from dendropy_cir.output.files import tsv
from dendropy_cir.runs.steps import Steps
from dendropy_cir.saved import json_text
from dendropy_cir.scoring.inputs import Inputs
from dendropy_cir.sites.compare.candidates import Models
from dendropy_cir.sites.many_genes.inputs import Gene, paired_genes, partition_genes
from dendropy_cir.sites.many_genes.result import GeneComparison, GeneRow
from dendropy_cir.sites.many_genes.run import gene_settings, run_comparison

_FIRST_COLUMNS = (
    *("name", "n_taxa", "n_sites", "conclusion", "borderline"),
    *("rate_contrast", "rate_contrast_interval", "rate_contrast_lower", "rate_contrast_upper"),
    *("statistic", "p_value", "adjusted_p_value", "significant", "weak"),
)
_LAST_COLUMNS = ("verdict", "warnings", "error", "found_tree", "tested_tree")  # the long texts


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
    path = f"{arguments.output}.checkpoint"
    with workers_for(arguments, len(genes)) as (executor, _):
        # The rows have a checkpoint of their own, which stays for a later run with more genes.
        steps = Steps.in_file(path, force=arguments.force) if outputs.wanted else Steps()
        result = run_comparison(
            genes, settings, steps, executor, run_keywords(arguments)["progress"]
        )
    if result.n_resumed:
        note(f"took {result.n_resumed} of the {len(genes)} genes from {path}")

    records = [vars(row) | {"significant": row.significant} for row in result.rows]
    records = [{name: record[name] for name in _in_order(record)} for record in records]
    text = json_text({"verdict": result.verdict, "genes": records})
    if outputs.wanted:
        outputs.write(".tsv", _table_text(result))
        outputs.write(".json", text)
    print(text.rstrip() if arguments.json else result)
    reasons = [f"{row.name}: {row.error}" for row in result.rows if row.error is not None]
    return report_failures(reasons, len(genes))


def _genes(arguments: Namespace) -> list[Gene]:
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
    paths, arguments.alignment = arguments.trees or [None], arguments.alignment[0]
    arguments.trees = paths[0]
    alignment, trees = read_inputs(arguments, needs_tree=False, prune=False)
    inputs = Inputs(alignment, arguments.partitions, keep_empty=True)
    return partition_genes(paths if paths[1:] else trees or None, inputs, **options)


def _in_order(columns: Iterable[str]) -> list[str]:
    """The distinct columns, with the first and the last in their places."""
    places = {name: place - len(_FIRST_COLUMNS) for place, name in enumerate(_FIRST_COLUMNS)}
    places |= {name: place for place, name in enumerate(_LAST_COLUMNS, 1)}
    return sorted(dict.fromkeys(columns), key=lambda name: places.get(name, 0))


def _table_text(result: GeneComparison) -> str:
    records = [_flat(row) for row in result.rows]
    columns = _in_order(name for record in records for name in record)
    return tsv([columns, *([record.get(name) for name in columns] for record in records)])


def _flat(row: GeneRow) -> dict[str, Any]:
    """A gene's row as a record with one value in each column."""
    record: dict[str, Any] = vars(row) | {"significant": None if row.error else row.significant}
    for name in ("warnings", "set_aside", "odd_clade"):
        record[name] = "; ".join(record[name])
    record["masked"] = "; ".join(map(str, row.masked))
    if row.found_tree is None:
        del record["found_tree"]
    for name, (lower, upper) in record.pop("intervals").items():
        record |= {f"{name}_lower": lower, f"{name}_upper": upper}
    for model, value in record.pop("log_likelihoods").items():
        record[f"lnL {model}"] = value
    ends = record.pop("rate_contrast_interval") or (None, None)
    record["rate_contrast_lower"], record["rate_contrast_upper"] = ends
    return record
