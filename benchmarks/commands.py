"""Whole runs of the command beside IQ-TREE, and how time and memory grow.

    python benchmarks/commands.py DATA_FOLDER [STUDY ...]

The contestants of a ratio take turns, and the medians are compared. A run of over ten seconds is
not repeated. Needs Linux.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from random_trees import SUBSTITUTION, random_tree
from real_data import iqtree, plain_files

from dendropy_cir.data.write import newick

OURS = str(Path(sys.executable).with_name("dendropy-cir"))
DRIFTING = SUBSTITUTION + "+CIR{0.5,0.1}"
# A child inherits its parent's peak memory, so a small process stands between.
_MEASURE = """
import json, resource, subprocess, sys, time
start = time.perf_counter()
output = subprocess.run(sys.argv[1:], check=True, capture_output=True, text=True).stdout
kilobytes = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
print(json.dumps([time.perf_counter() - start, kilobytes / 1024, output]))
"""


class Run(NamedTuple):
    seconds: float
    mebibytes: float
    output: str


def race(commands, rounds):
    runs = [[] for _ in commands]
    for _ in range(rounds):
        for own, command in zip(runs, commands, strict=True):
            if not own or own[0].seconds < 10:
                answer = subprocess.check_output(
                    [sys.executable, "-c", _MEASURE, *map(str, command)]
                )
                own.append(Run(*json.loads(answer)))
    return [own[0]._replace(seconds=statistics.median(run.seconds for run in own)) for own in runs]


def table(*names):
    print(f"| {' | '.join(names)} |\n" + "|---" * len(names) + "|")


def beside(name, work, ours, peer_name, peer):
    record = json.loads(ours.output)
    value = record.get("heterotachy", {}).get("fit", record)["log_likelihood"]
    print(
        f"| {name} | {work} | {value:.2f} | {ours.seconds:.1f} s, {ours.mebibytes:.0f} MiB | "
        f"{peer_name}: {peer.seconds:.1f} s, {peer.mebibytes:.0f} MiB | "
        f"{ours.seconds / peer.seconds:.2f}× |",
        flush=True,
    )


def large(folder, rounds):
    table("data", "work", "lnL", "ours", "IQ-TREE", "ratio")
    for name in ("actinopterygii", "turtle", "microsporidia"):
        alignment, tree, matrix = plain_files(folder, name)
        files = ["-s", alignment, "-t", tree, "--json"]
        work = {f"`fit`, `{r}`": ["fit", "-m", matrix + r] for r in ("+CIR", "+R3+CIR")}
        work["`compare`"] = ["compare"]
        if name == "microsporidia":
            work["`compare --threads 2`"] = ["compare", "--threads", 2]
        commands = [[OURS, *own, *files] for own in work.values()]
        peer, *runs = race([iqtree(alignment, tree, matrix + "+G4"), *commands], rounds)
        for label, run in zip(work, runs, strict=True):
            beside(name, label, run, "`+G4`", peer)
    one, two = runs[-2:]
    print(
        f"\nTwo cores: {one.seconds / two.seconds:.2f}× as fast; "
        f"same output: {one.output == two.output}"
    )
    result = json.loads(one.output)
    checks = result["checks"]
    print(f"{result['conclusion']}; set aside: {checks['set_aside']}; masked: {checks['masked']}")


def small(folder, rounds):
    table("data", "work", "lnL", "ours", "IQ-TREE", "ratio")
    for name, rates, theirs in (
        ("pythonidae", "+R3+CIR", "+H4"),
        ("brpo", "+R3+CIR", "+H4"),
        ("brpo", "+C20+F+G4", "+C20+F+G4"),
    ):
        alignment, tree, matrix = plain_files(folder, name)
        ours = [OURS, "fit", "-s", alignment, "-t", tree, "-m", matrix + rates, "--json"]
        run, peer = race([ours, iqtree(alignment, tree, matrix + theirs)], rounds)
        beside(name, f"`fit`, `{rates}`", run, f"`{theirs}`", peer)


def partitions(folder, rounds):
    table("data", "work", "lnL", "ours", "IQ-TREE", "ratio")
    alignment, tree, matrix = plain_files(folder, "turtle")
    model, genes = matrix + "+G4", ["-p", folder / "turtle.genes.nex"]
    files = ["-s", alignment, "-t", tree, *genes, "--json"]
    theirs = iqtree(alignment, tree, model, *genes, "-pre", "genes")
    peer, *runs = race(
        [theirs, [OURS, "fit", "-m", model, *files], [OURS, "compare", *files]], rounds
    )
    for work, run in zip(("`fit -p`, `+G4`", "`compare -p`"), runs, strict=True):
        beside("turtle, 248 genes", work, run, "`-p`, `+G4`", peer)


def mixture(folder, rounds):
    table("data", "work", "lnL", "ours", "IQ-TREE", "ratio")
    alignment, tree, _ = plain_files(folder, "brpo")
    ours = [OURS, "compare", "-s", alignment, "-t", tree, "-m", "LG+C20+F", "--json"]
    run, peer = race([ours, iqtree(alignment, tree, "LG+C20+F+G4")], rounds)
    beside("brpo", "`compare -m LG+C20+F`", run, "`LG+C20+F+G4`", peer)


def growth(folder, rounds):
    table("command", "300 taxa", "3,000 taxa", "ratio")
    sizes = []
    for n_taxa in (300, 3000):
        Path(f"{n_taxa}.nwk").write_text(
            newick(random_tree(n_taxa, np.random.default_rng(1), 0.05))
        )
        flags = ["-t", f"{n_taxa}.nwk", "-m", DRIFTING]
        subprocess.run(
            [OURS, "simulate", *flags, "-n200", "--seed=1", f"-o{n_taxa}.fasta"], check=True
        )
        sizes.append(["-s", f"{n_taxa}.fasta", *flags])
    for command in ("score", "rates", "ancestors"):
        few, many = (run.seconds for run in race([[OURS, command, *own] for own in sizes], rounds))
        print(f"| `{command}` | {few:.1f} s | {many:.1f} s | {many / few:.1f}× |", flush=True)


def verdicts(folder, rounds):
    table("data", "model", "2ΔlnL", "rate contrast (95%)", "conclusion")
    profiles = ["-m", "LG+C10+R3+CIR,LG+C10+G4"]
    for name, label, flags in (
        *((name, "`GTR`", []) for name in ("primates", "pythonidae", "actinopterygii")),
        *(
            (name, *model)
            for name in ("brpo", "caspases")
            for model in (("chosen", []), ("`LG+C10`", profiles))
        ),
        ("turtle", "`GTR`", []),
        ("turtle", "by codon position", ["-p", "codons"]),
        ("turtle", "by its 248 genes", ["-p", folder / "turtle.genes.nex"]),
    ):
        alignment, tree, _ = plain_files(folder, name)
        (run,) = race([[OURS, "compare", "-s", alignment, "-t", tree, *flags, "--json"]], 1)
        result = json.loads(run.output)
        test = result["heterotachy"]
        size = "{:.2f} ({lower:.2f} to {upper:.2f})".format(
            test["rate_contrast"], **test["rate_contrast_interval"]
        )
        verdict = result["conclusion"] + " (borderline)" * result["borderline"]
        print(
            f"| {name} | {label} | {test['statistic']:.1f} | {size} | "
            f"{verdict}{'' if test['converged'] else ', unconverged'} |",
            flush=True,
        )


def main(description, *listed):
    """Run the studies that the command line names, in a scratch folder."""
    studies = {study.__name__: study for study in listed}
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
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


if __name__ == "__main__":
    main(__doc__, large, small, partitions, mixture, growth, verdicts)
