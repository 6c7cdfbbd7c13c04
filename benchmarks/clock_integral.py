"""How far the clock's distribution of a branch's mean rate lies from the true one.

python benchmarks/clock_integral.py
"""

import itertools
import sys
from pathlib import Path

import numpy as np
from scipy import stats

import dendropy_cir as dc
from dendropy_cir.likelihood.rate_paths.bridge import describe_bridges, integral_log_density

sys.path.append(str(Path(__file__).parents[1]))
from tests.support.inversion import Bridges, log_transform

ALPHAS, TIMES = (0.5, 1, 4, 50), (0.001, 0.01, 0.1, 1, 3, 10)
N_PATHS, N_STEPS = 100_000, 400


def cumulants(alpha, bt, starts, ends):
    found = np.empty((len(starts), 4))
    describe_bridges(float(alpha), np.full(len(starts), bt / 2), starts**0.5, ends**0.5, found)
    return found[:, 1:].T


def bridges(bt, starts, ends):
    return Bridges(np.full(len(starts), bt / 2), starts**0.5, ends**0.5, np.ones(len(starts)))


def our_cdf(values, alpha, bt, starts, ends):
    return shifted_cdf(values, *cumulants(alpha, bt, starts, ends))


def shifted_cdf(value, mean, variance, third):
    """By SciPy's inverse Gaussian, which ``main`` checks against the compiled density."""
    centre = 3 * mean / np.clip(mean * third / variance**2, 1, 3)
    distribution = stats.invgauss(variance / centre**2, mean - centre, centre**3 / variance)
    return 1 - distribution.sf(value) / distribution.sf(0)


def from_paths(alpha, bt, rng):
    """Each path's quantile, given its own two ends, is uniform if the density is right."""
    process = dc.CIRProcess(alpha, bt)
    rates = starts = process.sample_stationary(N_PATHS, rng=rng)
    total = starts / 2
    for _ in range(N_STEPS):
        rates = process.sample_transition(1 / N_STEPS, rates, rng=rng)
        total += rates
    places = our_cdf((total - rates / 2) / N_STEPS, alpha, bt, starts, rates)
    return stats.kstest(places, "uniform").statistic


def from_inversion(alpha, bt, start, end):
    """Against Gil-Pelaez's inversion of the characteristic function, for these ends."""
    starts, ends = np.full(120, start), np.full(120, end)
    mean, variance, _ = cumulants(alpha, bt, starts, ends)[:, 0]
    sd = np.sqrt(variance)
    values = np.linspace(max(mean - 4 * sd, mean / 100), mean + 5 * sd, 120)
    halves = np.arange(1500) + 0.5
    pulls = -1j * halves * 2 * np.pi / (40 * sd)
    logs = log_transform(alpha, bridges(bt, starts[:1], ends[:1]), pulls[None])
    terms = np.exp(logs + np.outer(values, pulls)).imag / (np.pi * halves)
    return abs(0.5 - terms.sum(axis=1) - our_cdf(values, alpha, bt, starts, ends)).max()


def worst_ends(alpha, bt):
    """Over starts, and ends given the start, from the 0.1% to the 99.9% point."""
    levels, lost = (0.001, 0.03, 0.2, 0.5, 0.8, 0.97, 0.999), -np.expm1(-bt)
    return max(
        from_inversion(alpha, bt, start, end * lost / (2 * alpha))
        for start in stats.gamma.ppf(levels, alpha, scale=1 / alpha)
        for end in stats.ncx2.ppf(levels, 2 * alpha, 2 * alpha * start * (1 - lost) / lost)
    )


def main():
    from numba import njit

    compiled = njit(lambda *numbers: integral_log_density(*numbers))
    gradient = np.diff(shifted_cdf(np.array([0.7, 0.700001]), 1.0, 0.4, 0.35))[0] / 1e-6
    assert abs(np.log(gradient) - compiled(0.7, 1.0, 0.4, 0.35)) < 1e-3
    rng, cells = np.random.default_rng(1), {}
    for alpha, bt in itertools.product(ALPHAS, TIMES):
        cells[alpha, bt] = f"{from_paths(alpha, bt, rng):.4f}, {worst_ends(alpha, bt):.4f}"
    print(f"| α | {' | '.join(f'bt = {bt}' for bt in TIMES)} |\n" + "|---" * (len(TIMES) + 1) + "|")
    for alpha in ALPHAS:
        print(f"| {alpha} | {' | '.join(cells[alpha, bt] for bt in TIMES)} |")


if __name__ == "__main__":
    main()
