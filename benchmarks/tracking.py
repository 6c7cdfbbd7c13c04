"""How well posterior node rates follow the true ones: python benchmarks/tracking.py

Both models are fitted to each data set.
"""

import numpy as np
from random_trees import SUBSTITUTION, random_tree

import dendropy_cir as dc

N_DATA_SETS = 10


def accuracy(tree, chars, truth, model):
    fit = dc.fit(tree, chars, model, progress=False)
    rates = dc.site_rates(fit.tree, chars, fit.model)
    misses = rates.node_mean - truth
    return (
        np.corrcoef(rates.node_mean.ravel(), truth.ravel())[0, 1],
        np.sqrt(np.mean(misses**2)),
        np.mean(abs(misses) <= 2 * rates.node_sd),
    )


if __name__ == "__main__":
    print("| true b | model | correlation | RMS error | within 2 SD |\n" + "|---" * 5 + "|")
    for b in (0.2, 1):
        outcomes = {"+G4": [], "+CIR": []}
        for seed in range(N_DATA_SETS):
            rng = np.random.default_rng(seed)
            tree, model = random_tree(48, rng), f"{SUBSTITUTION}+CIR{{0.5,{b}}}"
            chars, truth = dc.simulate(tree, model, 1000, rng=rng, return_rates=True)
            for rates, found in outcomes.items():
                found.append(accuracy(tree, chars, truth, "HKY" + rates))
        for rates, found in outcomes.items():
            correlation, error, covered = np.mean(found, axis=0)
            print(f"| {b:g} | `{rates}` | {correlation:.3f} | {error:.3f} | {covered:.0%} |")
