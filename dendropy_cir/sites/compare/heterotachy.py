"""The test of whether rates change along the tree."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from dendropy_cir.common.decisions import SIGNIFICANCE
from dendropy_cir.common.types import Floats
from dendropy_cir.data.pickling import Picklable
from dendropy_cir.fitting.fitter import Fitter
from dendropy_cir.fitting.nesting import carried, embedded, fits_classes, inside, unchanged
from dendropy_cir.fitting.profiles import Interval
from dendropy_cir.models.partitioned import AnyModel
from dendropy_cir.runs.blas import one_blas_thread
from dendropy_cir.scoring.fit.diagnostics import is_about_data
from dendropy_cir.scoring.fit.estimate import estimate_of
from dendropy_cir.scoring.fit.result import Estimate, Fit
from dendropy_cir.sites.compare.candidates import Candidates, jump_models, null_of
from dendropy_cir.sites.compare.checks import InputChecks
from dendropy_cir.sites.compare.contrast_interval import contrast_profile

# In the calibration, faults of the model left the lower end of the contrast's interval below this.
LEAST_CONTRAST = 0.2
# In log units, and one more for each partition: far more than the null's lesser maxima lie apart.
_CLEAR_LEAD = 20.0
_CROSSINGS = 3  # the most rounds in which two nested models start from each other's maximum
_WORTH_CROSSING_BACK = 0.05  # the gain, in log units, after which the other model is tried again


@dataclass(frozen=True, eq=False)
class HeterotachyTest(Picklable):
    """The likelihood-ratio test of drift against none, which is b = 0.

    Report ``rate_contrast`` with its interval, ``statistic`` and ``p_value``. What a result of an
    older release lacks is ``None``.

    Attributes
    ----------
    null, alternative
        The names of the two models: with b = 0, and with b fitted.
    statistic
        Twice the gain in log-likelihood of ``alternative`` over ``null``.
    p_value
        Its p-value: from the bootstrap if there was one, and otherwise the asymptotic one.
    converged
        Whether every fit of the test converged.
    bootstrap_statistics
        The statistic on each data set that was simulated with b = 0.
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
    weak
        Whether the contrast may be as small as other faults of the model can make it.
    superseded
        Of a loaded result, the numbers that an older release stored and that have no field now.
    """

    null: str
    alternative: str
    statistic: float
    p_value: float
    converged: bool
    bootstrap_statistics: Floats = field(repr=False, default_factory=lambda: np.empty(0))
    jump_p_value: float | None = None
    drift_p_value: float | None = None
    fit: Fit | None = field(default=None, repr=False)
    null_fit: Fit | None = field(default=None, repr=False)
    jump_fits: tuple[Fit, ...] = field(default=(), repr=False)
    rate_contrast: float | None = None
    rate_contrast_interval: Interval | None = None
    weak: bool | None = None
    superseded: Mapping[str, Any] = field(default_factory=dict, repr=False)

    @property
    def bootstrap_p_value(self) -> float | None:
        """The share of data sets, simulated with b = 0 or observed, with as large a statistic."""
        count = len(self.bootstrap_statistics)
        as_large = int(np.sum(self.bootstrap_statistics >= self.statistic))
        return (1 + as_large) / (1 + count) if count else None

    @property
    def significant(self) -> bool:
        """Whether ``p_value`` is at most 0.05."""
        return self.p_value <= SIGNIFICANCE

    @property
    def mechanism(self) -> str | None:
        """With +JUMP in the list: "drift", "jumps", "both" or "undecided"."""
        if self.jump_p_value is None or self.drift_p_value is None:
            return None
        needs_drift = self.drift_p_value <= SIGNIFICANCE
        needs_jumps = self.jump_p_value <= SIGNIFICANCE
        if needs_drift and needs_jumps:
            return "both"
        if needs_drift:
            return "drift"
        if needs_jumps:
            return "jumps"
        return "undecided"


def boundary_p_value(statistic: float, *, spare_classes: bool = False) -> float:
    """The p-value of a parameter on its bound: an equal mixture of 0 and χ² with one degree.

    With fitted classes, drift also frees alpha, and that mixture rejects 8% at the 5% level. Half
    of its χ² then has two degrees.
    """
    if not statistic > 0:
        return 1.0
    one_degree_tail = math.erfc(math.sqrt(statistic / 2))
    two_degree_tail = math.exp(-statistic / 2)
    if spare_classes:
        return (one_degree_tail + two_degree_tail) / 4
    return one_degree_tail / 2


class Outcome(NamedTuple):
    """A comparison without its trees. The test lacks its fits, which are in ``tested``."""

    listed: list[Estimate]
    test: HeterotachyTest | None
    tested: list[Estimate]  # the null, the alternative, and any with jumps
    checks: InputChecks | None = None

    @property
    def tested_null(self) -> Estimate:
        """The test's fit with b = 0."""
        return self.tested[0]

    @property
    def tested_alternative(self) -> Estimate:
        """The test's fit with drift."""
        return self.tested[1]

    @property
    def fits(self) -> list[Estimate]:
        """The fits that were asked for, then those that only the test needed."""
        names = {fit.name for fit in self.listed}
        return [*self.listed, *(fit for fit in self.tested if fit.name not in names)]

    def named(self, name: str) -> Estimate:
        """The fit of the model with this name."""
        return next(fit for fit in self.fits if fit.name == name)

    @property
    def data_notes(self) -> list[str]:
        """The notes on the data, from one fit: each would say the same with its own numbers."""
        if self.test is None:
            best = min(self.fits, key=lambda fit: fit.aic)
            return list(filter(is_about_data, best.notes))
        tested = (self.named(self.test.null), self.named(self.test.alternative))
        return max((list(filter(is_about_data, fit.notes)) for fit in tested), key=len)


def compare_on(fitter: Fitter, candidates: Candidates, intervals: bool) -> Outcome:
    """Fit the candidates, and test for heterotachy if one of them has drift to fit."""
    for model in candidates.listed:
        fitter.maximum(model)
    lasting = candidates.lasting
    if lasting is None:
        listed = [estimate_of(fitter, model) for model in candidates.listed]
        return Outcome(listed, test=None, tested=[])
    null = without_drift(lasting)
    jumping = list(jump_models(lasting)) if candidates.with_jumps else []
    _cross(fitter, lasting, null)
    if jumping:
        jumps_alone, both = jumping
        _cross(fitter, both, lasting)
        _cross(fitter, both, jumps_alone)

    # Profiles come first, since they may find a higher maximum.
    listed_with_drift = [model for model in candidates.listed if null_of(model)]
    to_profile = dict.fromkeys([lasting, *listed_with_drift[:1]])
    profiled = {model: estimate_of(fitter, model, intervals=intervals) for model in to_profile}
    models = dict.fromkeys([*candidates.listed, null, lasting, *jumping])
    fits = {model: profiled.get(model) or estimate_of(fitter, model) for model in models}
    with one_blas_thread():
        profile = contrast_profile(fitter, fitter.template(lasting))
        interval = profile.interval(fits[null].log_likelihood) if profile else None

    statistic = _statistic(fitter, lasting, null, "b")
    tested = [null, lasting, *jumping]
    test = HeterotachyTest(
        null=str(null),
        alternative=str(lasting),
        statistic=statistic,
        p_value=boundary_p_value(statistic, spare_classes=fits_classes(lasting)),
        converged=all(fits[model].converged for model in tested),
        rate_contrast=fits[lasting].rate_contrast,
        rate_contrast_interval=interval,
        weak=interval is None or interval.lower < LEAST_CONTRAST,
    )
    if jumping:
        jumps_alone, both = jumping
        test = replace(
            test,
            jump_p_value=boundary_p_value(_statistic(fitter, both, lasting, "nu")),
            drift_p_value=boundary_p_value(_statistic(fitter, both, jumps_alone, "b")),
        )
    listed = [fits[model] for model in candidates.listed]
    return Outcome(listed, test, [fits[model] for model in tested])


def lasting_statistic(fitter: Fitter, model: AnyModel) -> float:
    """Twice the gain in log-likelihood of the model over the same with b = 0."""
    null = without_drift(model)
    _cross(fitter, model, null)
    return _statistic(fitter, model, null, "b")


def is_clear(lead: float, model: AnyModel) -> bool:
    """Whether a lead in log-likelihood is too large to come from a maximum that was missed."""
    return lead > _CLEAR_LEAD + len(model.models_and_speeds())


def without_drift(model: AnyModel) -> AnyModel:
    """The null of a model that is tested."""
    return null_of(model) or model


def _statistic(fitter: Fitter, larger: AnyModel, smaller: AnyModel, name: str) -> float:
    """Twice the gain of the larger model; 0 if the value of this name, which it adds, is 0."""
    point = fitter.maximum(larger)
    column = fitter.template(larger).shared_column(name)
    gain = point.log_likelihood - fitter.maximum(smaller).log_likelihood
    return 2 * max(gain, 0) if point.values[column] > 0 else 0.0


def _cross(fitter: Fitter, model: AnyModel, nested: AnyModel) -> None:
    """Optimise a model and the one nested in it, each from the other's maximum.

    Both have many maxima, and it is no sign of change if only one of them found a higher one.
    """
    problem = fitter.problem
    larger, smaller = fitter.template(model), fitter.template(nested)
    nested_log_likelihood = fitter.maximum(nested).log_likelihood
    if is_clear(fitter.maximum(model).log_likelihood - nested_log_likelihood, model):
        return
    with one_blas_thread():
        for _ in range(_CROSSINGS):
            optimum = fitter.maximum(model)
            start = carried(problem, smaller, larger, optimum.values, unchanged)
            gain = fitter.improve(smaller, start, optimum.lengths)
            nested_optimum = fitter.fit(smaller)
            if gain > _WORTH_CROSSING_BACK:
                start = carried(problem, larger, smaller, nested_optimum.values, inside)
                gain = fitter.improve(larger, start, nested_optimum.lengths)
            if fitter.fit(larger).log_likelihood < nested_optimum.log_likelihood:
                fitter.optimise_further(
                    larger,
                    carried(problem, larger, smaller, nested_optimum.values, embedded),
                    nested_optimum.lengths,
                )
            if gain <= _WORTH_CROSSING_BACK:
                return
