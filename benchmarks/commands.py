"""Whole runs of the command beside IQ-TREE, and how time and memory grow.

    python benchmarks/commands.py DATA_FOLDER [fits] [threads] [growth] [others]

The contestants of a ratio take turns, and the medians are compared. Needs Linux.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from random_trees import SUBSTITUTION, random_tree
from real_data import MODELS, read

import dendropy_cir as dc
from dendropy_cir.data.write import alignment_text, newick

OURS = str(Path(sys.executable).with_name("dendropy-cir"))
DRIFTING = SUBSTITUTION + "+CIR{0.5,0.1}"
# A child inherits its parent's peak memory, so a small process stands between.
_MEASURE = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, stdout=-3); "
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def race(commands, rounds):
    """Each command's median seconds, and its output."""
    seconds, outputs = [[] for _ in commands], [b""] * len(commands)
    for _ in range(rounds):
        for index, command in enumerate(commands):
            start = time.perf_counter()
            outputs[index] = subprocess.check_output(command)
            seconds[index].append(time.perf_counter() - start)
    return [statistics.median(each) for each in seconds], outputs


def simulated(name, tree, model, n_sites):
    Path(f"{name}.nwk").write_text(newick(tree))
    flags = ["-t", f"{name}.nwk", "-m", model, "-n", str(n_sites), "--seed", "1"]
    subprocess.run([OURS, "simulate", *flags, "-o", f"{name}.fasta"], check=True)
    return ["-s", f"{name}.fasta", "-t", f"{name}.nwk"]


def fits(folder, rounds):
    print(
        "| data | `fit`, +CIR | IQ-TREE, +H4 | ratio | IQ-TREE, +G4 | ratio |\n" + "|---" * 6 + "|"
    )
    for name in MODELS:
        Path("data").write_text(alignment_text(read(folder, name)[1], "fasta"))
        base, tree = "LG" if MODELS[name] == "LG" else "GTR+F", folder / f"{name}.nwk"
        peer = ["iqtree2", "-s", "data", "-te", tree, "-keep-ident", "-nt", "1", "-redo", "-quiet"]
        commands = [[OURS, "fit", "-s", "data", "-t", tree, "-m", f"{base}+CIR"]]
        commands += [[*peer, "-seed", "1", "-m", f"{base}+{rates}"] for rates in ("H4", "G4")]
        (ours, *theirs), _ = race(commands, rounds)
        cells = " | ".join(f"{peer:.2f} s | {ours / peer:.2f}×" for peer in theirs)
        print(f"| {name} | {ours:.2f} s | {cells} |", flush=True)


def threads(folder, rounds):
    print("| tree | sites | one thread | two | speed-up | same output |\n" + "|---" * 6 + "|")
    for name, n_sites in zip(MODELS, (80_000, 200_000, 3_000), strict=True):
        files = simulated(name, read(folder, name)[0], MODELS[name] + "+CIR{0.3,0.1}", n_sites)
        fit = [OURS, "fit", *files, "-m", MODELS[name].partition("{")[0] + "+CIR"]
        (one, two), (first, second) = race([[*fit, "--threads", n] for n in "12"], rounds)
        cells = f"{n_sites:,} | {one:.1f} s | {two:.1f} s | {one / two:.2f}× | {first == second}"
        print(f"| {name} | {cells} |", flush=True)


def growth(folder, rounds):
    # 16 rates cannot resolve CIR on 1,000 taxa, but Galtier's chain of 16 costs the same.
    sixteen = {"model": SUBSTITUTION + "+GAL16{0.5,0.1}"}
    print("| model | from | time | ten times the sites | ten times the taxa |\n" + "|---" * 5 + "|")
    for name, call, base_taxa in (
        ("`+CIR`, 96 rates", {"model": DRIFTING, "n_rates": 96}, 100),
        ("`+GAL16`", sixteen, 100),
        ("`+GAL16`", sixteen, 200),
    ):
        sizes, prepared = ((base_taxa, 5_000), (base_taxa, 50_000), (10 * base_taxa, 5_000)), []
        for n_taxa, n_sites in sizes:
            tree = random_tree(n_taxa, np.random.default_rng(1), 0.05)
            prepared.append(dc.TreeLikelihood(tree, dc.simulate(tree, DRIFTING, n_sites, rng=1)))
        seconds = np.empty((1 + 3 * rounds, len(sizes)))
        for turn, case in np.ndindex(seconds.shape):
            start = time.perf_counter()
            prepared[case].score(**call)
            seconds[turn, case] = time.perf_counter() - start
        base, *larger = np.median(seconds[1:], axis=0)
        cells = " | ".join(f"{each / base:.1f}×" for each in larger)
        print(f"| {name} | {base_taxa} × 5,000 | {base * 1e3:.0f} ms | {cells} |", flush=True)


def others(folder, rounds):
    large = simulated("large", random_tree(1000, np.random.default_rng(1), 0.05), DRIFTING, 10_000)
    sample = ["-s", folder / "pythonidae.nex", "-t", folder / "pythonidae.mrbayes.t"]
    fish = ["-s", folder / "actinopterygii.nex", "-t", folder / "actinopterygii.nwk"]
    print("| command | time | peak memory |\n" + "|---" * 3 + "|")
    for name, arguments in {
        "`--help`": ["--help"],
        "`score`, 1,000 × 10,000": ["score", *large, "-m", DRIFTING],
        "`score`, 101 trees": ["score", *sample, "-m", MODELS["pythonidae"] + "+CIR{0.24,0.1}"],
        "`compare`, actinopterygii": ["compare", *fish],
    }.items():
        (seconds,), _ = race([[OURS, *arguments]], rounds)
        kilobytes = int(subprocess.check_output([sys.executable, "-c", _MEASURE, OURS, *arguments]))
        print(f"| {name} | {seconds:.2f} s | {kilobytes / 1024:.0f} MiB |", flush=True)


if __name__ == "__main__":
    studies = {study.__name__: study for study in (fits, threads, growth, others)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("studies", nargs="*", default=studies, help=", ".join(studies))
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    data = arguments.folder.resolve()
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        for study in arguments.studies:
            studies[study](data, arguments.rounds)
            print()
