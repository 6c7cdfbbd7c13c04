"""Simulate the dating examples again.

python examples/make_dating_data.py > dating.fasta
python examples/make_dating_data.py 3 > loci.phy
"""

import sys

import dendropy

import dendropy_cir as dc

TRUE_AGES = "((((A:8,B:8):12,C:20):25,(D:30,E:30):15):35,((F:15,G:15):40,H:55):25);"


def evolve(n_sites, seed):
    dated = dendropy.Tree.get(data=TRUE_AGES, schema="newick")
    evolved = dc.simulate_clock(dated, dc.CIRProcess(alpha=3, b=0.03), rate=0.002, rng=seed)
    return dc.simulate(evolved, "HKY{4}+FQ", n_sites, rng=seed).items()


if len(sys.argv) == 1:
    print(*(f">{taxon.label}\n{row}" for taxon, row in evolve(2000, 1)), sep="\n")
else:
    for seed in range(int(sys.argv[1])):
        print("8 600", *(f"{taxon.label}  {row}" for taxon, row in evolve(600, seed)), sep="\n")
