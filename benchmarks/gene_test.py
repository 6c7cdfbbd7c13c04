"""The test of genes on real data: its power beside RERconverge's, its false alarms, and its time.

    python benchmarks/gene_test.py DATA_FOLDER [STUDY ...]

``--rounds`` multiplies the number of random foregrounds. The genome study needs Linux.
"""

import gzip
import re
import warnings
from functools import cache
from pathlib import Path

import numpy as np
from commands import OURS, main, race, table
from scipy import stats

import dendropy_cir as dc
from dendropy_cir.data.encode import encode_tree
from dendropy_cir.data.trees.copies import copy_tree
from dendropy_cir.data.write import newick
from dendropy_cir.genes.gene_trees import estimated_sites

LEVELS = 0.05, 0.005
N_FOREGROUNDS = 24  # of the thinned genes
SHAPES = {
    "six scattered leaves": (6, 1, 1),
    "four clades of 2 to 5": (4, 2, 5),
    "one clade of 10 to 25": (1, 10, 25),
    "two leaves": (2, 1, 1),
}


def tested(rates, **question):
    return dc.gene_test(rates, progress=False, **question)


def fitted(folder, genes):
    return dc.gene_rates(dc.read_trees(folder / "species.nwk")[0], genes, progress=False)


@cache
def real_genes(folder):
    return fitted(folder, folder / "genes.trees.gz")


def foregrounds(folder):
    return [line.split() for line in (folder / "thinned.foregrounds.txt").read_text().splitlines()]


def power(folder, rounds):
    """Real genes that were thinned at random. The method was chosen on the other half of them."""
    folder = folder / "mammal-trees"
    trees = dc.read_trees(folder / "thinned.trees.gz")
    kept = [tree for tree in trees if int(tree.label[4:]) // N_FOREGROUNDS % 2]
    rates = fitted(folder, kept)
    tests = [tested(rates, foreground=leaves) for leaves in foregrounds(folder)]
    ours = np.transpose([test.z for test in tests])
    with gzip.open(folder / "thinned.rerconverge.tsv.gz", "rt") as lines:
        stored = {name: row for name, *row in map(str.split, lines)}
    theirs = np.array([[x.replace("NA", "nan") for x in stored[n]] for n in rates.names], float)
    kinds = np.array([name[:4] for name in rates.names])
    own = np.arange(len(kinds)), [int(name[4:]) % N_FOREGROUNDS for name in rates.names]
    table("test", "faster: at 5%", "at 0.5%", "slower: at 5%", "at 0.5%", "null genes", "at 0.5%")
    for label, z, limits in (
        ("ours", ours, np.nanquantile(abs(ours[kinds == "null"]), 1 - np.array(LEVELS))),
        ("RERconverge", theirs, np.nanquantile(abs(theirs[kinds == "null"]), 1 - np.array(LEVELS))),
        ("ours, by its own p-values", ours, stats.norm.isf(np.array(LEVELS) / 2)),
    ):
        null = abs(z[kinds == "null"])
        groups = z[own][kinds == "fast"], -z[own][kinds == "slow"], null[np.isfinite(null)]
        cells = [f"{np.mean(group > limit):.1%}" for group in groups for limit in limits]
        print(f"| {label} | {' | '.join(cells)} |", flush=True)
    print(f"\n{np.sum(kinds == 'fast')} genes of each kind")


def random_clades(tree, count, fewest, most, rng):
    """The leaves of so many clades of these sizes."""
    clades = [[leaf.taxon.label for leaf in node.leaf_iter()] for node in tree]
    sized = [leaves for leaves in clades if fewest <= len(leaves) <= most]
    return [leaf for at in rng.choice(len(sized), count, replace=False) for leaf in sized[at]]


def brownian(tree, rng):
    values = {tree.seed_node: 0.0}
    for node in tree.nodes()[1:]:
        values[node] = values[node.parent_node] + rng.normal(0, np.sqrt(node.edge.length))
    return {leaf.taxon.label: values[leaf] for leaf in tree.leaf_node_iter()}


def thinned(tree, faster_leaves, rng, kept=0.5):
    """A gene tree with a random share of its changes, but with all of them on some leaves."""
    arrays = encode_tree(tree, for_fitting=True)
    lengths = np.minimum(arrays.lengths, 3) * (arrays.lengths > 2e-5)
    n_sites = estimated_sites(lengths)
    chances = np.full(len(lengths), kept)
    chances[arrays.leaves[np.isin(arrays.labels, faster_leaves)]] = 1
    return copy_tree(tree, rng.binomial(np.rint(lengths * n_sites).astype(int), chances) / n_sites)


def print_rejections(label, p_values):
    """The shares of all tests, and the standard error of the first among the questions."""
    known = [each[np.isfinite(each)] for each in p_values]
    shares = [f"{np.mean(np.concatenate(known) <= level):.2%}" for level in LEVELS]
    error = stats.sem([np.mean(each <= LEVELS[0]) for each in known])
    print(f"| {label} | {len(known)} | {shares[0]} ± {error:.1%} | {shares[1]} |", flush=True)


def false_alarms(folder, rounds):
    """Random questions to 500 real genes, none of which can truly follow them."""
    folder = folder / "mammal-trees"
    rates, rng, count = real_genes(folder), np.random.default_rng(101), 20 * rounds
    table("question", "draws", "rejected at 5%", "at 0.5%")
    for label, shape in SHAPES.items():
        chosen = (random_clades(rates.tree, *shape, rng) for _ in range(count))
        print_rejections(label, [tested(rates, foreground=each).p_values for each in chosen])
    taxa = {leaf.taxon.label for leaf in rates.tree.leaf_node_iter()}
    below = ({leaf.taxon.label for leaf in node.leaf_iter()} for node in rates.tree)
    sides = {frozenset(side) for leaves in below for side in (leaves, taxa - leaves)}
    large = [sorted(side) for side in sides if 10 <= len(side) <= len(taxa) / 2]
    p_values = [tested(rates, foreground=leaves).p_values for leaves in large]
    print_rejections("each clade of 10 to 31 on the unrooted tree", p_values)
    traits = [tested(rates, trait=brownian(rates.tree, rng)).p_values for _ in range(count)]
    print_rejections("a Brownian trait", traits)


def random_sets(folder, rounds):
    """Random sets of the real genes, for two real questions."""
    folder = folder / "mammal-trees"
    rates, rng = real_genes(folder), np.random.default_rng(104)
    table("question", "draws", "rejected at 5%", "at 0.5%")
    for label, question in (
        ("marine mammals", {"foreground": folder / "marine.txt"}),
        ("body mass", {"trait": folder / "mass.tsv"}),
    ):
        p_values = []
        for _ in range(2 * rounds):
            sizes = rng.integers(5, 60, 500)
            sets = {at: rng.choice(rates.names, size, False) for at, size in enumerate(sizes)}
            p_values.append(tested(rates, gene_sets=sets, **question).set_p_values)
        print_rejections(f"500 random gene sets, for {label}", p_values)


def a_fifth_faster(folder, rounds):
    """Thinned real genes, of which another fifth is twice as fast on each of six foregrounds."""
    folder = folder / "mammal-trees"
    trees, rng, p_values = dc.read_trees(folder / "genes.trees.gz"), np.random.default_rng(102), []
    table("question", "draws", "rejected at 5%", "at 0.5%")
    for _ in range(rounds):
        taxa = rng.permutation([taxon.label for taxon in trees.taxon_namespace])[:36].reshape(6, 6)
        is_faster = rng.random((len(trees), len(taxa))) < 0.2
        genes = [thinned(tree, taxa[on], rng) for tree, on in zip(trees, is_faster, strict=True)]
        rates = fitted(folder, genes)
        for leaves, faster in zip(taxa.tolist(), is_faster.T, strict=True):
            p_values.append(tested(rates, foreground=leaves).p_values[~faster])
    print_rejections("six leaves, on which a fifth of the other genes are faster", p_values)


def agreement(folder, rounds):
    """Our statistics beside those that RERconverge gave on its own example."""
    folder = folder / "mammal-trees"
    rates = real_genes(folder)
    print(rates._text(0.05).split("\n\n")[1], end="\n\n")
    table("question", "rank correlation", "ours with p ≤ 0.05", "its", "our discoveries")
    for name, question in (
        ("marine", {"foreground": folder / "marine.nwk"}),
        ("mass", {"trait": folder / "mass.tsv"}),
    ):
        test = tested(rates, **question)
        rows = (folder / f"rerconverge.{name}.tsv").read_text().splitlines()[1:]
        stored = {row[0]: (row[1], row[3]) for row in map(str.split, rows) if "NA" not in row}
        both = [
            at for at, gene in enumerate(test.names) if gene in stored and test.p_values[at] > 0
        ]
        rho, p_values = np.array([stored[test.names[at]] for at in both], dtype=float).T
        print(
            f"| {name} | {stats.spearmanr(rho, test.z[both]).statistic:.2f} | "
            f"{np.mean(test.p_values[both] <= 0.05):.0%} | {np.mean(p_values <= 0.05):.0%} | "
            f"{np.sum(test.adjusted_p_values <= 0.05)} |",
            flush=True,
        )


def known_genes(folder, rounds):
    """Data in which some genes are known to follow the foreground."""
    table("data", "foreground", "genes at a false discovery rate of 5%", "the first")
    for name, genes, parts, questions in (
        ("vision", "genes", None, [("caenophidians", "all")]),
        ("ratites", "elements.fasta.gz", "elements.part", [("ratites", "all")]),
        ("c4", "proteins.fasta.gz", "proteins.part", [("c4", "stems"), ("c4", "all")]),
        ("mammals", "", None, [("subterranean", "all"), ("no-enamel", "all")]),
    ):
        here = folder / name
        tree = dc.read_trees(here / "species.nwk")[0]
        rates = dc.gene_rates(tree, here / genes, partitions=parts and here / parts, progress=False)
        for foreground, branches in questions:
            test = tested(rates, foreground=here / f"{foreground}.txt", branches=branches)
            order = np.argsort(test.p_values)
            found = [
                test.names[at] + "*" * bool(test.convergence_p_values[at] <= 0.05)
                for at in order
                if test.adjusted_p_values[at] <= 0.05
            ]
            first = "; ".join(
                f"{test.names[at]} {test.factors[at]:.1f}× ({test.lower[at]:.1f} to "
                f"{test.upper[at]:.1f}), p = {test.p_values[at]:.2g}"
                for at in order[:3]
            )
            print(
                f"| {name} | {foreground}, {branches} | {' '.join(found)} | {first} |", flush=True
            )
    print("\n* convergent at 5%")


def genome(folder, rounds):
    """Whole commands on copies of the 500 real gene trees, each thinned anew."""
    folder = folder / "mammal-trees"
    trees, rng = dc.read_trees(folder / "genes.trees.gz"), np.random.default_rng(103)
    table("gene trees", "fit", "a foreground", "a trait, with 5,000 gene sets")
    for count in (2000, 20_000):
        with open("genes.trees", "w") as stream:
            for number in range(count):
                gene = thinned(trees[number % len(trees)], [], rng, rng.uniform(0.6, 1))
                print(
                    f"g{number}",
                    re.sub(r"(\.\d{6})\d+(?=[,)])", r"\1", newick(gene)),
                    sep="\t",
                    file=stream,
                )
        sets = (rng.choice(count, size, replace=False) for size in rng.integers(10, 200, 5000))
        lines = (f"s{at}\t\tg" + "\tg".join(map(str, genes)) for at, genes in enumerate(sets))
        Path("sets.gmt").write_text("\n".join(lines))
        fit = [OURS, "gene-rates", "-s", "genes.trees", "-t", folder / "species.nwk", "-o", count]
        test = [OURS, "gene-test", "--fit", f"{count}.json", "--force", "-o", "test"]
        trait = ["--trait", folder / "mass.tsv", "--gene-sets", "sets.gmt"]
        runs = race([fit, [*test, "--foreground", folder / "marine.txt"], [*test, *trait]], 1)
        cells = (f"{run.seconds:.0f} s, {run.mebibytes:,.0f} MiB" for run in runs)
        print(f"| {count:,} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # of saturated branches, and of a species without a mass
    main(__doc__, power, false_alarms, random_sets, agreement, a_fifth_faster, known_genes, genome)
