"""The CIR process on a birth-death chain of rates, tabulated by the length of a branch.

Time enters as x = b t / 2, so one table serves every b, branch and gene at a given α.

The process is that of Lepage et al., section 3, with a mean of 1. We depart from it by keeping the
rate at a node to a grid, whose transitions are the chain's and not the non-central χ².
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dendropy_cir.common.types import Floats
from dendropy_cir.likelihood.rate_paths.bridge import describe_bridges
from dendropy_cir.models.rates.grids import coarse_chain

N_RATES = 20
N_PAIRS = N_RATES * (N_RATES + 1) // 2
LEAST_LOG_X, LOG_X_STEP = -24 * math.log(2), math.log(2) / 2
# The rows for each x: log(P[a, b] / weights[b]), which is symmetric, and the shape and mean of the
# gamma distribution of the branch's mean rate, given that it runs from a to b.
LOG_TRANSITION, SHAPE, MEAN = range(3)
_N_DOUBLINGS = 37
_TAIL = 1e-7  # of the stationary distribution, cut from each end
_ALPHA_STEP = 1e-4


class ProcessTable(NamedTuple):
    """The chain's weights, and its bridges as x × rows × pairs of rates a ≥ b."""

    weights: Floats
    bridges: Floats
    log_weights_by_alpha: Floats  # these two are derivatives by log α
    bridges_by_alpha: Floats


@lru_cache(maxsize=6)
def process_table(alpha: float) -> ProcessTable:
    """Tabulate the process with this α."""
    log_weights, bridges = _tabulated(alpha)
    moved_log_weights, moved_bridges = _tabulated(alpha * math.exp(_ALPHA_STEP))
    return ProcessTable(
        weights=np.exp(log_weights),
        bridges=bridges,
        log_weights_by_alpha=(moved_log_weights - log_weights) / _ALPHA_STEP,
        bridges_by_alpha=(moved_bridges - bridges) / _ALPHA_STEP,
    )


def _tabulated(alpha: float) -> tuple[Floats, Floats]:
    """The chain's log weights, and the ``bridges`` of a ``ProcessTable``."""
    rates, log_weights, up, down = coarse_chain(alpha, N_RATES, _TAIL)
    x = np.exp(LEAST_LOG_X + LOG_X_STEP * np.arange(2 * _N_DOUBLINGS))
    first, second = np.tril_indices(N_RATES)
    transitions = _transitions(up, down, 2 * x[:2])[:, first, second]
    starts, ends = (np.tile(np.sqrt(rates[side]), len(x)) for side in (first, second))
    described = np.empty((len(starts), 4))
    describe_bridges(alpha, x.repeat(len(first)), starts, ends, described)
    mean, variance = described[:, 1:3].T.reshape(2, len(x), -1)
    log_transitions = np.log(np.maximum(transitions, 1e-300)) - log_weights[second]
    shape = mean**2 / variance
    return log_weights, np.ascontiguousarray(np.stack((log_transitions, shape, mean), axis=1))


def _transitions(up: Floats, down: Floats, times: Floats) -> Floats:
    """The transition matrices over two short times, and then over each doubling of them.

    Only positive terms are added, so the chance of the longest jump keeps its digits.
    """
    leaving = np.append(up, 0) + np.append(0, down)
    positive = np.diag(up, 1) + np.diag(down, -1) + np.diag(leaving.max() - leaving)
    term = total = np.tile(np.eye(len(leaving)), (2, 1, 1))
    for order in range(1, len(leaving) + 3):
        term = term @ positive * times[:, None, None] / order
        total = total + term
    matrices = []
    for _ in range(_N_DOUBLINGS):
        matrices.append(total / total.sum(axis=2, keepdims=True))
        total = matrices[-1] @ matrices[-1]
    return np.concatenate(matrices)
