"""How one locus's branches are laid out for the compiled density.

The data see some branches only as a sum: the root's two, and those that meet where a locus lacks
taxa. Such branches form a group, and any other is a group by itself.
Throughout the density, ``groups`` gives each branch's group, ``known`` is the locus's table of
constants, and ``rows`` is its working table. The rows of both are named below.
"""

from dendropy_cir.common.types import Floats
from dendropy_cir.likelihood.engine.compiler import compiled

# The rows of an array by branch. A row BY_X holds the log density's derivatives by X.
# SPAN is the length at the mean rate, and DRIFTED that along the CIR path. LENGTH has the lognormal
# factor too, which is known here only up to a factor for its group.
SPAN, BY_SPAN, DRIFTED, BY_DRIFTED, LENGTH = range(5)
# The rows by group, in the same array.
LOG_TOTAL, BY_LOG_TOTAL, N_BRANCH_ROWS = range(5, 8)

# The rows of a locus's constants by group. SIZE counts its branches. The next five belong to the
# approximate likelihood, and so to the group's sum there. ANGLE and TURN are the arcsine transform
# at the centre, and its derivative by the log length.
SIZE, CENTRE, POWER, SLOPE, ANGLE, TURN = range(6)
# Of the ``LocalTerms``: what makes its score, with a PER_SPREAD of 0 if it is in no term; and the
# coefficients of that score's own powers.
MIDDLE, PER_SPREAD, LINEAR, SQUARE, CUBE, FOURTH = range(6, 12)
# Gaussian guesses at that likelihood, in the log and in the square root of the length. They shape
# the coordinates, and no density.
LOG_PRECISION, LOG_INFORMATION, ROOT, ROOT_PRECISION, N_CONSTANTS = range(12, 17)


@compiled
def count_groups(known: Floats) -> int:
    """The number of groups, from a locus's constants."""
    count = int(known.shape[1])
    while count > 0 and known[SIZE, count - 1] == 0:
        count -= 1
    return count
