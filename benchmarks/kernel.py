"""One evaluation at 16 rates beside libpll, and with the gradient.

python benchmarks/kernel.py DATA_FOLDER
"""

import argparse
import statistics
import time
from pathlib import Path

import numpy as np
from libpll import Libpll
from real_data import MODELS, read
from threadpoolctl import threadpool_limits

import dendropy_cir as dc
from dendropy_cir.likelihood.objective import Objective

N_RATES, LEVEL = 16, 3


def median_seconds(contestants, rounds):
    """Take turns, so that all meet the same machine; every call gets a new alpha and b."""
    times = {name: [] for name in contestants}
    rng = np.random.default_rng(1)
    for _ in range(rounds):
        for name, work in contestants.items():
            for warm in (False, True):
                alpha, b = rng.uniform(0.25, 0.35), rng.uniform(0.1, 0.2)
                start = time.perf_counter()
                work(alpha, b)
                if warm:
                    times[name].append(time.perf_counter() - start)
    return {name: statistics.median(seconds) for name, seconds in times.items()}


def measure(folder, name, rounds):
    tree, chars = read(folder, name)
    substitution = dc.Model.parse(MODELS[name]).substitution
    likelihood = dc.TreeLikelihood(tree, chars)
    problem = likelihood._problem
    lengths = problem.topology.lengths(problem.tree.lengths)
    template = problem.bound(dc.Model.parse(MODELS[name].partition("{")[0] + "+CIR"))
    values = dc.Model(substitution, dc.CIR(0.3, 0.1)).parameters
    levels = [np.full((1, len(problem.counts)), LEVEL)]

    def vector(**changes):
        return np.array([(values | changes)[each.name] for each in template.unknowns()])

    objective = Objective(problem, template, levels, vector(), lengths)
    contestants = {
        "ours": lambda a, b: likelihood.score(
            dc.Model(substitution, dc.CIR(a, b)), n_rates=N_RATES
        ),
        "gradient": lambda a, b: objective.gradient(vector(alpha=a, b=b), lengths),
    }
    for count in (N_RATES, 4):
        expected = likelihood.score(dc.Model(substitution, dc.Gamma(0.3, count))).log_likelihood
        for tip_tables in (False, True):
            peer = Libpll(problem, substitution, count, tip_tables)
            if abs(peer.log_likelihood(0.3) - expected) > 1e-3:
                raise RuntimeError(f"libpll gives {peer.log_likelihood(0.3)}, not {expected}")
            contestants[count, tip_tables] = lambda a, b, peer=peer: peer.log_likelihood(a)
    seconds = median_seconds(contestants, rounds)
    ours = seconds["ours"]
    pll16, pll4 = (min(seconds[count, False], seconds[count, True]) for count in (N_RATES, 4))
    print(
        f"| {name} | {ours * 1e3:.2f} ms | {pll16 * 1e3:.2f} ms | {ours / pll16:.2f}× | "
        f"{ours / pll4:.2f}× | {seconds['gradient'] / ours:.2f}× |"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--rounds", type=int, default=40)
    arguments = parser.parse_args()
    print("| data | 16 rates | libpll, 16 | ratio | to libpll, 4 | with gradient |")
    print("|---" * 6 + "|")
    with threadpool_limits(1):
        for name in MODELS:
            measure(arguments.folder, name, arguments.rounds)
