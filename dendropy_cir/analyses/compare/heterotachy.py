"""The test of whether rates change along the tree."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dendropy_cir.analyses.compare.candidates import Candidates, jump_models, null_of
from dendropy_cir.analyses.fit.diagnostics import on_unrelated_rates
from dendropy_cir.analyses.fit.estimate import estimate_of
from dendropy_cir.analyses.fit.result import Estimate, Fit
from dendropy_cir.common.types import Floats
from dendropy_cir.data.pickling import Picklable
from dendropy_cir.fitting.derived import change_intervals, critical_drop
from dendropy_cir.fitting.fitter import Fitter
from dendropy_cir.fitting.nesting import carried, embedded, fits_classes, inside, unchanged
from dendropy_cir.fitting.profiles import Interval
from dendropy_cir.models.partitioned import AnyModel
from dendropy_cir.parallel.blas import one_blas_thread

SIGNIFICANCE = 0.05
# In the calibration, faults of the model left the lower end of the contrast's interval below this.
LEAST_CONTRAST = 0.2
_CROSSINGS, _WORTH_CROSSING_BACK = 3, 0.05


@dataclass(frozen=True, eq=False)
class HeterotachyTest(Picklable):
    """Likelihood-ratio tests of drift against none, which is b = 0.

    Report ``rate_contrast`` with its interval, ``free_rates_statistic`` and ``guarded_p_value``.
    What a result of an earlier format lacks is ``None``.

    Attributes
    ----------
    null
        The name of ``alternative`` with b = 0, which is continuous gamma.
    alternative
        The name of the first +CIR model listed.
    statistic
        Twice the gain in log-likelihood of ``alternative`` over ``null``. Not the verdict's test.
    p_value
        The p-value of ``statistic``.
    free_rates_p_value
        The asymptotic p-value of ``free_rates_statistic``.
    converged
        Whether every fit of the tests converged.
    bootstrap_statistics
        The verdict's statistic on each data set simulated with b = 0.
    free_rates_statistic
        The verdict's statistic: twice the gain in log-likelihood of ``fit`` over ``null_fit``.
    rate_correlation
        The correlation of a site's rates at two typical leaves, which data determine poorly.
    rate_correlation_interval
        Its approximate 95% interval.
    jump_p_value
        With +JUMP in the list, the p-value of jumps beside drift.
    drift_p_value
        With +JUMP in the list, the p-value of drift beside jumps.
    fit
        The fit with drift, lasting classes and, unless the matrix is free, bursts.
    null_fit
        The same with b = 0.
    jump_fits
        With +JUMP in the list, the fits with jumps alone and with both.
    rate_contrast
        How far a site's mean rate typically differs between the two halves of the tree.
    rate_contrast_interval
        Its 95% interval; ``None`` if the tree is too small to have halves.
    """

    null: str
    alternative: str
    statistic: float
    p_value: float
    free_rates_p_value: float | None
    converged: bool
    bootstrap_statistics: Floats = field(repr=False, default_factory=lambda: np.empty(0))
    free_rates_statistic: float | None = None
    rate_correlation: float | None = None
    rate_correlation_interval: Interval | None = None
    jump_p_value: float | None = None
    drift_p_value: float | None = None
    fit: Fit | None = field(default=None, repr=False)
    null_fit: Fit | None = field(default=None, repr=False)
    jump_fits: tuple[Fit, ...] = field(default=(), repr=False)
    rate_contrast: float | None = None
    rate_contrast_interval: Interval | None = None
    _stored_weak: bool | None = field(default=None, repr=False)  # a saved result keeps its verdict

    @property
    def bootstrap_p_value(self) -> float | None:
        """The share of data sets, simulated with b = 0 or observed, with as large a statistic."""
        count, observed = len(self.bootstrap_statistics), self.free_rates_statistic
        observed = self.statistic if observed is None else observed
        as_large = int(np.sum(self.bootstrap_statistics >= observed))
        return (1 + as_large) / (1 + count) if count else None

    @property
    def guarded_p_value(self) -> float:
        """The p-value to report: the bootstrap's if there is one, else ``free_rates_p_value``."""
        if self.free_rates_statistic is None:  # format 1 took the larger of two tests'
            return max(self.bootstrap_p_value or self.p_value, self.free_rates_p_value or 0)
        return self.bootstrap_p_value or self.free_rates_p_value or 0.0

    @property
    def significant(self) -> bool:
        """Whether ``guarded_p_value`` is at most 0.05."""
        return self.guarded_p_value <= SIGNIFICANCE

    @property
    def weak(self) -> bool | None:
        """Whether the contrast may be as small as other faults of the model can make it."""
        if self._stored_weak is not None or self.rate_correlation is None:
            return self._stored_weak
        interval = self.rate_contrast_interval
        return interval is None or interval.lower < LEAST_CONTRAST

    @property
    def mechanism(self) -> str | None:
        """With +JUMP in the list: "drift", "jumps", "both" or "undecided"."""
        if self.jump_p_value is None or self.drift_p_value is None:
            return None
        drift, jumps = self.drift_p_value <= SIGNIFICANCE, self.jump_p_value <= SIGNIFICANCE
        return ("undecided", "drift", "jumps", "both")[drift + 2 * jumps]


def simplest_fit(fits: Iterable[Estimate], test: HeterotachyTest | None) -> Estimate:
    """The fit whose notes on the data count. With lasting classes, the scale can run away."""
    if test is None:
        return min(fits, key=lambda fit: fit.aic)
    return next(fit for fit in fits if fit.name == test.null)


def boundary_p_value(statistic: float, *, spare_classes: bool = False) -> float:
    """The p-value of a parameter on its bound: an equal mixture of 0 and χ² with one degree.

    With fitted classes, drift also frees alpha, and that mixture rejects 8% at the 5% level. Half
    of its χ² then has two degrees.
    """
    if not statistic > 0:
        return 1.0
    one, two = math.erfc(math.sqrt(statistic / 2)), math.exp(-statistic / 2)
    return (one + two) / 4 if spare_classes else one / 2


class Outcome(NamedTuple):
    """A comparison without its trees. The test lacks its fits, which are in ``tested``."""

    listed: list[Estimate]
    test: HeterotachyTest | None
    tested: list[Estimate]  # the null, the alternative, and any with jumps

    @property
    def fits(self) -> list[Estimate]:
        """The fits that were asked for, then those that only the test needed."""
        names = {fit.name for fit in self.listed}
        return [*self.listed, *(fit for fit in self.tested if fit.name not in names)]


def compare_on(fitter: Fitter, candidates: Candidates, intervals: bool) -> Outcome:
    """Fit the candidates, and test for heterotachy if one of them has drift to fit."""
    plain, lasting = candidates.plain, candidates.lasting
    for model in candidates.listed:
        fitter.maximum(model)
    if plain is None or lasting is None:
        return Outcome([estimate_of(fitter, model) for model in candidates.listed], None, [])
    null, jumping = _null(lasting), [*jump_models(lasting)] * candidates.with_jumps
    lasting_statistic(fitter, lasting)
    for simpler in (lasting, *jumping[:1]) if jumping else ():
        _cross(fitter, jumping[1], simpler)
    # Profiles come first, since they may find a higher maximum.
    profiled = {
        model: estimate_of(fitter, model, intervals=intervals) for model in (lasting, plain)
    }
    models = dict.fromkeys([*candidates.listed, null, lasting, *jumping])
    fits = {model: profiled.get(model) or estimate_of(fitter, model) for model in models}
    with one_blas_thread():
        template = fitter.template(lasting)
        close = fits[lasting].log_likelihood - fits[null].log_likelihood < critical_drop(template)
        contrasts, interval = change_intervals(fitter, template, close)
        lengths = fitter.problem.topology.lengths(fits[lasting]._lengths)
        diagnostics = on_unrelated_rates(fitter.problem, fits[lasting].model, lengths)
    tested = partial(_statistic, fitter)
    statistic, main = tested(plain, _null(plain), "b"), tested(lasting, null, "b")
    test = HeterotachyTest(
        null=str(_null(plain)),
        alternative=str(plain),
        statistic=statistic,
        p_value=boundary_p_value(statistic),
        free_rates_p_value=boundary_p_value(main, spare_classes=fits_classes(template)),
        converged=all(
            fits[model].converged for model in (plain, _null(plain), lasting, null, *jumping)
        ),
        free_rates_statistic=main,
        rate_correlation=fits[lasting].rate_correlation,
        rate_correlation_interval=interval,
        rate_contrast=fits[lasting].rate_contrast,
        rate_contrast_interval=contrasts,
        jump_p_value=boundary_p_value(tested(jumping[1], lasting, "nu")) if jumping else None,
        drift_p_value=boundary_p_value(tested(jumping[1], jumping[0], "b")) if jumping else None,
    )
    simplest = fits[_null(plain)]  # whose notes on the data are the ones shown
    fits[_null(plain)] = replace(simplest, notes=(*simplest.notes, *diagnostics))
    listed = [fits[model] for model in candidates.listed]
    return Outcome(listed, test, [fits[model] for model in (null, lasting, *jumping)])


def lasting_statistic(fitter: Fitter, model: AnyModel) -> float:
    """Twice the gain in log-likelihood of the model over the same with b = 0."""
    _cross(fitter, model, _null(model))
    return _statistic(fitter, model, _null(model), "b")


def _null(model: AnyModel) -> AnyModel:
    return null_of(model) or model


def _statistic(fitter: Fitter, larger: AnyModel, smaller: AnyModel, name: str) -> float:
    """Twice the gain of the larger model; 0 if the value of this name, which it adds, is 0."""
    point, column = fitter.maximum(larger), fitter.template(larger)._shared_column(name)
    gain = point.log_likelihood - fitter.maximum(smaller).log_likelihood
    return 2 * max(gain, 0) if point.values[column] > 0 else 0.0


def _cross(fitter: Fitter, model: AnyModel, nested: AnyModel) -> None:
    """Optimise each from the other's maximum: finding a higher one of many is no sign of change."""
    problem = fitter.problem
    larger, smaller = fitter.template(model), fitter.template(nested)
    fitter.maximum(nested)
    with one_blas_thread():
        for _ in range(_CROSSINGS):
            optimum = fitter.maximum(model)
            start = carried(problem, smaller, larger, optimum.values, unchanged)
            gain = fitter.improve(smaller, start, optimum.lengths)
            low = fitter.fit(smaller)
            if gain > _WORTH_CROSSING_BACK:
                start = carried(problem, larger, smaller, low.values, inside)
                gain = fitter.improve(larger, start, low.lengths)
            if fitter.fit(larger).log_likelihood < low.log_likelihood:
                fitter.optimise_further(
                    larger, carried(problem, larger, smaller, low.values, embedded), low.lengths
                )
            if gain <= _WORTH_CROSSING_BACK:
                return
