"""From DendroPy's readers to a tree that DendroPy writes, with genes' rates on its branches."""

from pathlib import Path

import dendropy

import dendropy_cir as dc

HERE = Path(__file__).parent

taxa = dendropy.TaxonNamespace()
tree = dendropy.Tree.get(path=HERE / "example.nwk", schema="newick", taxon_namespace=taxa)
genes = []
for path in sorted((HERE / "genes").iterdir()):
    gene = dendropy.DnaCharacterMatrix.get(path=path, schema="fasta", taxon_namespace=taxa)
    gene.label = path.stem  # which names it in the result
    genes.append(gene)

rates = dc.gene_rates(tree, genes, "HKY+G4")
print(rates)

shifted = list(dict.fromkeys(shift.gene for shift in rates.shifts()))
rates.annotated_tree(shifted).write(path="gene-rates.nex", schema="nexus")
print(f"wrote gene-rates.nex, with the rates of {', '.join(shifted)}")
