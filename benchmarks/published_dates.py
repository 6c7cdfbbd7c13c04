"""Date the sponges from their authors' own files, and set two clocks beside each other.

    python benchmarks/published_dates.py DATA_FOLDER [STUDY ...]

`sponges` runs both published control files on the authors' in.BV. `clocks` dates the sponges and
61 primates under the geometric clock and under CIR, each with its default priors.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from commands import _MEASURE, OURS

import dendropy_cir as dc

UNIT = 100  # of the sponges' trees, in millions of years


def dated(*flags):
    """The result of a command, its seconds and its MiB."""
    with tempfile.TemporaryDirectory() as folder:
        command = [OURS, "date", *flags, "--seed", "1", "--threads", "1", "-o", f"{folder}/out"]
        measured = [sys.executable, "-c", _MEASURE, *command]
        cost = subprocess.run(measured, check=True, capture_output=True, text=True).stdout
        return dc.load_result(f"{folder}/out.json"), *json.loads(cost)[:2]


def sponges(data):
    print("| control file | seconds | MiB | converged | within 0.15 of an interval | largest gap |")
    for clock in ("IR", "AR"):
        dates, seconds, mebibytes = dated("--control", data / f"sponges/post_NoSpi_{clock}.ctl")
        path = data / f"sponges/NoSpi_{clock}_FILT_all_mean_est.tsv"
        table = np.loadtxt(path, skiprows=1, usecols=(1, 2, 3), delimiter="\t") / UNIT
        rows = {node: row for row, node in enumerate(dates.tree.preorder_internal_node_iter())}
        means, low, high = table[[rows[node] for node in dates.nodes]].T
        gaps = abs(dates.ages.mean(axis=0) - means) / (high - low)
        cells = f"{seconds:.0f} | {mebibytes:.0f} | {dates.converged} | {np.mean(gaps <= 0.15):.0%}"
        print(f"| {clock} | {cells} | {gaps.max():.3f} |", flush=True)


def clocks(data):
    primates = ["-s", data / "primates.phy.gz", "-t", data / "primates.nwk", "-m", "GTR+G4"]
    primates += ["--calibrations", data / "primates.calib", "--root-age", ">70<130"]
    from_hessian = ["-t", data / "sponges/Pori_Cauchy_SM_NoSpi_573.tre", "--data-type", "protein"]
    from_hessian += ["--hessian", data / "sponges/in.BV"]
    print("| data | CIR's means over geometric: 5%, 50%, 95% | gap: median, largest | widths |")
    for name, flags in (("primates", primates), ("sponges", from_hessian)):
        geometric, cir = (dated(*flags, "--clock", clock)[0] for clock in ("geometric", "cir"))
        means, others = geometric.ages.mean(axis=0), cir.ages.mean(axis=0)
        widths = np.diff(geometric.intervals)[:, 0]
        gaps, ratios = abs(others - means) / widths, np.quantile(others / means, (0.05, 0.5, 0.95))
        print(
            f"| {name} | {ratios.round(2)} | {np.median(gaps):.0%}, {gaps.max():.0%} | "
            f"{np.median(np.diff(cir.intervals)[:, 0] / widths):.2f} | turnover",
            np.quantile(cir.parameters["b"] * cir.ages[:, -1], (0.025, 0.5, 0.975)).round(2),
            f"alpha {np.median(cir.parameters['alpha']):.2g};",
            f"converged: {geometric.converged}, {cir.converged}",
            flush=True,
        )


if __name__ == "__main__":
    studies = {study.__name__: study for study in (sponges, clocks)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("studies", nargs="*", default=studies, help=", ".join(studies))
    arguments = parser.parse_args()
    for name in arguments.studies:
        studies[name](arguments.folder / "dating")
