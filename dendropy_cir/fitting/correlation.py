"""The rate correlation: that of a site's rates at two leaves."""

import math
from dataclasses import replace

import numpy as np

from dendropy_cir.common.types import Bools, Floats
from dendropy_cir.likelihood.topology import Topology
from dendropy_cir.models.mixture import ClassTable, class_table, correlation_of, rate_moments
from dendropy_cir.models.partitioned import AnyModel


def path_shares(topology: Topology, present: Bools | None = None) -> Floats:
    """For each branch, the share of the pairs of leaves (those ``present``) whose path takes it."""
    sizes = topology.leaves_below(np.ones(topology.n_leaves, bool) if present is None else present)
    return np.asarray(sizes * (sizes[-1] - sizes) / max(math.comb(sizes[-1], 2), 1))


def site_classes(model: AnyModel) -> ClassTable:
    """The classes of all partitions, weighted by their shares of all sites."""
    shares = zip(model._partitions(), model._shares().tolist(), strict=True)
    return class_table(
        [
            replace(each, weight=each.weight * share)
            for (own, speed), share in shares
            for each in own._classes(speed)
        ]
    )


def rate_correlation(model: AnyModel, distance: float) -> float:
    """The correlation of a site's rates this far apart. Partitions count as lasting classes."""
    return correlation_of(rate_moments(site_classes(model), distance).sum(axis=0))
