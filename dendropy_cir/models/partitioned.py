"""A model for each partition of an alignment, on shared branch lengths."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self, TypeAlias

import numpy as np

from dendropy_cir.common.types import Floats
from dendropy_cir.models.interface import PartitionsInterface
from dendropy_cir.models.mixture import autocovariance
from dendropy_cir.models.model import Model
from dendropy_cir.models.parameters import Parameter
from dendropy_cir.models.rates.continuous import ContinuousRates

_SPEED = Parameter("speed", 1.0, 1e-6, 1e4, offset=0.01)
_ALL_DIGITS = 17  # enough for a float to read back exactly


@dataclass(frozen=True, repr=False)
class PartitionedModel(PartitionsInterface):
    """The ``model`` of a partitioned ``Fit`` or ``Score``. It knows its own sites.

    Attributes
    ----------
    names
        The name of each partition.
    sites
        The sites of each partition, as in a partition file.
    models
        The model of each partition.
    speeds
        Each partition's factor on the tree's lengths; ``None`` while they are to be fitted.
    """

    names: tuple[str, ...]
    sites: tuple[str, ...]
    models: tuple[Model, ...]
    speeds: tuple[float, ...] | None
    partition_sizes: tuple[int, ...]
    # Of a fitted model: for each partition, the values that were estimated jointly with others'.
    shared_names: tuple[frozenset[str], ...] = ()
    _reference: int = 0  # the partition whose speed is the unit in a fit
    _mean_one: bool = False  # whether fitted speeds are rescaled to a mean of 1

    @property
    def parameters(self) -> dict[str, float]:
        """The values that are known, as ``alpha[gene1]``, or as ``b`` if partitions share it."""
        values: dict[str, float] = {}
        for index, (partition, model) in enumerate(zip(self.names, self.models, strict=True)):
            partition_values = model.parameters
            if self.speeds:
                partition_values["speed"] = self.speeds[index]
            for name, value in partition_values.items():
                label = name if self._is_shared(index, name) else f"{name}[{partition}]"
                values[label] = value
        return values

    def _is_shared(self, partition: int, name: str) -> bool:
        return bool(self.shared_names) and name in self.shared_names[partition]

    def models_and_speeds(self) -> list[tuple[Model, float]]:
        return list(zip(self.models, self.speeds or [1.0] * len(self.models), strict=True))

    def site_shares(self) -> Floats:
        return np.asarray(np.array(self.partition_sizes) / sum(self.partition_sizes))

    def with_models(self, models: Iterable[Model]) -> Self:
        return replace(self, models=tuple(models))

    @cached_property
    def _layout(self) -> tuple[list[Parameter], list[dict[str, int]]]:
        """The unknowns, with each shared one once, and their places for each partition."""
        unknowns: list[Parameter] = []
        places: dict[tuple[str, int | None], int] = {}  # by name and owner; a shared one has none
        columns: list[dict[str, int]] = [{} for _ in self.models]
        for index, model in enumerate(self.models):
            shared = shared_unknowns(model)
            parameters = model.unknowns()
            if self.speeds is None and index != self._reference:
                parameters = [*parameters, _SPEED]
            for parameter in parameters:
                owner = None if parameter.name in shared else index
                if (parameter.name, owner) not in places:
                    places[parameter.name, owner] = len(unknowns)
                    partition = None if owner is None else self.names[owner]
                    unknowns.append(replace(parameter, partition=partition))
                columns[index][parameter.name] = places[parameter.name, owner]
        return unknowns, columns

    def unknowns(self) -> list[Parameter]:
        unknowns, _ = self._layout
        return list(unknowns)

    @property
    def unknown_columns(self) -> list[dict[str, int]]:
        _, columns = self._layout
        return columns

    def at_values(self, values: Floats) -> Self:
        by_partition = self.values_by_partition(values)
        speeds = self.speeds or tuple(by_name.get("speed", 1.0) for by_name in by_partition)
        if self._mean_one and not self.speeds:
            mean_speed = self.site_shares() @ speeds
            speeds = tuple((np.array(speeds) / mean_speed).tolist())
        models = tuple(
            model.filled(by_name) for model, by_name in zip(self.models, by_partition, strict=True)
        )
        return replace(self, models=models, speeds=speeds, shared_names=self._equal_values)

    @cached_property
    def _equal_values(self) -> tuple[frozenset[str], ...]:
        """For each partition, the values that a fit leaves equal to those of the others.

        The classes' factors are not among them: only their ratios are shared, and each partition
        scales them to a mean of 1 by its own weights.
        """
        if not any(model.rates.unknowns() for model in self.models):
            return self.shared_names
        equal = tuple(shared_unknowns(model) & {"alpha", "b", "nu"} for model in self.models)
        return equal if any(equal) else ()

    def spelled(self, digits: int | None = None) -> str:
        if self.speeds is None:
            spelled = dict.fromkeys(model.spelled(digits) for model in self.models)
            endings = {str(model).removeprefix(str(model.substitution)) for model in self.models}
            if len(spelled) == 1:
                return next(iter(spelled))
            fits_bursts = any(None in model.substitution.burst_values for model in self.models)
            bursts = "+BURST" if fits_bursts else ""
            rates = endings.pop() if len(endings) == 1 else " with their own rates"
            return f"partitions{bursts}{rates}"
        return ", ".join(
            f"{model.spelled(digits)}: {name} (speed {speed:.{digits or _ALL_DIGITS}g})"
            for name, (model, speed) in zip(self.names, self.models_and_speeds(), strict=True)
        )

    def __repr__(self) -> str:
        return f"<PartitionedModel of {len(self.models)} partitions>"


def shared_unknowns(model: Model) -> frozenset[str]:
    """The unknowns of one partition's model that it has in common with the other partitions.

    They all drift and jump at one pace. With lasting classes to fit, they also share α and the
    ratios of the classes' factors, and each has its own weights. An α of its own would be the only
    way for a gene to have its own spread of lasting rates, and would so hide the drift.
    """
    rates = model.rates
    if not isinstance(rates, ContinuousRates):
        return frozenset()
    names = {"b", "nu"}
    if rates.classes and rates.classes.unknowns():
        names |= {"alpha", *(f"rate{index}" for index in range(1, rates.classes.n_categories))}
    return frozenset(names.intersection(parameter.name for parameter in rates.unknowns()))


AnyModel: TypeAlias = Model | PartitionedModel


def rates_change(model: AnyModel) -> bool:
    """Whether any site's rate can change along the tree, under a model with every value known."""
    for partition_model, _ in model.models_and_speeds():
        variances, decays = autocovariance(partition_model.rates.distribution())
        if variances @ decays > 0:
            return True
    return False
