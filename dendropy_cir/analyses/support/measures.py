"""Support for branches, from what their two NNIs would gain at each site."""

import numpy as np
from scipy.special import logsumexp

from dendropy_cir.analyses.rank.resampling import resampled
from dendropy_cir.common.types import Floats

_TIE = 0.05  # by how much a lead must beat that of a resample, as in PhyML and IQ-TREE


def measures(gains: Floats, counts: Floats, n_replicates: int, seed: int) -> Floats:
    """Compute each branch's lead, SH-aLRT and aBayes, as branches × 3.

    ``gains`` are the log-likelihoods of its two NNI neighbours over the tree's, as branches × 2 ×
    patterns.
    """
    totals = gains @ counts
    leads, wins = -totals.max(axis=1), np.zeros(len(gains))
    flat, lengths = gains.reshape(-1, len(counts)), np.array([int(counts.sum())])
    for _, sums in resampled(flat, counts, lengths, n_replicates, np.random.default_rng(seed)):
        centred = sums.reshape(len(sums), -1, 2) - totals  # as if all three tied
        ranked = np.sort(np.insert(centred, 0, 0, axis=-1), axis=-1)  # the tree's own gain is 0
        wins += (leads > ranked[..., 2] - ranked[..., 1] + _TIE).sum(axis=0)
    posteriors = np.exp(-logsumexp(np.insert(totals, 0, 0, axis=-1), axis=-1))
    return np.column_stack([leads, 100 * wins / n_replicates, posteriors])
