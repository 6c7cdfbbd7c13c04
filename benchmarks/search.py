"""The search and its branch support: beside IQ-TREE, against all trees, and on hard cases.

    python benchmarks/search.py DATA_FOLDER [speed] [seven] [support] [simulated] [attraction]

`speed` reads the alignments in DATA_FOLDER/search, and takes --rounds seeds.
"""

import io
import json
import re
import statistics
import subprocess
import time
import warnings

import numpy as np
from commands import OURS, main, race, table
from random_trees import SUBSTITUTION, random_tree
from real_data import alignment_path, iqtree, plain_alignment, plain_files, read

import dendropy_cir as dc

N_SIMULATED = 20


def row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def side(labels, everything):
    """One name for both sides of a branch."""
    return frozenset(everything - set(labels) if min(everything) in labels else labels)


def branches(tree):
    """The node below each inner branch, by its side."""
    everything = {leaf.taxon.label for leaf in tree.leaf_node_iter()}
    nodes = {side({x.taxon.label for x in n.leaf_iter()}, everything): n for n in tree}
    return {own: node for own, node in nodes.items() if 1 < len(own) < len(everything) - 1}


def distance(first, second):
    """Robinson and Foulds's: the branches that only one of the trees has."""
    return len(branches(first).keys() ^ branches(second).keys())


def speed(folder, rounds):
    table("data", "IQ-TREE", "ours, `+G4`", "lead", "ratio", "`+R3+CIR`", "to `+G4`")
    for name in ("DS1", "DS4", "DS7", "101", "150"):
        alignment, matrix = plain_alignment(folder / "search", name)
        runs = np.array([_race(alignment, matrix, seed) for seed in range(1, rounds + 1)])
        peer, ours, cir = medians = np.median(runs, axis=0)
        cells = [
            f"{value:.2f}, {seconds:.1f} s, {size:.0f} MiB" for value, seconds, size in medians
        ]
        against_peer = f"{ours[0] - peer[0]:+.2f}", f"{ours[1] / peer[1]:.2f}×"
        row(name, *cells[:2], *against_peer, cells[2], f"{cir[1] / ours[1]:.1f}×")
        print(f"<!-- by seed: {runs[..., :2].round(2).tolist()} -->", flush=True)


def _race(alignment, matrix, seed):
    """lnL, time and memory of IQ-TREE's default search, and of ours under two models."""
    peer = ["iqtree2", "-s", alignment, "-m", matrix + "+G4", "-nt", 1, "-redo", "-seed", seed]
    ours = [OURS, "search", "-s", alignment, "--seed", seed, "--json", "-m"]
    runs = race([peer, [*ours, matrix + "+G4"], [*ours, matrix + "+R3+CIR"]], 1)
    values = [float(re.search(r"BEST SCORE FOUND : (\S+)", runs[0].output)[1])]
    values += [json.loads(run.output)["log_likelihood"] for run in runs[1:]]
    return [(value, run.seconds, run.mebibytes) for value, run in zip(values, runs, strict=True)]


def every_tree(labels):
    def grown(clade, leaf):
        yield clade, leaf
        if isinstance(clade, tuple):
            yield from ((each, clade[1]) for each in grown(clade[0], leaf))
            yield from ((clade[0], each) for each in grown(clade[1], leaf))

    clades = [labels[1]]
    for leaf in labels[2:]:
        clades = [each for clade in clades for each in grown(clade, leaf)]
    return dc.read_trees(io.StringIO("".join(f"{(labels[0], clade)};" for clade in clades)))


def seven(folder, rounds):
    table("seven taxa of", "model", "trees", "lead of the best", "seeds that find it", "lnL behind")
    rng = np.random.default_rng(1)
    for name, model in (
        ("search/DS1", "GTR+G4"),
        ("search/DS4", "GTR+G4"),
        ("search/150", "GTR+G4"),
        ("avian-ovomucoids", "LG+G4"),
        ("pythonidae", "GTR+CIR"),
        ("search/DS1", "HKY+R3+CIR"),
    ):
        whole = dc.read_alignment(alignment_path(folder, name))
        chosen = rng.choice(len(whole), 7, replace=False)
        text = "".join(f">t{k}\n{whole[int(k)].symbols_as_string()}\n" for k in chosen)
        chars = dc.read_alignment(io.StringIO(text), data_type=whole.data_type)
        trees = every_tree([f"t{k}" for k in chosen])
        fits = (dc.fit(tree, chars, model, progress=False) for tree in trees)
        values = {frozenset(branches(fit.tree)): fit.log_likelihood for fit in fits}
        *_, second, best = sorted(values.values())
        found = [dc.search(None, chars, model, rng=seed, progress=False) for seed in range(rounds)]
        hits = sum(values[frozenset(branches(fit.tree))] > best - 0.001 for fit in found)
        behind = best - min(fit.log_likelihood for fit in found)
        cells = f"{best - second:.3f}", f"{hits} of {rounds}", f"{behind:z.3f}"
        row(name, f"`{model}`", len(values), *cells)


def support(folder, rounds):
    """Each cell is the mean and the largest difference."""
    kinds = "SH-aLRT", "aBayes", "SH-aLRT, `-nni-eval 30`", "aBayes, the same"
    table("data", "branches", *kinds, "SH-aLRT between IQ-TREE's seeds")
    for name in ("primates", "pythonidae", "actinopterygii", "brpo", "avian-ovomucoids"):
        alignment, path, matrix = plain_files(folder, name)
        ours = dc.branch_support(*read(folder, name), matrix + "+G4", rng=1, progress=False)
        everything = {leaf.taxon.label for leaf in ours.tree.leaf_node_iter()}
        sides, theirs = [side(clade, everything) for clade in ours.clades], []
        for flags in ([], ["-nni-eval", 30], ["-seed", 2]):
            command = iqtree(alignment, path, matrix + "+G4", "-alrt", 1000, "-abayes", *flags)
            subprocess.run(command, check=True, capture_output=True)
            nodes = branches(dc.read_trees(f"{alignment}.treefile")[0])
            theirs.append(np.array([nodes[own].label.split("/")[-2:] for own in sides], float).T)
        usual, thorough, reseeded = theirs
        own = np.array([ours.sh_alrt[0], ours.abayes[0]])
        gaps = abs(np.vstack([own - usual, own - thorough, usual[0] - reseeded[0]]))
        cells = zip(gaps, [1, 3, 1, 3, 1], strict=True)
        row(name, len(sides), *(f"{gap.mean():.{k}f}, {gap.max():.{k}f}" for gap, k in cells))


def simulated(folder, rounds):
    table("true rates", "taxa × sites", "`+G4`", "`+CIR`", "`+R3+CIR`", "`+CIR` nearer, farther")
    for rates, n_sites, mean_length in (
        ("+CIR{0.5,0.5}", 500, 0.1),
        ("+CIR{0.3,2}", 500, 0.1),
        ("+CIR{0.3,0.5}", 2000, 0.3),
    ):
        distances = []
        for seed in range(N_SIMULATED):
            rng = np.random.default_rng(seed)
            tree = random_tree(24, rng, mean_length)
            chars = dc.simulate(tree, SUBSTITUTION + rates, n_sites, rng=rng)
            models = ("HKY+G4", "HKY+CIR", "HKY+R3+CIR")
            fits = (dc.search(None, chars, model, rng=rng, progress=False) for model in models)
            distances.append([distance(tree, fit.tree) for fit in fits])
        gamma, cir, _ = columns = np.transpose(distances)
        means = (f"{statistics.fmean(each):.2f}" for each in columns)
        size = f"24 × {n_sites:,}, branches of {mean_length}"
        row(f"`{rates}`", size, *means, f"{sum(cir < gamma)}, {sum(cir > gamma)}")


def attraction(folder, rounds):
    """Each search starts from the accepted tree, the first in its file."""
    table("data", "model", "gain", "clades lost", "distance to each tree of the file", "time")
    for name, matrix, partitions in (
        ("turtle", "GTR", None),
        ("turtle", "GTR", "codons"),
        ("microsporidia", "LG", None),
    ):
        accepted, chars = read(folder, name)
        for model in (matrix + "+G4", matrix + "+R3+CIR"):
            start = time.perf_counter()
            fit = dc.search(accepted, chars, model, partitions=partitions, rng=1, progress=False)
            seconds = time.perf_counter() - start
            apart = [distance(fit.tree, each) for each in dc.read_trees(folder / f"{name}.nwk")]
            cells = [f"{fit.gain:.1f}", len(fit.lost), apart, f"{seconds:.0f} s"]
            row(name + " by codon position" * bool(partitions), f"`{model}`", *cells)
            if fit.gained:
                _print_changes(fit, chars)


def _print_changes(fit, chars):
    found = dc.branch_support(fit.tree, chars, fit.model, rng=1, progress=False)
    gained = set(map(frozenset, fit.gained))
    for clade, *numbers in zip(found.clades, found.sh_alrt[0], found.abayes[0], strict=True):
        if frozenset(clade) in gained:
            print("<!-- gained with {:.1f}/{:.3f}: {} -->".format(*numbers, clade))
    print(f"<!-- lost: {fit.lost} -->", flush=True)


if __name__ == "__main__":
    for category in (dc.AccuracyWarning, dc.InputWarning):  # poor trees give them by the hundred
        warnings.simplefilter("ignore", category)
    main(__doc__, speed, seven, support, simulated, attraction)
