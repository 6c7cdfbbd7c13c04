"""The genes' rates: real data, simulations and time. Their test is in gene_test.py.

    python benchmarks/gene_rates.py DATA_FOLDER [STUDY ...]

``--rounds`` is the number of simulated data sets in each row. The timed studies need Linux.
"""

import json
import random
import subprocess
import warnings
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import dendropy.simulate
import numpy as np
from commands import OURS, main, race, table
from random_trees import SUBSTITUTION, random_tree
from real_data import iqtree, plain_files

import dendropy_cir as dc
from dendropy_cir.data.alignments.sequences import present_rows
from dendropy_cir.data.encode import encode_alignment, encode_tree
from dendropy_cir.data.read import load_alignment
from dendropy_cir.data.trees.copies import copy_tree, prune_to
from dendropy_cir.data.write import newick
from dendropy_cir.genes.foreground import foreground_of
from dendropy_cir.genes.simulate import gene_trees
from dendropy_cir.scoring.inputs import Inputs

MODEL, FITTED = SUBSTITUTION + "+G4{0.8}", "HKY+G4"


def turtle(folder, rounds):
    table("gain of paths", "of free lengths", "α", "b", "ours", "IQ-TREE `-p`", "ratio")
    alignment, tree, matrix = plain_files(folder, "turtle")
    model, genes = matrix + "+G4", ["-p", folder / "turtle.genes.nex"]
    ours = [OURS, "gene-rates", "-s", alignment, "-t", tree, "-m", model, *genes, "--json"]
    run, peer = race([ours, iqtree(alignment, tree, model, *genes, "-pre", "genes")], 1)
    found = json.loads(run.output)
    base, paths, free = (row["log_likelihood"] for row in found["comparison"].values())
    print(
        f"| {paths - base:.0f} ± {found['error']:.0f} | {free - base:.0f} | "
        f"{found['process']['alpha']:.2f} | {found['process']['b']:.1f} | {run.seconds:.1f} s, "
        f"{run.mebibytes:.0f} MiB | {peer.seconds:.1f} s | {run.seconds / peer.seconds:.2f}× |"
    )


def turtle_genes(folder):
    whole = Inputs(load_alignment(folder / "turtle.phy.gz"), folder / "turtle.genes.nex")
    genes = {}
    for name, piece in zip(whole.partitions.names, whole.pieces, strict=True):
        rows = present_rows(piece)
        genes[name] = replace(
            piece, labels=tuple(np.compress(rows, piece.labels).tolist()), codes=piece.codes[rows]
        )
    return dc.read_trees(folder / "turtle.nwk")[0], genes


def some_sites(gene, chosen):
    return replace(gene, codes=gene.codes[:, chosen], site_numbers=gene.site_numbers[chosen])


def held_out(folder, rounds):
    """Lengths from half of each gene's sites, scored on the other half."""
    table("held out", "paths over proportional", "free over proportional")
    tree, genes = turtle_genes(folder)
    for label, split in (
        ("alternate codons", lambda n: np.arange(n) // 3 % 2 == 1),
        ("each gene's second half", lambda n: np.arange(n) >= n // 2),
    ):
        halves = {name: split(gene.codes.shape[1]) for name, gene in genes.items()}
        training = {name: some_sites(gene, ~halves[name]) for name, gene in genes.items()}
        rates, totals = dc.gene_rates(tree, training, "GTR+G4", progress=False), np.zeros(3)
        # As alpha grows, the paths become proportional lengths.
        flat = dc.gene_rates(
            tree, training, "GTR+G4", process=dc.CIRProcess(1000, 1000), progress=False
        )
        for name, model in zip(rates.names, rates.models, strict=True):
            own = rates.gene_tree(name)
            lengths = encode_tree(flat.tree).lengths * flat.speeds[flat.names.index(name)]
            labels = [leaf.taxon.label for leaf in own.leaf_nodes()]
            free = dc.fit(own, training[name], model).tree
            trees = prune_to(copy_tree(flat.tree, lengths), labels), own, free
            testing = some_sites(genes[name], halves[name])
            totals += [dc.score(each, testing, model).log_likelihood for each in trees]
        print(
            f"| {label} | {totals[1] - totals[0]:+,.0f} | {totals[2] - totals[0]:+,.0f} |",
            flush=True,
        )


def simulated(tree, kind, n_genes, n_sites, rng, factors=1):
    """Genes and their true lengths. ``kind`` has α, b, the branches' variance and the ratio."""
    alpha, b, *others = kind
    speeds = rng.lognormal(-0.08, 0.4, n_genes)
    drawn = gene_trees(tree, dc.CIRProcess(alpha, b), n_genes, speeds, rng, *others)
    truth = (
        np.array([encode_tree(each, for_fitting=True).lengths for _, each, _ in drawn]) * factors
    )
    genes = {
        f"gene{number}": encode_alignment(
            dc.simulate(copy_tree(tree, lengths), MODEL, n_sites, rng=rng)
        )
        for number, lengths in enumerate(truth)
    }
    return genes, truth[:, :-1]


def unrooted_tree(n_taxa, rng):
    """A random tree of length 2.5, whose root has three children."""
    tree = random_tree(n_taxa, rng)
    tree.collapse_basal_bifurcation()
    lengths = encode_tree(tree).lengths + 0.01
    return copy_tree(tree, lengths * 2.5 / lengths[:-1].sum())


def free_lengths(rates, genes):
    pairs = zip(rates.names, rates.models, strict=True)
    fits = (dc.fit(rates.tree, genes[name], model) for name, model in pairs)
    return np.array([encode_tree(fit.tree).lengths[:-1] for fit in fits])


def relative(lengths, times):
    return lengths / times / (lengths.sum(axis=1, keepdims=True) / times.sum())


PATH = (2, 20, 0, 1)
KINDS = [PATH, (1, 5, 0, 1), (4, 20, 0.1, 3), (6, 5, 0.15, 3)]


def recovery(folder, rounds):
    """100 genes of 24 taxa × 500 sites."""
    table(
        *("true α, b, variance, ratio", "mean estimates", "their intervals cover"),
        *("the rates' intervals cover", "squared error over free lengths'"),
        *("false among the shifts", "speed-ups given a stretch"),
    )
    for number, kind in enumerate(KINDS):
        sums = defaultdict(int)
        for seed in range(rounds):
            rng = np.random.default_rng([21, number, seed])
            tree = unrooted_tree(24, rng)
            genes, lengths = simulated(tree, kind, 100, 500, rng)
            rates = dc.gene_rates(tree, genes, FITTED, progress=False)
            times = encode_tree(tree).lengths[:-1]
            truth = relative(lengths, times)
            units = np.array([1, rates.tree.length() / times.sum(), 1, 1])
            process = rates.process.alpha, rates.process.b
            sums["values"] += units * [*process, rates.branch_variance, rates.volatility_ratio]
            ends = units * np.transpose([(at.lower, at.upper) for at in rates.intervals.values()])
            sums["covered"] += 1 * ((ends[0] <= kind) & (kind <= ends[1]))
            sums["rates"] += ((rates.lower <= truth) & (truth <= rates.upper)).mean()
            if seed < 2:  # free lengths are slow to fit, and their error hardly varies
                free = free_lengths(rates, genes)
                sums["error"] += ((rates.relative - truth) ** 2).mean()
                sums["free"] += ((relative(free, free.mean(axis=0)) - truth) ** 2).mean()
            for shift in rates.shifts():
                real = truth[rates.names.index(shift.gene), rates.branch_names.index(shift.branch)]
                sums["shifts"] += 1
                sums["false"] += real <= 2 if shift.rate > 1 else real >= 0.5
                sums["faster"] += shift.rate > 1
                sums["stretches"] += shift.stretch is not None
        print(
            f"| {', '.join(map(str, kind))} | "
            f"{', '.join(f'{value:.3g}' for value in sums['values'] / rounds)} | "
            f"{', '.join(map(str, sums['covered']))} of {rounds} | {sums['rates'] / rounds:.1%} | "
            f"{sums['error'] / sums['free']:.2f} | "
            f"{sums['false'] / max(sums['shifts'], 1):.1%} of {sums['shifts']:,} | "
            f"{sums['stretches']} of {sums['faster']:,} |",
            flush=True,
        )


def factors(folder, rounds):
    """100 genes of 24 taxa × 500 sites, of which a tenth are faster and a tenth slower."""
    table("foreground", "true factor", "genes", "median estimate", "intervals cover")
    true = np.repeat([1, 2.5, 0.4], [80, 10, 10])
    for number, label in enumerate(("four leaves", "a clade of about six")):
        found = []
        for seed in range(rounds):
            rng = np.random.default_rng([22, number, seed])
            tree = unrooted_tree(24, rng)
            leaves = list(rng.choice(tree.leaf_nodes(), 4, replace=False))
            if number:
                leaves = min(tree, key=lambda node: abs(len(node.leaf_nodes()) - 6)).leaf_nodes()
            names = [leaf.taxon.label for leaf in leaves]
            _, chosen = foreground_of(tree, encode_tree(tree), names)
            kind = KINDS[seed % len(KINDS)]
            genes, _ = simulated(tree, kind, 100, 500, rng, true[:, None] ** chosen)
            test = dc.gene_rates(tree, genes, FITTED, foreground=names, progress=False).test
            found.append([test.factors, (test.lower <= true) & (true <= test.upper)])
        estimates, covered = np.swapaxes(found, 0, 1)
        for factor in (1, 2.5, 0.4):
            these = true == factor
            print(
                f"| {label} | {factor} | {these.sum() * rounds} | "
                f"{np.median(estimates[:, these]):.2f} | {covered[:, these].mean():.1%} |",
                flush=True,
            )


def misaligned(folder, rounds):
    """100 genes of 24 taxa × 600 sites; in 20, one leaf has a stretch of random letters."""
    table("stretch", "genes", "listed as a speed-up", "of those, put down to the stretch")
    for width in (30, 90, 240):
        listed = placed = 0
        for seed in range(rounds):
            rng = np.random.default_rng([1, width, seed])
            tree, wrong = unrooted_tree(24, rng), {}
            genes, _ = simulated(tree, PATH, 100, 600, rng)
            for name in list(genes)[:20]:
                row, start, codes = (
                    rng.integers(24),
                    rng.integers(600 - width),
                    genes[name].codes.copy(),
                )
                codes[row, start : start + width] = rng.choice(np.unique(codes), width)
                genes[name] = replace(genes[name], codes=codes)
                wrong[name, genes[name].labels[row]] = start
            for shift in dc.gene_rates(tree, genes, FITTED, progress=False).shifts():
                if (start := wrong.get((shift.gene, shift.branch))) is not None and shift.rate > 1:
                    listed += 1
                    middle = start + width / 2
                    placed += bool(shift.stretch and shift.stretch[0] < middle < shift.stretch[1])
        print(f"| {width} sites | {20 * rounds} | {listed} | {placed} |", flush=True)


def kept_lengths(folder, rounds):
    """Six genes of 24 taxa × 500 sites, with a foreground of three leaves on which none differs."""
    table("the tree's lengths", "the genes' rates", "runs", "kept", "with any significant gene")
    for label, kind in (("none of their own", (1e6, 20)), ("CIR, α = 2, b = 20", PATH)):
        outcomes = {}
        for seed in range(5 * rounds):
            rng = np.random.default_rng([12, seed])
            times = dendropy.simulate.birth_death_tree(
                0.05, 0, num_extant_tips=24, rng=random.Random(seed)
            )
            for leaf in times.leaf_node_iter():
                leaf.edge.length += 2  # or the last two would have no length
            durations = encode_tree(times, for_fitting=True).lengths
            lengths = durations * rng.lognormal(0, 0.5, len(durations))
            true = copy_tree(times, lengths * 2.5 / lengths.sum())
            genes, _ = simulated(true, kind, 6, 500, rng)
            leaves = rng.choice([leaf.taxon.label for leaf in true.leaf_nodes()], 3, replace=False)
            trees = {"true": true, "times": times, "all 1": copy_tree(times, durations * 0 + 1)}
            for name, tree in trees.items():
                found = dc.gene_rates(
                    tree, genes, FITTED, foreground=leaves.tolist(), progress=False
                )
                outcome = found.branch_lengths == "fixed", found.adjusted_p_values.min() <= 0.05
                outcomes.setdefault(name, []).append(outcome)
        for name, own in outcomes.items():
            print("| {} | {} | {} | {} | {} |".format(name, label, len(own), *np.sum(own, axis=0)))


def proteins(folder, rounds):
    """Proteins of 100 taxa × 400 sites, on a tree of length 5."""
    table("genes", "time", "for each gene", "memory", "α", "b")
    Path("tree.nwk").write_text(newick(tree := random_tree(100, np.random.default_rng(1), 0.025)))
    count = 100 * rounds
    flags = ["--genes", count, "--gene-process", "2,20", "-n400", "--seed=1", "-o", "genes"]
    simulation = [OURS, "simulate", "-t", "tree.nwk", "-m", "LG+G4{0.8}", *flags]
    subprocess.run(list(map(str, simulation)), check=True)
    (run,) = race([[OURS, "gene-rates", "-s", "genes", "-t", "tree.nwk", "-o", "out"]], 1)
    rates = dc.load_result("out.json")
    alpha, b = rates.process.alpha, rates.process.b * rates.tree.length() / tree.length()
    print(
        f"| {count:,} | {run.seconds:.0f} s | {run.seconds / count:.2f} s | "
        f"{run.mebibytes:.0f} MiB | {alpha:.2f} | {b:.1f} |",
        flush=True,
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # of the long branches that free lengths find
    main(
        __doc__,
        turtle,
        held_out,
        recovery,
        factors,
        misaligned,
        kept_lengths,
        proteins,
    )
