"""Fits, comparisons, genes' rates and dates as JSON that later releases can read back."""

import io
import json
import math
import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from dendropy_cir import __version__
from dendropy_cir.analyses.compare.heterotachy import HeterotachyTest
from dendropy_cir.analyses.compare.result import Comparison
from dendropy_cir.analyses.compare.verdict import Verdict, conclusion_of
from dendropy_cir.analyses.fit.result import Fit, FittedData
from dendropy_cir.analyses.search.result import Search
from dendropy_cir.common.arguments import checked_count
from dendropy_cir.common.errors import InputError
from dendropy_cir.data.encode import encode_tree
from dendropy_cir.data.read import read_trees
from dendropy_cir.data.write import newick
from dendropy_cir.fitting.contrast import rate_contrast
from dendropy_cir.fitting.correlation import path_shares
from dendropy_cir.fitting.profiles import Interval
from dendropy_cir.likelihood.topology import topology_of
from dendropy_cir.report.files import write_atomic
from dendropy_cir.report.saved_models import model_from_record, model_record

if TYPE_CHECKING:
    from dendropy_cir.analyses.date.result import Dates
    from dendropy_cir.analyses.gene_rates.result import GeneRates

Result: TypeAlias = "Fit | Comparison | GeneRates | Dates"
FORMAT, FORMAT_VERSION = "dendropy-cir", 3
_FIT_FIELDS = ("name", "n_parameters", "converged", "branch_lengths", "scale")
_FIT_NUMBERS = ("log_likelihood", "error", "tree_length", "tree_depth")
_TEST_FIELDS = ("null", "alternative", "statistic", "p_value", "free_rates_p_value", "converged")
_NEW_TEST_NUMBERS = ("free_rates_statistic", "rate_correlation", "jump_p_value", "drift_p_value")
_TEST_INTERVALS = ("rate_contrast_interval", "rate_correlation_interval")
_TO_REPORT = ("rate_contrast", "rate_contrast_interval", "free_rates_statistic", "guarded_p_value")


def json_text(content: object) -> str:
    """Encode as strict JSON, in which infinities become the strings "inf" and "-inf"."""
    return json.dumps(_plain(content), indent=1, allow_nan=False) + "\n"


def _plain(value: Any) -> Any:
    """Convert NumPy values, tuples and infinities, at any depth, to what JSON can hold."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def result_text(result: Result, **more: object) -> str:
    """A result as the text of its JSON file, with ``more`` added to the header."""
    header = {"format": FORMAT, "format_version": FORMAT_VERSION, "written_by": __version__} | more
    if isinstance(result, Fit):
        return json_text(header | {"kind": "fit"} | _search_record(result) | _fit_record(result))
    if not isinstance(result, Comparison):
        return json_text(header | _other_record(result))
    body = {
        "kind": "comparison",
        "verdict": result._verdict().text,
        "conclusion": result.conclusion,
        "borderline": result.borderline,
        **({"tree_found_under": result.tree_found_under} if result.tree_found_under else {}),
        "heterotachy": result.heterotachy and _test_record(result.heterotachy),
        "fits": [_fit_record(fit) for fit in result.fits],
    }
    return json_text(header | body)


def _search_record(fit: Fit) -> dict[str, Any]:
    names = ("start_log_likelihood", "gain", "gained", "lost")
    return {"search": {n: getattr(fit, n) for n in names}} if isinstance(fit, Search) else {}


def _fit_or_search_from(record: dict[str, Any]) -> Fit:
    fit, saved = _fit_from(record), record.get("search")
    if saved is None:
        return fit
    start = saved["start_log_likelihood"]
    gained, lost = (tuple(tuple(map(str, c)) for c in saved[name]) for name in ("gained", "lost"))
    return Search(
        **vars(fit), start_log_likelihood=start and float(start), gained=gained, lost=lost
    )


def _other_record(result: object) -> dict[str, Any]:
    from dendropy_cir.report import dates, gene_rates  # which are slow to import

    if isinstance(result, gene_rates.GeneRates):
        return {"kind": "gene rates"} | gene_rates.gene_rates_record(result)
    if not isinstance(result, dates.Dates):
        kind = type(result).__name__
        raise InputError(f"only Dates, GeneRates, a Fit or a Comparison can be saved, not {kind}")
    fit = result.fit and _fit_record(result.fit)
    return {"kind": "dates"} | dates.dates_record(result) | {"fit": fit}


def _gene_rates_from(record: dict[str, Any]) -> Result:
    from dendropy_cir.report.gene_rates import gene_rates_from

    intervals = {name: _interval_from(saved) for name, saved in record["intervals"].items()}
    return gene_rates_from(record, intervals)


def _dates_from(record: dict[str, Any]) -> Result:
    from dendropy_cir.report import dates

    return dates.dates_from_record(record, record["fit"] and _fit_from(record["fit"]))


def _test_record(test: HeterotachyTest) -> dict[str, Any]:
    derived = ("significant", "weak", "mechanism", "bootstrap_p_value", "bootstrap_statistics")
    names = (*_TO_REPORT, *derived, *_NEW_TEST_NUMBERS, *_TEST_FIELDS)
    return {name: getattr(test, name) for name in names} | {
        **{name: getattr(test, name) and vars(getattr(test, name)) for name in _TEST_INTERVALS},
        "fit": test.fit and _fit_record(test.fit),
        "null_fit": test.null_fit and _fit_record(test.null_fit),
        "jump_fits": [_fit_record(fit) for fit in test.jump_fits],
    }


def _fit_record(fit: Fit) -> dict[str, Any]:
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
        "tree": newick(fit.tree).strip(),
        "tree_label": fit.tree.label,
        "site_log_likelihoods": fit.site_log_likelihoods,
    }


def save_result(result: Result, path: str | os.PathLike[str], *, force: bool = False) -> None:
    """Write a result as JSON that later releases can read. The file is whole or untouched.

    Parameters
    ----------
    result
        A ``Fit``, ``Search``, ``Comparison``, ``GeneRates`` or ``Dates``.
    path
        The file to write.
    force
        Whether to replace a file that exists.

    Examples
    --------
    >>> import tempfile
    >>> import dendropy
    >>> import dendropy_cir as dc
    >>> tree = dendropy.Tree.get(data="((a:0.1,b:0.2):0.1,c:0.3,d:0.1);", schema="newick")
    >>> result = dc.fit(tree, dc.simulate(tree, "JC", 500, rng=1), "JC")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     dc.save_result(result, f"{folder}/fit.json")
    ...     dc.load_result(f"{folder}/fit.json").log_likelihood == result.log_likelihood
    True
    """
    write_atomic(path, result_text(result), force=force)


def load_result(path: str | os.PathLike[str]) -> Result:
    """Read a result that ``save_result``, or the command's ``-o`` or ``--json``, wrote.

    Parameters
    ----------
    path
        The JSON file.

    Returns
    -------
    Fit | Search | Comparison | GeneRates | Dates
        The result, with its own copies of the tree and the taxa.

    Examples
    --------
    >>> import tempfile
    >>> import dendropy
    >>> import dendropy_cir as dc
    >>> tree = dendropy.Tree.get(data="((a:0.1,b:0.2):0.1,c:0.3,d:0.1);", schema="newick")
    >>> chars = dc.simulate(tree, "JC", 500, rng=1)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     dc.save_result(dc.fit(tree, chars, "JC"), f"{folder}/fit.json")
    ...     saved = dc.load_result(f"{folder}/fit.json")
    >>> saved.name, saved.n_sites
    ('JC', 500)
    """
    try:
        record = json.loads(Path(path).read_bytes())
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not a JSON result: {error}") from None
    if isinstance(record, dict) and record.keys() == {"verdict", "genes"}:
        raise InputError(
            f"{path} is a table of many genes, and holds no fit. For one of them, run: "
            "dendropy-cir rates -s GENE -t TREE --prune --branch-lengths free -m 'MODEL', with "
            "the MODEL that its row gives as lasting_model"
        )
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        raise InputError(f"{path} is not a fit or a comparison saved by dendropy-cir")
    if record.get("format_version") not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{path} has format version {record.get('format_version')}, and this release reads "
            f"versions up to {FORMAT_VERSION}; upgrade dendropy-cir"
        )
    try:
        readers: dict[str, Callable[[dict[str, Any]], Result]] = {
            "fit": _fit_or_search_from,
            "comparison": _comparison_from,
            "dates": _dates_from,
            "gene rates": _gene_rates_from,
        }
        return readers[record["kind"]](record)
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError) as error:
        cause = f"{error} is missing or unknown" if isinstance(error, KeyError) else error
        raise InputError(f"{path} is damaged: {cause}") from None


def _comparison_from(record: dict[str, Any]) -> Comparison:
    """Rebuild a comparison with its saved verdict, whatever this release would conclude."""
    saved, fits = record["heterotachy"], tuple(map(_fit_from, record["fits"]))
    if not fits:
        raise ValueError("it has no fits")
    found_under = record.get("tree_found_under") and str(record["tree_found_under"])
    result = Comparison(fits, None if saved is None else _test_from(saved), None, found_under)
    conclusion = str(record.get("conclusion") or conclusion_of(result._outcome()))
    verdict = Verdict(conclusion, bool(record.get("borderline")), str(record["verdict"]))
    return replace(result, _stored_verdict=verdict)


def _test_from(saved: dict[str, Any]) -> HeterotachyTest:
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
        fit=_fit_from(saved["fit"]),
        null_fit=_fit_from(saved["null_fit"]),
        jump_fits=tuple(map(_fit_from, saved["jump_fits"])),
        _stored_weak=bool(saved["weak"]),
    )


def _interval_from(saved: dict[str, Any]) -> Interval:
    profile = tuple((float(value), float(height)) for value, height in saved["profile"])
    return Interval(float(saved["lower"]), float(saved["upper"]), profile)


def _fit_from(record: dict[str, Any]) -> Fit:
    tree = read_trees(io.StringIO(record["tree"]), schema="newick")[0]
    tree.label = record["tree_label"]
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
        intervals={name: _interval_from(saved) for name, saved in record["intervals"].items()},
        site_log_likelihoods=sites,
        _lengths=arrays.lengths,
        _distance=float(record.get("mean_distance", path_shares(topology) @ lengths)),
        tree=tree,
    )
