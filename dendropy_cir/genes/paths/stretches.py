"""Whether a branch's changes crowd into one stretch of the gene, as misalignment makes them."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.fitting.profiles import CRITICAL_DROP

_CHANGE = 0.2  # of a site's expected changes, from which a stretch may start or end there
_MOST_ENDS = 300
_FEWEST_CHANGED = 6  # sites; a handful of neighbours change together by chance, or by one mutation
_MARGIN = 3.0  # of the log-likelihood ratio, beyond the log of the number of stretches tried


def crowded_stretch(changes: Floats, others: Floats) -> slice | None:
    """The sites with the clearest excess of changes, by a scan; ``None`` if chance explains it.

    Both arrays are by site. The branch's changes are set against those on the ``others``, so that a
    domain that is fast on all branches is no excess.
    """
    changed = np.flatnonzero(changes >= _CHANGE)
    if len(changed) < _FEWEST_CHANGED or not others.any():
        return None
    ends = np.linspace(0, len(changed) - 1, min(len(changed), _MOST_ENDS)).astype(int)
    starts, stops = (ends[side] for side in np.triu_indices(len(ends), 1))
    is_long_enough = stops - starts + 1 >= _FEWEST_CHANGED
    first, last = changed[starts[is_long_enough]], changed[stops[is_long_enough]]
    ratios = _log_ratios(changes, others, first, last)
    best = int(ratios.argmax())
    if ratios[best] < math.log(len(ratios)) + _MARGIN:
        return None
    return slice(int(first[best]), int(last[best]) + 1)


def shared_stretch(changes: Floats, others: Floats, known: Sequence[slice]) -> slice | None:
    """The one of some stretches, found on other branches, in which this one's changes crowd too.

    A wrong exon is often in several taxa. With no scan to allow for, less evidence will do.
    """
    known = [sites for sites in known if np.sum(changes[sites] >= _CHANGE) >= _FEWEST_CHANGED]
    if not (known and others.any()):
        return None
    first, last = np.array([(sites.start, sites.stop - 1) for sites in known]).T
    ratios = _log_ratios(changes, others, first, last)
    return known[int(ratios.argmax())] if ratios.max() > CRITICAL_DROP else None


def _log_ratios(changes: Floats, others: Floats, first: Ints, last: Ints) -> Floats:
    """For each stretch, the log-likelihood ratio of the 2 × 2 table of branches by sites.

    It is 0 unless the branch has the larger share of its changes within the stretch.
    """
    sums = np.pad(np.cumsum([changes, others], axis=1), ((0, 0), (1, 0)))
    inside = sums[:, last + 1] - sums[:, first]
    totals = sums[:, -1:]
    shares = np.clip(inside / totals, 0, 1)
    pooled = np.clip(inside.sum(axis=0) / totals.sum(), 0, 1)
    divergences = special.rel_entr(shares, pooled) + special.rel_entr(1 - shares, 1 - pooled)
    return np.asarray(np.where(shares[0] > shares[1] + 1e-9, totals[:, 0] @ divergences, 0))
