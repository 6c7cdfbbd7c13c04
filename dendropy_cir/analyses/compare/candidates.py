"""Which models a comparison fits, and which of them it tests."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias, cast

from dendropy_cir.analyses.inputs import Choice, GivenModel, Inputs, RatesOnly, as_choice
from dendropy_cir.common.errors import InputError
from dendropy_cir.fitting.nesting import classes_in
from dendropy_cir.models.model import Model
from dendropy_cir.models.partitioned import AnyModel, PartitionedModel
from dendropy_cir.models.rates.chain import RateChain
from dendropy_cir.models.rates.continuous import CIR, ContinuousGamma, ContinuousRates
from dendropy_cir.models.rates.discrete import ConstantRate, FreeRates, Gamma
from dendropy_cir.models.substitution.named import JC

Models: TypeAlias = GivenModel | RatesOnly | Sequence[AnyModel | RatesOnly | str]
N_CLASSES = 3
SITES_FOR_OWN_CLASSES = 5000  # smaller partitions share one set


@dataclass(frozen=True)
class Candidates:
    """``plain`` is the first listed model with b open, and ``lasting`` that of the verdict."""

    listed: tuple[AnyModel, ...]
    plain: AnyModel | None = None
    lasting: AnyModel | None = None
    with_jumps: bool = False

    @property
    def for_search(self) -> AnyModel:
        """A tree that was chosen under drift would favour drift."""
        return self.listed[0]._with_rates(Gamma())


def as_choices(models: Models) -> Choice | list[Choice] | None:
    """Parse the ``models`` argument of ``compare``: none, one model, or a list."""
    if models is None:
        return None
    if isinstance(models, str) or not isinstance(models, Sequence):
        return as_choice(models)
    if not models:
        raise InputError("the list of models to compare is empty")
    return [as_choice(model) for model in models]


def candidates_for(models: Models, inputs: Inputs) -> Candidates:
    """The usual four around a single model, or a list and the null of its test."""
    choices = as_choices(models)
    if isinstance(choices, list):
        listed = [inputs.model(choice, new_rates=True) for choice in choices]
        if not any(map(null_of, listed)):  # jumps are tested against drift, which must be there
            listed += [_changed(model, b=None, nu=0.0) for model in listed if _has_jumps(model)][:1]
    else:
        base = inputs.model(choices or RatesOnly(Model(JC())), new_rates=True)
        usual = (ConstantRate(), Gamma(), ContinuousGamma(), CIR())
        listed = [*(base._with_rates(rates) for rates in usual), base]
        if choices is None and all(inputs.own_models):
            listed.append(
                base._each(
                    _with_open_rates(own)
                    for own, _ in inputs.model(None, new_rates=True)._partitions()
                )
            )
    listed = [_sharing(model) for model in listed]
    plain = next(filter(null_of, listed), None)
    if plain is None or (null := null_of(plain)) is None:
        return Candidates(tuple(dict.fromkeys(listed)))
    if null not in listed:
        listed.insert(listed.index(plain), null)
    with_classes = [
        model for model in listed if all(classes_in(own) for own, _ in model._partitions())
    ]
    own_choice = [*filter(null_of, with_classes)]
    own_choice += [_changed(model, b=None, nu=0.0) for model in with_classes if _has_jumps(model)]
    default = plain._each(
        replace(own, rates=CIR(classes=FreeRates(N_CLASSES)), invariant=0.0)
        for own, _ in plain._partitions()
    )
    lasting = _with_bursts(own_choice[0] if own_choice else _sharing(default))
    return Candidates(tuple(dict.fromkeys(listed)), plain, lasting, any(map(_has_jumps, listed)))


def null_of(model: AnyModel) -> AnyModel | None:
    """The model with b = 0, if this one has no jumps and leaves b to be fitted."""
    nulls = []
    for own, _ in model._partitions():
        if not (isinstance(own.rates, CIR) and own.rates.b is None and own.rates.nu == 0):
            return None
        nulls.append(own._with_rates(ContinuousGamma(own.rates.alpha, classes=own.rates.classes)))
    return model._each(nulls)


def can_be_tested(choice: Choice) -> bool:
    """Whether the model leaves b or the rate of jumps to be fitted."""
    model = choice.example if isinstance(choice, RatesOnly) else choice
    return bool(null_of(model)) or _has_jumps(model)


def jump_models(drifting: AnyModel) -> tuple[AnyModel, AnyModel]:
    """The drifting model with jumps in place of drift, and with both."""
    return _changed(drifting, b=0.0, nu=None), _changed(drifting, nu=None)


def _with_bursts(model: AnyModel) -> AnyModel:
    """The model with bursts to be fitted, unless their size is given or the matrix is free.

    Without them, very fast drift would win wherever bursts mend the matrix.
    """
    return model._each(
        replace(own, substitution=own.substitution._with_bursts(None))
        if not own.substitution._bursts and own.substitution._gains_from_bursts()
        else own
        for own, _ in model._partitions()
    )


def _has_jumps(model: AnyModel) -> bool:
    return all(
        isinstance(own.rates, CIR) and own.rates.nu is None for own, _ in model._partitions()
    )


def _changed(model: AnyModel, **values: Any) -> AnyModel:
    return model._each(
        own._with_rates(replace(cast(CIR, own.rates), **values)) for own, _ in model._partitions()
    )


def _with_open_rates(model: Model) -> Model:
    """A file's own kind of rates, fitted like its rivals so that AIC can choose between them."""
    rates = model.rates
    if not isinstance(rates, RateChain):
        rates = Model.parse("JC" + re.sub(r"\{[^}]*\}", "", str(rates))).rates
    return replace(model, rates=rates, invariant=0.0 if model.invariant == 0 else None)


def _sharing(model: AnyModel) -> AnyModel:
    """The model with b and ν shared by all partitions, and lasting classes by the short ones.

    Each keeps its own α: a shared one lets the differences among genes pass for drift.
    """
    if not isinstance(model, PartitionedModel):
        return model
    shared = []
    for own, size in zip(model.models, model._sizes, strict=True):
        names = {"b", "nu"} if isinstance(own.rates, ContinuousRates) else set()
        if (classes := classes_in(own)) and size < SITES_FOR_OWN_CLASSES:
            names |= {parameter.name for parameter in classes._unknowns()}
        shared.append(frozenset(names))
    return replace(model, _shared=tuple(shared))
