"""Dates beside those of PAML's mcmctree: a strict clock on the apes, a relaxed one on primates.

python benchmarks/mcmctree.py DATA_FOLDER [apes] [primates]
"""

import argparse
import os
import re
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from arviz_stats.base import array_stats
from commands import OURS

import dendropy_cir as dc
from dendropy_cir.data.write import alignment_text, newick

COMMON = {"seed": 1, "seqfile": "data.phy", "treefile": "tree.txt", "ndata": 1, "print": 1}
COMMON |= {"BDparas": "1 1 0", "alpha": 0.5, "ncatG": 4, "cleandata": 0}
UNIT = 100  # mcmctree wants ages near 1
ROOT_OF_PRIMATES = (70, 130)


def prepare(tree, chars):
    Path("data.phy").write_text(alignment_text(chars, "phylip"))
    for edge in tree.preorder_edge_iter():
        edge.length = None
    tree.is_rooted, leaves = None, len(tree.leaf_nodes())
    text = re.sub(r"'(\w+)'", r"\1", newick(tree))  # it reads quotes only around calibrations
    Path("tree.txt").write_text(f"{leaves} 1\n{text}\n")


def mcmctree(**settings):
    """Returns the seconds that it took."""
    lines = (f"{name} = {value}\n" for name, value in (COMMON | settings).items())
    Path("mcmctree.ctl").write_text("".join(lines))
    start = time.perf_counter()
    # Debian's build can crash in its summary, after the chain; reading the draws shows a failure.
    subprocess.run(["mcmctree"], capture_output=True, stdin=subprocess.DEVNULL)
    return time.perf_counter() - start


def hessian(settings):
    """With baseml's method 1; the 0 that mcmctree asks for takes many times as long."""
    start = time.perf_counter()
    Path("baseml").symlink_to("/bin/true")  # so that mcmctree only writes the files for it
    path, os.environ["PATH"] = os.environ["PATH"], f"{os.getcwd()}:{os.environ['PATH']}"
    mcmctree(usedata=3, **settings)
    os.environ["PATH"], control = path, Path("tmp0001.ctl")
    control.write_text(control.read_text().replace("method = 0", "method = 1"))
    subprocess.run(["baseml", control], check=True, capture_output=True, stdin=subprocess.DEVNULL)
    os.rename("rst2", "in.BV")
    return time.perf_counter() - start


def their_ages(tree):
    """As draws × inner nodes in postorder; it numbers them in preorder."""
    columns = {node: at for at, node in enumerate(tree.preorder_internal_node_iter(), 1)}
    table = np.loadtxt("mcmc.txt", skiprows=1)
    return table[:, [columns[node] for node in tree.postorder_internal_node_iter()]]


def sizes(ages):
    return array_stats.ess(ages.T[:, None])


def spelled(ages, digits):
    return "{:.{n}f} ({:.{n}f}–{:.{n}f})".format(
        ages.mean(), *np.quantile(ages, [0.025, 0.975]), n=digits
    )


def apes(folder):
    tree, chars = dc.read_trees(folder / "apes.trees")[0], dc.read_alignment(folder / "apes.fasta")
    for node in tree.preorder_internal_node_iter():
        node.label = None if node.parent_node else "B(0.15,0.25)"
    prepare(tree, chars)
    vague = {"kappa_gamma": "1 0.01", "alpha_gamma": "1 0.1", "rgene_gamma": "2 2 1"}
    mcmctree(usedata=1, clock=1, model=4, burnin=2000, sampfreq=3, nsample=10_000, **vague)
    theirs = their_ages(tree)
    ours = dc.date(
        tree, chars, "HKY+G4", clock="strict", priors={"rate": "gamma(2,2)"}, min_ess=4000, rng=1
    )
    print("| ancestor of | ours | mcmctree | difference in standard errors |\n" + "|---" * 4 + "|")
    errors = np.sqrt(ours.ages.var(axis=0) / ours.ess + theirs.var(axis=0) / sizes(theirs))
    for name, own, other, error in zip(ours._clades, ours.ages.T, theirs.T, errors, strict=True):
        gap = (own.mean() - other.mean()) / error
        print(f"| {name} | {spelled(own, 4)} | {spelled(other, 4)} | {gap:+.1f} |")


def primates(folder):
    alignment, fossils = folder / "primates.phy.gz", folder / "primates.calib"
    files = ["-s", alignment, "-t", folder / "primates.nwk", "--calibrations", fossils]
    root, start = ">{}<{}".format(*ROOT_OF_PRIMATES), time.perf_counter()
    command = [OURS, "date", *files, "-m", "GTR+G4", "--root-age", root, "-o", "ours", "--quiet"]
    subprocess.run(command, check=True, capture_output=True)
    our_time, ours = time.perf_counter() - start, dc.load_result("ours.json")
    print(
        f"ours: {our_time:.0f} s, least size {ours.ess.min():.0f}, converged {ours.converged}",
        flush=True,
    )

    beside_ours(folder, ours, our_time)


def beside_ours(folder, ours, our_time):
    tree = dc.read_trees(folder / "primates.nwk")[0]
    for node, text in zip(tree.postorder_internal_node_iter(), ours.calibrations, strict=True):
        bounds = text and text[2:-1].split(",")
        node.label = text and f"{text[0]}({','.join(f'{float(x) / UNIT:g}' for x in bounds)})"
    prepare(tree, dc.read_alignment(folder / "primates.phy.gz"))
    relaxed = {"clock": 3, "model": 7, "rgene_gamma": "2 30 1", "sigma2_gamma": "1 2 1"}
    hessian_time = hessian(relaxed)
    print(f"mcmctree's Hessian: {hessian_time:.0f} s", flush=True)
    chain_time = mcmctree(usedata="2 in.BV", burnin=2000, sampfreq=10, nsample=5000, **relaxed)
    theirs = their_ages(tree) * UNIT
    least = sizes(theirs).min()
    # The chain's time is taken in proportion, for a least effective size of just 400.
    total = hessian_time + chain_time * (2 + 50 * 400 / least) / 52
    print(
        f"its chain: {chain_time:.0f} s, least size {least:.0f}; to reach 400: {total:.0f} s in all"
    )
    print(f"ratio: {our_time / total:.2f}\n\n| ancestor of | calibration | ours | mcmctree |")
    print("|---" * 4 + "|")
    for row in reversed(range(theirs.shape[1])):
        if ours.calibrations[row]:
            cells = [ours._clades[row], ours.calibrations[row]]
            cells += [spelled(ages[:, row], 1) for ages in (ours.ages, theirs)]
            print(f"| {' | '.join(cells)} |")
    ratios = ours.ages.mean(axis=0) / theirs.mean(axis=0)
    print("\nour mean over theirs, least, median, most:", np.quantile(ratios, [0, 0.5, 1]).round(3))


if __name__ == "__main__":
    studies = {study.__name__: study for study in (apes, primates)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("studies", nargs="*", default=studies, help=", ".join(studies))
    arguments = parser.parse_args()
    data = arguments.folder.resolve()
    for study in arguments.studies:
        with tempfile.TemporaryDirectory() as scratch:
            os.chdir(scratch)
            studies[study](data / "dating")
