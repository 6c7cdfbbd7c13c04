"""Trees for simulation studies."""

import io

import dendropy_cir as dc

SUBSTITUTION = "HKY{4}+F{0.3,0.2,0.2,0.3}"


def random_tree(n_taxa, rng, mean_length=0.1):
    """Joins random pairs, with exponential branch lengths."""
    clades = [f"t{number}" for number in range(n_taxa)]
    while len(clades) > 1:
        pair = [clades.pop(rng.integers(len(clades))) for _ in range(2)]
        clades.append(f"({','.join(f'{clade}:{rng.exponential(mean_length)}' for clade in pair)})")
    return dc.read_trees(io.StringIO(clades[0] + ";"))[0]
