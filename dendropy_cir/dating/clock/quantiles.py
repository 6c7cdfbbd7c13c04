"""Tables of the quantiles of calibrated ages, which make their coordinates.

In its quantile any calibration is flat, so soft bounds and sharp edges cost the sampler nothing.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import exprel, log_expit

from dendropy_cir.common.types import Floats
from dendropy_cir.models.age_density import AgeDensity

# The logits of the probabilities in a table. They reach far, as data can push an age deep into a
# soft bound's tail.
MIDDLE, SPACING = 2048, 0.007
LOGITS = np.sinh(SPACING * np.arange(-MIDDLE, MIDDLE + 1))
# From a landmark, in the log of the age.
_OFFSETS = np.append(np.outer([-1, 1], np.geomspace(1e-9, 40, 1500)), 0)
_NEGLIGIBLE = 4 * LOGITS[0]


def quantile_table(density: AgeDensity, younger: Sequence[Floats] = ()) -> Floats:
    """The logs of an age's quantiles at ``LOGITS``, given that it is above some younger ages.

    Those are independent, and come as their own tables.
    """
    marks = np.log(density.landmarks)[:, None]
    grid = np.concatenate([np.ravel(marks + _OFFSETS), *younger])
    low, high = density.hard_lower, density.hard_upper
    grid = np.unique(np.clip(grid, math.log(low) if low else -math.inf, math.log(high)))
    log_densities = density.log_density(np.clip(np.exp(grid), low, high)) + grid
    log_densities += sum(log_expit(np.interp(grid, table, LOGITS)) for table in younger)
    log_densities = np.maximum(log_densities - log_densities.max(), _NEGLIGIBLE)
    # Between two points the log density is taken as a straight line.
    log_masses = np.maximum(log_densities[:-1], log_densities[1:]) + np.log(
        np.diff(grid) * exprel(-abs(np.diff(log_densities)))
    )
    below = np.logaddexp.accumulate(log_masses)
    above = np.logaddexp.accumulate(log_masses[::-1])[::-1]
    logits = np.concatenate([[2 * _NEGLIGIBLE], below[:-1] - above[1:], [-2 * _NEGLIGIBLE]])
    return np.asarray(np.maximum.accumulate(np.interp(LOGITS, logits, grid)))


def quantiles_of(density: AgeDensity, probabilities: Floats) -> Floats:
    """The quantiles of one calibration by itself."""
    logits = np.log(probabilities / (1 - probabilities))
    return np.asarray(np.exp(np.interp(logits, LOGITS, quantile_table(density))))
