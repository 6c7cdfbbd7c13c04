"""How often the heterotachy test is wrong, and how well it measures the change.

    python benchmarks/calibration.py [STUDY ...]

Every data set has a random tree of its own, and is fitted with free lengths. The thresholds were
chosen with ``--first-seed 1000``, and the manual's figures come from the seeds that start at 0.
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
PROTEINS = {
    "Poisson+C60": (40, 1500),
    "LG+C60": (30, 600),
    "mtREV": (30, 600),
    "Poisson": (12, 250),
}
FLAWS = {
    "none": faulty.leave_alone,
    "half of the inner branches collapsed": faulty.collapse_half,
    "two leaves swapped": faulty.swap_leaves,
    "a frame shift": faulty.shift_frame,
    "a reversed sequence": faulty.reverse_sequence,
    "a pseudogene": faulty.make_pseudogene,
}


def outcome(tree, chars, matrix="HKY", partitions=None):
    """The default test, without the other rows of its table. With no matrix, the default one."""
    start, bursts = time.process_time(), "+BURST" * (matrix not in ("GTR", ""))
    result = dc.compare(
        tree, chars, [f"{matrix}{bursts}+R3+CIR"], partitions=partitions, progress=False
    )
    test, checks = result.heterotachy, result.checks
    return {
        "significant": test.significant,
        "firm": result.conclusion == "change",
        "inconclusive": result.conclusion == "inconclusive",
        "mended": bool(checks.set_aside or checks.masked),
        "statistic": test.statistic,
        "contrast": test.rate_contrast,
        "lower": test.rate_contrast_interval.lower,
        "upper": test.rate_contrast_interval.upper,
        "unconverged": not test.converged,
        "model": test.fit.name,
        "seconds": time.process_time() - start,
    }


def simulated(n_taxa, n_sites, rates, seed):
    rng = np.random.default_rng([n_taxa, n_sites, seed, *rates.encode()])
    tree = random_tree(n_taxa, rng)
    return tree, dc.simulate(tree, SUBSTITUTION + rates, n_sites, rng=rng)


def constant_rates(matrix, *case):
    return outcome(*simulated(*case), matrix)


def drifting_rates(n_taxa, n_sites, rates, seed):
    tree, chars = simulated(n_taxa, n_sites, rates, seed)
    truth = dc.fit(tree, chars, SUBSTITUTION + rates, branch_lengths="fixed", progress=False)
    found = outcome(tree, chars)
    return found | {
        "covered": found["lower"] <= truth.rate_contrast <= found["upper"],
        "miss": found["contrast"] - truth.rate_contrast,
        "truth": truth.rate_contrast,
    }


def with_fault(make, matrix, partitions, seed):
    return outcome(*make(np.random.default_rng(seed)), matrix, partitions)


def with_flaw(spoil, rates, seed):
    """The same data for each flaw, so that the rows differ in nothing else."""
    tree, chars = simulated(24, 1500, rates, seed)
    rows = faulty.rows_of(chars)
    spoil(tree, rows, np.random.default_rng(seed))
    return outcome(tree, faulty.matrix_of(rows), "")


def poisson_protein(n_taxa, n_sites, rates, matrix, seed):
    rng = np.random.default_rng([n_taxa, n_sites, seed, *rates.encode()])
    tree = random_tree(n_taxa, rng)
    return outcome(tree, dc.simulate(tree, "Poisson" + rates, n_sites, rng=rng), matrix)


def by_gene(drift, divided, seed):
    tree, chars, partitions = faulty.unlike_genes(np.random.default_rng(seed), drift)
    return outcome(tree, chars, "", partitions if divided else None)


def clade_outcome(n_taxa, n_sites, model, fitted, seed):
    """Each site's probability, and whether it truly was faster in a clade of about a third."""
    rng = np.random.default_rng([n_taxa, n_sites, seed, *model.encode()])
    tree = random_tree(n_taxa, rng)
    clade = min(
        tree.internal_nodes(True), key=lambda node: abs(len(node.leaf_nodes()) - n_taxa / 3)
    )
    inside, in_steps = cut_into_steps(tree, clade)
    chars, at_nodes = dc.simulate(in_steps, model, n_sites, rng=rng, return_rates=True)
    rows = {node: row for row, node in enumerate(in_steps.postorder_node_iter())}
    sums = np.zeros((2, n_sites + 1))
    for node in list(rows)[:-1]:
        mean = (at_nodes[rows[node]] + at_nodes[rows[node.parent_node]]) / 2
        sums[int(node in inside)] += node.edge.length * np.append(mean, 1)
    outside, within = sums[:, :-1] / sums[:, -1:]
    if fitted:
        fit = dc.fit(tree, chars, fitted, progress=False)
        tree, model = fit.tree, fit.model
    rates = dc.site_rates(tree, chars, model, clade=[leaf.taxon for leaf in clade.leaf_iter()])
    faster, chances = within > outside, rates.clade_probability
    listed, sure = rates.clade_sites() - 1, chances >= 0.9
    return {
        "sure": sure.sum(),
        "right": faster[sure].sum(),
        "promised": chances[sure].sum(),
        "listed": len(listed),
        "wrong": np.sum(faster[listed] != (chances[listed] > 0.5)),
    }


def cut_into_steps(tree, clade, step=0.01):
    """A copy with nodes along its branches, at which rates are seen; and those in the clade."""
    copy, inside = tree.extract_tree(suppress_unifurcations=False), set()
    members = set(clade.preorder_iter())
    if len(clade.sibling_nodes()) == 1 and clade.parent_node is tree.seed_node:
        stem = set(clade.sibling_nodes())  # the two branches at a root are one
    else:
        stem = set()
    for node in list(copy.postorder_node_iter())[:-1]:
        count = int(np.ceil(node.edge.length / step))
        node.edge.length /= count
        chain = [node]
        for _ in range(count - 1):
            parent = chain[-1].parent_node
            parent.remove_child(chain[-1])
            chain.append(parent.new_child(edge_length=node.edge.length))
            chain[-1].add_child(chain[-2])
        if node.extraction_source in members | stem:
            inside.update(chain)
    return inside, copy


def row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def header(*names):
    print()
    row(*names)
    print("|---" * len(names) + "|")


def counted(found, *names):
    return [len(found["significant"]), *(int(found[name].sum()) for name in names)]


def size(repeat, n_sites=1000, count=100, matrices=("GTR",)):
    header("true rates", "fitted", "data sets", "significant", "firm", "unconverged")
    for matrix, name in itertools.product(matrices, CONSTANT):
        found = repeat(partial(constant_rates, matrix, 24, n_sites, CONSTANT[name]), count)
        row(name, matrix, *counted(found, "significant", "firm", "unconverged"))


def long(repeat):
    size(repeat, 20_000, 10, ["HKY"])


def power(repeat):
    counts = ("significant", "firm", "covered", "mended", "unconverged")
    header("true rates", "taxa × sites", "data sets", *counts, "mean true contrast", "bias")
    cases = [(24, 1000, "+I{0.3}+CIR{1,0.5}", 60), (24, 20_000, "+CIR{0.5,0.2}", 20)]
    designs = itertools.product((0.2, 1), (12, 36), (500, 2000))
    cases += [(taxa, sites, f"+CIR{{0.5,{b}}}", 25) for b, taxa, sites in designs]
    for taxa, sites, rates, count in cases:
        found = repeat(partial(drifting_rates, taxa, sites, rates), count)
        means = f"{found['truth'].mean():.2f}", f"{found['miss'].mean():+.2f}"
        row(f"`{rates}`", f"{taxa} × {sites:,}", *counted(found, *counts), *means)


def fault_rows(repeat, cases):
    sizes = ("median 2ΔlnL", "median contrast", "highest lower end")
    header("what is wrong", "data sets", "significant", "firm", *sizes)
    for name, case in cases.items():
        found = repeat(partial(with_fault, *case), 20)
        row(
            name,
            *counted(found, "significant", "firm"),
            f"{np.median(found['statistic']):.1f}",
            f"{np.median(found['contrast']):.2f}",
            f"{found['lower'].max():.2f}",
        )


def faults(repeat):
    cases = {name: (make, "HKY", None) for name, make in FAULTS.items()}
    cases["nothing: codon positions, with `-p codons`"] = faulty.codon_positions, "HKY", "codons"
    fault_rows(repeat, cases)


def protein(repeat):
    cases = {
        f"`{matrix}`, {taxa} × {sites:,}": (
            partial(faulty.protein, matrix, taxa, sites),
            "",
            None,
        )
        for matrix, (taxa, sites) in PROTEINS.items()
    }
    fault_rows(repeat, cases)


def flaws(repeat):
    counts = ("significant", "firm", "inconclusive", "mended")
    header("flaw", "true rates", "data sets", *counts)
    for rates, (name, spoil) in itertools.product(("+GC{0.5}", "+CIR{0.5,0.2}"), FLAWS.items()):
        row(name, f"`{rates}`", *counted(repeat(partial(with_flaw, spoil, rates), 20), *counts))
    for name, matrix in (("none: Poisson protein, named", "Poisson"), ("Poisson protein", "")):
        found = repeat(partial(poisson_protein, 24, 300, "+CIR{0.8,0.5}", matrix), 20)
        row(name, "`+CIR{0.8,0.5}`", *counted(found, *counts))


def genes(repeat):
    sizes = ("mean 2ΔlnL", "mean contrast", "median seconds")
    header("true b", "tested", "data sets", "significant", "unconverged", *sizes)
    for drift, divided, count in ((1, False, 10), (1, True, 10), (0, True, 50)):
        found = repeat(partial(by_gene, drift, divided), count)
        row(
            drift,
            "by gene" if divided else "whole",
            *counted(found, "significant", "unconverged"),
            f"{found['statistic'].mean():.1f}",
            f"{found['contrast'].mean():.2f}",
            f"{np.median(found['seconds']):.0f}",
        )


def clade(repeat):
    counts = ("given 0.9 or more", "their mean", "truly faster", "listed at 5%", "wrongly")
    header("true model", "taxa × sites", "analysed under", *counts)
    for taxa, sites, model, fitted in (
        (36, 1000, "HKY{4}+FQ+CIR{0.5,1}", None),
        (36, 1000, "HKY{4}+FQ+CIR{0.5,1}", "HKY+R3+CIR"),
        (60, 1000, "HKY{4}+FQ+I{0.3}+CIR{1,0.3}", "HKY+R3+CIR"),
        (36, 300, "LG+CIR{1,0.5}", "LG+BURST+R3+CIR"),
    ):
        found = repeat(partial(clade_outcome, taxa, sites, model, fitted), 10)
        sure, right, promised, listed, wrong = (each.sum() for each in found.values())
        shares = f"{promised / sure:.1%}", f"{right / sure:.1%}", listed, f"{wrong / listed:.1%}"
        under = f"`{fitted}`, fitted" if fitted else "the truth"
        row(f"`{model}`", f"{taxa} × {sites:,}", under, sure, *shares)


if __name__ == "__main__":
    studies = {
        study.__name__: study for study in (size, long, power, faults, protein, flaws, genes, clade)
    }
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", default=studies, help=", ".join(studies))
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--share", type=float, default=1, help="of the data sets, for a quick look")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--log", type=argparse.FileType("a"), help="gets every outcome, as JSON")
    arguments = parser.parse_args()

    def repeat(work, count):
        seeds = arguments.first_seed + np.arange(max(round(count * arguments.share), 1))
        found = list(pool.map(work, seeds.tolist()))
        if arguments.log:
            print(json.dumps([str(work), found], default=float), file=arguments.log, flush=True)
        return {key: np.array([each[key] for each in found]) for key in found[0]}

    with ProcessPoolExecutor(arguments.workers) as pool:
        for name in arguments.studies:
            studies[name](repeat)
