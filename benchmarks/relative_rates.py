"""RERconverge's test, rebuilt from the method of Partha, Kowalczyk, Clark and Chikina (2019).

It covers genes that have every taxon.
"""

import numpy as np
from scipy import stats


def relative_rate_statistics(lengths, foreground):
    """For genes × branch lengths, each gene's Kendall statistic with the foreground, as a z-score.

    The roots of a gene's lengths are regressed on those of the mean gene, with weights from a
    smooth curve of the residuals' size. The relative rates are the weighted residuals, scaled
    branch by branch.
    """
    scaled = lengths / np.linalg.norm(lengths, axis=1, keepdims=True)
    roots, usual = np.sqrt(lengths), np.sqrt(stats.trim_mean(scaled, 0.05, axis=0))
    fitted = np.array([_line(usual, row, np.ones(len(row))) for row in roots])
    places, heights = _smoothed(roots.ravel(), np.log((roots - fitted) ** 2 + 1e-300).ravel())
    weights = np.exp(-np.interp(fitted, places, heights))
    fitted = np.array([_line(usual, row, own) for row, own in zip(roots, weights, strict=True)])
    rates = (roots - fitted) * np.sqrt(weights)
    rates = (rates - rates.mean(axis=0)) / rates.std(axis=0)
    tests = [stats.kendalltau(row, foreground) for row in rates]
    return np.array([np.sign(test.statistic) * stats.norm.isf(test.pvalue / 2) for test in tests])


def _line(x, y, weights):
    return np.polyval(np.polyfit(x, y, 1, w=np.sqrt(weights)), x)


def _smoothed(x, y, span=0.7, n_places=40):
    """Local lines with tricube weights, made robust by two rounds of bisquare weights."""
    places, robust = np.unique(np.quantile(x, np.linspace(0, 1, n_places))), np.ones(len(x))
    for _ in range(3):
        heights = []
        for place in places:
            distances = abs(x - place) / np.quantile(abs(x - place), span)
            weights = np.clip(1 - distances**3, 0, None) ** 3 * robust
            heights.append(np.polyfit(x - place, y, 1, w=np.sqrt(weights))[1])
        misses = abs(y - np.interp(x, places, heights))
        robust = np.clip(1 - (misses / (6 * np.median(misses))) ** 2, 0, None) ** 2
    return places, heights
