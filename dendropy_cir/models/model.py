"""A whole model: substitutions, rates and invariant sites."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from dendropy_cir.common.arguments import checked_or_unknown
from dendropy_cir.common.errors import InputError
from dendropy_cir.common.types import Floats
from dendropy_cir.models.interface import PartitionInterface
from dendropy_cir.models.mixture import SiteClass
from dendropy_cir.models.parameters import Parameter, braces, with_fields
from dendropy_cir.models.rates.chain import RateModel
from dendropy_cir.models.rates.discrete import ConstantRate
from dendropy_cir.models.strings.parse import parse_model
from dendropy_cir.models.substitution.eigensystems import BURST, BURST_IN_A_MIXTURE
from dendropy_cir.models.substitution.profiles import Profiles
from dendropy_cir.models.substitution.reversible import SubstitutionModel, state_names

INVARIANT = Parameter("invariant", 0.2, 0.0, 0.999, offset=0.5)
_ONE_RATE = ConstantRate().chain()


@dataclass(frozen=True, repr=False)
class Model(PartitionInterface):
    """A model of sequence evolution: substitutions, rates across sites, and invariant sites.

    Parameters
    ----------
    substitution
        The substitution model, such as ``HKY()``.
    rates
        The rate model, such as ``Gamma()`` or ``CIR()``. The default is a constant rate.
    invariant
        The share p of invariant sites, or ``None`` to estimate it. The other sites' rates are
        divided by 1 − p.
    ascertained
        Whether the likelihood is that of data without their constant sites (``+ASC``).
    profiles
        A mixture of amino-acid profiles such as ``+C20``, which only a string can name.

    Examples
    --------
    >>> from dendropy_cir import CIR, HKY
    >>> model = Model(HKY(kappa=12), CIR(alpha=0.44, b=0.1))
    >>> str(model)
    'HKY{12}+F+CIR{0.44,0.1}'
    >>> Model.parse("hky85{12}+cir{0.44,0.1}") == model
    True
    """

    substitution: SubstitutionModel
    rates: RateModel = field(default_factory=ConstantRate)
    invariant: float | None = 0.0
    ascertained: bool = field(default=False, kw_only=True)
    profiles: Profiles | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if not isinstance(self.substitution, SubstitutionModel):
            raise InputError(
                f"Model takes a substitution model such as HKY(kappa=2), not "
                f"{self.substitution!r}; Model.parse reads a string"
            )
        if not isinstance(self.rates, RateModel):
            raise InputError(
                f"Model takes a rate model such as CIR(alpha, b) or Gamma(alpha), "
                f"not {self.rates!r}"
            )
        if self.profiles is not None:
            if not isinstance(self.profiles, Profiles):
                raise InputError(
                    f"profiles must be those of another model, not {self.profiles!r}; "
                    'Model.parse reads a string such as "LG+C20"'
                )
            object.__setattr__(self, "substitution", self.profiles._adopt(self.substitution))
        share = checked_or_unknown("the share of invariant sites", self.invariant, zero=True)
        if share is not None and share >= 1:
            raise InputError(f"the share of invariant sites must be below 1, not {share:g}")
        object.__setattr__(self, "invariant", share)
        if self.ascertained and share is None:
            raise InputError(
                "+I cannot be fitted under +ASC: without constant sites, nothing shows how many "
                "are invariant"
            )

    @staticmethod
    def parse(text: str) -> "Model":
        """Read a model string.

        Parameters
        ----------
        text
            A string in IQ-TREE's style, such as ``"GTR+F+I+CIR{0.3,0.1}"``.

        Returns
        -------
        Model
            The model. Values that the string leaves out are unknown, for a fit to estimate.
        """
        return Model(**parse_model(text))

    @property
    def parameters(self) -> dict[str, float]:
        """The parameter values that are known, by name."""
        substitution = self.substitution
        values = {
            name: value for name, value in substitution.family_values.items() if value is not None
        }
        uses_frequencies = self.profiles is None or self.profiles.with_own
        if uses_frequencies and not isinstance(substitution.frequency_choice, str):
            names = (f"pi_{state}" for state in state_names(substitution.n_states))
            values.update(zip(names, substitution.frequency_choice, strict=True))
        for kappa in substitution.burst_values:
            if kappa is not None:
                values[BURST.name] = kappa
        if self.profiles:
            values |= self.profiles.known_values()
        if self.invariant:
            values["invariant"] = self.invariant
        return values | self.rates.known_values()

    @property
    def rate_scale(self) -> float:
        return 1 / (1 - (self.invariant or 0.0))

    def unknowns(self) -> list[Parameter]:
        invariant = [INVARIANT] if self.invariant is None else []
        unknowns = self.substitution.unknowns()
        if self.profiles:
            unknowns = [BURST_IN_A_MIXTURE if unknown is BURST else unknown for unknown in unknowns]
            unknowns += self.profiles.unknowns()
        return unknowns + self.rates.unknowns() + invariant

    def filled(self, values: Mapping[str, float]) -> "Model":
        return with_fields(
            self,
            substitution=self.substitution.filled(values),
            rates=self.rates.filled(values),
            invariant=float(values["invariant"]) if self.invariant is None else self.invariant,
            profiles=self.profiles.filled(values) if self.profiles else None,
        )

    def site_classes(self, speed: float = 1.0) -> list[SiteClass]:
        components = [(1.0, self.substitution)]
        if self.profiles:
            components = self.profiles._components(self.substitution)
        distribution = self.rates.distribution()
        multiplier = self.rate_scale
        classes = [
            SiteClass(share * weight / multiplier, matrix, distribution, speed * scale, multiplier)
            for share, matrix in components
            for weight, scale in zip(*self.rates.lasting_classes(), strict=True)
        ]
        if self.invariant:
            substitution = self.substitution
            if self.profiles:
                mean = sum(share * matrix.frequencies for share, matrix in components)
                substitution = substitution.with_frequencies(np.asarray(mean).tolist())
            classes.append(
                SiteClass(self.invariant, substitution, _ONE_RATE, scale=speed, multiplier=0.0)
            )
        return classes

    def models_and_speeds(self) -> list[tuple["Model", float]]:
        return [(self, 1.0)]

    def with_models(self, models: Iterable["Model"]) -> "Model":
        (model,) = models
        return model

    def site_shares(self) -> Floats:
        return np.ones(1)

    @property
    def unknown_columns(self) -> list[dict[str, int]]:
        return [{parameter.name: column for column, parameter in enumerate(self.unknowns())}]

    def at_values(self, values: Floats) -> "Model":
        return self.filled(self.values_by_partition(values)[0])

    def spelled(self, digits: int | None = None) -> str:
        invariant = "" if self.invariant == 0 else "+I" + braces([self.invariant], digits)
        substitution = self.substitution.spelled(digits)
        rates = self.rates.spelled(digits)
        if self.profiles:
            substitution = self.substitution._spell_matrix(digits) + self.profiles.spelled(digits)
            if self.profiles.with_own:
                substitution += self.substitution._spell_frequencies(digits)
            substitution += self.substitution._spell_bursts(digits)
            rates = rates or "+G1"  # profiles imply +G4 where no rates are named
        correction = "+ASC" if self.ascertained else ""
        return substitution + invariant + rates + correction

    def __repr__(self) -> str:
        return f"Model.parse({str(self)!r})"


def as_model(model: Model | SubstitutionModel | str) -> Model:
    """A ``Model`` from a model string, a bare substitution model, or a ``Model``."""
    if isinstance(model, str):
        return Model.parse(model)
    if isinstance(getattr(model, "model", None), Model):
        raise InputError(f"expected a model, not a {type(model).__name__}; pass its .model")
    return model if isinstance(model, Model) else Model(model)
