"""The ultrafast bootstrap: beside IQ-TREE's, on simulated data, and its time and memory.

    python benchmarks/bootstrap.py DATA_FOLDER WORK_FOLDER STUDY [DATA_SET ...]

IQ-TREE's finished runs of `agreement` stay in WORK_FOLDER, and are not repeated. The timed studies
need Linux.
"""

import argparse
import os
import subprocess
import warnings
from dataclasses import replace
from pathlib import Path

import dendropy
import numpy as np
from commands import OURS, race, table
from random_trees import SUBSTITUTION, random_tree
from real_data import plain_alignment, plain_files
from search import branches, row

import dendropy_cir as dc
from dendropy_cir.data.read import load_alignment
from dendropy_cir.data.write import alignment_text, newick

N_SIMULATED = 20
ROUNDS = 3  # of a timed command that takes under 10 s
QUIET = {"progress": False}


def searched(chars, models, seed):
    """The support of the tree that a search finds under the first model."""
    best = dc.search(None, chars, models[0], rng=seed, **QUIET)
    return dc.branch_support(best.tree, chars, models, bootstrap=1000, rng=seed, **QUIET)


def supports(tree):
    """The last number of each label, by the branch's side."""
    return {side: float(node.label.split("/")[-1]) for side, node in branches(tree).items()}


def ufboot(name, model, seed):
    prefix = f"{name}.{seed}"
    if not Path(f"{prefix}.contree").exists():
        flags = ["-B", "1000", "-nt", "1", "-keep-ident", "-quiet", "-redo", "-seed", str(seed)]
        command = ["iqtree2", "-s", f"{name}.fasta", "-m", model, "-pre", prefix, *flags]
        subprocess.run(command, check=True)
    return supports(dc.read_trees(f"{prefix}.treefile")[0])


def gaps(first, second, among):
    return np.array([first[side] - second[side] for side in among if side in second])


def agreement(folder, names):
    """The mean differences are in points, on the branches that both trees have."""
    table(
        *("data", "shared branches", "ours from IQ-TREE's", "signed"),
        *("on those with a length", "IQ-TREE's second seed from its first"),
    )
    paths = [*sorted(folder.glob("corpus/*.nex.gz")), folder / "vision/RH1.dna.fa"]
    paths = {path.name.split(".")[0]: path for path in paths}
    for name in names or paths:
        alignment = load_alignment(paths[name])
        plain = replace(alignment, labels=tuple(f"t{k}" for k in range(len(alignment.labels))))
        Path(f"{name}.fasta").write_text(alignment_text(plain, "fasta"))
        model = "GTR+F+G4" if alignment.data_type == "dna" else "LG+G4"
        first, second = (ufboot(name, model, seed) for seed in (1, 2))
        tree = searched(dc.read_alignment(f"{name}.fasta"), [model], 3).tree
        ours, shortest = supports(tree), 0.1 / alignment.codes.shape[1]
        long = [side for side, node in branches(tree).items() if node.edge.length > shortest]
        shared = gaps(ours, first, ours)
        row(
            *(name, f"{len(shared)} of {len(ours)}", f"{abs(shared).mean():.1f}"),
            *(f"{shared.mean():+.1f}", f"{abs(gaps(ours, first, long)).mean():.1f}"),
            f"{abs(gaps(first, second, first)).mean():.1f}",
        )


def truth(folder, names):
    """30 taxa × 400 sites, on random trees. On the shortest, many clades rest on one site."""
    bins = {"under 70": (0, 70), "70 to 95": (70, 95), "95 or more": (95, 101)}
    shares = (f"true, of those with {name}" for name in bins)
    table("true rates", "mean branch", "analysed under", *shares)
    cases = (
        ("+GC{0.5}", 0.05, ["HKY+G4"]),
        ("+GC{0.2}", 0.004, ["HKY+G4"]),
        ("+CIR{0.5,0.5}", 0.05, ["HKY+CIR", "HKY+G4"]),
    )
    for case, (rates, branch, models) in enumerate(cases):
        values, is_true = [], []
        for seed in range(N_SIMULATED):
            rng = np.random.default_rng([34, seed, case])
            tree = random_tree(30, rng, branch)
            support = searched(dc.simulate(tree, SUBSTITUTION + rates, 400, rng=rng), models, seed)
            true = branches(tree)
            for side, node in branches(support.tree).items():
                values.append(support.bootstrap[:, node.annotations.get_value("clade") - 1])
                is_true.append(side in true)
        for model, own in zip(models, np.transpose(values), strict=True):
            groups = [
                np.compress((low <= own) & (own < high), is_true) for low, high in bins.values()
            ]
            row(
                f"`{rates}`",
                branch,
                f"`{model}`",
                *(f"{each.mean():.1%} of {len(each)}" for each in groups),
            )


def star(folder, names):
    """Trees with no inner branch, whose leaves have lengths from a tenth of the longest up."""
    table("taxa × sites", "longest leaf", "branches", "with 95 or more", "supported")
    cases = (8, 1000, 0.2, 30), (16, 1000, 0.2, 12), (30, 1000, 0.2, 4), (16, 1000, 0.01, 20)
    for case, (n_taxa, n_sites, longest, count) in enumerate(cases):
        values, supported = [], []
        for seed in range(count):
            rng = np.random.default_rng([35, seed, case])
            lengths = rng.uniform(longest / 10, longest, n_taxa)
            leaves = (f"t{k}:{length}" for k, length in enumerate(lengths))
            tree = dendropy.Tree.get(data=f"({','.join(leaves)});", schema="newick")
            chars = dc.simulate(tree, SUBSTITUTION + "+G4{0.5}", n_sites, rng=rng)
            support = searched(chars, ["HKY+G4"], seed)
            values.extend(support.bootstrap[0])
            supported.extend(support.supported.filled()[0])
        shares = np.mean(np.array(values) >= 95), np.mean(supported)
        row(f"{n_taxa} × {n_sites:,}", longest, len(values), *(f"{share:.1%}" for share in shares))


def beside(run, peer):
    return f"{run.seconds:.1f} s, {run.seconds / peer.seconds:.2f}×, {run.mebibytes:.0f} MiB"


def commands(folder, name):
    """IQ-TREE's command and ours, both without their models, and the usual matrix."""
    alignment, matrix = plain_alignment(folder / "search", name)
    peer = ["iqtree2", "-s", alignment, "-B", 1000, "-nt", 1, "-redo", "-seed", 1, "-m"]
    ours = [OURS, "search", "-s", alignment, "-B", 1000, "--seed", 1, "-o", name, "--force", "-m"]
    return peer, ours, matrix


def speed(folder, names):
    table("data", "IQ-TREE, `+G4`", "ours, `+G4`", "ours, `+R3+CIR`")
    for name in names or ("DS1", "DS4", "DS7", "101", "150"):
        peer, ours, matrix = commands(folder, name)
        gamma, drift = matrix + "+G4", matrix + "+R3+CIR"
        theirs, *runs = race([[*peer, gamma], [*ours, gamma], [*ours, drift]], ROUNDS)
        row(name, f"{theirs.seconds:.1f} s", *(beside(run, theirs) for run in runs))


def whole(folder, names):
    """With the choice of the model."""
    table("data", "IQ-TREE, `MFP`", "ours")
    for name in names or ("DS1", "DS4", "DS7", "101", "150"):
        peer, ours, _ = commands(folder, name)
        theirs, run = race([[*peer, "MFP"], [*ours, "MFP"]], ROUNDS)
        row(name, f"{theirs.seconds:.1f} s", beside(run, theirs))


def growth(folder, names):
    """The support of a given tree: of 30 simulated taxa under `+G4`, and of turtle."""
    table("data", "replicates", "time", "memory")
    Path("simulated.nwk").write_text(
        newick(tree := random_tree(30, np.random.default_rng(33), 0.05))
    )
    cases = []
    for n_sites, counts in ((2000, (1000, 10_000)), (20_000, (1000,))):
        chars = dc.simulate(tree, SUBSTITUTION + "+G4{0.5}", n_sites, rng=1)
        Path(f"{n_sites}.fasta").write_text(alignment_text(chars, "fasta"))
        files = ["-s", f"{n_sites}.fasta", "-t", "simulated.nwk", "-m", "HKY+G4"]
        cases += [(f"30 × {n_sites:,}", count, [*files, "--keep-topology"]) for count in counts]
    alignment, _, _ = plain_files(folder, "turtle")
    cases.append(("turtle: the whole job", 1000, ["-s", alignment]))
    for label, count, flags in cases:
        (run,) = race([[OURS, "search", *flags, "-B", count, "--seed", 1]], 1)
        row(label, f"{count:,}", f"{run.seconds:.1f} s", f"{run.mebibytes:.0f} MiB")


if __name__ == "__main__":
    studies = {study.__name__: study for study in (agreement, truth, star, speed, whole, growth)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("study", choices=studies)
    parser.add_argument("names", nargs="*", metavar="DATA_SET")
    arguments = parser.parse_args()
    data = arguments.folder.resolve()
    arguments.work.mkdir(exist_ok=True)
    os.chdir(arguments.work)
    warnings.simplefilter("ignore")  # of long branches in real data
    studies[arguments.study](data, arguments.names)
