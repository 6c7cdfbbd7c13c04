"""Simulation-based calibration of the clocks: draw all from the prior, and date it.

    python benchmarks/clock_calibration.py STUDY [--count 30] [--workers 2]

`coverage` dates under the true clock, `inherited` under the mixed one, and `scaling` times one run
for each number of taxa and of loci.
"""

import argparse
import io
import itertools
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from random_trees import SUBSTITUTION, random_tree

import dendropy_cir as dc

warnings.simplefilter("ignore")  # runs that do not converge are counted

LOWER, UPPER = 98, 102  # so narrow that the intervals must come from the data
DEPTH = (1.0, 0.3)  # from root to tip, which saturates the long branches
N_SITES, MOST_MISSING, ABSENT = 2000, 0.6, 0.2  # of a sequence; and of a locus's taxa
FAVOURED = ("favour an autocorrelated", "favour independent")
DESIGNS = list(itertools.product(("cir", "independent"), (1, 4)))


def dated_tree(n_taxa, rng):
    tree = random_tree(n_taxa, rng)
    for node in tree.preorder_node_iter():
        count, parent = len(node.leaf_nodes()) - 1, node.parent_node
        if parent is None:
            node.age = rng.uniform(LOWER, UPPER)
        else:
            node.age = count and parent.age * rng.beta(count, 1)
            node.edge.length = parent.age - node.age
    return tree


def simulated(tree, clock, n_loci, n_sites, rng):
    """The alignment with its gaps, its partitions, and the clock's true values."""
    root, rows = tree.seed_node.age, {leaf.taxon.label: "" for leaf in tree.leaf_node_iter()}
    medians, sds = (DEPTH[0], 0.1, 10, 1), (DEPTH[1], 1.5, 1.5, 1.5)
    depth, sigma2, alpha, turnover = rng.lognormal(np.log(medians), sds)
    shares = n_loci * rng.dirichlet(np.ones(n_loci), 2)
    everywhere = rng.integers(n_loci, size=len(rows))  # each taxon keeps one locus
    for locus, (rate, variance) in enumerate(shares.T * [depth / root, sigma2]):
        if clock == "cir":
            process = dc.CIRProcess(alpha, turnover / root)
            evolved = dc.simulate_clock(tree, process, rate=rate, rng=rng)
        else:
            evolved = tree.clone(1)
            for edge in list(evolved.postorder_edge_iter())[:-1]:
                edge.length *= rate * rng.lognormal(-variance / 2, variance**0.5)
        chars = dc.simulate(evolved, SUBSTITUTION + "+G4{0.8}", n_sites, rng=rng)
        for kept, label in zip(everywhere, rows, strict=True):
            letters = np.array(list(str(chars[label])))
            size = int(rng.uniform(0, MOST_MISSING) * n_sites)
            size = n_sites if kept != locus and rng.random() < ABSENT else size
            letters[(rng.integers(n_sites) + np.arange(size)) % n_sites] = "-"
            rows[label] += "".join(letters)
    fasta = "".join(f">{label}\n{row}\n" for label, row in rows.items())
    lines = (f"DNA, p{n} = {n * n_sites + 1}-{(n + 1) * n_sites}\n" for n in range(n_loci))
    values = {"alpha": alpha, "b": turnover / root} if clock == "cir" else {"sigma2": sigma2}
    partitions = dc.read_partitions(io.StringIO("".join(lines)))
    return dc.read_alignment(io.StringIO(fasta)), partitions, values | {"rate": depth / root}


def outcome(job):
    clock, n_loci, seed, fitted, n_taxa, n_sites = job
    rng = np.random.default_rng([seed, n_loci, len(clock)])
    tree = dated_tree(n_taxa or rng.integers(60, 71), rng)
    chars, partitions, values = simulated(tree, clock, n_loci, n_sites, rng)
    start = time.process_time()
    dates = dc.date(
        *(tree, chars, "HKY+G4"),
        partitions=partitions,
        clock=fitted,
        clock_each=True,
        root_age=(LOWER, UPPER),
        hard_bounds=True,
        priors={"depth": "lognormal({}, {})".format(*DEPTH)},
        max_draws=200 if fitted == "mixed" else 10_000,  # that study needs only a median
        rng=rng,
        progress=False,
    )
    truth = [node.age for node in tree.postorder_internal_node_iter()]
    found = dates.parameters
    return {
        "ages": (dates.ages < truth).mean(axis=0),
        "values": [np.mean(found[name] < value) for name, value in values.items()],
        "inherited": np.median(found.get("inherited", np.nan)),
        "verdict": dates.verdict,
        "converged": dates.converged,
        "clock-like": not dates.rejects_strict_clock,
        "bias": np.max(abs(dates.bias) / np.diff(dates.intervals)[:, 0]),
        "saturated": np.mean([edge.length > 1 for edge in dates.fit.tree.edges() if edge.length]),
        "seconds": time.process_time() - start,
    }


def designs(pool, count, fitted=None):
    for clock, n_loci in DESIGNS:
        first = 1000 if fitted else 500  # the sampler was tuned on lower seeds
        seeds = range(first, first + count)
        jobs = [(clock, n_loci, n, fitted or clock, 0, N_SITES // n_loci) for n in seeds]
        found = list(pool.map(outcome, jobs))
        table = {name: [each[name] for each in found] for name in found[0]}
        yield f"| {clock} | {n_loci}", table


def coverage(pool, count):
    print("| clock | loci | converged | ages covered | their ranks by fifths | values covered |")
    for start, table in designs(pool, count):
        # The ages of one tree are not independent, so the error is that among trees.
        shares = [np.mean(abs(ranks - 0.5) < 0.475) for ranks in table["ages"]]
        ranks, values = np.concatenate(table["ages"]), np.concatenate(table["values"])
        fifths = " ".join(f"{n / len(ranks):.0%}" for n in np.histogram(ranks, 5, (0, 1))[0])
        cells = [f"{sum(table['converged'])} of {count}"]
        cells += [f"{np.mean(shares):.1%} ± {np.std(shares) / count**0.5:.1%}", fifths]
        cells += [f"{np.mean(abs(values - 0.5) < 0.475):.0%}"]
        print(start, *cells, sep=" | ", end=" |")
        print(
            f" bias up to {max(table['bias']):.1%}; {np.mean(table['saturated']):.0%} of branches "
            f"over 1; {np.median(table['seconds']):.0f} s; not converged:",
            np.flatnonzero(~np.array(table["converged"])),
            flush=True,
        )


def inherited(pool, count):
    print("| true clock | loci | median share above a half | of those not clock-like | favoured |")
    for start, table in designs(pool, count, "mixed"):
        above = np.array(table["inherited"]) > 0.5
        varied = above[~np.array(table["clock-like"])]
        sure = [sum(word in text for text in table["verdict"]) for word in FAVOURED]
        cells = f"{above.sum()} of {count}", f"{varied.sum()} of {len(varied)}", f"{sure}"
        print(start, *cells, sep=" | ", end=" |\n", flush=True)


def scaling(pool, count, clocks=("independent", "cir")):
    print("| clock | taxa | loci | median seconds | converged |")
    sizes = [(n, 1) for n in (25, 50, 100, 200, 400)] + [(25, n) for n in (4, 16, 64)]
    for clock, (n_taxa, n_loci) in itertools.product(clocks, sizes):
        jobs = [(clock, n_loci, seed, clock, n_taxa, 500) for seed in range(count)]
        found = list(pool.map(outcome, jobs))
        seconds = np.median([each["seconds"] for each in found])
        converged = sum(each["converged"] for each in found)
        print(f"| {clock} | {n_taxa} | {n_loci} | {seconds:.1f} | {converged} |", flush=True)


if __name__ == "__main__":
    studies = {study.__name__: study for study in (coverage, inherited, scaling)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=studies)
    parser.add_argument("--count", type=int, default=30)
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    with ProcessPoolExecutor(arguments.workers) as pool:
        studies[arguments.study](pool, arguments.count)
