"""Simulate the example alignment again: ``python examples/make_data.py > example.fasta``."""

from pathlib import Path

import dendropy_cir as dc

TRUTH = "HKY{4}+F{0.3,0.2,0.2,0.3}+CIR{0.5,0.5}"

tree = dc.read_trees(Path(__file__).with_name("example.nwk"))[0]
for taxon, sequence in dc.simulate(tree, TRUTH, 1000, rng=1).items():
    print(f">{taxon.label}\n{sequence}")
