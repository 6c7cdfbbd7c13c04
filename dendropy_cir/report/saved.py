"""Fits and comparisons as JSON that later releases can read back."""

import io
import json
import math
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dendropy_cir import __version__
from dendropy_cir.analyses.compare.heterotachy import HeterotachyTest
from dendropy_cir.analyses.compare.run import Comparison
from dendropy_cir.analyses.fit.result import Fit
from dendropy_cir.common.errors import InputError
from dendropy_cir.data.encode import encode_tree
from dendropy_cir.data.read import read_trees
from dendropy_cir.data.write import newick
from dendropy_cir.fitting.profiles import Interval
from dendropy_cir.models.interface import Family
from dendropy_cir.models.model import Model
from dendropy_cir.models.strings.parse import parse_model
from dendropy_cir.models.substitution.reversible import SubstitutionModel
from dendropy_cir.report.files import write_atomic

FORMAT, FORMAT_VERSION = "dendropy-cir", 1
_FIT_FIELDS = ("name", "n_parameters", "converged", "branch_lengths", "scale")
_FIT_NUMBERS = ("log_likelihood", "error", "tree_length", "tree_depth")
_TEST_FIELDS = ("null", "alternative", "statistic", "p_value", "free_rates_p_value", "converged")


def json_text(content: object) -> str:
    """Strict JSON, which has no infinities: they become the strings "inf" and "-inf"."""
    return json.dumps(_plain(content), indent=1, allow_nan=False) + "\n"


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def result_text(result: Fit | Comparison) -> str:
    header = {"format": FORMAT, "format_version": FORMAT_VERSION, "written_by": __version__}
    if isinstance(result, Fit):
        return json_text(header | {"kind": "fit"} | _fit_record(result))
    if not isinstance(result, Comparison):
        raise InputError(f"only a Fit or a Comparison can be saved, not {type(result).__name__}")
    test = result.heterotachy
    derived = ("guarded_p_value", "significant", "bootstrap_p_value", "bootstrap_statistics")
    body = {
        "kind": "comparison",
        "verdict": result.verdict,
        "heterotachy": test and {name: getattr(test, name) for name in _TEST_FIELDS + derived},
        "fits": [_fit_record(fit) for fit in result.fits],
    }
    return json_text(header | body)


def _fit_record(fit: Fit) -> dict[str, Any]:
    listed = (*_FIT_FIELDS, *_FIT_NUMBERS, "n_sites", "aic", "aicc", "bic", "at_bounds", "notes")
    family = fit.model.substitution._family
    # A model file may be gone by the time that the result is read, so its numbers come along.
    from_file = type(fit.model.substitution) is SubstitutionModel and family.n_states == 20
    matrix = {"name": family.name, "pairs": family.pairs, "frequencies": family.default_frequencies}
    return {
        "model": str(fit.model),
        **{name: getattr(fit, name) for name in listed},
        "parameters": fit.model.parameters,
        "derived": fit.derived,
        "intervals": {name: vars(interval) for name, interval in fit.intervals.items()},
        "model_file": matrix if from_file and not family.parameters else None,
        "tree": newick(fit.tree).strip(),
        "tree_label": fit.tree.label,
        "site_log_likelihoods": fit.site_log_likelihoods,
    }


def save_result(
    result: Fit | Comparison, path: str | os.PathLike[str], *, force: bool = False
) -> None:
    """Write a fit or a comparison, whole or not at all. Only ``force`` replaces a file."""
    write_atomic(path, result_text(result), force=force)


def load_result(path: str | os.PathLike[str]) -> Fit | Comparison:
    """Read what ``save_result``, or the command's ``-o`` or ``--json``, wrote."""
    try:
        record = json.loads(Path(path).read_bytes())
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not a JSON result: {error}") from None
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        raise InputError(f"{path} is not a fit or a comparison saved by dendropy-cir")
    if record.get("format_version") != FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {record.get('format_version')}, and this release reads "
            f"version {FORMAT_VERSION}; upgrade dendropy-cir"
        )
    try:
        return {"fit": _fit_from, "comparison": _comparison_from}[record["kind"]](record)
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        cause = f"{error} is missing or unknown" if isinstance(error, KeyError) else error
        raise InputError(f"{path} is damaged: {cause}") from None


def _comparison_from(record: dict[str, Any]) -> Fit | Comparison:
    saved = record["heterotachy"]
    test = saved and HeterotachyTest(
        **{name: saved[name] for name in _TEST_FIELDS},
        bootstrap_statistics=np.array(saved["bootstrap_statistics"], dtype=float),
    )
    return Comparison(tuple(map(_fit_from, record["fits"])), test)


def _fit_from(record: dict[str, Any]) -> Fit:
    tree = read_trees(io.StringIO(record["tree"]), schema="newick")[0]
    tree.label = record["tree_label"]
    fields = {name: record[name] for name in _FIT_FIELDS}
    fields |= {name: float(record[name]) for name in _FIT_NUMBERS}
    return Fit(
        **fields,
        model=_model_from(record["model"], record["model_file"]),
        at_bounds=tuple(record["at_bounds"]),
        notes=tuple(record["notes"]),
        intervals={
            name: Interval(
                float(saved["lower"]),
                float(saved["upper"]),
                tuple((float(value), float(height)) for value, height in saved["profile"]),
            )
            for name, saved in record["intervals"].items()
        },
        site_log_likelihoods=np.array(record["site_log_likelihoods"], dtype=float),
        _lengths=encode_tree(tree, for_fitting=True).lengths,
        tree=tree,
    )


def _model_from(text: str, matrix: dict[str, Any] | None) -> Model:
    if matrix is None:
        return Model(**parse_model(text, files=False))
    family = Family(matrix["name"], 20, (), tuple(matrix["pairs"]), tuple(matrix["frequencies"]))
    suffixes = text.removeprefix(family.name)
    rest = Model.parse("LG" + suffixes)
    frequencies = rest.substitution._frequencies if "+F" in suffixes else None
    return replace(rest, substitution=SubstitutionModel._of_family(family, (), frequencies))
