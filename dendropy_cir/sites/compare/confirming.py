"""Repeat the test of heterotachy on the tree that the data strongly prefer."""

import math
from typing import NamedTuple

from dendropy_cir.common.decisions import SIGNIFICANCE
from dendropy_cir.fitting.contrast import rate_contrast
from dendropy_cir.fitting.fitter import Fitter
from dendropy_cir.fitting.nesting import fits_classes
from dendropy_cir.fitting.optimiser import FitPoint
from dendropy_cir.models.partitioned import AnyModel
from dendropy_cir.runs.blas import one_blas_thread
from dendropy_cir.sites.compare.checks import Confirmation
from dendropy_cir.sites.compare.contrast_interval import contrast_profile
from dendropy_cir.sites.compare.heterotachy import (
    LEAST_CONTRAST,
    HeterotachyTest,
    boundary_p_value,
    is_clear,
    lasting_statistic,
    without_drift,
)
from dendropy_cir.sites.compare.mending import Subject

_ROUGH_GAIN = 0.05
_CLEAR_CONTRAST = 1.25 * LEAST_CONTRAST


class _Retest(NamedTuple):
    """The outcome of the test on the preferred tree."""

    statistic: float
    rate_contrast: float | None
    weak: bool


@one_blas_thread()
def confirmation(
    given: Subject, preferred: Subject, model: AnyModel, test: HeterotachyTest
) -> Confirmation:
    """The model's test on the preferred tree, given its ``test`` on the other."""
    retest = _if_clear(given, preferred, model, test) or _in_full(preferred.fitter, model)
    return Confirmation(
        tree=preferred.newick(),
        n_clades_lost=given.n_clades_lost_in(preferred),
        gain=preferred.log_likelihood - given.log_likelihood,
        statistic=retest.statistic,
        p_value=boundary_p_value(retest.statistic, spare_classes=fits_classes(model)),
        rate_contrast=retest.rate_contrast,
        weak=retest.weak,
    )


def shows_more(retest: Confirmation, test: HeterotachyTest) -> bool:
    """Whether the preferred tree has significant drift, or firm drift, where the other has not."""
    if retest.p_value > SIGNIFICANCE:
        return False
    return not test.significant or (bool(test.weak) and not retest.weak)


def _if_clear(
    given: Subject, preferred: Subject, model: AnyModel, test: HeterotachyTest
) -> _Retest | None:
    """The test from the two fits that are at hand, if it leaves no doubt of a change.

    They are optimised on the new tree from where they are, without a search for other maxima.
    """
    interval = test.rate_contrast_interval
    given_contrast = test.rate_contrast
    gain = preferred.log_likelihood - given.log_likelihood
    if interval is None or given_contrast is None or test.weak:
        return None
    # A tree can take about as much from the drift's lead as it gains itself.
    if not is_clear(test.statistic / 2 - gain, model):
        return None
    null = _moved_fit(given, preferred, without_drift(model))
    drifting = _moved_fit(given, preferred, model)
    lead = drifting.log_likelihood - null.log_likelihood
    contrast = _contrast(preferred.fitter, model, drifting)
    if contrast is None or not (null.converged and is_clear(lead, model)):
        return None
    # The interval keeps its width in the square of the contrast.
    lower = math.sqrt(max(interval.lower**2 + contrast**2 - given_contrast**2, 0))
    return _Retest(2 * lead, contrast, weak=False) if lower > _CLEAR_CONTRAST else None


def _moved_fit(given: Subject, preferred: Subject, model: AnyModel) -> FitPoint:
    """The optimum on the preferred tree that the model's fit on the given one leads to."""
    fitter = preferred.fitter
    given_fit = given.fitter.maximum(model)
    template = fitter.template(model)
    optimiser = fitter.optimiser.loose(_ROUGH_GAIN)
    lengths = preferred.lengths * (given_fit.lengths.sum() / given.lengths.sum())
    return fitter.remember(
        template, "moved", lambda: optimiser.optimise_from(template, given_fit.values, lengths)
    )


def _in_full(fitter: Fitter, model: AnyModel) -> _Retest:
    """Run the whole test again, but skip the upper end of the contrast's interval."""
    statistic = lasting_statistic(fitter, model)
    null, drifting = fitter.maximum(without_drift(model)), fitter.maximum(model)
    profile = contrast_profile(fitter, fitter.template(model))
    weak = profile is None or profile.lower_end(null.log_likelihood) < LEAST_CONTRAST
    return _Retest(statistic, _contrast(fitter, model, drifting), weak)


def _contrast(fitter: Fitter, model: AnyModel, point: FitPoint) -> float | None:
    """The rate contrast of the model at this point of a fit."""
    fitted = fitter.template(model).at_values(point.values)
    problem = fitter.problem
    return rate_contrast(fitted, problem.topology, problem.determined(point.lengths)[0])
