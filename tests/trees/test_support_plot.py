"""The picture of branch support."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import dendropy_cir as dc
from dendropy_cir.output.canvas import ORANGE
from tests.support.drawn import assert_legible, close_figures, pyplot  # noqa: F401
from tests.support.running import printed
from tests.support.twins import random_tree


@pytest.mark.slow
@pytest.mark.parametrize(("n_taxa", "models"), [(4, ["JC"]), (12, ["JC", "K80+G4"]), (60, ["JC"])])
def test_each_branch_has_its_numbers_on_its_own_row(n_taxa, models):
    tree = random_tree(n_taxa, 1, 0.05)
    for leaf in tree.leaf_nodes()[::3]:
        leaf.taxon.label += " with a $long$ name"
    support = dc.branch_support(tree, dc.simulate(tree, "JC+G4{1}", 200, rng=1), models, rng=1)
    ax = dc.plot_support(support)
    assert_legible(ax.figure)
    rows = {}
    for text in ax.texts[:-1]:  # the last is the key
        rows.setdefault(text.xy[1], []).append(text.get_text())
    for node in support.tree.internal_nodes(exclude_seed_node=True):
        assert f"{node.annotations.get_value('clade')}/{node.label}" in map("/".join, rows.values())


@pytest.mark.parametrize(("outgroup", "words"), [(None, "at the midpoint"), ("t5", "rooted on t5")])
def test_the_picture_has_the_bootstrap_and_says_where_its_root_is(drifting, outgroup, words):
    support = dc.branch_support(*drifting, "JC", bootstrap=30, outgroup=outgroup, rng=1)
    ax = dc.plot_support(support)
    assert_legible(ax.figure)
    assert words in ax.get_xlabel()
    texts = {text.get_text(): text.xy for text in ax.texts}
    assert {node.label for node in support.tree.internal_nodes()} - {None} <= texts.keys()
    depths = sorted(texts[leaf.taxon.label][0] for leaf in support.tree.leaf_node_iter())
    assert (depths[-1] == pytest.approx(depths[-2])) == (outgroup is None)


def test_a_clade_that_depends_on_the_model_stands_out(drifting):
    support = dc.branch_support(*drifting, ["JC", "K80"], rng=1)
    leads = np.zeros((2, 9))
    leads[:, 4] = 2, -2
    ax = dc.plot_support(replace(support, leads=leads, sh_alrt=0 * leads))
    marked = [text.get_text() for text in ax.texts if text.get_color() == ORANGE]
    assert marked[0] == "5" and marked == 2 * marked[:3]  # the midpoint cuts its branch in two
    with pytest.raises(dc.InputError, match="branch_support"):
        dc.plot_support(support.fits[0])


def test_the_command_draws_it(files):
    printed("search", *files, "-m", "JC", "--support", "--patience", 0, "--plot", "x.png")
    assert Path("x.png").read_bytes().startswith(b"\x89PNG")
