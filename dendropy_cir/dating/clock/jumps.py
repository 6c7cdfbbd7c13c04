"""Metropolis jumps for an age with two modes, between which a trajectory seldom crosses.

A node on a long branch can have them: close to its parent or to its children, with slow rates on
either side. A jump moves the age's coordinate by the difference of two of its past values, which
can span the gap. The coordinates that have moved with it so far go along. That proposal is
symmetric, so the posterior is kept.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dendropy_cir.common.types import Floats
from dendropy_cir.dating.clock.posterior import Posterior

_N_TRIES = 4  # of each jump, after each trajectory
_LEAST_CORRELATION = 0.25  # of a coordinate that goes along


class Jump(NamedTuple):
    """Some past values of one coordinate, and how far each coordinate moves with it."""

    past: Floats
    direction: Floats


def jump_of(coordinate: int, positions: Floats) -> Jump:
    """Learn a coordinate's jump from past positions, by regressing all the others on it."""
    apart = positions - positions.mean(axis=0)
    covariances = apart[:, coordinate] @ apart / len(apart)
    variances = apart.var(axis=0)
    is_linked = covariances**2 > _LEAST_CORRELATION**2 * variances * variances[coordinate]
    direction = np.where(is_linked, covariances / max(variances[coordinate], 1e-30), 0)
    return Jump(positions[:, coordinate].astype(float), direction.astype(float))


def try_jumps(
    posterior: Posterior, jumps: Sequence[Jump], position: Floats, rng: np.random.Generator
) -> None:
    """Propose each jump a few times, and move ``position`` by those that are accepted."""
    log_density, _ = posterior(position)
    for past, direction in [*jumps] * _N_TRIES:
        first, second = rng.choice(past, 2)
        proposal = position + (first - second) * direction
        proposed_log_density, _ = posterior(proposal)
        if proposed_log_density > log_density - rng.standard_exponential():
            position[:] = proposal
            log_density = proposed_log_density
