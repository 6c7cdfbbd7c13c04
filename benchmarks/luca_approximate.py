"""Date the data of Moody et al. (2024) with MCMCTree's approximate likelihood in place of the true.

    python benchmarks/luca_approximate.py DATA_FOLDER KEEP_FOLDER [FLAG ...]

That shows how much of our distance from their ages is due to `usedata = 2`. Unless KEEP_FOLDER has
an out.BV, mcmctree and codeml first make one, which takes about 20 minutes.
"""

import argparse
import gzip
import math
import re
import subprocess
from pathlib import Path

import dendropy
import numba
import numpy as np
from luca import beside_published

import dendropy_cir as dc
from dendropy_cir.analyses.date import run
from dendropy_cir.cli.main import main
from dendropy_cir.clock import chains, nuts
from dendropy_cir.clock.density import total
from dendropy_cir.clock.density.branches import BY_LOG_TOTAL, LOG_TOTAL, POWER, SLOPE
from dendropy_cir.clock.locus import grouped_branches
from dendropy_cir.clock.posterior import Posterior, packed_clock
from dendropy_cir.clock.surrogate import Surrogate

LIMIT = 0.95  # of the share of amino acids that differ, when all are equally common


@numba.njit(error_model="numpy")
def arcsine(length):
    """The transform of dos Reis and Yang (2011), and the length's first two derivatives by it."""
    left, differing = max(math.exp(-length / LIMIT), 1e-99), -LIMIT * math.expm1(-length / LIMIT)
    first = math.sqrt(differing * (1 - differing)) / left
    return 2 * math.asin(math.sqrt(differing)), first, (0.5 - differing) / left + first**2 / LIMIT


@numba.njit(error_model="numpy", fastmath={"reassoc"})
def likelihood(clock, locus, rows, away, by_logs):
    """Quadratic in the arcsines, whose estimates stand in the place of our powers."""
    known, curvature, value = clock.known[locus], clock.curvatures[locus], 0.0
    for group in range(len(curvature)):
        length = math.exp(rows[LOG_TOTAL, group])
        here, first, _ = arcsine(length)
        away[group], by_logs[group] = here - known[POWER, group], length / first
    rows[BY_LOG_TOTAL, -1] = 0.0  # the root's two branches are one group
    for group, row in enumerate(curvature):
        pull = 0.0
        for other in range(len(row)):
            pull += row[other] * away[other]
        value += (known[SLOPE, group] - pull / 2) * away[group]
        rows[BY_LOG_TOTAL, group] = (known[SLOPE, group] - pull) * by_logs[group]
    return value


def read_locus(text, ours, groups):
    """A locus's lengths, slopes and Hessian in out.BV, from its preorder to that of our groups."""
    newick, lengths, slopes, _, *rows = filter(str.strip, text.split("\n"))
    tree = dendropy.Tree.get(data=newick, schema="newick")
    names = [label.replace("_", " ") for label in ours.labels]

    def split(side):
        return frozenset(side if names[0] in side else set(names) - side)

    places = {
        split({leaf.taxon.label for leaf in node.leaf_iter()}): place
        for place, node in enumerate(list(tree.preorder_node_iter())[1:])
    }
    below, order = [set() for _ in ours.parents], np.zeros(len(places), dtype=int)
    for leaf, name in zip(ours.leaves, names, strict=True):
        below[leaf].add(name)
    for node, group in enumerate(groups):
        below[ours.parents[node]] |= below[node]
        order[group] = places[split(below[node])]
    lengths, slopes = (np.array(line.split(), dtype=float)[order] for line in (lengths, slopes))
    return lengths, slopes, np.loadtxt(rows)[np.ix_(order, order)]


def transformed(lengths, slopes, hessian):
    """Those three in the arcsines; and a rough ``Surrogate``, which only shapes the coordinates."""
    estimates, first, second = np.transpose([arcsine(each) for each in lengths])
    # codeml leaves a branch without data at any length, where the transform inflates its rounding.
    first *= abs(hessian.diagonal()) > 1e-10
    slopes, curvature = slopes * first, -hessian * np.outer(first, first) - np.diag(slopes * second)
    centre, own = lengths.clip(0.01, 2), curvature.diagonal().clip(0, 1e4)
    here, first, _ = np.transpose([arcsine(each) for each in centre])
    by_logs = ((slopes - own * (here - estimates)) * centre / first).clip(-20, 20)
    own = np.maximum(own * (centre / first) ** 2 + by_logs / 2, 1e-6)
    parts = np.eye(len(own)), np.log(centre), np.full(len(own), 0.5), by_logs, np.diag(own)
    return estimates, slopes, curvature, Surrogate(*parts, None, None, None)


class Chains(chains.Chains):
    """Our chains on the likelihoods in ``texts``, which have every taxon and are not corrected."""

    texts = ()

    def __init__(self, prior, priors, loci, *rest):
        tree = loci[0].problem.tree
        groups = grouped_branches(tree, np.ones(len(tree.leaves), dtype=bool))[0]
        found = [transformed(*read_locus(text, tree, groups)) for text in self.texts]
        estimates, slopes, curvatures, rough = zip(*found, strict=True)
        self.clock = clock = packed_clock(priors, [groups] * len(rough), rough)
        clock.known[:, POWER, :-1], clock.known[:, SLOPE, :-1] = estimates, slopes
        clock.curvatures[:] = curvatures
        super().__init__(prior, priors, loci, *rest)

    def _approximate(self, _):
        self._posterior = Posterior(self._prior, self.clock)

    def sample(self):
        self._pilot()
        self._approximate(None)
        for n_draws in (40, 40, 80):
            self._warm_up(n_draws, 8)
        self._warm_up(30, learn=False)
        return self._draw_enough()[0]


def make_hessians(data, keep):
    (keep / "luca.phy").write_bytes(gzip.decompress((data / "luca.phy.gz").read_bytes()))
    (keep / "lg.dat").write_bytes((data / "lg.dat").read_bytes())
    (keep / "luca.trees").write_text(re.sub("'[^']*'", "", (data / "luca.trees").read_text()))
    text = (data / "luca.ctl").read_text().replace(".gz", "").replace("usedata = 2", "usedata = 3")
    (keep / "hessians.ctl").write_text(text + "seed = 1\nRootAge = B(4,4.5)\n")
    quiet = {"stdin": subprocess.DEVNULL, "stdout": subprocess.DEVNULL}
    subprocess.run(["mcmctree", "hessians.ctl"], cwd=keep, check=False, **quiet)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("keep", type=Path)
    arguments, flags = parser.parse_known_args()
    data, keep = arguments.folder / "dating", arguments.keep
    keep.mkdir(exist_ok=True)
    if not (keep / "out.BV").exists():
        make_hessians(data, keep)
    Chains.texts = re.split(r"(?m)^ *\d+ *$", (keep / "out.BV").read_text())[1:]
    run.Chains, total._likelihood = Chains, likelihood
    for compiled in (total.log_density, nuts.transition):  # anew, and never into the real cache
        compiled._cache = numba.core.caching.NullCache()
    output = ["-o", str(keep / "approximate"), "--force", "--threads", "1"]
    main(["date", "--control", str(data / "luca.ctl"), *flags, *output])
    beside_published(data, dc.load_result(keep / "approximate.json"))
