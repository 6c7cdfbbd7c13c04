"""Models as the records of a saved result."""

from dataclasses import replace
from typing import Any

from dendropy_cir.common.arguments import checked, checked_count
from dendropy_cir.models.interface import Family
from dendropy_cir.models.model import Model
from dendropy_cir.models.partitioned import AnyModel, PartitionedModel
from dendropy_cir.models.strings.parse import parse_model
from dendropy_cir.models.substitution.reversible import SubstitutionModel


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
