"""Simulation-based calibration of the CIR clock: draw all from the prior, and date it.

python benchmarks/clock_calibration.py [--count 100] [--workers 2]
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from random_trees import SUBSTITUTION, random_tree
from scipy import stats

import dendropy_cir as dc

warnings.simplefilter("ignore", dc.AccuracyWarning)  # counted as unconverged

LOWER, UPPER = 80, 120
PRIORS = {"depth": "lognormal(0.15,0.5)"}  # the default would often saturate the sequences


def root_age(rng):
    height, side, u = 0.95 / (UPPER - LOWER), rng.random(), rng.random()
    if side < 0.025:
        return LOWER * u ** (0.025 / (height * LOWER))
    return UPPER - np.log(u) * 0.025 / height if side > 0.975 else LOWER + u * (UPPER - LOWER)


def outcome(seed):
    rng = np.random.default_rng(seed)
    tree = random_tree(rng.integers(6, 11), rng)
    for node in tree.preorder_node_iter():
        count, parent = len(node.leaf_nodes()) - 1, node.parent_node
        if parent is None:
            node.age = root = root_age(rng)
        else:
            node.age = count and parent.age * rng.beta(count, 1)
            node.edge.length = parent.age - node.age
    depth, alpha, turnover = rng.lognormal(np.log([0.15, 10, 1]), [0.5, 1.5, 1.5])
    process = dc.CIRProcess(alpha, turnover / root)
    evolved = dc.simulate_clock(tree, process, rate=depth / root, rng=rng)
    chars = dc.simulate(evolved, SUBSTITUTION + "+G4{0.5}", rng.choice([500, 2000, 8000]), rng=rng)
    dates = dc.date(
        tree, chars, "HKY+G4", root_age=(LOWER, UPPER), priors=PRIORS, rng=rng, progress=False
    )
    truth = [node.age for node in tree.postorder_internal_node_iter()]
    ranks = (dates.ages < truth).mean(axis=0)
    return {
        "all ages": ranks,
        "one inner age": [rng.choice(ranks[:-1])],
        "the root's age": ranks[-1:],
        "α": [np.mean(dates.parameters["alpha"] < alpha)],
        "b": [np.mean(dates.parameters["b"] < process.b)],
        "converged": dates.converged,
        "clock-like": not dates.rejects_strict_clock,
        "efficiency": dates.weight_efficiency,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    with ProcessPoolExecutor(arguments.workers) as pool:
        found = list(pool.map(outcome, range(arguments.count)))
    print("| value | count | covered | ranks by fifths | p, uniform |\n" + "|---" * 5 + "|")
    for name in list(found[0])[:5]:
        ranks = np.concatenate([each[name] for each in found])
        fifths = " ".join(map(str, np.histogram(ranks, 5, (0, 1))[0]))
        # The ages of one tree are not independent, so they get no test together.
        uniform = f"{stats.kstest(ranks, 'uniform').pvalue:.2f}" if len(ranks) == len(found) else ""
        covered = np.mean(abs(ranks - 0.5) < 0.475)
        print(f"| {name} | {len(ranks)} | {covered:.1%} | {fifths} | {uniform} |")
    for name in ("converged", "clock-like"):
        print(f"{name}: {sum(each[name] for each in found)}")
    print("weights' efficiency:", np.quantile([each["efficiency"] for each in found], [0, 0.5]))
    print("unconverged seeds:", [seed for seed, each in enumerate(found) if not each["converged"]])
