"""Simulate the example gene trees, trait and gene sets again: ``python THIS_FILE FOLDER``."""

import sys
from pathlib import Path

import numpy as np

import dendropy_cir as dc

N_SITES = 400
FOREGROUND = ["A3", "B1", "C2", "D5"]

tree = dc.read_trees(Path(__file__).parent / "example.nwk")[0]
rng = np.random.default_rng(1)
mass = {None: 5.0}  # a Brownian trait, at each node
for node in tree:
    mass[node] = mass[node.parent_node] + rng.normal(0, 3 * (node.edge.length or 0) ** 0.5)

variation = {"branch_variance": 0.05, "volatility_ratio": 2}
_, genes = dc.simulate_genes(tree, "JC", 1, dc.CIRProcess(8, 10), 60, rng=1, **variation)
lines = []
for number, (name, gene) in enumerate(genes.items(), 1):
    for node, in_gene in list(zip(tree, gene, strict=True))[1:]:
        factor = 0.3
        if number == 1:  # it follows the trait
            factor *= np.exp(0.5 * (mass[node] - mass[node.parent_node]))
        elif number <= 6 and node.taxon and node.taxon.label in FOREGROUND:
            factor *= 4 if number == 2 else 1.7  # one gene clearly, and four others a little
        in_gene.edge.length = rng.poisson(N_SITES * factor * in_gene.edge.length) / N_SITES
    lines.append(f"{name}\t{gene.as_string('newick', suppress_rooting=True)}")

(folder := Path(sys.argv[1])).mkdir(exist_ok=True)
(folder / "genes.trees").write_text("".join(lines))
rows = (f"{leaf.taxon.label}\t{mass[leaf]:.2f}\n" for leaf in tree.leaf_node_iter())
(folder / "mass.tsv").write_text("species\tlog_mass\n" + "".join(rows))
sets = (["set" + str(n + 1), "simulated", *list(genes)[1 + 6 * n : 6 + 6 * n]] for n in range(10))
(folder / "sets.gmt").write_text("".join("\t".join(row) + "\n" for row in sets))
