"""The genes' rates as tidy tables, and as a record for JSON."""

import math
from dataclasses import asdict
from typing import Any

import numpy as np
from scipy import special

from dendropy_cir.common.arguments import checked_choice
from dendropy_cir.common.types import Floats
from dendropy_cir.data.alignments.masks import Stretch
from dendropy_cir.data.write import newick
from dendropy_cir.genes.result import (
    OF_A_GENE,
    BranchEvidence,
    CrowdedStretch,
    GeneRates,
    gene_summaries,
)
from dendropy_cir.genes.scan.result import GeneTest
from dendropy_cir.models.cir.process import CIRProcess
from dendropy_cir.models.model import Model
from dendropy_cir.output.files import as_lines, tsv
from dendropy_cir.scoring.records import (
    model_from_record,
    model_record,
    rebuilt,
    record_of,
    tree_from,
)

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
    plain: tuple[str, ...] = ("log_likelihood", "error", "converged", "branch_lengths", "notes")
    plain += ("branch_variance", "volatility_ratio")
    genes = [
        record
        | {
            "is_fault": record["gene"] in rates._faulty,
            "fitted": model_record(model) if model else None,
        }
        for record, model in zip(gene_summaries(rates), rates.models, strict=True)
    ]
    evidence = rates._evidence._asdict() if rates._evidence else None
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
        "evidence": evidence and {name: as_lines(rows) for name, rows in evidence.items()},
        "test": record_of(rates.test) if rates.test else None,
        "names_its_branch": as_lines(rates._names_its_branch.astype(int)),
    }


def gene_rates_from(record: dict[str, Any]) -> GeneRates:
    """Rebuild ``GeneRates`` from what ``gene_rates_record`` wrote."""
    tree = tree_from(record)
    genes, foreground, evidence = record["genes"], record["foreground"], record["evidence"]
    shape = len(genes), len(tree.nodes()) - 1

    def array(lines: list[str]) -> Floats:
        return np.array([np.array(line.split(), dtype=float) for line in lines]).reshape(shape)

    numbers: dict[str, Any] = {name: array(record["rates"][name]) for name in _BY_BRANCH}
    numbers |= {
        name: np.array([gene[key] for gene in genes], dtype=float)
        for key, name in OF_A_GENE.items()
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
        test=rebuilt(GeneTest, record["test"]) if record["test"] else None,
        _evidence=evidence
        and BranchEvidence(*(array(evidence[name]) for name in BranchEvidence._fields)),
        _names_its_branch=array(record["names_its_branch"]) > 0,
        _stretches={
            (int(gene), int(edge)): CrowdedStretch(int(first), int(last), float(share), float(rate))
            for gene, edge, first, last, share, rate in record["stretches"]
        },
        _faulty=tuple(str(gene["gene"]) for gene in genes if gene["is_fault"]),
    )


def with_test_of_its_own(record: dict[str, Any]) -> dict[str, Any]:
    """A record of format 4 in format 5: with a path alone, and any test as a ``GeneTest``."""
    genes = [gene | {"volatility": None if gene["left_out"] else 1.0} for gene in record["genes"]]
    added = {"branch_variance": 0.0, "volatility_ratio": 1.0, "evidence": None, "test": None}
    if record["foreground"] is None:
        return record | added | {"genes": genes}
    factors, statistics, p_values, adjusted = (
        np.array([gene[key] for gene in genes], dtype=float)
        for key in ("factor", "statistic", "p_value", "adjusted_p_value")
    )
    stretches: list[list[str]] = [[] for _ in genes]
    for row, edge, *_ in record["stretches"]:
        if record["foreground"][edge]:
            stretches[row].append(record["branch_names"][edge])
    missing = [math.nan] * len(genes)
    test = {
        "names": [gene["gene"] for gene in genes],
        "z": np.sign(factors - 1) * -special.ndtri(p_values / 2),
        "p_values": p_values,
        "adjusted_p_values": adjusted,
        "factors": factors,
        "statistics": statistics,
        "rests_on": [None] * len(genes),
        "stretches": stretches,
        "branches": "all",
        "branch_values": record["foreground"],
        "notes": [
            "This test is an earlier release's, by a likelihood ratio; gene-test makes a new one."
        ],
    }
    test |= dict.fromkeys(("lower", "upper", "convergence_p_values"), missing)
    for name in ("lineages", "set_names", "set_sizes", "set_z", "set_p_values"):
        test[name] = []
    return record | added | {"genes": genes, "test": test | {"set_adjusted_p_values": []}}
