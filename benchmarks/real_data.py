"""The real data sets of the benchmarks: NAME.nwk and its alignment, in the user's folder."""

from pathlib import Path

import dendropy_cir as dc
from dendropy_cir.data.read import load_alignment
from dendropy_cir.data.write import alignment_text, newick

MODELS = {
    "actinopterygii": "GTR{1.6,4,1.3,1.2,6,1}+F{0.24,0.28,0.26,0.22}",
    "pythonidae": "GTR{3,15,2,0.4,30,1}+F{0.34,0.3,0.12,0.24}",
    "avian-ovomucoids": "LG",
}


def alignment_path(folder, name):
    paths = (folder / f"{name}.{end}" for end in ("nex", "phy", "phy.gz", "fasta.gz", "aln"))
    return next(path for path in paths if path.exists())


def read(folder, name):
    return dc.read_trees(folder / f"{name}.nwk")[0], dc.read_alignment(alignment_path(folder, name))


def plain_alignment(folder, name):
    """Write FASTA here, for both programs. Also returns the usual matrix."""
    alignment = load_alignment(alignment_path(folder, name))
    Path(f"{name}.fasta").write_text(alignment_text(alignment, "fasta"))
    return f"{name}.fasta", "GTR+F" if alignment.data_type == "dna" else "LG"


def plain_files(folder, name):
    """The same, with the first tree between the two."""
    alignment, matrix = plain_alignment(folder, name)
    Path(f"{name}.nwk").write_text(newick(dc.read_trees(folder / f"{name}.nwk")[0]))
    return alignment, f"{name}.nwk", matrix


def iqtree(alignment, tree, model, *flags):
    quietly = ["-keep-ident", "-nt", "1", "-redo", "-quiet", "-seed", "1"]
    return ["iqtree2", "-s", alignment, "-te", tree, "-m", model, *quietly, *map(str, flags)]
