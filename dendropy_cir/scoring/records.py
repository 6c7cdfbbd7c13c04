"""A fit as a record for JSON, with the parts that other results have too."""

import io
from dataclasses import replace
from typing import Any

import dendropy
import numpy as np

from dendropy_cir.common.arguments import checked, checked_count
from dendropy_cir.data.encode import encode_tree
from dendropy_cir.data.read import read_trees
from dendropy_cir.data.write import newick
from dendropy_cir.fitting.profiles import Interval
from dendropy_cir.fitting.selection.contest import ModelCandidate
from dendropy_cir.models.interface import Family
from dendropy_cir.models.model import Model
from dendropy_cir.models.partitioned import AnyModel, PartitionedModel
from dendropy_cir.models.strings.parse import parse_model
from dendropy_cir.models.substitution.reversible import SubstitutionModel
from dendropy_cir.scoring.fit.result import Fit, FittedData

_FIT_FIELDS = ("name", "n_parameters", "converged", "branch_lengths", "scale")
_FIT_NUMBERS = ("log_likelihood", "error", "tree_length", "tree_depth")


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


def candidates_from(record: dict[str, Any]) -> tuple[ModelCandidate, ...]:
    """Rebuild the models among which a result's was chosen."""
    return tuple(ModelCandidate(**each) for each in record["candidates"])


def number_or_none(saved: Any) -> float | None:
    """A saved number, which may be missing."""
    return None if saved is None else float(saved)


def tree_from(record: dict[str, Any]) -> dendropy.Tree:
    """Rebuild the tree of a result's record, with its label."""
    tree = read_trees(io.StringIO(record["tree"]), schema="newick")[0]
    tree.label = record["tree_label"]
    return tree


def intervals_from(record: dict[str, Any]) -> dict[str, Interval]:
    """Rebuild the intervals of a result's record, with their profiles."""
    return {name: interval_from(saved) for name, saved in record["intervals"].items()}


def interval_from(saved: dict[str, Any]) -> Interval:
    """Rebuild one interval, with its profile."""
    profile = tuple((float(value), float(height)) for value, height in saved["profile"])
    return Interval(float(saved["lower"]), float(saved["upper"]), profile)


def fit_from(record: dict[str, Any]) -> Fit:
    """Rebuild a ``Fit`` from what ``fit_record`` wrote."""
    tree = tree_from(record)
    fields = {name: record[name] for name in _FIT_FIELDS}
    fields |= {name: float(record[name]) for name in _FIT_NUMBERS}
    fields["n_parameters"] = checked_count("n_parameters", record["n_parameters"], 0, 10**9)
    fields |= {name: number_or_none(record[name]) for name in ("scale", "rate_contrast")}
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
        candidates=candidates_from(record),
        superseded=dict(record["superseded"]),
        _lengths=encode_tree(tree, for_fitting=True).lengths,
        tree=tree,
    )


def model_record(model: AnyModel) -> dict[str, Any]:
    """A model as a record for JSON, with its partitions and any matrix that came from a file."""
    if isinstance(model, PartitionedModel):
        shared = model._shared or [frozenset[str]()] * len(model.names)
        rows = zip(model.names, model.sites, model._sizes, model._partitions(), shared, strict=True)
        partitions = [
            {"name": name, "sites": sites, "n_sites": size, "speed": speed}
            | {"shared": sorted(common), **model_record(own)}
            for name, sites, size, (own, speed), common in rows
        ]
        return {"model": str(model), "model_file": None, "partitions": partitions}
    # A model file may be gone by the time that the result is read, so its numbers come along.
    family = model.substitution._family
    from_file = type(model.substitution) is SubstitutionModel and family.n_states == 20
    matrix = {"name": family.name, "pairs": family.pairs, "frequencies": family.default_frequencies}
    return {
        "model": str(model),
        "model_file": matrix if from_file and not family.parameters else None,
    }


def model_from_record(record: dict[str, Any]) -> AnyModel:
    """Rebuild a model from what ``model_record`` wrote."""
    if not (listed := record.get("partitions")):
        return _model_from(record["model"], record["model_file"])
    shared = tuple(frozenset(map(str, each["shared"])) for each in listed)
    return PartitionedModel(
        tuple(str(each["name"]) for each in listed),
        tuple(str(each["sites"]) for each in listed),
        tuple(_model_from(each["model"], each["model_file"]) for each in listed),
        tuple(checked("each speed", each["speed"]) for each in listed),
        tuple(checked_count("n_sites", each["n_sites"], 1) for each in listed),
        shared if any(shared) else (),
    )


def _model_from(text: str, matrix: dict[str, Any] | None) -> Model:
    if matrix is None:
        return Model(**parse_model(text, files=False))
    family = Family(matrix["name"], 20, (), tuple(matrix["pairs"]), tuple(matrix["frequencies"]))
    suffixes = text.removeprefix(family.name)
    rest = Model.parse("LG" + suffixes)
    frequencies = rest.substitution._frequencies if "+F" in suffixes else None
    substitution = SubstitutionModel._of_family(family, (), frequencies)
    return replace(rest, substitution=substitution._with_bursts(*rest.substitution._bursts))
