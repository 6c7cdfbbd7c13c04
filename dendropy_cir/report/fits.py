"""Fits, searches and comparisons as records for JSON."""

import io
from dataclasses import replace
from typing import Any

import dendropy
import numpy as np

from dendropy_cir.analyses.compare.heterotachy import HeterotachyTest
from dendropy_cir.analyses.compare.result import Comparison
from dendropy_cir.analyses.compare.verdict import Verdict, conclusion_of
from dendropy_cir.analyses.fit.result import Fit, FittedData
from dendropy_cir.analyses.search.result import Search
from dendropy_cir.common.arguments import checked_count
from dendropy_cir.data.encode import encode_tree
from dendropy_cir.data.read import read_trees
from dendropy_cir.data.write import newick
from dendropy_cir.fitting.contrast import rate_contrast
from dendropy_cir.fitting.correlation import path_shares
from dendropy_cir.fitting.profiles import Interval
from dendropy_cir.likelihood.topology import topology_of
from dendropy_cir.report.saved_models import model_from_record, model_record

_FIT_FIELDS = ("name", "n_parameters", "converged", "branch_lengths", "scale")
_FIT_NUMBERS = ("log_likelihood", "error", "tree_length", "tree_depth")
_TEST_FIELDS = ("null", "alternative", "statistic", "p_value", "free_rates_p_value", "converged")
_NEW_TEST_NUMBERS = ("free_rates_statistic", "rate_correlation", "jump_p_value", "drift_p_value")
_TEST_INTERVALS = ("rate_contrast_interval", "rate_correlation_interval")
_TO_REPORT = ("rate_contrast", "rate_contrast_interval", "free_rates_statistic", "guarded_p_value")


def fit_or_search_record(fit: Fit) -> dict[str, Any]:
    """A fit as a record for JSON, after what a search adds to it."""
    names = ("start_log_likelihood", "gain", "gained", "lost")
    added = {"search": {n: getattr(fit, n) for n in names}} if isinstance(fit, Search) else {}
    return added | fit_record(fit)


def fit_or_search_from(record: dict[str, Any]) -> Fit:
    """Rebuild a ``Search`` if the record has one, or else a ``Fit``."""
    fit, saved = fit_from(record), record.get("search")
    if saved is None:
        return fit
    start = saved["start_log_likelihood"]
    gained, lost = (tuple(tuple(map(str, c)) for c in saved[name]) for name in ("gained", "lost"))
    return Search(
        **vars(fit), start_log_likelihood=start and float(start), gained=gained, lost=lost
    )


def comparison_record(result: Comparison) -> dict[str, Any]:
    """A comparison as a record for JSON."""
    return {
        "verdict": result._verdict().text,
        "conclusion": result.conclusion,
        "borderline": result.borderline,
        **({"tree_found_under": result.tree_found_under} if result.tree_found_under else {}),
        "heterotachy": result.heterotachy and _test_record(result.heterotachy),
        "fits": [fit_record(fit) for fit in result.fits],
    }


def _test_record(test: HeterotachyTest) -> dict[str, Any]:
    derived = ("significant", "weak", "mechanism", "bootstrap_p_value", "bootstrap_statistics")
    names = (*_TO_REPORT, *derived, *_NEW_TEST_NUMBERS, *_TEST_FIELDS)
    return {name: getattr(test, name) for name in names} | {
        **{name: getattr(test, name) and vars(getattr(test, name)) for name in _TEST_INTERVALS},
        "fit": test.fit and fit_record(test.fit),
        "null_fit": test.null_fit and fit_record(test.null_fit),
        "jump_fits": [fit_record(fit) for fit in test.jump_fits],
    }


def fit_record(fit: Fit) -> dict[str, Any]:
    """A fit as a record for JSON."""
    listed = (*_FIT_FIELDS, *_FIT_NUMBERS, "n_sites", "aic", "aicc", "bic", "at_bounds", "notes")
    return {
        **model_record(fit.model),
        **{name: getattr(fit, name) for name in listed},
        "aicc": fit.aicc if fit._has_aicc else None,
        "parameters": fit.model.parameters,
        "derived": fit.derived,
        "rate_contrast": fit.rate_contrast,
        "rate_correlation": fit.rate_correlation,
        "intervals": {name: vars(interval) for name, interval in fit.intervals.items()},
        "alignment": fit._data and fit._data._asdict(),
        "mean_distance": fit._distance,
        "tree": newick(fit.tree),
        "tree_label": fit.tree.label,
        "site_log_likelihoods": fit.site_log_likelihoods,
    }


def comparison_from(record: dict[str, Any]) -> Comparison:
    """Rebuild a comparison with its saved verdict, whatever this release would conclude."""
    saved, fits = record["heterotachy"], tuple(map(fit_from, record["fits"]))
    if not fits:
        raise ValueError("it has no fits")
    found_under = record.get("tree_found_under") and str(record["tree_found_under"])
    result = Comparison(fits, None if saved is None else _test_from(saved), None, found_under)
    conclusion = str(record.get("conclusion") or conclusion_of(result._outcome()))
    verdict = Verdict(conclusion, bool(record.get("borderline")), str(record["verdict"]))
    return replace(result, _stored_verdict=verdict)


def _test_from(saved: dict[str, Any]) -> HeterotachyTest:
    """Rebuild a test of heterotachy from its saved record, in any version of the format."""
    test = HeterotachyTest(
        **{name: saved[name] for name in _TEST_FIELDS},
        bootstrap_statistics=np.array(saved["bootstrap_statistics"], dtype=float),
    )
    if saved.get("fit") is None:  # format 1
        return test
    saved = {"rate_contrast": None, "rate_contrast_interval": None} | saved  # format 2
    numbers = (*_NEW_TEST_NUMBERS, "rate_contrast")
    more: dict[str, Any] = {n: None if saved[n] is None else float(saved[n]) for n in numbers}
    more |= {name: saved[name] and _interval_from(saved[name]) for name in _TEST_INTERVALS}
    return replace(
        test,
        **more,
        fit=fit_from(saved["fit"]),
        null_fit=fit_from(saved["null_fit"]),
        jump_fits=tuple(map(fit_from, saved["jump_fits"])),
        _stored_weak=bool(saved["weak"]),
    )


def tree_from(record: dict[str, Any]) -> dendropy.Tree:
    """Rebuild the tree of a result's record, with its label."""
    tree = read_trees(io.StringIO(record["tree"]), schema="newick")[0]
    tree.label = record["tree_label"]
    return tree


def intervals_from(record: dict[str, Any]) -> dict[str, Interval]:
    """Rebuild the intervals of a result's record, with their profiles."""
    return {name: _interval_from(saved) for name, saved in record["intervals"].items()}


def _interval_from(saved: dict[str, Any]) -> Interval:
    profile = tuple((float(value), float(height)) for value, height in saved["profile"])
    return Interval(float(saved["lower"]), float(saved["upper"]), profile)


def fit_from(record: dict[str, Any]) -> Fit:
    """Rebuild a ``Fit`` from a record of any format."""
    tree = tree_from(record)
    arrays = encode_tree(tree, for_fitting=True)
    topology = topology_of(arrays)
    fields = {name: record[name] for name in _FIT_FIELDS}
    fields |= {name: float(record[name]) for name in _FIT_NUMBERS}
    fields["n_parameters"] = checked_count("n_parameters", record["n_parameters"], 0, 10**9)
    fields["scale"] = None if record["scale"] is None else float(record["scale"])
    sites = np.array(record["site_log_likelihoods"], dtype=float)
    if sites.ndim != 1 or not sites.size:
        raise ValueError("site_log_likelihoods is not a list of numbers")
    model, lengths = model_from_record(record), topology.lengths(arrays.lengths)
    if "rate_contrast" not in record:  # before format 3
        fields["rate_contrast"] = rate_contrast(model, topology, lengths)
    elif record["rate_contrast"] is not None:
        fields["rate_contrast"] = float(record["rate_contrast"])
    if data := record.get("alignment"):
        fields["_data"] = FittedData(str(data["digest"]), str(data["sites"]))
    return Fit(
        **fields,
        model=model,
        at_bounds=tuple(map(str, record["at_bounds"])),
        notes=tuple(map(str, record["notes"])),
        intervals=intervals_from(record),
        site_log_likelihoods=sites,
        _lengths=arrays.lengths,
        _distance=float(record.get("mean_distance", path_shares(topology) @ lengths)),
        tree=tree,
    )
