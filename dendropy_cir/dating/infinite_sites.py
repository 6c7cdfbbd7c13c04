"""How much of each age's uncertainty is left with unlimited sequence (Yang and Rannala 2006).

Unlimited loci would give the ratios of all ages, and the rate times the root's age. Only the common
scale would stay open, and its distribution given those is a product of the priors.
"""

from collections.abc import Mapping

import numpy as np

from dendropy_cir.common.types import Floats
from dendropy_cir.models.age_density import AgeDensity
from dendropy_cir.models.clock_priors import FIXED, GAMMA, MULTIPLICATIVE, ClockModel, Prior

_DRAWS = 200
_GRID = np.linspace(-8, 8, 481)  # of the scale's log, in the least posterior sd of a log age


def removable_shares(
    ages: Floats,
    parameters: Mapping[str, Floats],
    calibrations: Mapping[int, AgeDensity],
    clock: ClockModel,
) -> Floats:
    """For each age, the share of its log's posterior sd that more sequence is expected to remove.

    ``calibrations`` are by the column of ``ages``.
    """
    spreads = np.log(ages).std(axis=0)
    priors, timed = clock.priors, clock.timed
    if any(priors[name].kind == FIXED for name in timed):  # which would give the scale too
        return np.ones(len(spreads))
    log_scales = _GRID * spreads.min()
    variances = []
    for row in np.unique(np.linspace(0, len(ages) - 1, _DRAWS).astype(int)):
        scaled = np.exp(log_scales)[:, None] * ages[row]
        log_density = sum(
            density.log_density(scaled[:, column]) + log_scales
            for column, density in calibrations.items()
        )
        for name in timed:
            log_density += _log_density_of_log(
                priors[name], np.log(parameters[name][row]) - log_scales
            )
        if "ages" in priors:  # the default prior of the other ages is free of scale
            log_density += _birth_death(priors["ages"], scaled, list(calibrations))
        top = np.max(log_density)
        if np.isfinite(top):
            variances.append(np.cov(log_scales, aweights=np.exp(log_density - top), ddof=0))
    return np.asarray(np.clip(1 - np.sqrt(np.mean(variances)) / spreads, 0, 1))


def _log_density_of_log(prior: Prior, logs: Floats) -> Floats:
    if prior.kind == GAMMA:
        return np.asarray(prior.first * logs - prior.second * np.exp(logs))
    return np.asarray(-(((logs - np.log(prior.first)) / prior.second) ** 2) / 2)


def _birth_death(prior: Prior, ages: Floats, calibrated: list[int]) -> Floats:
    """The log density of the free ages' logs, but for a constant, in rows that are multiples."""
    birth, death, sampled_fraction = prior.first, prior.second, prior.third
    net = birth - death
    sampled = birth * sampled_fraction
    root = ages.shape[1] - 1
    # In the multiplicative form all ages have the kernel, in one interval up to the root.
    given = [] if prior.kind == MULTIPLICATIVE else calibrated
    ends = sorted({*given, root}, key=lambda column: ages[0, column])
    free = np.delete(ages, ends, axis=1)
    uncalibrated = np.delete(ages, [*calibrated, root], axis=1)
    places = np.searchsorted(ages[0, ends], free[0])

    def grown(times: Floats) -> Floats:
        return np.asarray(np.expm1(net * times) / net) if net else times

    tops = ages[:, ends]
    bottoms = np.pad(ages[:, ends[:-1]], ((0, 0), (1, 0)))
    masses = net * bottoms + np.log(grown(tops - bottoms))
    masses -= np.log1p(sampled * grown(tops)) + np.log1p(sampled * grown(bottoms))
    kernels = net * free - 2 * np.log1p(sampled * grown(free))
    return np.asarray((kernels - masses[:, places]).sum(axis=1) + np.log(uncalibrated).sum(axis=1))
