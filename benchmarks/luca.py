"""The ages of Moody et al. (2024) from their control file, and what each of our defaults changes.

    python benchmarks/luca.py DATA_FOLDER KEEP_FOLDER [RUN ...] [--threads 2] [--max-draws N]

Results stay in KEEP_FOLDER, and finished runs are not repeated. Each is set beside `control`.
The run `approximate` takes MCMCTree's likelihood in place of ours, and so needs PAML to make in.BV.
"""

import argparse
import gzip
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import dendropy
import numpy as np
from commands import _MEASURE, OURS
from mcmctree import hessian

import dendropy_cir as dc

CHANGES = {
    "ages": ["--prior", "growth=0"],
    "rate": ["--prior", "depth=lognormal(0.2,2)"],
    "sigma2": ["--prior", "sigma2=lognormal(0.1,1.5)"],
    "shared": ["--no-clock-each"],
    "cir": ["--clock", "cir"],
}
RUNS = {"control": [], **CHANGES, "mixed": ["--clock", "mixed"]}
RUNS["defaults"] = [flag for name in CHANGES if name != "sigma2" for flag in CHANGES[name]]
RUNS["approximate"] = ["--hessian", "in.BV"]


def make_hessians(data):
    """Write in.BV here, from the authors' alignment with its rows of gaps."""
    Path("luca.phy").write_bytes(gzip.decompress((data / "luca.phy.gz").read_bytes()))
    Path("lg.dat").write_bytes((data / "lg.dat").read_bytes())
    Path("luca.trees").write_text(re.sub("'[^']*'", "", (data / "luca.trees").read_text()))
    lines = (data / "luca.ctl").read_text().replace(".gz", "").splitlines()
    settings = dict(line.split(" = ") for line in lines)
    hessian(settings | {"seed": 1, "RootAge": "B(4,4.5)", "BDparas": "1 1 0.1 c"})


def clade(node):
    return frozenset(leaf.taxon.label.replace(" ", "_") for leaf in node.leaf_iter())


def published(path, dates):
    """The authors' mean age and interval for each of our nodes."""
    text = re.search(r"\(.*;", path.read_text())[0]
    text = re.sub(r"\[&95%\w*=\{([^,]*), *([^}]*)\}\]", r"'\1 \2'", text)
    tree = dendropy.Tree.get(data=text, schema="newick", preserve_underscores=True)
    tree.calc_node_ages(ultrametricity_precision=False)
    rows = {
        clade(node): [node.age, *map(float, node.label.split())]
        for node in tree.postorder_internal_node_iter()
    }
    return np.array([rows[clade(node)] for node in dates.nodes]).T


def beside_published(data, dates):
    means = dates.ages.mean(axis=0)
    for clock in ("independent", "autocorrelated"):
        theirs, low, high = published(data / f"luca.{clock}.nex", dates)
        near = np.mean(abs(means - theirs) <= (high - low) / 5)
        widths = np.median(np.diff(dates.intervals)[:, 0] / (high - low))
        print(
            f"  published {clock}: {near:.1%} within a fifth of the width, median ratio "
            f"{np.median(means / theirs):.3f}, of widths {widths:.2f}",
            flush=True,
        )


def result(name, data, keep, flags):
    if not (keep / f"{name}.cost").exists():
        if name == "approximate" and not Path("in.BV").exists():
            make_hessians(data)
        command = [OURS, "date", "--control", data / "luca.ctl", *RUNS[name], *flags]
        measured = [sys.executable, "-c", _MEASURE, *command, "-o", keep / name, "--force"]
        found = subprocess.run(measured, check=True, capture_output=True, text=True).stdout
        (keep / f"{name}.cost").write_text(found)
    return dc.load_result(keep / f"{name}.json"), json.loads((keep / f"{name}.cost").read_text())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("keep", type=Path)
    parser.add_argument("runs", nargs="*", default=RUNS, help=", ".join(RUNS))
    arguments, flags = parser.parse_known_args()
    data, keep = arguments.folder.resolve() / "dating", arguments.keep.resolve()
    keep.mkdir(exist_ok=True)
    os.chdir(keep)
    first = result("control", data, keep, flags)[0]
    control, its_prior = first.ages.mean(axis=0), first.prior_ages.mean(axis=0)
    for name in arguments.runs:
        dates, (seconds, mebibytes, _) = result(name, data, keep, flags)
        means = dates.ages.mean(axis=0)
        print(
            f"{name}: {seconds:.0f} s, {mebibytes:.0f} MiB a process, {len(dates.ages)} draws, "
            f"converged {dates.converged}, least size {dates.ess.min():.0f}, bias up to "
            f"{np.max(abs(dates.bias) / np.diff(dates.intervals)[:, 0]):.1%}"
        )
        print("  over control's: 5%, 50%, 95%", np.quantile(means / control, (0.05, 0.5, 0.95)))
        ratios, (low, high) = means / control, np.quantile(dates.prior_ages, (0.025, 0.975), 0)
        print(
            f"  its ratios span {ratios.min():.2f} to {ratios.max():.2f}; effective prior over "
            f"control's {np.quantile(dates.prior_ages.mean(axis=0) / its_prior, (0.05, 0.5, 0.95))}"
            f", which covers {np.mean((low < means) & (means < high)):.0%} of the mean ages"
        )
        print("  root", means[-1].round(3), dates.intervals[-1].round(3), dates.verdict)
        beside_published(data, dates)
