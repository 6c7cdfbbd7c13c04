"""The real data sets of the benchmarks: NAME.nex and NAME.nwk in a folder that the user gives."""

import dendropy_cir as dc

MODELS = {
    "actinopterygii": "GTR{1.6,4,1.3,1.2,6,1}+F{0.24,0.28,0.26,0.22}",
    "pythonidae": "GTR{3,15,2,0.4,30,1}+F{0.34,0.3,0.12,0.24}",
    "avian-ovomucoids": "LG",
}


def read(folder, name):
    return dc.read_trees(folder / f"{name}.nwk")[0], dc.read_alignment(folder / f"{name}.nex")
