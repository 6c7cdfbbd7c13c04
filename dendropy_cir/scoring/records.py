"""Fits, models and trees as records for JSON; and any other result, field by field.

The records of a fit, a comparison, genes' rates and dates are laid out for users to read, and have
derived numbers too. Other results are written by ``record_of``. All are read by ``rebuilt``.
"""

import io
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import TYPE_CHECKING, Any, TypeVar, get_type_hints

import dendropy
import numpy as np

from dendropy_cir.common.arguments import checked, checked_count
from dendropy_cir.common.tables import Record
from dendropy_cir.common.types import Bools, Floats, Ints
from dendropy_cir.data.alignments.masks import Stretch
from dendropy_cir.data.encode import encode_tree
from dendropy_cir.data.read import read_trees
from dendropy_cir.data.write import newick
from dendropy_cir.models.interface import Family
from dendropy_cir.models.model import Model
from dendropy_cir.models.partitioned import AnyModel, PartitionedModel
from dendropy_cir.models.strings.parse import parse_model
from dendropy_cir.models.substitution.reversible import SubstitutionModel
from dendropy_cir.output.files import as_lines
from dendropy_cir.scoring.fit.result import Fit, FittedData

if TYPE_CHECKING:
    import cattrs

_Result = TypeVar("_Result")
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
        "alignment": None if fit._data is None else fit._data._asdict(),
        "candidates": list(map(vars, fit.candidates)),
        "superseded": dict(fit.superseded),
        "tree": newick(fit.tree),
        "tree_label": fit.tree.label,
        "site_log_likelihoods": fit.site_log_likelihoods,
    }


def tree_from(record: Record) -> dendropy.Tree:
    """Rebuild the tree of a result's record, with its label."""
    tree = read_trees(io.StringIO(record["tree"]), schema="newick")[0]
    tree.label = record["tree_label"]
    return tree


def fit_from(record: Record) -> Fit:
    """Rebuild a ``Fit`` from what ``fit_record`` wrote."""
    tree = tree_from(record)
    data = record["alignment"]
    fit = rebuilt(
        Fit,
        record,
        tree=tree,
        model=model_from_record(record),
        _lengths=encode_tree(tree, for_fitting=True).lengths,
        _data=rebuilt(FittedData, data) if data else data,
    )
    checked_count("n_parameters", record["n_parameters"], 0, 10**9)
    if fit.site_log_likelihoods.ndim != 1 or not fit.n_sites:
        raise ValueError("site_log_likelihoods is not a list of numbers")
    return fit


def record_of(result: Any, omit: Collection[str] = ()) -> Record:
    """A result's fields as a record for JSON, under their names without a leading underscore."""
    return {
        name.lstrip("_"): _converter().unstructure(getattr(result, name), kind)
        for name, kind in get_type_hints(type(result)).items()
        if name not in omit
    }


def rebuilt(kind: type[_Result], record: Record, **given: Any) -> _Result:
    """A result of this kind from the fields that are ``given``, and all others from a record."""
    for name, field_type in get_type_hints(kind).items():
        if name not in given:
            saved = record[name.lstrip("_")]
            try:
                given[name] = _converter().structure(saved, field_type)
            except (TypeError, ValueError, OverflowError) as error:
                raise ValueError(f"{name.lstrip('_')}: {error}") from None
    return kind(**given)


@cache
def _converter() -> "cattrs.Converter":
    """Converts by the fields' types, and knows our arrays, models, trees and fits."""
    import cattrs  # slow to import

    converter = cattrs.Converter(detailed_validation=False)

    def teach(kind: Any, write: Callable[[Any], Any], read: Callable[[Any], Any]) -> None:
        converter.register_unstructure_hook_func(lambda asked: asked == kind, write)
        converter.register_structure_hook_func(lambda asked: asked == kind, lambda x, _: read(x))

    for array_type, number in ((Floats, float), (Ints, int), (Bools, bool)):
        teach(array_type, _array_record, partial(_array_from, number=number))
    teach(dendropy.Tree, lambda tree: {"tree": newick(tree), "tree_label": tree.label}, tree_from)
    teach(Fit, fit_record, fit_from)
    teach(Stretch, Stretch._asdict, partial(rebuilt, Stretch))
    converter.register_unstructure_hook(AnyModel, model_record)
    converter.register_structure_hook(AnyModel, lambda record, _: model_from_record(record))
    return converter


def _array_record(array: Floats) -> Any:
    """A vector as a list; any other array as its shape and a string for each row."""
    if array.ndim == 1:
        return array.tolist()
    return {
        "shape": array.shape,
        "rows": as_lines(array.reshape(len(array), -1) if array.size else array[:0]),
    }


def _array_from(saved: Any, number: type) -> Any:
    """Rebuild an array from what ``_array_record`` wrote."""
    if not isinstance(saved, dict):
        return np.array(saved, dtype=number)
    return np.array(" ".join(saved["rows"]).split(), dtype=number).reshape(saved["shape"])


def model_record(model: AnyModel) -> dict[str, Any]:
    """A model as a record for JSON, with its partitions and any matrix that came from a file."""
    if isinstance(model, PartitionedModel):
        shared = model.shared_names or [frozenset[str]()] * len(model.names)
        rows = zip(
            model.names,
            model.sites,
            model.partition_sizes,
            model.models_and_speeds(),
            shared,
            strict=True,
        )
        partitions = [
            {"name": name, "sites": sites, "n_sites": size, "speed": speed}
            | {"shared": sorted(common), **model_record(partition_model)}
            for name, sites, size, (partition_model, speed), common in rows
        ]
        return {"model": str(model), "model_file": None, "partitions": partitions}
    # A model file may be gone by the time that the result is read, so its numbers come along.
    family = model.substitution.family
    from_file = type(model.substitution) is SubstitutionModel and family.n_states == 20
    matrix = {"name": family.name, "pairs": family.pairs, "frequencies": family.default_frequencies}
    return {
        "model": str(model),
        "model_file": matrix if from_file and not family.parameters else None,
    }


def model_from_record(record: dict[str, Any]) -> AnyModel:
    """Rebuild a model from what ``model_record`` wrote."""
    partitions = record.get("partitions")
    if not partitions:
        return _model_from(record["model"], record["model_file"])
    shared = tuple(frozenset(map(str, partition["shared"])) for partition in partitions)
    return PartitionedModel(
        names=tuple(str(partition["name"]) for partition in partitions),
        sites=tuple(str(partition["sites"]) for partition in partitions),
        models=tuple(
            _model_from(partition["model"], partition["model_file"]) for partition in partitions
        ),
        speeds=tuple(checked("each speed", partition["speed"]) for partition in partitions),
        partition_sizes=tuple(
            checked_count("n_sites", partition["n_sites"], 1) for partition in partitions
        ),
        shared_names=shared if any(shared) else (),
    )


def _model_from(text: str, matrix: dict[str, Any] | None) -> Model:
    """The model that this string spells, on any amino-acid matrix that came from a file."""
    if matrix is None:
        return Model(**parse_model(text, files=False))
    family = Family(matrix["name"], 20, (), tuple(matrix["pairs"]), tuple(matrix["frequencies"]))
    suffixes = text.removeprefix(family.name)
    rest = Model.parse("LG" + suffixes)
    frequencies = rest.substitution.frequency_choice if "+F" in suffixes else None
    substitution = SubstitutionModel.of_family(family, (), frequencies)
    return replace(rest, substitution=substitution.with_bursts(*rest.substitution.burst_values))


def site_likelihoods_text(values: Sequence[Floats]) -> str:
    """The site log-likelihoods of some trees in TREE-PUZZLE's layout, which CONSEL reads.

    Trees go by number, as names may hold blanks.
    """
    rows = [
        f"Tree{number} " + " ".join(f"{value:.10f}" for value in sites.tolist())
        for number, sites in enumerate(values, 1)
    ]
    return "\n".join([f"{len(values)} {len(values[0])}", *rows, ""])
