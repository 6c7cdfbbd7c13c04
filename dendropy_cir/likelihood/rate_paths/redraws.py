"""A diagnostic: how much better a sequence fits if its site rates are independent of the tree's."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.likelihood.classes import log_sum
from dendropy_cir.likelihood.partition import PartitionData
from dendropy_cir.likelihood.rate_paths.chain import JointChain, in_runs, pattern_sums, rescaled
from dendropy_cir.models.mixture import SiteClass

_CELLS = 12
_MOST_ENTRIES = 1 << 22


def redraw_gains(partition: PartitionData, classes: Sequence[SiteClass], lengths: Floats) -> Floats:
    """For each leaf, the gain in log-likelihood if every site draws a new rate for its branch.

    The site's lasting class is drawn anew too, and its profile is kept.
    """
    profiles: dict[int, list[tuple[float, JointChain]]] = defaultdict(list)
    for site_class in classes:
        chain = JointChain(site_class, _CELLS)
        profiles[id(site_class.substitution)].append((site_class.weight, chain))
    gains = np.zeros(partition.topology.n_leaves)
    n_states = partition.patterns.state_sets.shape[1]
    for run in in_runs(partition.everything, len(lengths) * n_states * _CELLS, _MOST_ENTRIES):
        by_profile = [
            _log_likelihoods(partition, run, members, lengths) for members in profiles.values()
        ]
        logs = log_sum(np.array(by_profile))
        gains += (logs[:-1] - logs[-1]) @ partition.counts[run]
    return gains


def _log_likelihoods(
    partition: PartitionData, run: Ints, members: list[tuple[float, JointChain]], lengths: Floats
) -> Floats:
    """Pattern log-likelihoods under one profile: a row for each leaf redrawn, and one for none."""
    topology = partition.topology
    n_leaves = topology.n_leaves
    redrawn_messages = np.zeros((n_leaves, partition.patterns.state_sets.shape[1], len(run)))
    rests, scales, wholes = [], [], []
    for weight, chain in members:
        below, messages, logs = chain.prune(topology, lengths, partition.patterns, run)
        whole = np.maximum(pattern_sums(chain.stationary * below[-1]), 1e-300)
        wholes.append(np.log(weight * whole) + logs[-1])
        frequencies = chain.stationary.sum(axis=2)
        weights = chain.stationary[:, 0].sum(axis=0)
        rest = np.empty_like(redrawn_messages)  # for each leaf, the likelihood of all the others
        scale = np.empty((n_leaves, len(run)))
        # The chain is reversible, so the data above a node travel down as those below travel up.
        above = {len(lengths) - 1: (np.ones_like(below[-1]), np.zeros(len(run)))}
        for node, children in reversed(list(enumerate(topology.joins, n_leaves))):
            outside, log = above.pop(node)
            for child, sibling in (children, children[::-1]):
                others, child_log = rescaled(outside * messages[sibling])
                child_log += log + logs[sibling]
                if child < n_leaves:
                    rest[child] = frequencies * (others @ weights)
                    scale[child] = child_log
                    redrawn_messages[child] += weight * (messages[child] @ weights)
                else:
                    above[child] = chain.across(others, lengths[child]), child_log
        rests.append(rest)
        scales.append(scale + np.log(weight))
    redrawn_messages /= sum(weight for weight, _ in members)
    redrawn = np.log(np.maximum((np.array(rests) * redrawn_messages).sum(axis=2), 1e-300)) + scales
    return np.vstack([log_sum(redrawn), log_sum(np.array(wholes))])
