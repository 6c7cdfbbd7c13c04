"""Which models a comparison fits, and which of them it tests."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias, cast

from dendropy_cir.common.errors import InputError
from dendropy_cir.fitting.fitter import Fitter
from dendropy_cir.fitting.nesting import classes_in
from dendropy_cir.fitting.selection.choose import ModelRequest, choose_matrices, with_ascertainment
from dendropy_cir.fitting.selection.contest import ModelCandidate
from dendropy_cir.models.model import Model
from dendropy_cir.models.partitioned import AnyModel
from dendropy_cir.models.rates.chain import RateChain
from dendropy_cir.models.rates.continuous import CIR, ContinuousGamma
from dendropy_cir.models.rates.discrete import ConstantRate, FreeRates, Gamma
from dendropy_cir.models.substitution.named import JC
from dendropy_cir.scoring.inputs import (
    Choice,
    GivenModel,
    Inputs,
    ModelFinder,
    RatesOnly,
    as_choice,
)

Models: TypeAlias = GivenModel | Choice | Sequence[Choice | str]
N_CLASSES = 3


@dataclass(frozen=True)
class Candidates:
    """The models to fit. ``lasting`` is that of the verdict, if any has b left to fit."""

    listed: tuple[AnyModel, ...]
    lasting: AnyModel | None = None
    with_jumps: bool = False

    @property
    def for_search(self) -> AnyModel:
        """The model under which to search for a tree.

        It has +G4, since a tree that was chosen under drift would bias the test towards drift.
        """
        return self.listed[0].with_rates(Gamma())


@dataclass(frozen=True)
class ComparisonPlan:
    """The models that a comparison was asked for, of which the matrices may be still to choose."""

    requests: tuple[ModelRequest, ...]
    is_list: bool
    file_models: tuple[Model, ...] = ()  # whose kinds of rates are to be fitted as well
    unnamed: tuple[bool, ...] = ()  # for each partition, whether the whole model is left to us

    @property
    def provisional(self) -> Candidates:
        """The candidates with the usual matrix wherever one is still to be chosen."""
        return self._candidates([request.model for request in self.requests])

    def chosen(self, fitter: Fitter) -> tuple[Candidates, tuple[ModelCandidate, ...]]:
        """The candidates with their matrices chosen under +G4, and the models tried for that."""
        models = []
        tried: tuple[ModelCandidate, ...] = ()
        for request in self.requests:
            if any(self.unnamed):
                usual = with_ascertainment(fitter.problem, request.model, self.unnamed)
                request = replace(request, model=usual)
            best, tried_for_request = choose_matrices(fitter, request)
            models.append(best)
            if not tried:
                tried = tried_for_request
        return self._candidates(models), tried

    def _candidates(self, models: list[AnyModel]) -> Candidates:
        """The usual four around a single model, or a list with its first +CIR model's +GC."""
        listed = list(models)
        if not self.is_list:
            usual = (ConstantRate(), Gamma(), ContinuousGamma(), CIR())
            listed = [*(models[0].with_rates(rates) for rates in usual), models[0]]
            if self.file_models:
                listed.append(models[0].with_models(map(_with_open_rates, self.file_models)))
        elif not any(map(null_of, listed)):  # jumps are tested against drift, which must be there
            jumping = next(filter(_has_jumps, listed), None)
            if jumping is not None:
                listed.append(_changed(jumping, b=None, nu=0.0))
        plain = next(filter(null_of, listed), None)  # the first model with b left to fit
        null = None if plain is None else null_of(plain)
        if plain is None or null is None:
            return Candidates(tuple(dict.fromkeys(listed)))
        if null not in listed:
            listed.insert(listed.index(plain), null)
        lasting = _with_bursts(_tested_model(listed, plain))
        with_jumps = any(map(_has_jumps, listed))
        return Candidates(tuple(dict.fromkeys(listed)), lasting, with_jumps)


def as_choices(models: Models) -> Choice | list[Choice] | None:
    """Parse the ``models`` argument of ``compare``: none, one model, or a list."""
    if models is None:
        return None
    if isinstance(models, str) or not isinstance(models, Sequence):
        return as_choice(models)
    if not models:
        raise InputError("the list of models to compare is empty")
    return [as_choice(model) for model in models]


def plan_for(models: Models, inputs: Inputs) -> ComparisonPlan:
    """The plan for a ``models`` argument. DNA keeps GTR, and a protein's matrix is chosen."""
    choices = as_choices(models)
    listed = choices if isinstance(choices, list) else [choices or RatesOnly(Model(JC()))]
    requests = []
    for choice in listed:
        request = inputs.request(choice, new_rates=True)
        if isinstance(choice, RatesOnly):
            pairs = zip(inputs.own_models, inputs.pieces, strict=True)
            proteins = tuple(
                file_model is None and piece.data_type == "protein" for file_model, piece in pairs
            )
            request = replace(request, open_matrices=proteins)
        requests.append(request)
    from_file = choices is None and all(inputs.own_models)
    file_models = tuple(filter(None, inputs.own_models)) if from_file else ()
    unnamed = tuple(choices is None and file_model is None for file_model in inputs.own_models)
    return ComparisonPlan(
        requests=tuple(requests),
        is_list=isinstance(choices, list),
        file_models=file_models,
        unnamed=unnamed,
    )


def _tested_model(listed: list[AnyModel], plain: AnyModel) -> AnyModel:
    """The first listed model with drift and lasting classes; else ``plain`` with three of them."""
    with_classes = [model for model in listed if _has_classes(model)]
    suitable = [*filter(null_of, with_classes)]
    suitable += [_changed(model, b=None, nu=0.0) for model in with_classes if _has_jumps(model)]
    if suitable:
        return suitable[0]
    return plain.with_models(
        replace(partition_model, rates=CIR(classes=FreeRates(N_CLASSES)), invariant=0.0)
        for partition_model, _ in plain.models_and_speeds()
    )


def null_of(model: AnyModel) -> AnyModel | None:
    """The model with b = 0, if this one has no jumps and leaves b to be fitted."""
    nulls = []
    for partition_model, _ in model.models_and_speeds():
        rates = partition_model.rates
        if not (isinstance(rates, CIR) and rates.b is None and rates.nu == 0):
            return None
        nulls.append(
            partition_model.with_rates(ContinuousGamma(rates.alpha, classes=rates.classes))
        )
    return model.with_models(nulls)


def can_be_tested(choice: Choice) -> bool:
    """Whether the model leaves b or the rate of jumps to be fitted."""
    model = choice.example if isinstance(choice, RatesOnly | ModelFinder) else choice
    return bool(null_of(model)) or _has_jumps(model)


def jump_models(drifting: AnyModel) -> tuple[AnyModel, AnyModel]:
    """The drifting model with jumps in place of drift, and with both."""
    return _changed(drifting, b=0.0, nu=None), _changed(drifting, nu=None)


def _with_bursts(model: AnyModel) -> AnyModel:
    """The model with bursts to be fitted, unless their size is given or the matrix is free.

    Without them, very fast drift would win wherever bursts mend the matrix.
    """
    models = []
    for partition_model, _ in model.models_and_speeds():
        substitution = partition_model.substitution
        if not substitution.burst_values and substitution.gains_from_bursts():
            models.append(replace(partition_model, substitution=substitution.with_bursts(None)))
        else:
            models.append(partition_model)
    return model.with_models(models)


def _has_classes(model: AnyModel) -> bool:
    """Whether every partition has lasting rate classes."""
    return all(classes_in(partition_model) for partition_model, _ in model.models_and_speeds())


def _has_jumps(model: AnyModel) -> bool:
    """Whether every partition leaves its rate of jumps to be fitted."""
    return all(
        isinstance(partition_model.rates, CIR) and partition_model.rates.nu is None
        for partition_model, _ in model.models_and_speeds()
    )


def _changed(model: AnyModel, **values: Any) -> AnyModel:
    """The +CIR model with these values of its rates replaced in every partition."""
    return model.with_models(
        partition_model.with_rates(replace(cast(CIR, partition_model.rates), **values))
        for partition_model, _ in model.models_and_speeds()
    )


def _with_open_rates(model: Model) -> Model:
    """A file's own kind of rates, fitted like its rivals so that AIC can choose between them."""
    rates = model.rates
    if not isinstance(rates, RateChain):
        terms_without_values = re.sub(r"\{[^}]*\}", "", str(rates))
        rates = Model.parse("JC" + terms_without_values).rates
    return replace(model, rates=rates, invariant=0.0 if model.invariant == 0 else None)
