"""Mixtures of amino-acid profiles: one set of exchangeabilities, several sets of frequencies."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Self

import numpy as np

from dendropy_cir.common.errors import InputError
from dendropy_cir.models.interface import Parameterised
from dendropy_cir.models.parameters import Parameter, braces, normalised, probabilities
from dendropy_cir.models.substitution.published import published_profiles
from dendropy_cir.models.substitution.reversible import SubstitutionModel

_OWN_WEIGHT_AT_START = 0.2
_NEARLY_NONE = 1e-7


@dataclass(frozen=True)
class Profiles(Parameterised):
    """A mixture of amino-acid frequency profiles, such as ``+C20``.

    ``weights`` are ``None`` while they are to be fitted.

    ``with_own`` makes the substitution model's own frequencies one more profile. It comes first, as
    in IQ-TREE's table of weights.
    """

    name: str
    frequencies: tuple[tuple[float, ...], ...] = field(repr=False)
    weights: tuple[float, ...] | None
    with_own: bool = False
    published_weights: tuple[float, ...] = field(default=(), repr=False, compare=False)

    def _adopt(self, substitution: SubstitutionModel) -> SubstitutionModel:
        """Check that a substitution model suits this mixture, and reset frequencies it ignores."""
        family, frequencies = substitution.family, substitution.frequency_choice
        if family.n_states != len(self.frequencies[0]):
            raise InputError(
                f"+{self.name} is a mixture of amino-acid profiles, but {family.name} has "
                f"{family.n_states} states; use a protein matrix, as in LG+{self.name}"
            )
        if self.with_own:
            if frequencies in ("fitted", "equal"):
                raise InputError(
                    f"{frequencies} frequencies ({substitution._spell_frequencies()}) cannot be a "
                    f"profile beside +{self.name}; use +F or +F{{…}}"
                )
            return substitution
        # Nothing uses the matrix's frequencies, so they must not be counted, nor be parameters.
        placeholder = "equal" if isinstance(family.default_frequencies, str) else None
        plain = substitution.with_frequencies(placeholder)
        if frequencies not in (family.default_frequencies, plain.frequency_choice):
            raise InputError(
                f"these profiles would ignore the frequencies of {substitution}; "
                f"to make them one more profile, parse {family.name}+{self.name}+F"
            )
        return substitution if plain == substitution else plain

    def _components(self, substitution: SubstitutionModel) -> list[tuple[float, SubstitutionModel]]:
        """The weight and the substitution model of each profile whose weight is not 0."""
        models = _under_profiles(substitution, self.frequencies)
        if self.with_own:
            models = (substitution, *models)
        components = zip(self.weights or (), models, strict=True)
        return [(weight, model) for weight, model in components if weight]

    def known_values(self) -> dict[str, float]:
        """The weights, unless they are the published ones or unknown."""
        if self.weights is None or self.weights == self.published_weights:
            return {}
        return {_weight_name(index): weight for index, weight in enumerate(self.weights)}

    def unknowns(self) -> list[Parameter]:
        """The weights to estimate: each but the last, as a share of what earlier ones leave.

        So there is no reference weight: any one vanishes when one share reaches a bound.
        """
        if self.weights is not None:
            return []
        weights = np.array(self.published_weights or [1.0] * len(self.frequencies))
        remaining = np.cumsum(weights[::-1])[::-1]
        shares = (weights / remaining)[:-1].tolist()
        if self.with_own:
            shares.insert(0, _OWN_WEIGHT_AT_START)
        return [
            Parameter(_weight_name(index), share, _NEARLY_NONE, 1 - _NEARLY_NONE, offset=0.1)
            for index, share in enumerate(shares)
        ]

    def filled(self, values: Mapping[str, float]) -> Self:
        """A copy with any unknown weights taken from ``values``, by name."""
        if self.weights is not None:
            return self
        count = len(self.frequencies) + (1 if self.with_own else 0)
        weights = []
        remaining = 1.0
        for index in range(count - 1):
            share = float(values[_weight_name(index)])
            weights.append(remaining * share)
            remaining *= 1 - share
        return replace(self, weights=normalised([*weights, remaining]))

    def spelled(self, digits: int | None = None) -> str:
        if self.weights is None and not self.with_own:
            return f"+{self.name}Opt"
        return f"+{self.name}" + braces(self.known_values().values(), digits)


def named_profiles(
    name: str, weights: Sequence[float], *, fitted: bool, with_own: bool
) -> Profiles:
    """The published mixture of this name, with given, published or unknown weights.

    Without ``weights``, they are unknown if ``fitted`` or ``with_own`` is set.
    """
    frequencies, published = published_profiles(name)
    chosen = None if fitted or with_own else published
    if weights:
        count = len(frequencies) + (1 if with_own else 0)
        if len(weights) != count:
            first = ", that of +F first" if with_own else ""
            raise InputError(f"it takes {count} weights{first}, but has {len(weights)}")
        chosen = probabilities("weights", weights, zero=True)
    return Profiles(name, frequencies, chosen, with_own, published)


def _weight_name(index: int) -> str:
    return f"profile weight {index + 1}"


@lru_cache(maxsize=64)  # most steps of a fit change the weights alone
def _under_profiles(
    substitution: SubstitutionModel, profiles: tuple[tuple[float, ...], ...]
) -> tuple[SubstitutionModel, ...]:
    return tuple(substitution.with_frequencies(profile) for profile in profiles)
