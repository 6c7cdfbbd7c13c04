"""Whether a branch's changes crowd into one stretch of the gene, as misalignment makes them."""

import math

import numpy as np
from scipy import special

from dendropy_cir.common.types import Floats

_CHANGE = 0.2  # of a site's expected changes, from which a stretch may start or end there
_MOST_ENDS = 300
_MARGIN = 3.0  # of the log-likelihood ratio, beyond the log of the number of stretches tried
_LONGEST = 0.8  # as a share of the changes that the gene's sites lead one to expect


def crowded_stretch(changes: Floats, expected: Floats) -> slice | None:
    """The sites with the clearest excess of changes, by a scan; ``None`` if chance explains it.

    Both arrays are by site, and ``expected`` is needed only up to a factor.
    """
    ends = np.flatnonzero(changes >= _CHANGE)
    if len(ends) < 3:
        return None
    ends = np.unique(ends[np.linspace(0, len(ends) - 1, min(len(ends), _MOST_ENDS)).astype(int)])
    first, last = (ends[side] for side in np.triu_indices(len(ends), 1))
    total = changes.sum()
    seen, due = (np.append(0, np.cumsum(each)) / each.sum() for each in (changes, expected))
    seen, due = (np.clip(each[last + 1] - each[first], 0, 1) for each in (seen, due))
    ratios = total * (special.rel_entr(seen, due) + special.rel_entr(1 - seen, 1 - due))
    best = int(np.argmax(ratios := np.where((seen > due) & (due <= _LONGEST), ratios, 0)))
    if ratios[best] < math.log(len(ratios)) + _MARGIN:
        return None
    return slice(int(first[best]), int(last[best]) + 1)
