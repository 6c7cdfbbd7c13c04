"""How often the heterotachy test is wrong, and how well it measures the change.

    python benchmarks/calibration.py [size] [power] [faults] [mixture] [sharing] [--workers 2]

Every data set has a random tree of its own, and is fitted under HKY+F or LG with free lengths.
"""

import argparse
import itertools
import json
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import faults as faulty
import numpy as np
from random_trees import SUBSTITUTION, random_tree
from scipy.special import ndtri

import dendropy_cir as dc
from dendropy_cir.analyses.compare import candidates

warnings.simplefilter("ignore", dc.AccuracyWarning)  # counted as "unconverged"
warnings.simplefilter("ignore", dc.InputWarning)

_QUANTILES = np.exp(1.2 * ndtri((np.arange(64) + 0.5) / 64))
CONSTANT = {
    "one rate": "",
    "`+GC{0.5}`": "+GC{0.5}",
    "`+I{0.3}+G4{1}`": "+I{0.3}+G4{1}",
    "`+R2{0.9,0.5,0.1,5.5}`": "+R2{0.9,0.5,0.1,5.5}",
    "lognormal, σ = 1.2": str(dc.FreeRates(64, weights=[1] * 64, rates=_QUANTILES)),
}
FAULTS = {
    "three short branches of the topology": faulty.wrong_tree,
    "ten genes with different trees": faulty.conflicting_genes,
    "one clade with 70% G and C, against 40%": faulty.gc_rich_clade,
    "codon positions, not partitioned": faulty.codon_positions,
    "a codon model": faulty.codon_model,
    "one base in 200 misread": faulty.misread_bases,
}


def outcome(tree, chars, model="HKY", partitions=None):
    start = time.process_time()
    test = dc.compare(
        tree, chars, [model + "+R3+CIR"], partitions=partitions, progress=False
    ).heterotachy
    return {
        "significant": test.significant,
        "alarm": test.significant and not test.weak,
        "statistic": test.free_rates_statistic,
        "correlation": test.rate_correlation,
        "lower": test.rate_correlation_interval.lower,
        "upper": test.rate_correlation_interval.upper,
        "unconverged": not test.converged,
        "parameters": test.fit.n_parameters,
        "seconds": time.process_time() - start,
    }


def simulated(n_taxa, n_sites, rates, seed):
    rng = np.random.default_rng([n_taxa, n_sites, seed, *rates.encode()])
    tree = random_tree(n_taxa, rng)
    return tree, dc.simulate(tree, SUBSTITUTION + rates, n_sites, rng=rng)


def constant_rates(*case):
    return outcome(*simulated(*case))


def drifting_rates(n_taxa, n_sites, invariant, alpha, b, seed):
    rates = f"+I{{{invariant}}}" * (invariant > 0) + f"+CIR{{{alpha},{b}}}"
    tree, chars = simulated(n_taxa, n_sites, rates, seed)
    distance = np.mean(tree.phylogenetic_distance_matrix().distances())
    truth = (invariant + np.exp(-b * distance) / alpha) / (invariant + 1 / alpha)
    found = outcome(tree, chars)
    return found | {
        "covered": found["lower"] <= truth <= found["upper"],
        "miss": found["correlation"] - truth,
    }


def with_fault(make, model, partitions, seed):
    return outcome(*make(np.random.default_rng(seed)), model, partitions)


def with_sharing(own_from, with_classes, rates, seed):
    candidates.SITES_FOR_OWN_CLASSES, candidates.SHARED_WITH_CLASSES = own_from, with_classes
    tree, chars, partitions = faulty.short_genes(np.random.default_rng(seed), rates)
    return outcome(tree, chars, "HKY", partitions)


def row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def header(*names):
    print()
    row(*names)
    print("|---" * len(names) + "|")


def counted(found, *names):
    return [len(found["significant"]), *(int(found[name].sum()) for name in names)]


def size(repeat):
    header("true rates", "sites", "data sets", "significant", "and not weak", "unconverged")
    for (n_sites, count), name in itertools.product(((1000, 100), (20_000, 20)), CONSTANT):
        found = repeat(partial(constant_rates, 24, n_sites, CONSTANT[name]), count)
        row(name, f"{n_sites:,}", *counted(found, "significant", "alarm", "unconverged"))


def power(repeat):
    header(
        "true rates", "taxa", "sites", "data sets", "significant", "covered", "unconverged", "bias"
    )
    cases = [((24, 1000, 0.3, 1, 0.5), 60), ((24, 20_000, 0, 0.5, 0.2), 20)]
    designs = itertools.product((0.2, 1), (12, 36), (500, 2000))
    for case, count in cases + [((taxa, sites, 0, 0.5, b), 25) for b, taxa, sites in designs]:
        found = repeat(partial(drifting_rates, *case), count)
        name = f"+I{{{case[2]}}}" * (case[2] > 0) + "+CIR{{{},{}}}".format(*case[3:])
        counts = counted(found, "significant", "covered", "unconverged")
        row(f"`{name}`", case[0], f"{case[1]:,}", *counts, f"{found['miss'].mean():+.2f}")


def fault_row(name, found):
    spread = "{:.2f} ({:.2f})".format(*np.quantile(found["correlation"], [0.5, 0]))
    row(
        name,
        *counted(found, "significant", "alarm"),
        f"{np.median(found['statistic']):.1f}",
        spread,
    )


def fault_header(first):
    header(
        first,
        "data sets",
        "significant",
        "and not weak",
        "median 2ΔlnL",
        "median correlation (least)",
    )


def faults(repeat):
    fault_header("what is wrong")
    for name, make in FAULTS.items():
        fault_row(name, repeat(partial(with_fault, make, "HKY", None), 20))
    for matrix in ("LG", "Poisson"):
        make = partial(faulty.few_amino_acids, matrix=matrix)
        fault_row(f"sites from `{matrix}+C60`", repeat(partial(with_fault, make, "LG", None), 20))
    by_position = partial(with_fault, faulty.codon_positions, "HKY", "codons")
    fault_row("nothing: codon positions, with `-p codons`", repeat(by_position, 20))


def mixture(repeat):
    fault_header("model")
    for model in ("LG", "Poisson+C10"):
        make = partial(faulty.few_amino_acids, n_taxa=40, n_sites=500)
        fault_row(f"`{model}`", repeat(partial(with_fault, make, model, None), 4))


def sharing(repeat):
    header(
        "8 genes share",
        "true b",
        "data sets",
        "significant",
        "median 2ΔlnL",
        "parameters",
        "seconds",
    )
    for (name, *rule), (b, count) in itertools.product(
        (
            ("b, the classes and α", np.inf, frozenset({"alpha"})),
            ("b and the classes", np.inf, frozenset()),
            ("b alone", 0, frozenset()),
        ),
        ((0, 12), (0.1, 4)),
    ):
        found = repeat(partial(with_sharing, *rule, f"+CIR{{{{{{alpha}},{b}}}}}"), count)
        middle = (f"{np.median(found[key]):.3g}" for key in ("statistic", "parameters", "seconds"))
        row(name, b, *counted(found, "significant"), *middle)


if __name__ == "__main__":
    studies = {study.__name__: study for study in (size, power, faults, mixture, sharing)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", default=studies, help=", ".join(studies))
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--share", type=float, default=1, help="of the data sets, for a quick look")
    parser.add_argument("--log", type=argparse.FileType("a"), help="gets every outcome, as JSON")
    arguments = parser.parse_args()

    def repeat(work, count):
        with ProcessPoolExecutor(arguments.workers) as pool:
            found = list(pool.map(work, range(max(round(count * arguments.share), 1))))
        if arguments.log:
            print(json.dumps([str(work), found], default=float), file=arguments.log, flush=True)
        return {key: np.array([each[key] for each in found]) for key in found[0]}

    for name in arguments.studies:
        studies[name](repeat)
