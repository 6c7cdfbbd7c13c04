"""Dates as a record for JSON, a table of nodes, and a trace for Tracer."""

from typing import Any

import numpy as np

from dendropy_cir.common.arguments import checked_choice, checked_count
from dendropy_cir.common.types import Floats
from dendropy_cir.data.write import newick
from dendropy_cir.dating.result import OPTIONAL_COLUMNS, chronogram, node_records
from dendropy_cir.dating.result import Dates as Dates
from dendropy_cir.models.clock_priors import CLOCKS
from dendropy_cir.output.files import as_lines, tsv
from dendropy_cir.scoring.records import fit_record, rebuilt, tree_from

_PLAIN = ("clock", "converged", "n_chains", "strict_statistic", "determines_b", "hessian")
_DERIVED = ("verdict", "strict_p_value", "rejects_strict_clock", "conflicts")


def trace(dates: Dates) -> str:
    """The draws as a table for Tracer: one chain after another, without their warm-up."""
    header = ["state", "chain", *dates.parameters, *(f"t_{name}" for name in dates.names)]
    table = np.column_stack([*dates.parameters.values(), dates.ages]).tolist()
    chain_length = len(table) // dates.n_chains
    rows = [[state, state // chain_length + 1, *row] for state, row in enumerate(table)]
    return tsv([header, *rows])


def dates_record(dates: Dates) -> dict[str, Any]:
    """The dates as a record for JSON."""
    by_partition = {
        name: as_lines(rates[None])[0] for name, rates in (dates.partition_rates or {}).items()
    }
    return {name: getattr(dates, name) for name in (*_DERIVED, *_PLAIN, "notes")} | {
        "strict_degrees_of_freedom": dates._degrees_of_freedom,
        "priors": dict(dates.priors),
        "superseded": dict(dates.superseded),
        "tree": newick(dates.tree),
        "tree_label": dates.tree.label,
        "nodes": node_records(dates),
        "parameters": {name: _quantiles(draws) for name, draws in dates.parameters.items()},
        "partition_rates": by_partition or None,
        "draws": {
            "prior_ages": None if dates.prior_ages is None else as_lines(dates.prior_ages),
            "ages": as_lines(dates.ages),
            "branch_rates": as_lines(dates.branch_rates),
            "parameters": as_lines(np.column_stack(list(dates.parameters.values()))),
        },
        "fit": None if dates.fit is None else fit_record(dates.fit),
    }


def _quantiles(draws: Floats) -> dict[str, float]:
    """The median and the ends of the central 95% interval, by name."""
    median, lower, upper = np.quantile(draws, (0.5, 0.025, 0.975))
    return {"median": median, "lower": lower, "upper": upper}


def dates_from(record: dict[str, Any]) -> Dates:
    """Rebuild ``Dates`` from what ``dates_record`` wrote."""
    tree, nodes = tree_from(record), record["nodes"]
    draws = record["draws"]
    by_partition = record.get("partition_rates") or {}
    ages, rates, values = (_table(draws[name]) for name in ("ages", "branch_rates", "parameters"))
    prior = _table(draws["prior_ages"], len(nodes)) if draws.get("prior_ages") else None
    partition_rates = {
        name: _table([line], rates.shape[1])[0] for name, line in by_partition.items()
    }
    bias, removable = (
        np.array([float(node[name]) for node in nodes]) if name in nodes[0] else None
        for name in OPTIONAL_COLUMNS
    )
    if not len(ages) == len(rates) == len(values) or len(nodes) != ages.shape[1] or not ages.size:
        raise ValueError("its tables of draws do not match")
    if not (np.isfinite(ages).all() and np.isfinite(rates).all()):
        raise ValueError("some draws are not finite")
    return rebuilt(
        Dates,
        {"hessian": None} | record,
        tree=chronogram(tree, ages, rates),
        clock=checked_choice("clock", record["clock"], tuple(CLOCKS)),
        ages=ages,
        branch_rates=rates,
        parameters=dict(zip(record["parameters"], values.T, strict=True)),
        r_hat=np.array([float(node["r_hat"]) for node in nodes]),
        ess=np.array([float(node["ess"]) for node in nodes]),
        n_chains=checked_count("n_chains", record["n_chains"], 1, len(ages)),
        calibrations=tuple(node["calibration"] and str(node["calibration"]) for node in nodes),
        bias=bias,
        prior_ages=prior,
        removable=removable,
        partition_rates=partition_rates or None,
        _strict_degrees=int(record["strict_degrees_of_freedom"]) if partition_rates else None,
    )


def _table(lines: list[str], width: int | None = None) -> Floats:
    table = np.array([line.split() for line in lines], dtype=float, ndmin=2)
    if width not in (None, table.shape[1]):
        raise ValueError("its tables of draws do not match")
    return table
