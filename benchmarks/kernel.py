"""One evaluation at 16 rates beside libpll, the gradient, and the share of the machine's peak.

python benchmarks/kernel.py DATA_FOLDER
"""

import argparse
import statistics
import time
from pathlib import Path

import numpy as np
from libpll import Libpll
from real_data import MODELS, read
from threadpoolctl import threadpool_info, threadpool_limits

import dendropy_cir as dc
from dendropy_cir.likelihood.classes import grid_of
from dendropy_cir.likelihood.objective import Objective

N_RATES = 16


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


def product_flops(problem, n_states):
    """In the three matrix products of each inner branch, over distinct rows only."""
    inner = problem.topology.has_branch[problem.topology.n_leaves :]
    blocks = problem.blocks(problem.everything)
    rows = sum(inner @ [len(join.light_rows) for join in block.joins] for block in blocks)
    return rows * 2 * n_states * N_RATES * (N_RATES + 2 * n_states)


def measure(folder, name, rounds):
    tree, chars = read(folder, name)
    substitution = dc.Model.parse(MODELS[name]).substitution
    likelihood = dc.TreeLikelihood(tree, chars)
    problem = likelihood._problem
    lengths = problem.topology.lengths(problem.tree.lengths)
    template = problem.bound(dc.Model.parse(MODELS[name].partition("{")[0] + "+CIR"))
    objective = Objective(problem, template, [(grid_of(N_RATES, lengths), problem.everything)])
    values = dc.Model(substitution).parameters
    square = np.random.default_rng(1).random((600, 600))
    contestants = {
        "ours": lambda a, b: likelihood.score(
            dc.Model(substitution, dc.CIR(a, b)), n_rates=N_RATES
        ),
        "gradient": lambda a, b: objective.slope(values | {"alpha": a, "b": b}, lengths),
        "peak": lambda a, b: square @ square,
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
    peak = 2 * len(square) ** 3 / seconds["peak"]
    share = product_flops(problem, substitution.n_states) / ours / peak
    print(
        f"| {name} | {ours * 1e3:.2f} ms | {pll16 * 1e3:.2f} ms | {ours / pll16:.2f}× | "
        f"{ours / pll4:.2f}× | {seconds['gradient'] / ours:.2f}× | "
        f"{share:.0%} of {peak / 1e9:.0f} GFLOP/s |"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--rounds", type=int, default=40)
    arguments = parser.parse_args()
    print("BLAS kernels:", *{library.get("architecture") for library in threadpool_info()})
    print("| data | 16 rates | libpll, 16 | ratio | to libpll, 4 | with gradient | peak |")
    print("|---" * 7 + "|")
    with threadpool_limits(1):
        for name in MODELS:
            measure(arguments.folder, name, arguments.rounds)
