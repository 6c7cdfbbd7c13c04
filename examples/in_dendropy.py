"""Score DendroPy's own objects, and see that the root's place does not matter."""

from pathlib import Path

import dendropy

import dendropy_cir as dc

HERE = Path(__file__).parent

tree = dendropy.Tree.get(path=HERE / "example.nwk", schema="newick")
chars = dendropy.DnaCharacterMatrix.get(path=HERE / "example.fasta", schema="fasta")
model = dc.Model(dc.HKY(kappa=4), dc.CIR(alpha=0.5, b=0.5))

print(f"as read:            {dc.score(tree, chars, model).log_likelihood:.3f}")
tree.reroot_at_midpoint()
print(f"rooted at midpoint: {dc.score(tree, chars, model).log_likelihood:.3f}")
