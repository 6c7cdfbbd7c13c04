"""How often the heterotachy test is wrong, and how well b is estimated.

    python benchmarks/calibration.py [size] [power] [shapes] [--workers 2]

Every data set has a random tree of its own, and is fitted under HKY+F with free branch lengths.
"""

import argparse
import itertools
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from random_trees import SUBSTITUTION, random_tree
from scipy.special import ndtri

import dendropy_cir as dc

warnings.simplefilter("ignore", dc.AccuracyWarning)  # counted as "unconverged"

DESIGNS = list(itertools.product((12, 36), (500, 2000)))
LOGNORMAL = "lognormal, σ = 1.2"
_QUANTILES = np.exp(1.2 * ndtri((np.arange(64) + 0.5) / 64))
SHAPES = {
    "`+I{0.3}+G4{1}`": "+I{0.3}+G4{1}",
    "`+G4{0.5}`": "+G4{0.5}",
    "`+R3{0.3,0.02,0.65,1,0.05,8}`": "+R3{0.3,0.02,0.65,1,0.05,8}",
    "`+R2{0.9,0.5,0.1,5.5}`": "+R2{0.9,0.5,0.1,5.5}",
    LOGNORMAL: str(dc.FreeRates(64, weights=[1] * 64, rates=_QUANTILES)),
    "`+I{0.3}+CIR{1,0.5}`: rates do change": "+I{0.3}+CIR{1,0.5}",
}


def simulated(n_taxa, n_sites, rates, seed):
    rng = np.random.default_rng([n_taxa, n_sites, seed, *rates.encode()])
    tree = random_tree(n_taxa, rng)
    return tree, dc.simulate(tree, SUBSTITUTION + rates, n_sites, rng=rng)


def decisions(*case):
    test = dc.compare(*simulated(*case), ["HKY+CIR"], progress=False).heterotachy
    return test.p_value <= 0.05, test.significant, test.statistic == 0, not test.converged


def rejects_with_invariant_sites(*case):
    data = simulated(*case)
    null, other = (dc.fit(*data, f"HKY+I+{rates}", progress=False) for rates in ("GC", "CIR"))
    return other.log_likelihood - null.log_likelihood > ndtri(0.95) ** 2 / 2


def estimates(n_taxa, n_sites, b, seed):
    data = simulated(n_taxa, n_sites, f"+CIR{{0.5,{b}}}", seed)
    result = dc.compare(*data, ["HKY+CIR"], intervals=True, progress=False)
    test, fit = result.heterotachy, result.fits[-1]
    covered = fit.intervals["b"].lower <= b <= fit.intervals["b"].upper
    return test.p_value <= 0.05, test.significant, covered, not test.converged, fit.model.rates.b


def row(*cells):
    texts = (f"{cell:.1%}" if isinstance(cell, float) else str(cell) for cell in cells)
    print(f"| {' | '.join(texts)} |", flush=True)


def header(*names):
    print()
    row(*names)
    print("|---" * len(names) + "|")


def size(repeat):
    header("taxa", "sites", "data sets", "plain", "guarded", "b estimated as 0", "unconverged")
    for design in DESIGNS:
        outcomes = repeat(partial(decisions, *design, "+GC{0.5}"), 200)
        row(*design, len(outcomes), *outcomes.mean(axis=0))


def power(repeat):
    header("b", "taxa", "sites", "plain", "guarded", "covered", "unconverged", "median b", "bias")
    for b, design in itertools.product((0.2, 1), DESIGNS):
        outcomes = repeat(partial(estimates, *design, b), 60)
        found = outcomes[:, -1]
        bias = f"{found.mean() - b:+.3f} ± {found.std(ddof=1) / np.sqrt(len(found)):.3f}"
        row(f"{b:g}", *design, *outcomes[:, :-1].mean(axis=0), f"{np.median(found):.3f}", bias)


def shapes(repeat):
    header("true rates", "taxa", "sites", "plain", "plain, with `+I`", "guarded", "unconverged")
    cases = [(name, 24, 1000) for name in SHAPES] + [(LOGNORMAL, 36, 5000)]
    for name, *design in cases:
        plain, guarded, _, unconverged = repeat(partial(decisions, *design, SHAPES[name]), 100).T
        with_i = "not run"
        if design == [24, 1000]:
            with_i = repeat(
                partial(rejects_with_invariant_sites, *design, SHAPES[name]), 100
            ).mean()
        row(name, *design, plain.mean(), with_i, guarded.mean(), unconverged.mean())


if __name__ == "__main__":
    studies = {study.__name__: study for study in (size, power, shapes)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", default=studies, help=", ".join(studies))
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--share", type=float, default=1, help="of the data sets, for a quick look")
    arguments = parser.parse_args()
    with ProcessPoolExecutor(arguments.workers) as pool:

        def repeat(work, count):
            return np.array(list(pool.map(work, range(round(count * arguments.share)))), float)

        for name in arguments.studies:
            studies[name](repeat)
