"""The draws of a dating with their diagnostics, and the rule for when there are enough."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dendropy_cir.common.types import Floats

MOST_R_HAT = 1.01
MOST_BIAS = 0.05  # of a mean age, as a share of its 95% interval
MOST_DIVERGENT = 0.02  # of the draws
_ROUND, _MOST_IN_A_ROUND = 200, 1000  # draws in each chain


@dataclass(frozen=True)
class Plan:
    """The seed, the number of chains and the stopping rule of an MCMC run."""

    seed: int
    n_chains: int
    min_ess: int
    max_draws: int  # in each chain


@dataclass(frozen=True, eq=False)
class Sample:
    """Draws as chains × draws × columns, with their diagnostics.

    ``r_hat`` and ``ess`` are those of the ages and then of the clock's values.
    """

    ages: Floats
    values: Floats
    rates: Floats
    r_hat: Floats
    ess: Floats
    bias: Floats  # of each mean age, by the approximate likelihood
    locus_rates: Floats  # the means, as loci × branches
    divergent: float = 0.0  # the share of the draws

    def is_enough(self, min_ess: float) -> bool:
        """Whether every R-hat is low enough, and every effective sample size high enough."""
        return bool(self.r_hat.max() <= MOST_R_HAT and self.ess.min() >= min_ess)

    @property
    def largest_bias(self) -> float:
        """The largest bias of a mean age, as a share of its 95% interval."""
        widths = interval_widths(np.vstack([*self.ages]))
        return float(np.max(abs(self.bias) / np.where(widths > 0, widths, np.inf)))


def interval_widths(ages: Floats) -> Floats:
    """The width of each age's central 95% interval, from draws × ages."""
    lower, upper = np.quantile(ages, (0.025, 0.975), axis=0)
    return np.asarray(upper - lower)


def round_sizes(plan: Plan) -> Iterator[int]:
    """The draws of each chain in one round after another, up to the most that are allowed."""
    n_drawn = 0
    while left := plan.max_draws - n_drawn:
        wanted = max(_ROUND, min(n_drawn // 4, _MOST_IN_A_ROUND))
        size = min(wanted, left)
        yield size
        n_drawn += size


def inherited_share(drifts: Floats, factors: Floats) -> Floats:
    """The share of the variance of the branches' log rates that is due to the CIR paths.

    The paths' mean rates and the lognormal factors end in loci × branches.
    """
    inherited = np.log(drifts).var(axis=-1).sum(axis=-1)
    independent = np.log(factors).var(axis=-1).sum(axis=-1)
    return np.asarray(inherited / (inherited + independent))


def sample_of(table: Floats, n_ages: int, n_branches: int) -> Sample:
    """Split chains × draws × columns into ages, values and rates, and compute the diagnostics."""
    from arviz_stats.base import array_stats  # slow to import

    ages, values, rates = np.split(table, [n_ages, -n_branches], axis=2)
    watched = np.moveaxis(table[:, :, :-n_branches], 2, 0)
    varies = np.ptp(watched, axis=(1, 2)) > 1e-12 * abs(watched).max(axis=(1, 2))
    varies[: n_ages - 1] = True  # of the ages, only the root's may be fixed
    r_hat = np.ones(len(watched))
    ess = np.full(len(watched), float(table[:, :, 0].size))
    with np.errstate(all="ignore"):
        r_hat[varies] = np.nan_to_num(array_stats.rhat(watched[varies]), nan=math.inf)
        ess[varies] = np.nan_to_num(array_stats.ess(watched[varies]))
    locus_rates = rates.mean(axis=(0, 1))[None]
    return Sample(ages, values, rates, r_hat, ess, bias=np.zeros(n_ages), locus_rates=locus_rates)
