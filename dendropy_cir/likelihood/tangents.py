"""How a partition's classes move with its unknown values. Differences serve, as no data enter."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dendropy_cir.common.types import Floats
from dendropy_cir.models.mixture import SiteClass
from dendropy_cir.models.model import Model
from dendropy_cir.models.partitioned import AnyModel
from dendropy_cir.models.substitution.bursts import BURST

_STEP = 1e-7
_DISTRIBUTION_STEP = 3e-6  # building a grid has rounding errors of its own
_LEAST_INVARIANT = 1e-14


def with_invariant_class(values: Mapping[str, float]) -> dict[str, float]:
    """With any share of invariant sites just above 0, which keeps that class."""
    return {
        name: _LEAST_INVARIANT if value == 0 and name.startswith("invariant") else value
        for name, value in values.items()
    }


class FiniteDifference(NamedTuple):
    """The classes at two close values of one unknown."""

    name: str
    low: Sequence[SiteClass]
    high: Sequence[SiteClass]
    step: float

    def of(self, field: str) -> Floats:
        """The gradient of each class's weight, stretch or pace."""
        pairs = zip(self.low, self.high, strict=True)
        return np.array([(getattr(b, field) - getattr(a, field)) / self.step for a, b in pairs])


class PartitionTemplate:
    """One partition's model, with its unknowns sorted by what they move."""

    def __init__(self, model: Model, names: Mapping[str, str]) -> None:
        self.model, self.names = model, names
        self._unknowns = {parameter.name: parameter for parameter in model._unknowns()}
        of_substitution = [parameter.name for parameter in model.substitution._unknowns()]
        # Bursts move only the eigenvalues, whose gradients come at no cost.
        self.of_bursts = [name for name in of_substitution if name == BURST.name]
        self.of_matrix = [name for name in of_substitution if name != BURST.name]
        self.of_rates = [name for name in self.of_matrix if name in model.substitution._values]
        self.of_frequencies = [name for name in self.of_matrix if name not in self.of_rates]
        lasting = getattr(model.rates, "classes", None)
        of_lasting = lasting._unknowns() if lasting else []
        self.of_distribution = [
            each.name for each in model.rates._unknowns() if each not in of_lasting
        ]
        self.of_mixture = [
            n for n in self._unknowns if n not in of_substitution + self.of_distribution
        ]
        self.moving = bool({"b", "nu"} & set(self.of_distribution))

    def own(self, values: Mapping[str, float]) -> dict[str, float]:
        return with_invariant_class({name: values[known] for name, known in self.names.items()})

    def members(self, own: Mapping[str, float], speed: float) -> list[SiteClass]:
        return self.model._filled(own)._classes(speed)

    def differences(
        self,
        names: Iterable[str],
        own: Mapping[str, float],
        speed: float,
        here: Sequence[SiteClass],
    ) -> Iterator[FiniteDifference]:
        for name in names:
            value, parameter = own[name], self._unknowns[name]
            step = (_DISTRIBUTION_STEP if name in self.of_distribution else _STEP) * (
                value + parameter.offset * (parameter.power > 0)
            )
            yield FiniteDifference(
                name, here, self.members({**own, name: value + step}, speed), step
            )


def partition_templates(template: AnyModel) -> list[PartitionTemplate]:
    pairs = zip(template._partitions(), template._names, strict=True)
    return [PartitionTemplate(model, names) for (model, _), names in pairs]
