"""Simulate the dating example again: ``python examples/make_dating_data.py > dating.fasta``."""

import dendropy

import dendropy_cir as dc

TRUE_AGES = "((((A:8,B:8):12,C:20):25,(D:30,E:30):15):35,((F:15,G:15):40,H:55):25);"

dated = dendropy.Tree.get(data=TRUE_AGES, schema="newick")
evolved = dc.simulate_clock(dated, dc.CIRProcess(alpha=3, b=0.03), rate=0.002, rng=1)
for taxon, sequence in dc.simulate(evolved, "HKY{4}+FQ", 2000, rng=1).items():
    print(f">{taxon.label}\n{sequence}")
