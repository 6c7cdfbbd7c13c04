"""Measure the Monte Carlo method's error, and how well its standard error describes it.

    python benchmarks/monte_carlo.py DATA_FOLDER [--data primates] [--b 0.1 1] [--seeds 200]

DATA_FOLDER holds NAME.nex and NAME.nwk. Quadrature gives the true value.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
from scipy.special import logsumexp

from dendropy_cir.common.errors import AccuracyWarning
from dendropy_cir.data.encode import encode_alignment, encode_tree, site_patterns
from dendropy_cir.data.read import read_alignment, read_trees
from dendropy_cir.likelihood.monte_carlo.bridges import SampledPruning
from dendropy_cir.likelihood.topology import skeleton_of
from dendropy_cir.models.model import Model
from dendropy_cir.scoring.score import TreeLikelihood

MODELS = {
    "primates": ("HKY{12}+F{0.32,0.3,0.11,0.27}", 0.44),
    "pythonidae": ("GTR{3,15,2,0.4,30,1}+F{0.34,0.3,0.12,0.24}", 0.24),
    "actinopterygii": ("GTR{1.6,4,1.3,1.2,6,1}+F{0.24,0.28,0.26,0.22}", 0.3),
    "avian-ovomucoids": ("LG", 0.8),
}


def plain_total(tree, patterns, model, n_samples, seed):
    """The same integrand, with independent draws from the process itself."""
    rng, process = np.random.default_rng(seed), model.rates.process
    rates = np.zeros((len(tree.rows), n_samples))
    rates[0] = process.sample_stationary(n_samples, rng=rng)
    for node in np.flatnonzero(tree.rows < 0)[1:]:
        start = rates[tree.parents[node]]
        rates[node] = process.sample_transition(tree.lengths[node], start, rng=rng)
    pruning = SampledPruning(tree, patterns, model.substitution.eigensystem(), process, 1.0)
    logs = np.empty((n_samples, len(patterns.counts)))
    for draws, columns, block in pruning.log_likelihoods(rates):
        logs[draws, columns] = block
    return (logsumexp(logs, axis=0) - np.log(n_samples)) @ patterns.counts


def sampled_total(likelihood, model, n_samples, seed):
    """The total, its reported error, and whether a warning came with it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        score = likelihood.score(model, method="monte-carlo", n_samples=n_samples, rng=seed)
    return score.log_likelihood, score.error, any(w.category is AccuracyWarning for w in caught)


def study(folder, name, b, n_samples, n_seeds):
    tree, chars = read_trees(folder / f"{name}.nwk")[0], read_alignment(folder / f"{name}.nex")
    substitution, alpha = MODELS[name]
    model = Model.parse(f"{substitution}+CIR{{{alpha},{b}}}")
    likelihood = TreeLikelihood(tree, chars)
    truth = likelihood.score(model, method="quadrature", tolerance=1e-4).log_likelihood

    began = time.process_time()
    runs = [sampled_total(likelihood, model, n_samples, seed) for seed in range(n_seeds)]
    seconds = (time.process_time() - began) / n_seeds
    totals, errors, warned = np.array(runs).T
    misses = totals - truth

    arrays = encode_tree(tree)
    skeleton, patterns = skeleton_of(arrays), site_patterns(arrays, encode_alignment(chars))
    plain = np.array([plain_total(skeleton, patterns, model, n_samples, s) for s in range(n_seeds)])
    return (
        f"| {name} | {b:g} | {n_samples} | {n_seeds} | {misses.mean():.2f} "
        f"| {np.sqrt(np.mean(misses**2)):.2f} | {np.sqrt(np.mean((plain - truth) ** 2)):.2f} "
        f"| {errors.mean():.2f} | {np.mean(np.abs(misses) <= 2 * errors):.1%} "
        f"| {warned.mean():.0%} | {seconds:.2f} |"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--data", nargs="+", choices=MODELS, default=["primates"])
    parser.add_argument("--b", nargs="+", type=float, default=[0.1, 1])
    parser.add_argument("--samples", type=int, default=1024)
    parser.add_argument("--seeds", type=int, default=200)
    args = parser.parse_args()
    print(
        "| data | b | draws | seeds | bias | RMSE | RMSE, plain | mean `error` | covered "
        "| warned | seconds |\n" + "|---" * 11 + "|"
    )
    for name in args.data:
        for b in args.b:
            print(study(args.folder, name, b, args.samples, args.seeds), flush=True)


if __name__ == "__main__":
    main()
