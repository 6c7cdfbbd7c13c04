"""Simulation-based calibration of the clocks: draw all from the prior, and date it.

    python benchmarks/clock_calibration.py STUDY [--count 30] [--workers 2] [--clocks NAME ...]

`coverage` dates under the true clock, `inherited` under the mixed one, and `scaling` times one run
for each number of taxa and of loci.
"""

import argparse
import io
import itertools
import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np
from random_trees import SUBSTITUTION, random_tree

import dendropy_cir as dc
from dendropy_cir.data.trees.copies import copy_tree

warnings.simplefilter("ignore")  # runs that do not converge are counted

LOWER, UPPER = 98, 102  # so narrow that the intervals must come from the data
DEPTH = (1.0, 0.3)  # from root to tip, which saturates the long branches
N_SITES, MOST_MISSING, ABSENT = 2000, 0.6, 0.2  # of a sequence; and of a locus's taxa
FAVOURED = ("favour an autocorrelated", "favour independent")
CLOCKS = ("cir", "independent", "geometric")


class Job(NamedTuple):
    clock: str
    n_loci: int
    seed: int
    fitted: str  # the clock that dates it
    n_taxa: int  # or 0, for 60 to 70
    n_sites: int  # in a locus
    is_uneven: bool = False


def ladder(n_taxa, rng):
    """An uneven tree: clades of one to three taxa branch off one spine."""
    names, text = [f"t{number}" for number in range(1, n_taxa)], "t0"
    while names:
        clade = names.pop()
        for _ in range(min(rng.integers(3), len(names))):
            clade = f"({clade},{names.pop()})"
        text = f"({text},{clade})"
    return dc.read_trees(io.StringIO(text + ";"))[0]


def dated_tree(n_taxa, rng, is_uneven):
    tree = ladder(n_taxa, rng) if is_uneven else random_tree(n_taxa, rng)
    for node in tree.preorder_node_iter():
        count, parent = len(node.leaf_nodes()) - 1, node.parent_node
        if parent is None:
            node.age = rng.uniform(LOWER, UPPER)
        else:
            node.age = count and parent.age * rng.beta(count, 1)
            node.edge.length = parent.age - node.age
    return tree


def geometric(tree, rate, sigma2, rng):
    """The tree in substitutions, with each branch at the rate of its midpoint."""
    evolved = copy_tree(tree)
    rates = {evolved.seed_node: rate}
    for node in list(evolved.preorder_node_iter())[1:]:
        variance = sigma2 * node.edge.length / 2
        first, second = rng.lognormal(-variance / 2, variance**0.5, 2)
        node.edge.length *= rates[node.parent_node] * first
        rates[node] = rates[node.parent_node] * first * second
    return evolved


def simulated(tree, clock, n_loci, n_sites, rng):
    """The alignment with its gaps, its partitions, and the clock's true values."""
    root, rows = tree.seed_node.age, {leaf.taxon.label: "" for leaf in tree.leaf_node_iter()}
    medians, sds = (DEPTH[0], 0.1, 10, 1), (DEPTH[1], 1.5, 1.5, 1.5)
    depth, sigma2, alpha, turnover = rng.lognormal(np.log(medians), sds)
    shares = n_loci * rng.dirichlet(np.ones(n_loci), 2)
    everywhere = rng.integers(n_loci, size=len(rows))  # each taxon keeps one locus
    for locus, (rate, variance) in enumerate(shares.T * [depth / root, sigma2]):
        if clock in ("cir", "mixed"):
            process = dc.CIRProcess(alpha, turnover / root)
            evolved = dc.simulate_clock(tree, process, rate=rate, rng=rng)
        elif clock == "geometric":
            evolved = geometric(tree, rate, 2 * variance / root, rng)
        else:
            evolved, variance = copy_tree(tree), variance * (clock != "strict")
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
    if clock == "geometric":  # twice that draw has the default prior of the diffusion
        values = {"sigma2": 2 * sigma2 / root}
    partitions = dc.read_partitions(io.StringIO("".join(lines)))
    return dc.read_alignment(io.StringIO(fasta)), partitions, values | {"rate": depth / root}


def outcome(job):
    clock, n_loci, seed, fitted, n_taxa, n_sites, is_uneven = Job(*job)
    rng = np.random.default_rng([seed, n_loci, len(clock)])
    tree = dated_tree(n_taxa or rng.integers(60, 71), rng, is_uneven)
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
        max_draws=200 if fitted != clock else 10_000,  # that study needs only a median
        rng=rng,
        progress=False,
    )
    truth = [node.age for node in tree.postorder_internal_node_iter()]
    found = dates.parameters
    return {
        "ages": (dates.ages < truth).mean(axis=0),
        "values": [np.mean(found[name] < values[name]) for name in values if name in found],
        "inherited": np.median(found.get("inherited", np.nan)),
        "verdict": dates.verdict,
        "converged": dates.converged,
        "clock-like": not dates.rejects_strict_clock,
        "bias": np.max(abs(dates.bias) / np.diff(dates.intervals)[:, 0]),
        "saturated": np.mean([edge.length > 1 for edge in dates.fit.tree.edges() if edge.length]),
        "mebibytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
        "seconds": time.process_time() - start,
    }


def designs(pool, count, clocks, fitted=None):
    for clock, n_loci in itertools.product(clocks, (1, 4)):
        first = 1000 if fitted else 500  # the sampler was tuned on lower seeds
        seeds = range(first, first + count)
        jobs = [(clock, n_loci, n, fitted or clock, 0, N_SITES // n_loci) for n in seeds]
        found = list(pool.map(outcome, jobs))
        table = {name: [each[name] for each in found] for name in found[0]}
        yield f"| {clock} | {n_loci}", table


def coverage(pool, count, clocks=CLOCKS):
    print("| clock | loci | converged | ages covered | their ranks by fifths | values covered |")
    for start, table in designs(pool, count, clocks):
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


def inherited(pool, count, clocks=CLOCKS[:2]):
    print("| true clock | loci | median share above a half | of those not clock-like | favoured |")
    for start, table in designs(pool, count, clocks, "mixed"):
        above = np.array(table["inherited"]) > 0.5
        varied = above[~np.array(table["clock-like"])]
        sure = [sum(word in text for text in table["verdict"]) for word in FAVOURED]
        cells = f"{above.sum()} of {count}", f"{varied.sum()} of {len(varied)}", f"{sure}"
        print(start, *cells, sep=" | ", end=" |\n", flush=True)


def scaling(pool, count, clocks=(*CLOCKS, "mixed", "strict")):
    print("| clock | taxa | loci | median seconds | converged | most MiB |")
    sizes = [(25, n_loci, False) for n_loci in (1, 4, 16, 64)]
    sizes += [(n_taxa, 1, is_uneven) for is_uneven in (False, True) for n_taxa in (100, 400)]
    rows = {
        (clock, f"{n_taxa}{', uneven' * is_uneven}", n_loci): [
            pool.submit(outcome, Job(clock, n_loci, seed, clock, n_taxa, 500, is_uneven))
            for seed in range(1, count + 1)
        ]
        for clock, (n_taxa, n_loci, is_uneven) in itertools.product(clocks, sizes)
    }
    for cells, futures in rows.items():
        runs = [future.result() for future in futures]
        seconds = f"{np.median([run['seconds'] for run in runs]):.1f}"
        converged = f"{sum(run['converged'] for run in runs)} of {count}"
        memory = f"{max(run['mebibytes'] for run in runs):.0f}"
        print("", *cells, seconds, converged, memory, sep=" | ", end=" |\n", flush=True)


if __name__ == "__main__":
    studies = {study.__name__: study for study in (coverage, inherited, scaling)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=studies)
    parser.add_argument("--count", type=int, default=30)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--clocks", nargs="+")
    arguments = parser.parse_args()
    chosen = [arguments.clocks] if arguments.clocks else []
    # A process for each run, so that its peak of memory is its own.
    with ProcessPoolExecutor(arguments.workers, max_tasks_per_child=1) as pool:
        studies[arguments.study](pool, arguments.count, *chosen)
