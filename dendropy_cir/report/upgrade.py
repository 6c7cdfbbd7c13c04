"""The one step that brings a saved result of an earlier format up to the present one.

A number that has no field any more is kept under ``superseded``, by the name that it was saved as.
"""

from typing import Any

from dendropy_cir.analyses.compare.verdict import conclusion_of
from dendropy_cir.data.encode import encode_tree
from dendropy_cir.fitting.contrast import rate_contrast
from dendropy_cir.likelihood.topology import topology_of
from dendropy_cir.report.fits import comparison_from, tree_from
from dendropy_cir.report.saved_models import model_from_record

Record = dict[str, Any]

# Before format 4, the first four described the test of plain +CIR against +GC.
_SUPERSEDED_IN_A_TEST = (
    *("null", "alternative", "statistic", "p_value"),
    *("free_rates_statistic", "free_rates_p_value", "guarded_p_value"),
    *("rate_correlation", "rate_correlation_interval"),
)
_MAY_BE_MISSING_IN_A_TEST = (
    *("fit", "null_fit", "jump_p_value", "drift_p_value", "weak"),
    *("rate_contrast", "rate_contrast_interval"),
)


def upgraded(record: Record) -> Record:
    """A result of format 1, 2 or 3 as format 4 would have it."""
    if record["kind"] == "fit":
        return _fit(record)
    if record["kind"] == "comparison":
        return _comparison(record)
    if record["kind"] == "dates":
        fit = record["fit"] and _fit(record["fit"])
        return _with_superseded(record, ("weight_efficiency",)) | {"fit": fit}
    if "genes" in record:  # whose rates were fitted on all the sequences, as they were
        unchecked: Record = {"set_aside": [], "masked": []}
        return record | {"genes": [gene | unchecked for gene in record["genes"]]}
    return record


def _with_superseded(record: Record, names: tuple[str, ...]) -> Record:
    """The record with any values of these names moved under ``superseded``."""
    superseded = {name: record[name] for name in names if record.get(name) is not None}
    return {name: record[name] for name in record if name not in names} | {"superseded": superseded}


def _fit(record: Record) -> Record:
    fit: Record = {"alignment": None, "candidates": []}
    fit |= _with_superseded(record, ("rate_correlation", "mean_distance"))
    if "rate_contrast" in record:
        return fit
    arrays = encode_tree(tree_from(record), for_fitting=True)
    topology = topology_of(arrays)
    contrast = rate_contrast(model_from_record(record), topology, topology.lengths(arrays.lengths))
    return fit | {"rate_contrast": contrast}


def _comparison(record: Record) -> Record:
    test = record["heterotachy"] and _test(record["heterotachy"])
    comparison: Record = {
        "borderline": False,
        "tree_found_under": None,
        "checks": None,
        "candidates": [],
    }
    comparison |= record | {"fits": list(map(_fit, record["fits"])), "heterotachy": test}
    if "conclusion" not in record:
        result = comparison_from(comparison | {"conclusion": ""})
        comparison["conclusion"] = conclusion_of(result._outcome())
    return comparison


def _test(record: Record) -> Record:
    """The test, with the statistic and the p-value on which its verdict rested."""
    test = dict.fromkeys(_MAY_BE_MISSING_IN_A_TEST) | _with_superseded(
        record, _SUPERSEDED_IN_A_TEST
    )
    test["p_value"] = record["guarded_p_value"]
    test["jump_fits"] = list(map(_fit, record.get("jump_fits", [])))
    if record.get("fit") is None:  # format 1 tested plain +CIR, and stored no other statistic
        return test | {name: record[name] for name in ("null", "alternative", "statistic")}
    return test | {
        "null": record["null_fit"]["name"],
        "alternative": record["fit"]["name"],
        "statistic": record["free_rates_statistic"],
        "fit": _fit(record["fit"]),
        "null_fit": _fit(record["null_fit"]),
    }
