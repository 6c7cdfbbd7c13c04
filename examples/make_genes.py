"""Simulate the example genes again: ``python examples/make_genes.py FOLDER``."""

import sys
from pathlib import Path

import dendropy_cir as dc

MODEL = "HKY{4}+FQ+G4{1}"

tree = dc.read_trees(Path(__file__).parent / "example.nwk")[0]
genes, truth = dc.simulate_genes(
    tree, MODEL, 300, dc.CIRProcess(5, 10), 12, speeds=[0.4] * 12, rng=1
)
for leaf in ("A3", "B1", "C2", "D5"):  # gene3 sped up four times over
    truth["gene3"].find_node_with_taxon_label(leaf).edge.length *= 4
genes["gene3"] = dc.simulate(truth["gene3"], MODEL, 300, rng=1)
rows = {
    name: {taxon.label: str(row) for taxon, row in chars.items()} for name, chars in genes.items()
}
good = rows["gene7"]["C4"]
rows["gene7"]["C4"] = good[:120] + good[121:211] + good[120] + good[211:]  # shifted by one site
for leaf in ("A1", "A2", "D1"):
    del rows["gene5"][leaf]

(folder := Path(sys.argv[1])).mkdir(exist_ok=True)
for name, own in rows.items():
    (folder / f"{name}.fasta").write_text("".join(f">{leaf}\n{row}\n" for leaf, row in own.items()))
