"""Mixtures of amino-acid profiles: one set of exchangeabilities, with several sets of frequencies."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Self

from dendropy_cir.models.interface import Parameterised
from dendropy_cir.models.parameters import Parameter
from dendropy_cir.models.substitution.reversible import SubstitutionModel


@dataclass(frozen=True)
class Profiles(Parameterised):
    """``+C20`` and its kin. ``weights`` are ``None`` while they are to be fitted."""

    name: str
    frequencies: tuple[tuple[float, ...], ...] = field(repr=False)
    weights: tuple[float, ...] | None
    with_own: bool = False  # the substitution model's own frequencies are one more profile

    def _components(self, substitution: SubstitutionModel) -> list[tuple[float, SubstitutionModel]]:
        models = [substitution._with_frequencies(profile) for profile in self.frequencies]
        return list(zip(self.weights or (), models + [substitution] * self.with_own, strict=True))

    def _unknowns(self) -> list[Parameter]:
        raise NotImplementedError

    def _filled(self, values: Mapping[str, float]) -> Self:
        raise NotImplementedError

    def _spell(self, digits: int | None = None) -> str:
        raise NotImplementedError
