"""The rate correlation: that of a site's rates at two leaves."""

import math

import numpy as np

from dendropy_cir.common.types import Floats
from dendropy_cir.likelihood.topology import Topology
from dendropy_cir.models.mixture import correlation_of, rate_moments
from dendropy_cir.models.partitioned import AnyModel


def path_shares(topology: Topology) -> Floats:
    """For each branch, the share of the pairs of leaves whose path takes it."""
    count = topology.n_leaves
    sizes = topology.leaves_below(np.ones(count, dtype=bool))
    return np.asarray(sizes * (count - sizes) / math.comb(count, 2))


def rate_correlation(model: AnyModel, distance: float) -> float:
    """Partitions count as lasting classes, so that the figure does not depend on having them."""
    moments = [rate_moments(own._classes(speed), distance) for own, speed in model._parts()]
    return correlation_of(model._shares() @ moments)
