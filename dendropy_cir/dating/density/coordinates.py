"""The coordinates of a CIR clock's α and its loci's rates, which depend on b, compiled.

The data know the variance of the branches' rates, and not α: a slow path hardly moves, and a fast
one averages out on each branch. They know a locus's rate only as well as its path's mean level, so
many loci's rates would hold α and b still. Both are taken out by a change of variables.

``logs`` are the plain coordinates of the clock's values. They start with the loci's rates, and end
in the logs of α and of b times the tree's total time.
"""

import math

from dendropy_cir.common.types import Floats
from dendropy_cir.likelihood.engine.compiler import compiled, entry_point

_MOST_SEEN = 0.55  # b times the mean duration, where the branches' mean rates differ most
# The rows of ``levels``, by locus. A rate's plain coordinate is further from CENTRE than its own by
# the square root of FLOOR + WEIGHT × ``level_variance``.
CENTRE, FLOOR, WEIGHT = range(3)


@entry_point
def level_variance(log_alpha: float, log_b: float) -> float:
    """Roughly the variance of a log rate that a path seen on the whole tree leaves; at most 1."""
    return 1 / (1 + math.exp(log_alpha) * (1 + math.exp(log_b) / 2))


@entry_point
def decode(n_branches: int, levels: Floats, logs: Floats) -> float:
    """Turn the values' coordinates into plain ones, in place; return the log Jacobian."""
    speed = math.exp(logs[-1]) / (_MOST_SEEN * n_branches)
    logs[-2] += math.log(4 * speed / (1 + speed) ** 2)
    variance, total = level_variance(logs[-2], logs[-1]), 0.0
    for locus in range(levels.shape[1]):
        scale = math.sqrt(levels[FLOOR, locus] + levels[WEIGHT, locus] * variance)
        logs[locus] = levels[CENTRE, locus] + scale * (logs[locus] - levels[CENTRE, locus])
        total += math.log(scale)
    return total


@compiled
def pull_back(n_branches: int, levels: Floats, logs: Floats, gradient: Floats) -> None:
    """Turn the gradient by the ``logs`` into that by the position, with the Jacobian's."""
    variance, by_variance = level_variance(logs[-2], logs[-1]), 0.0
    for locus in range(levels.shape[1]):
        square = levels[FLOOR, locus] + levels[WEIGHT, locus] * variance
        by_log_scale = 1 + gradient[locus] * (logs[locus] - levels[CENTRE, locus])
        by_variance += by_log_scale * levels[WEIGHT, locus] / (2 * square)
        gradient[locus] *= math.sqrt(square)
    by_alpha, b = -by_variance * variance * (1 - variance), math.exp(logs[-1])
    speed, last = b / (_MOST_SEEN * n_branches), len(logs) - 1
    gradient[last - 1] += by_alpha
    gradient[last] += by_alpha * b / (2 + b) + gradient[last - 1] * (1 - speed) / (1 + speed)
