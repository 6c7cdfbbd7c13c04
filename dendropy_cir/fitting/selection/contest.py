"""The candidates for one alignment or partition: which are fitted, and which has the lowest BIC."""

import itertools
import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dendropy_cir.common.types import Floats
from dendropy_cir.fitting.fitter import Fitter
from dendropy_cir.fitting.nesting import carried
from dendropy_cir.fitting.optimiser import FitPoint
from dendropy_cir.fitting.selection.matrices import (
    candidate_matrices,
    exchangeabilities_like,
    is_special_case,
)
from dendropy_cir.models.model import Model
from dendropy_cir.models.partitioned import AnyModel
from dendropy_cir.models.rates.continuous import CIR
from dendropy_cir.models.rates.discrete import ConstantRate, FreeRates, Gamma
from dendropy_cir.models.substitution.reversible import SubstitutionModel

_ENOUGH = 0.02  # the predicted gain at which the fit of a candidate stops
_CLOSE = 10.0  # a lead in BIC that other rates could overturn
_MOST_FINALISTS = 4
# What fitting may add to a matrix that was only scored: in log units, and as a share of lnL.
_GAIN_OF_A_FIT, _SHARE_GAINED = 3.0, 0.002
_MOST_CATEGORIES = 10
DRIFTING_RATES = (CIR(), CIR(classes=FreeRates(3)))


@dataclass(frozen=True)
class ModelCandidate:
    """One of the models that ``MFP`` tried.

    Attributes
    ----------
    model
        Its string, without values.
    partition
        The partition that it was tried on, or ``None`` for the whole alignment.
    log_likelihood, n_parameters, bic
        Its scores. A partition's count a speed in place of the branch lengths, and their BIC takes
        n from the whole alignment.
    fitted
        False for a matrix that was too far behind to fit, and was scored at another's estimates.
    """

    model: str
    partition: str | None
    log_likelihood: float
    n_parameters: int
    bic: float
    fitted: bool = True


def n_estimated(model: AnyModel, template: AnyModel) -> int:
    """The number of a model's values that come from the data: fitted, or counted frequencies."""
    matrices = [part.substitution for part, _ in model.models_and_speeds()]
    counted = sum(
        matrix.n_states - 1 for matrix in matrices if matrix.frequency_choice == "counted"
    )
    return len(template.unknowns()) + counted


def under_gamma(model: Model) -> Model:
    """The model with +G4 for its rates, and with no profiles."""
    return Model(model.substitution, Gamma(), ascertained=model.ascertained)


def with_matrix(model: Model, matrix: SubstitutionModel) -> Model:
    """The model with this matrix, under any bursts that it had."""
    return replace(model, substitution=matrix.with_bursts(*model.substitution.burst_values))


class Contest:
    """The candidates for one alignment or partition, with their fits so far."""

    def __init__(self, fitter: Fitter, n_sites: float, partition: str | None) -> None:
        self._fitter = fitter
        self._penalty = math.log(n_sites)  # in BIC, for each parameter
        self._partition = partition
        self._loose = fitter.optimiser.loose(_ENOUGH)
        self._points: dict[AnyModel, FitPoint] = {}
        self._only_scored: set[AnyModel] = set()
        self._eligible: list[Any] = []  # the others were fitted only to rank the matrices
        self._finalists: list[SubstitutionModel] = []
        _, n_branches = fitter.problem.determined(np.zeros(len(fitter.problem.lengths)))
        by_mode = {"free": n_branches, "scaled": 1, "fixed": 0}
        self._n_lengths = by_mode[fitter.options.branch_lengths]

    def _n_parameters(self, model: AnyModel) -> int:
        return n_estimated(model, self._fitter.template(model)) + self._n_lengths

    def _bic(self, model: AnyModel, log_likelihood: float | None = None) -> float:
        height = self._points[model].log_likelihood if log_likelihood is None else log_likelihood
        return self._n_parameters(model) * self._penalty - 2 * height

    @property
    def best(self) -> Any:
        """The eligible model of the lowest BIC."""
        return min(self._eligible, key=self._bic)

    def candidates(self) -> tuple[ModelCandidate, ...]:
        """All the models that were tried: the eligible ones first, and each kind by rising BIC."""
        ranked = sorted(
            self._points, key=lambda entry: (entry not in self._eligible, self._bic(entry))
        )
        return tuple(
            ModelCandidate(
                str(model),
                self._partition,
                self._points[model].log_likelihood,
                self._n_parameters(model),
                self._bic(model),
                model not in self._only_scored,
            )
            for model in ranked
        )

    def fit(self, model: AnyModel) -> None:
        """Enter a model, fitted as ``fit`` would."""
        self._points[model] = self._fitter.fit(self._fitter.template(model))
        self._eligible.append(model)
        if self._partition is None:
            self._fitter.maximum(model)  # which reports it

    def _fit_like(self, model: Model, other: Model) -> None:
        """Fit a model roughly, from the estimates of one that differs in its matrix."""
        template = self._fitter.template(model)
        values, lengths = self._start(model, other)
        find = partial(self._loose.optimise_from, template, values, lengths)
        self._points[model] = self._fitter.remember(template, ("like", other), find)
        self._only_scored.discard(model)

    def _start(self, model: Model, other: Model) -> tuple[Floats, Floats]:
        """The values and lengths at which a model is most like the fit of another."""
        point = self._points[other]
        template, other_template = self._fitter.template(model), self._fitter.template(other)
        values = carried(
            self._fitter.problem, template, other_template, point.values, exchangeabilities_like
        )
        return values, point.lengths

    def choose(self, model: Model, open_matrix: bool, open_rates: bool) -> None:
        """Enter the candidates without drift for what is open in this model."""
        usual = under_gamma(model)
        matrices = self._best_matrices(usual) if open_matrix else [model.substitution]
        first = with_matrix(model, matrices[0])
        if open_rates:
            self._try_rates(first)
        else:
            self.fit(first)
        self._finalists = matrices
        for leader in sorted(self._eligible, key=self._bic)[:2]:
            if self._bic(leader) < self._bic(self.best) + _CLOSE:
                self._try_finalists(leader)

    def _try_finalists(self, leader: Model) -> None:
        """Enter the other good matrices under the rates of this model."""
        for model in (with_matrix(leader, matrix) for matrix in self._finalists):
            if model not in self._points:
                self._fit_like(model, leader)
            if model not in self._eligible:
                self._eligible.append(model)

    def try_drift(self) -> None:
        """Enter the models with drift on the best matrix, and on the others if one is close."""
        without = self.best
        drifting = [replace(without, rates=rates, invariant=0.0) for rates in DRIFTING_RATES]
        for model in drifting:
            self.fit(model)
        leader = min(drifting, key=self._bic)
        if self._bic(leader) < self._bic(without) + _CLOSE:
            self._try_finalists(leader)

    def settled(self) -> AnyModel:
        """The best model, once the fitter's own maximum for it is at least as high as ours."""
        best: AnyModel = self.best
        template = self._fitter.template(best)
        point = self._points[best]
        if self._fitter.fit(template).log_likelihood < point.log_likelihood - _ENOUGH:
            self._fitter.optimise_further(template, point.values, point.lengths)
        self._points[best] = self._fitter.fit(template)
        return best

    def _try_rates(self, model: Model) -> None:
        """Enter the model under each kind of rates, with more free ones while BIC falls."""
        shares = (0.0,) if model.ascertained else (0.0, None)
        for rates, invariant in itertools.product((ConstantRate(), Gamma()), shares):
            self.fit(replace(model, rates=rates, invariant=invariant))
        fewer = replace(model, rates=ConstantRate())
        for count in range(2, _MOST_CATEGORIES + 1):
            free = replace(model, rates=FreeRates(count))
            self.fit(free)
            if self._bic(free) > self._bic(fewer):
                break
            fewer = free

    def _best_matrices(self, usual: Model) -> list[SubstitutionModel]:
        """The matrices within reach of the best under +G4, the best first."""
        self._points[usual] = self._fitter.fit(self._fitter.template(usual))
        models = [with_matrix(usual, matrix) for matrix in candidate_matrices(usual.substitution)]
        if usual.substitution.n_states > 4:
            self._fit_the_promising(models, usual)
        else:
            self._fit_unless_bounded(models, usual)
        fitted = [model for model in models if model in self._points.keys() - self._only_scored]
        ranked = sorted(fitted, key=self._bic)[:_MOST_FINALISTS]
        return [
            finalist.substitution
            for finalist in ranked
            if self._bic(finalist) < self._bic(ranked[0]) + _CLOSE
        ]

    def _fit_the_promising(self, models: list[Model], usual: Model) -> None:
        """Score every matrix at the usual one's estimates, and fit those that could catch up."""
        others = [model for model in models if model != usual]
        for model in others:
            template = self._fitter.template(model)
            self._points[model] = self._loose.point(template, *self._start(model, usual))
            self._only_scored.add(model)
        for model in sorted(others, key=self._bic):
            height = self._points[model].log_likelihood
            hope = height + _GAIN_OF_A_FIT + _SHARE_GAINED * abs(height)
            if self._bic(model, hope) < self._least_bic() + _CLOSE:
                self._fit_like(model, usual)

    def _fit_unless_bounded(self, models: list[Model], usual: Model) -> None:
        """Fit the matrices from the richest down, but no special case of one that fell short."""
        ceilings = {usual: self._points[usual].log_likelihood}
        for model in sorted(models, key=self._n_parameters, reverse=True):
            if model == usual:
                continue
            richer = [
                other
                for other in ceilings
                if is_special_case(model.substitution, other.substitution)
            ]
            ceilings[model] = min((ceilings[other] for other in richer), default=math.inf)
            if self._bic(model, ceilings[model]) < self._least_bic() + _CLOSE:
                fitted = [other for other in richer if other in self._points]
                self._fit_like(model, fitted[-1] if fitted else usual)
                ceilings[model] = self._points[model].log_likelihood

    def _least_bic(self) -> float:
        return min(map(self._bic, self._points))
