"""Fits, searches and comparisons as records for JSON."""

import io
from typing import Any

import dendropy
import numpy as np

from dendropy_cir.analyses.compare.checks import Confirmation, InputChecks, Stretch
from dendropy_cir.analyses.compare.heterotachy import HeterotachyTest
from dendropy_cir.analyses.compare.result import Comparison
from dendropy_cir.analyses.compare.verdict import Verdict
from dendropy_cir.analyses.fit.result import Fit, FittedData
from dendropy_cir.analyses.search.result import Search
from dendropy_cir.common.arguments import checked_count
from dendropy_cir.data.encode import encode_tree
from dendropy_cir.data.read import read_trees
from dendropy_cir.data.write import newick
from dendropy_cir.fitting.profiles import Interval
from dendropy_cir.fitting.selection.contest import ModelCandidate
from dendropy_cir.report.saved_models import model_from_record, model_record

_FIT_FIELDS = ("name", "n_parameters", "converged", "branch_lengths", "scale")
_FIT_NUMBERS = ("log_likelihood", "error", "tree_length", "tree_depth")
_TEST_FIELDS = (
    *("statistic", "p_value", "significant", "weak", "rate_contrast", "null", "alternative"),
    *("converged", "mechanism", "jump_p_value", "drift_p_value"),
    *("bootstrap_p_value", "bootstrap_statistics"),
)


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
        "tree_found_under": result.tree_found_under,
        "checks": result.checks and _checks_record(result.checks),
        "heterotachy": result.heterotachy and _test_record(result.heterotachy),
        "candidates": list(map(vars, result.candidates)),
        "fits": [fit_record(fit) for fit in result.fits],
    }


def _test_record(test: HeterotachyTest) -> dict[str, Any]:
    interval = test.rate_contrast_interval
    return {name: getattr(test, name) for name in _TEST_FIELDS} | {
        "rate_contrast_interval": interval and vars(interval),
        "superseded": dict(test.superseded),
        "fit": test.fit and fit_record(test.fit),
        "null_fit": test.null_fit and fit_record(test.null_fit),
        "jump_fits": [fit_record(fit) for fit in test.jump_fits],
    }


def _checks_record(checks: InputChecks) -> dict[str, Any]:
    return vars(checks) | {
        "masked": [stretch._asdict() for stretch in checks.masked],
        "composition": dict(checks.composition),
        "confirmation": checks.confirmation and vars(checks.confirmation),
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
        "intervals": {name: vars(interval) for name, interval in fit.intervals.items()},
        "alignment": fit._data and fit._data._asdict(),
        "candidates": list(map(vars, fit.candidates)),
        "superseded": dict(fit.superseded),
        "tree": newick(fit.tree),
        "tree_label": fit.tree.label,
        "site_log_likelihoods": fit.site_log_likelihoods,
    }


def comparison_from(record: dict[str, Any]) -> Comparison:
    """Rebuild a comparison with its saved verdict, whatever this release would conclude."""
    saved, fits = record["heterotachy"], tuple(map(fit_from, record["fits"]))
    if not fits:
        raise ValueError("it has no fits")
    return Comparison(
        fits,
        None if saved is None else _test_from(saved),
        Verdict(str(record["conclusion"]), bool(record["borderline"]), str(record["verdict"])),
        tree_found_under=record["tree_found_under"] and str(record["tree_found_under"]),
        checks=record["checks"] and _checks_from(record["checks"]),
        candidates=_candidates_from(record),
    )


def _test_from(saved: dict[str, Any]) -> HeterotachyTest:
    interval = saved["rate_contrast_interval"]
    return HeterotachyTest(
        null=str(saved["null"]),
        alternative=str(saved["alternative"]),
        statistic=float(saved["statistic"]),
        p_value=float(saved["p_value"]),
        converged=bool(saved["converged"]),
        bootstrap_statistics=np.array(saved["bootstrap_statistics"], dtype=float),
        jump_p_value=_number_or_none(saved["jump_p_value"]),
        drift_p_value=_number_or_none(saved["drift_p_value"]),
        fit=saved["fit"] and fit_from(saved["fit"]),
        null_fit=saved["null_fit"] and fit_from(saved["null_fit"]),
        jump_fits=tuple(map(fit_from, saved["jump_fits"])),
        rate_contrast=_number_or_none(saved["rate_contrast"]),
        rate_contrast_interval=interval and _interval_from(interval),
        weak=None if saved["weak"] is None else bool(saved["weak"]),
        superseded=dict(saved["superseded"]),
    )


def _checks_from(saved: dict[str, Any]) -> InputChecks:
    return InputChecks(
        taxa=tuple(map(str, saved["taxa"])),
        set_aside=tuple(map(str, saved["set_aside"])),
        masked=tuple(Stretch(**stretch) for stretch in saved["masked"]),
        n_resolved=int(saved["n_resolved"]),
        composition={str(name): _number_or_none(p) for name, p in saved["composition"].items()},
        odd_clade=tuple(map(str, saved["odd_clade"])),
        confirmation=saved["confirmation"] and Confirmation(**saved["confirmation"]),
        unmended=tuple(map(str, saved["unmended"])),
    )


def _candidates_from(record: dict[str, Any]) -> tuple[ModelCandidate, ...]:
    return tuple(ModelCandidate(**each) for each in record["candidates"])


def _number_or_none(saved: Any) -> float | None:
    return None if saved is None else float(saved)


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
    """Rebuild a ``Fit`` from what ``fit_record`` wrote."""
    tree = tree_from(record)
    fields = {name: record[name] for name in _FIT_FIELDS}
    fields |= {name: float(record[name]) for name in _FIT_NUMBERS}
    fields["n_parameters"] = checked_count("n_parameters", record["n_parameters"], 0, 10**9)
    fields |= {name: _number_or_none(record[name]) for name in ("scale", "rate_contrast")}
    sites = np.array(record["site_log_likelihoods"], dtype=float)
    if sites.ndim != 1 or not sites.size:
        raise ValueError("site_log_likelihoods is not a list of numbers")
    if data := record["alignment"]:
        fields["_data"] = FittedData(str(data["digest"]), str(data["sites"]))
    return Fit(
        **fields,
        model=model_from_record(record),
        at_bounds=tuple(map(str, record["at_bounds"])),
        notes=tuple(map(str, record["notes"])),
        intervals=intervals_from(record),
        site_log_likelihoods=sites,
        candidates=_candidates_from(record),
        superseded=dict(record["superseded"]),
        _lengths=encode_tree(tree, for_fitting=True).lengths,
        tree=tree,
    )
