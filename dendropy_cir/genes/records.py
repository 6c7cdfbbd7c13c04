"""The genes' rates as tidy tables, and as a record for JSON."""

import math
from dataclasses import asdict
from typing import Any

import numpy as np

from dendropy_cir.common.arguments import checked_choice
from dendropy_cir.common.types import Floats
from dendropy_cir.data.alignments.masks import Stretch
from dendropy_cir.data.write import newick
from dendropy_cir.genes.result import (
    OF_A_GENE,
    OF_THE_TEST,
    CrowdedStretch,
    gene_summaries,
)
from dendropy_cir.genes.result import GeneRates as GeneRates
from dendropy_cir.models.cir.process import CIRProcess
from dendropy_cir.models.model import Model
from dendropy_cir.output.files import as_lines, tsv
from dendropy_cir.scoring.records import model_from_record, model_record, rebuilt, tree_from

_BY_BRANCH = ("relative", "lower", "upper", "p_faster", "p_slower", "mean")
_CRITERIA = {"log_likelihood": float, "n_parameters": int, "aic": float, "bic": float}


def rates_table(rates: GeneRates) -> str:
    """A row for each gene and each branch of the shared tree that it has."""
    times = [edge.length or 0.0 for edge in rates.edges]
    arrays = np.stack([getattr(rates, name) for name in _BY_BRANCH], axis=-1)
    header = ["gene", "branch", *_BY_BRANCH, "length"]
    marked: list[list[bool]] = [[]] * len(times)  # each branch's cells after its length
    if rates.foreground is not None:
        header.append("foreground")
        marked = rates.foreground[:, None].tolist()
    mean, relative = _BY_BRANCH.index("mean"), _BY_BRANCH.index("relative")
    rows = (
        [name, branch, *numbers, float(f"{numbers[mean] * speed * time:.6g}"), *mark]
        for name, speed, by_branch in zip(rates.names, rates.speeds, arrays, strict=True)
        for branch, time, mark, numbers in zip(
            rates.branch_names, times, marked, by_branch.tolist(), strict=True
        )
        if not math.isnan(numbers[relative])
    )
    return tsv([header]) + tsv(rows)


def shifts_table(rates: GeneRates, fdr: float) -> str:
    """A row for each speed-up and slow-down, with the stretch that any is due to."""
    header = ["gene", "branch", "rate", "lower", "upper", "probability"]
    header += ["stretch_first", "stretch_last", "stretch_share", "rate_outside"]
    rows: list[list[Any]] = [header]
    for shift in rates.shifts(fdr):
        first, last = shift.stretch or (None, None)
        rate_cells = [shift.rate, shift.lower, shift.upper, shift.probability]
        stretch_cells = [first, last, shift.stretch_share, shift.rate_outside]
        rows.append([shift.gene, shift.branch, *rate_cells, *stretch_cells])
    return tsv(rows)


def gene_rates_record(rates: GeneRates) -> dict[str, Any]:
    """The result as a record for JSON. A gene's row of an array is one string."""
    plain = ("log_likelihood", "error", "converged", "branch_lengths", "notes")
    genes = [
        record
        | {
            "is_fault": record["gene"] in rates._faulty,
            "fitted": model_record(model) if model else None,
        }
        for record, model in zip(gene_summaries(rates), rates.models, strict=True)
    ]
    return {name: getattr(rates, name) for name in plain} | {
        "process": {"alpha": rates.process.alpha, "b": rates.process.b},
        "intervals": {name: vars(interval) for name, interval in rates.intervals.items()},
        "comparison": {name: dict(row) for name, row in rates.comparison.items()},
        "tree": newick(rates.tree),
        "tree_label": rates.tree.label,
        "branch_names": rates.branch_names,
        "foreground": rates.foreground,
        "genes": genes,
        "shifts": [asdict(shift) for shift in rates.shifts()],
        "stretches": [[gene, edge, *stretch] for (gene, edge), stretch in rates._stretches.items()],
        "rates": {name: as_lines(getattr(rates, name)) for name in _BY_BRANCH},
        "names_its_branch": as_lines(rates._names_its_branch.astype(int)),
    }


def gene_rates_from(record: dict[str, Any]) -> GeneRates:
    """Rebuild ``GeneRates`` from what ``gene_rates_record`` wrote."""
    tree = tree_from(record)
    genes, foreground = record["genes"], record["foreground"]
    shape = len(genes), len(tree.nodes()) - 1

    def array(lines: list[str]) -> Floats:
        return np.array([line.split() for line in lines], dtype=float).reshape(shape)

    columns = (OF_THE_TEST if foreground is not None else {}) | OF_A_GENE
    numbers: dict[str, Any] = dict.fromkeys(OF_THE_TEST.values())
    numbers |= {name: array(record["rates"][name]) for name in _BY_BRANCH}
    numbers |= {
        name: np.array([gene[key] for gene in genes], dtype=float) for key, name in columns.items()
    }
    numbers |= {
        name: np.array([int(gene[name]) for gene in genes]) for name in ("n_taxa", "n_sites")
    }
    models = [model_from_record(gene["fitted"]) if gene["fitted"] else None for gene in genes]
    if len(record["branch_names"]) != shape[1]:
        raise ValueError("its branches do not match its tree")
    if foreground is not None:
        foreground = np.array(foreground, dtype=bool).reshape(shape[1])
    return rebuilt(
        GeneRates,
        record,
        **numbers,
        names=tuple(str(gene["gene"]) for gene in genes),
        tree=tree,
        branch_lengths=checked_choice(
            "branch_lengths", record["branch_lengths"], ("free", "fixed")
        ),
        process=CIRProcess(record["process"]["alpha"], record["process"]["b"]),
        models=tuple(model if isinstance(model, Model) else None for model in models),
        comparison={
            name: {key: kind(record["comparison"][name][key]) for key, kind in _CRITERIA.items()}
            for name in ("proportional", "paths", "free")
        },
        left_out={str(gene["gene"]): str(gene["left_out"]) for gene in genes if gene["left_out"]},
        set_aside={
            str(gene["gene"]): tuple(map(str, gene["set_aside"]))
            for gene in genes
            if gene["set_aside"]
        },
        masked={
            str(gene["gene"]): tuple(Stretch(*stretch) for stretch in gene["masked"])
            for gene in genes
            if gene["masked"]
        },
        foreground=foreground,
        _names_its_branch=array(record["names_its_branch"]) > 0,
        _stretches={
            (int(gene), int(edge)): CrowdedStretch(int(first), int(last), float(share), float(rate))
            for gene, edge, first, last, share, rate in record["stretches"]
        },
        _faulty=tuple(str(gene["gene"]) for gene in genes if gene["is_fault"]),
    )
