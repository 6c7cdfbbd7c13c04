"""Tests of trees that resample their site log-likelihoods (RELL), with no new fits."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.runs.blas import one_blas_thread

SCALES = np.arange(5, 15) / 10  # the AU test's resamples, as shares of the alignment's length
_FULL_SCALE = 5  # the index of the scale 1
_CELLS, _MOST_ROWS = 2**19, 1000  # of one batch of resamples
_DRAWS_PER_BINOMIAL = 8  # about the ratio of their costs
_ROUNDING = 1e-8
_LARGEST_AU_ERROR = 0.5  # of its normal quantile
_MOST_NEWTON_STEPS = 100


@dataclass(frozen=True, eq=False)
class TopologyTests:
    """The RELL support and the KH, SH and AU p-values, with one value for each tree."""

    leaders: Ints  # the best tree of those that it ties with
    bootstrap: Floats
    weights: Floats
    kh: Floats
    sh: Floats
    au: Floats


def topology_tests(
    values: Floats,
    counts: Floats,
    n_replicates: int,
    rng: np.random.Generator,
    *,
    noise: float,
    shapes: Sequence[object] | None = None,
) -> TopologyTests:
    """Test trees, given their log-likelihoods as trees × patterns and the patterns' counts.

    ``noise`` is how far two fits of one tree may differ. Trees with equal ``shapes`` are known
    to be the same hypothesis. A group of ties is tested as one tree, or noise would pick among
    them, and shares out its support.
    """
    with one_blas_thread():
        totals = values @ counts
        leaders = _leaders(values, counts, noise, range(len(values)) if shapes is None else shapes)
        distinct, group, sizes = np.unique(leaders, return_inverse=True, return_counts=True)
        if len(distinct) == 1:
            bootstrap, weights, kh, sh, au = np.ones((5, 1))
        else:
            gains = values[distinct] - values[totals.argmax()]
            bootstrap, weights, kh, sh, au = _test_distinct(gains, counts, n_replicates, rng)
    # No evidence against a tree as likely as the best, whatever a few resamples suggest.
    least = np.where(totals[leaders] >= totals.max() - noise, 0.5, 0.0)
    return TopologyTests(
        leaders=leaders,
        bootstrap=(bootstrap / sizes)[group],
        weights=(weights / sizes)[group],
        kh=np.maximum(kh[group], least),
        sh=np.maximum(sh[group], least),
        au=np.maximum(au[group], least),
    )


def _leaders(values: Floats, counts: Floats, noise: float, shapes: Sequence[object]) -> Ints:
    """For each tree, the index of the best tree that it ties with, which may be itself.

    Trees tie if their ``shapes`` (keys of their hypotheses) are equal, or if their log-likelihoods
    agree, in total and by pattern, within ``noise``: how far two fits of one tree may differ.
    """
    totals = values @ counts
    leaders = np.empty(len(values), dtype=int)
    distinct: list[int] = []
    by_shape: dict[object, int] = {}

    def same_fit(first: int, second: int) -> bool:
        # A fit that stops g short of the optimum has site values whose squared errors sum to 2g.
        return bool(
            totals[first] - totals[second] <= noise
            and (values[first] - values[second]) ** 2 @ counts <= 4 * noise
        )

    for tree in np.argsort(-totals, kind="stable").tolist():
        if shapes[tree] not in by_shape:
            by_shape[shapes[tree]] = next(
                (other for other in distinct if same_fit(other, tree)), tree
            )
        leaders[tree] = by_shape[shapes[tree]]
        if leaders[tree] == tree:
            distinct.append(tree)
    return leaders


def _test_distinct(
    gains: Floats, counts: Floats, n_replicates: int, rng: np.random.Generator
) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """Bootstrap proportions, likelihood weights, and KH, SH and AU p-values of untied trees."""
    totals = gains @ counts
    best, second = np.argsort(-totals, kind="stable")[:2]
    best_other = np.where(np.arange(len(totals)) == best, second, best)
    lengths = np.maximum(np.rint(SCALES * counts.sum()), 1).astype(int)
    wins = np.zeros((len(SCALES), len(totals)))
    weights, kh, sh = np.zeros((3, len(totals)))
    for scale, sums in resampled(gains, counts, lengths, n_replicates, rng):
        behind = sums.max(axis=1, keepdims=True) - sums
        winners = behind <= _ROUNDING
        wins[scale] += (winners / winners.sum(axis=1, keepdims=True)).sum(axis=0)
        if scale == _FULL_SCALE:
            odds = np.exp(-behind)
            weights += (odds / odds.sum(axis=1, keepdims=True)).sum(axis=0)
            centred = sums - totals  # as if all trees were equally good
            lead = centred[:, best_other] - centred
            kh += (lead >= totals[best_other] - totals - _ROUNDING).sum(axis=0)
            lag = centred.max(axis=1, keepdims=True) - centred
            sh += (lag >= totals[best] - totals - _ROUNDING).sum(axis=0)
    au = np.empty(len(totals))
    for tree in range(len(totals)):
        fitted = au_p_value(wins[:, tree], n_replicates, lengths / counts.sum())
        au[tree] = _flat_boundary_p_value(gains, counts, tree) if fitted is None else fitted
    bootstrap, weights, kh, sh = np.array([wins[_FULL_SCALE], weights, kh, sh]) / n_replicates
    return bootstrap, weights, kh, sh, au


def resampled(
    values: Floats, counts: Floats, lengths: Ints, n_replicates: int, rng: np.random.Generator
) -> Iterator[tuple[int, Floats]]:
    """Resample the sites, and yield (index in ``lengths``, totals as resamples × trees).

    Each resample extends the one of the length before, so ten lengths cost little more than one.
    """
    for scale, drawn in drawn_counts(counts, lengths, n_replicates, rng):
        if scale == 0:
            sums = np.zeros((len(drawn), len(values)))
        sums = sums + drawn @ values.T
        yield scale, sums


def drawn_counts(
    counts: Floats, lengths: Ints, n_replicates: int, rng: np.random.Generator
) -> Iterator[tuple[int, Floats]]:
    """For batches of resamples, yield each index in ``lengths`` with the patterns that it adds."""
    n_sites, n_patterns = int(counts.sum()), len(counts)
    steps = np.diff(lengths, prepend=0).tolist()
    pattern_of_site = np.repeat(np.arange(n_patterns), counts.astype(int))
    width = max(n_patterns, min(max(steps), _DRAWS_PER_BINOMIAL * n_patterns))
    batch = int(np.clip(_CELLS // width, 1, _MOST_ROWS))
    for start in range(0, n_replicates, batch):
        rows = min(batch, n_replicates - start)
        for scale, step in enumerate(steps):
            if step > _DRAWS_PER_BINOMIAL * n_patterns:
                drawn = rng.multinomial(step, counts / n_sites, rows)
            else:
                cells = pattern_of_site[rng.integers(n_sites, size=(rows, step))]
                cells += n_patterns * np.arange(rows)[:, None]
                drawn = np.bincount(cells.ravel(), minlength=rows * n_patterns).reshape(rows, -1)
            yield scale, drawn.astype(float)


def au_p_value(wins: Floats, n_replicates: int, scales: Floats) -> float | None:
    """The p-value of the approximately unbiased test, from a tree's wins at each scale.

    It fits Φ(−d√r − c/√r) to the share of wins at each scale r, and returns Φ(c − d). ``None`` if
    the wins, being nearly all or none, cannot tell distance d from curvature c.
    """
    from scipy.special import log_ndtr, ndtr, ndtri

    shares = wins / n_replicates
    if len(set(scales[(shares > 0) & (shares < 1)])) < 3:
        return None
    design = -np.column_stack([np.sqrt(scales), 1 / np.sqrt(scales)])
    smoothed = (wins + 0.5) / (n_replicates + 1)
    estimate = np.linalg.lstsq(design, ndtri(smoothed))[0]
    for _ in range(_MOST_NEWTON_STEPS):  # the probit log-likelihood is concave
        z = design @ estimate
        log_density = -(z**2 + math.log(2 * math.pi)) / 2
        up, down = np.exp(log_density - log_ndtr(z)), np.exp(log_density - log_ndtr(-z))
        curvature = shares * up * (up + z) + (1 - shares) * down * (down - z)
        inverse = np.linalg.inv(design.T * curvature @ design)
        step = inverse @ design.T @ (shares * up - (1 - shares) * down)
        estimate += step
        if np.abs(step).max() < 1e-8:
            contrast = np.array([-1.0, 1.0])
            precise = contrast @ inverse @ contrast / n_replicates <= _LARGEST_AU_ERROR**2
            return float(ndtr(contrast @ estimate)) if precise else None
    return None


def _flat_boundary_p_value(values: Floats, counts: Floats, tree: int) -> float:
    """The AU p-value without curvature: a normal tail against the most clearly better tree."""
    differences = np.delete(values, tree, axis=0)
    differences -= values[tree]
    leads = differences @ counts
    differences -= leads[:, None] / counts.sum()
    spreads = np.sqrt(np.square(differences, out=differences) @ counts)
    return math.erfc((leads / np.maximum(spreads, _ROUNDING)).max() / math.sqrt(2)) / 2
