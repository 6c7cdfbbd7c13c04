"""The rate correlation: that of a site's rates at two leaves."""

import math

import numpy as np

from dendropy_cir.common.types import Bools, Floats
from dendropy_cir.likelihood.topology import Topology
from dendropy_cir.models.mixture import correlation_of, rate_moments
from dendropy_cir.models.partitioned import AnyModel


def path_shares(topology: Topology, present: Bools | None = None) -> Floats:
    """For each branch, the share of the pairs of leaves (those ``present``) whose path takes it."""
    sizes = topology.leaves_below(np.ones(topology.n_leaves, bool) if present is None else present)
    return np.asarray(sizes * (sizes[-1] - sizes) / max(math.comb(sizes[-1], 2), 1))


def rate_correlation(model: AnyModel, distance: float) -> float:
    """Partitions count as lasting classes, so that the figure does not depend on having them."""
    moments = [rate_moments(own._classes(speed), distance) for own, speed in model._partitions()]
    return correlation_of(model._shares() @ moments)
