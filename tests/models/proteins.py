"""A small protein alignment, and its site likelihoods here and in IQ-TREE."""

import random
from functools import cache

import numpy as np
from scipy.special import logsumexp

import dendropy_cir as dc
from dendropy_cir.data.write import alignment_text
from tests.project.test_peers import iqtree, table
from tests.support.twins import chars_of, tree_of

AMINO_ACIDS = "ARNDCQEGHILKMFPSTWYV"
NEWICK = "((a:0.1,b:0.3):0.1,(c:0.2,d:0.4):0.15,e:0.5);"


@cache
def proteins():
    draw = random.Random(1).random  # the one stream that Python promises not to change
    columns = []
    for _ in range(150):
        base, multiplier = int(20 * draw()), draw() ** 2
        columns.append([int(20 * draw()) if draw() < multiplier else base for _ in "abcde"])
    rows = ("".join(AMINO_ACIDS[state] for state in row) for row in zip(*columns, strict=True))
    return tree_of(NEWICK), chars_of(dict(zip("abcde", rows, strict=True)), "protein")


def site_values(model):
    """Each class is scored as a plain model, and the classes are mixed here."""
    classes = (dc.Model.parse(model) if isinstance(model, str) else model).site_classes()
    rows = [
        dc.score(
            *proteins(),
            dc.Model(
                each.substitution,
                dc.RateChain(
                    np.maximum(each.distribution.rates * each.factor, 1e-12),
                    each.distribution.weights,
                ),
            ),
        ).site_log_likelihoods
        + np.log(each.weight)
        for each in classes
    ]
    return logsumexp(rows, axis=0)


def run_iqtree(folder, model):
    """Its report, and its site log-likelihoods."""
    (folder / "data.fasta").write_text(alignment_text(proteins()[1], "fasta"))
    (folder / "tree.nwk").write_text(NEWICK)
    report = iqtree(folder, folder / "data.fasta", folder / "tree.nwk", model, "-blfix", "-wsl")
    return report, np.array(table(folder / "out.sitelh")[0][1:], dtype=float)
