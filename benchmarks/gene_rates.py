"""A rate path for each gene: real data, simulations, RERconverge's method, and growth.

    python benchmarks/gene_rates.py DATA_FOLDER [STUDY ...]

``--rounds`` is the number of simulated data sets in each row. The growth study needs Linux.
"""

import json
import random
import subprocess
import warnings
from dataclasses import replace
from pathlib import Path

import dendropy.simulate
import numpy as np
from commands import OURS, main, race, table
from random_trees import SUBSTITUTION, random_tree
from real_data import iqtree, plain_files
from relative_rates import relative_rate_statistics
from scipy import stats

import dendropy_cir as dc
from dendropy_cir.data.alignments.sequences import present_rows
from dendropy_cir.data.encode import encode_alignment, encode_tree
from dendropy_cir.data.read import load_alignment
from dendropy_cir.data.trees.copies import copy_tree, prune_to
from dendropy_cir.data.write import newick
from dendropy_cir.fitting.reporter import Reporter
from dendropy_cir.genes import inputs, stages
from dendropy_cir.genes.foreground import foreground_of
from dendropy_cir.genes.paths import foreground
from dendropy_cir.genes.paths.gene import cut_down
from dendropy_cir.genes.screening import screened
from dendropy_cir.runs.steps import Steps
from dendropy_cir.runs.threads import Workers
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


def real_foregrounds(folder, rounds):
    """The two known cases, and random leaves. The fit is kept in a checkpoint between them."""
    mammals = folder / "mammals"
    tree, genes = dc.read_trees(mammals / "species.nwk")[0], sorted(mammals.glob("*.mfa"))
    table("gene", "foreground", "factor", "2ΔlnL", "p")
    for gene, name in (("LIM2", "subterranean"), ("ACP4", "no-enamel")):
        found = dc.gene_rates(tree, genes, foreground=mammals / f"{name}.txt", progress=False)
        row = found.names.index(gene)
        numbers = found.factors[row], found.statistics[row], found.p_values[row]
        print("| {} | {} | {:.1f} | {:.0f} | {:.1g} |".format(gene, name, *numbers), flush=True)
    print()
    table("data", "leaves", "tests", "rejected at 5%", "at 1%", "χ² at 5%")
    for label, data, size, count in (
        ("mammals", (tree, genes), 6, 100 * rounds),
        ("turtle", turtle_genes(folder), 3, 10 * rounds),
    ):
        p_values, statistics = random_tests(*data, size, count)
        shares = (p_values <= 0.05).mean(), (p_values <= 0.01).mean(), (statistics > 3.841).mean()
        print(
            "| {} | {} | {} | {:.1%} | {:.1%} | {:.1%} |".format(
                label, size, len(p_values), *shares
            ),
            flush=True,
        )


def random_tests(tree, genes, size, count):
    """The command's tests of random sets of leaves, all from one fit.

    Sets that give a gene foregrounds of one shape share that gene's random ones.
    """
    arrays, rng = encode_tree(tree, for_fitting=True), np.random.default_rng(1)
    read = inputs.read_genes(arrays, genes, None, None, load_alignment, Steps(), Reporter())
    read = screened(arrays, read, None, Steps(), Reporter())
    data = [gene.data for gene in read if gene.data]
    run = stages.Stages(
        arrays, data, len(data) >= 10, None, None, Reporter(), Workers(), None, Steps()
    )
    start = run.proportional()
    paths, n_random = run.paths(start), stages.n_draws(len(data))[1]
    named = [rng.choice(arrays.labels, size, replace=False).tolist() for _ in range(count)]
    chosen = [foreground_of(tree, arrays, names)[1] for names in named]
    roots = np.full((count, len(data), 1 + n_random), np.nan)
    for index, (gene, own) in enumerate(zip(start.genes, data, strict=True)):
        kept, shapes, sets, places = cut_down(arrays, own.present)[1], {}, [], []
        for number, each in enumerate(chosen):
            drawn = foreground.like_foregrounds(gene, each[kept], n_random, rng)
            n_leaves = gene.problem.topology.n_leaves
            if (shape := (drawn[0, :n_leaves].sum(), drawn[0].sum()))[1]:
                if shape not in shapes:
                    shapes[shape] = list(range(len(sets), len(sets) + n_random))
                    sets += list(drawn[1:])
                places.append((number, [len(sets), *shapes[shape]]))
                sets.append(drawn[0])
        speed, counts = paths.shared.speeds[index], paths.counts[index]
        found = foreground.factors_on(gene, paths.shared, speed, counts, np.array(sets), True)[1]
        for number, rows in places:
            roots[number, index] = found[rows]
    tested = [own[np.isfinite(own[:, 0])] for own in roots]
    p_values = np.concatenate([foreground.pooled_p_values(own) for own in tested])
    return p_values, np.concatenate([own[:, 0] ** 2 for own in tested])


def simulated(tree, kind, n_genes, n_sites, rng, factors=None):
    """Genes and their true lengths. ``kind`` is a process, or the sd of independent log rates."""
    times, genes, truth = encode_tree(tree).lengths, {}, []
    for number, speed in enumerate(rng.lognormal(-0.08, 0.4, n_genes)):
        if isinstance(kind, dc.CIRProcess):
            lengths = encode_tree(dc.simulate_clock(tree, kind, rate=speed, rng=rng)).lengths
        else:
            lengths = speed * times * rng.lognormal(-(kind**2) / 2, kind, len(times))
        truth.append(lengths * (1 if factors is None else factors[number]))
        chars = dc.simulate(copy_tree(tree, truth[-1]), MODEL, n_sites, rng=rng)
        genes[f"gene{number}"] = encode_alignment(chars)
    return genes, np.array(truth)[:, :-1]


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


KINDS = {
    "CIR, α = 2, b = 20": dc.CIRProcess(2, 20),
    "CIR, α = 1, b = 5": dc.CIRProcess(1, 5),
    "CIR, α = 8, b = 20": dc.CIRProcess(8, 20),
    "independent lognormal, sd 0.5": 0.5,
}


def recovery(folder, rounds):
    """100 genes of 24 taxa × 500 sites."""
    table(
        *("rates", "α", "b", "their intervals cover", "the rates' intervals cover"),
        *("squared error over free lengths'", "shifts", "false", "speed-ups put down to a stretch"),
    )
    for number, (label, kind) in enumerate(KINDS.items()):
        rows = []
        for seed in range(rounds):
            rng = np.random.default_rng([11, number, seed])
            tree = unrooted_tree(24, rng)
            genes, lengths = simulated(tree, kind, 100, 500, rng)
            rates, times = (
                dc.gene_rates(tree, genes, FITTED, progress=False),
                encode_tree(tree).lengths[:-1],
            )
            truth, free = relative(lengths, times), free_lengths(rates, genes)
            scale = rates.tree.length() / times.sum()
            ends = [(own.lower, own.upper) for own in rates.intervals.values()]
            true_values = (kind.alpha, kind.b / scale) if label.startswith("CIR") else (np.nan,) * 2
            shifts = rates.shifts()
            real = [
                truth[rates.names.index(s.gene), rates.branch_names.index(s.branch)] for s in shifts
            ]
            rows.append(
                [
                    rates.process.alpha,
                    rates.process.b * scale,
                    *(
                        low <= value <= high
                        for value, (low, high) in zip(true_values, ends, strict=True)
                    ),
                    ((rates.lower <= truth) & (truth <= rates.upper)).mean(),
                    ((rates.relative - truth) ** 2).mean(),
                    ((relative(free, free.mean(axis=0)) - truth) ** 2).mean(),
                    len(shifts),
                    sum(
                        r <= 2 if s.rate > 1 else r >= 0.5
                        for s, r in zip(shifts, real, strict=True)
                    ),
                    sum(s.rate > 1 for s in shifts),
                    sum(s.stretch is not None for s in shifts),
                ]
            )
        alpha, b, *_, covered, ours, theirs = np.mean(rows, axis=0)[:7]
        totals = np.sum(rows, axis=0).astype(int)
        cover = f"{totals[2]} and {totals[3]} of {rounds}" if label.startswith("CIR") else ""
        print(
            f"| {label} | {alpha:.2f} | {b:.1f} | {cover} | {covered:.1%} | {ours / theirs:.2f} | "
            f"{totals[7]} | {totals[8] / max(totals[7], 1):.1%} | {totals[10]} of {totals[9]} |",
            flush=True,
        )


def power(folder, rounds):
    """200 genes of 40 taxa × 300 sites, a quarter of them faster on five leaves."""
    table(
        "rates",
        "factor",
        "its median estimate",
        "our power",
        "RERconverge's",
        "our false alarms at p ≤ 0.05",
        "its",
    )
    kinds = [*KINDS.items()]
    for number, (label, kind, factor) in enumerate(
        [(*kinds[0], 2), (*kinds[1], 2), (*kinds[3], 2), ("independent lognormal, sd 1", 1.0, 3)]
    ):
        found, factors = [], []
        for seed in range(rounds):
            rng = np.random.default_rng([1, 10 + number, seed])
            tree = unrooted_tree(40, rng)
            arrays = encode_tree(tree)
            leaves = rng.choice(len(arrays.leaves), 5, replace=False)
            chosen = np.isin(np.arange(len(arrays.parents)), arrays.leaves[leaves])
            for node in np.setdiff1d(arrays.parents[:-1], len(chosen) - 1):
                chosen[node] = chosen[arrays.parents == node].all()
            faster = np.arange(200) < 50
            genes, _ = simulated(
                tree, kind, 200, 300, rng, np.where(np.outer(faster, chosen), factor, 1)
            )
            rates = dc.gene_rates(
                tree, genes, FITTED, progress=False, foreground=[arrays.labels[n] for n in leaves]
            )
            factors += rates.factors[faster].tolist()
            ours = np.sign(rates.factors - 1) * stats.norm.isf(rates.p_values / 2)
            found.append(
                [faster, ours, relative_rate_statistics(free_lengths(rates, genes), chosen[:-1])]
            )
        faster, *both = np.concatenate(found, axis=1)
        faster = faster > 0
        # Each method's threshold lets through 5% of the genes that are not faster.
        powers = [(own[faster] > np.quantile(own[~faster], 0.95)).mean() for own in both]
        alarms = [(abs(own[~faster]) >= 1.96).mean() for own in both]
        print(
            "| {} | {} | {:.1f} | {:.0%} | {:.0%} | {:.1%} | {:.1%} |".format(
                label, factor, np.median(factors), *powers, *alarms
            ),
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
            genes, _ = simulated(tree, dc.CIRProcess(2, 20), 100, 600, rng)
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
    for label, kind in (("none of their own", 1e-3), ("CIR, α = 2, b = 20", dc.CIRProcess(2, 20))):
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


def growth(folder, rounds):
    """Proteins of 100 taxa × 400 sites, on a tree of length 5."""
    table("genes", "time", "for each gene", "memory", "α", "b")
    Path("tree.nwk").write_text(newick(tree := random_tree(100, np.random.default_rng(1), 0.025)))
    for count in (200, 2000):
        flags = ["--genes", count, "--gene-process", "2,20", "-n400", "--seed=1", "-o", count]
        simulation = [OURS, "simulate", "-t", "tree.nwk", "-m", "LG+G4{0.8}", *flags]
        subprocess.run(list(map(str, simulation)), check=True)
        (run,) = race([[OURS, "gene-rates", "-s", count, "-t", "tree.nwk", "-o", f"out{count}"]], 1)
        rates = dc.load_result(f"out{count}.json")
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
        real_foregrounds,
        recovery,
        power,
        misaligned,
        kept_lengths,
        growth,
    )
