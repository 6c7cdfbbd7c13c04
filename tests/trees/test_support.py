"""SH-aLRT and aBayes, against whole fits, a plain resampling and IQ-TREE."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

import dendropy_cir as dc
from dendropy_cir.data.write import alignment_text, newick
from dendropy_cir.trees.support.neighbours import measures
from dendropy_cir.trees.support.result import support_records
from tests.project.test_peers import iqtree
from tests.support.twins import HKY, chars_of, labels_of, random_tree, rows_of, side_of, tree_of

FIVE = "((a:0.2,b:0.1)old:0.03,(c:0.2,d:0.3)95:0.1,e:0.1);"


@pytest.fixture(scope="module")
def chars():
    return dc.simulate(tree_of(FIVE), HKY + "+CIR{0.5,1}", 400, rng=1)


def test_the_measures_agree_with_one_resample_at_a_time():
    rng = np.random.default_rng(1)
    gains, counts = rng.normal(-0.02, 0.3, (5, 2, 40)), rng.integers(1, 5, 40)
    found = measures(gains, counts.astype(float), 20_000, 1)
    for own, (lead, sh_alrt, abayes) in zip(gains, found, strict=True):
        sites = np.vstack([np.zeros(counts.sum()), np.repeat(own, counts, axis=1)])
        totals, wins = sites.sum(axis=1), 0
        for _ in range(4000):
            drawn = sites[:, rng.integers(counts.sum(), size=counts.sum())]
            _, second, first = sorted(drawn.sum(axis=1) - totals)
            wins += -max(totals[1:]) > first - second + 0.05
        assert (lead, abayes) == pytest.approx((-max(totals[1:]), 1 / np.exp(totals).sum()))
        assert sh_alrt == pytest.approx(wins / 40, abs=3)
    assert ((found[:, 1] > 20) & (found[:, 1] < 90)).any()


@pytest.mark.parametrize(
    ("model", "partitions"),
    [("+CIR{0.5,1}", None), ("+I{0.2}+G4{1}", None), ("+R2{0.5,0.5,0.5,1.5}+CIR{1,1}", "codons")],
)
def test_on_four_taxa_the_rivals_are_whole_fits(chars, model, partitions):
    four = chars_of({label: row for label, row in rows_of(chars).items() if label != "e"})
    trees = [tree_of(text) for text in ("((a,b),c,d);", "((a,c),b,d);", "((a,d),b,c);")]
    support = dc.branch_support(trees[0], four, HKY + model, partitions=partitions, rng=1)
    values = np.array([dc.fit(t, four, support.fits[0].model).log_likelihood for t in trees])
    assert support.leads[0, 0] == pytest.approx(values[0] - values[1:].max(), abs=0.01)
    assert support.abayes[0, 0] == pytest.approx(1 / np.exp(values - values[0]).sum(), abs=0.002)


@pytest.mark.slow
def test_it_agrees_with_iqtree(tmp_path):
    tree, model = random_tree(20, 1, 0.03), "HKY+F+G4"
    chars = dc.simulate(tree, HKY + "+G4{0.5}", 400, rng=1)
    (tmp_path / "data").write_text(alignment_text(chars, "fasta"))
    (tmp_path / "tree").write_text(newick(tree))
    flags = ["-alrt", "10000", "-abayes", "-nni-eval", "20"]
    iqtree(tmp_path, tmp_path / "data", tmp_path / "tree", model, *flags)
    theirs = {
        side_of({x.taxon.label for x in node.leaf_iter()}, labels_of(tree)): node.label.split("/")
        for node in dc.read_trees(tmp_path / "out.treefile")[0].internal_nodes(True)
    }
    ours = dc.branch_support(tree, chars, model, n_replicates=10_000, rng=1)
    expected = np.array([theirs[side_of(c, labels_of(tree))][-2:] for c in ours.clades], float)
    assert ((expected[:, 0] > 10) & (expected[:, 0] < 90)).sum() >= 3
    np.testing.assert_allclose(ours.sh_alrt[0], expected[:, 0], atol=2.5)
    np.testing.assert_allclose(ours.abayes[0], expected[:, 1], atol=0.01)


def test_models_stand_side_by_side_and_label_a_copy(chars):
    tree = tree_of(FIVE)
    both = dc.branch_support(tree, chars, ["JC", "HKY+CIR"], rng=1)
    assert newick(tree) == newick(tree_of(FIVE)) and both.clades == (("a", "b"), ("c", "d"))
    alone = dc.branch_support(tree, chars, "HKY+CIR", rng=1, threads=2)
    assert both.sh_alrt[1] == pytest.approx(alone.sh_alrt[0], abs=0.2)
    for column, node in enumerate(both.tree.postorder_internal_node_iter(exclude_seed_node=True)):
        expected = np.column_stack([both.sh_alrt[:, column], both.abayes[:, column]]).ravel()
        assert list(map(float, node.label.split("/"))) == pytest.approx(expected, abs=0.051)
        assert node.annotations.get_value("abayes_2") == both.abayes[1, column]
    assert str(pickle.loads(pickle.dumps(both))) == str(both)


def test_a_clade_that_one_model_attracts_depends_on_the_model():
    chars = dc.simulate(tree_of("((a:1,b:.05):.03,c:1,d:.05);"), "JC+G4{0.3}", 9000, rng=1)
    support = dc.branch_support(tree_of("((a,c),b,d);"), chars, ["JC", "JC+G4"], rng=1)
    assert support.supported.tolist() == [[True], [False]] and support.depends_on_model[0]
    assert "depends on the model for clade 1" in support.verdict
    assert "Under JC+G4 an NNI beats clade 1" in support.verdict


@pytest.mark.parametrize(
    ("sh_alrt", "abayes", "leads", "depends"),
    [
        ((81, 79), (0.99, 0.99), (4, 4), False),
        ((90, 70), (0.99, 0.99), (4, 4), True),
        ((90, 90), (0.99, 0.90), (4, 2), True),
        ((70, 10), (0.90, 0.50), (2, 0.1), False),
        ((70, 0), (0.90, 0.10), (2, -2), True),
        ((90, np.nan), (0.99, np.nan), (4, np.nan), None),
    ],
)
def test_only_a_clear_difference_depends_on_the_model(chars, sh_alrt, abayes, leads, depends):
    support = dc.branch_support(tree_of(FIVE), chars, ["JC", "K80"], n_replicates=1)
    given = {"sh_alrt": sh_alrt, "abayes": abayes, "leads": leads}
    changed = replace(support, **{name: np.array([own, own]).T for name, own in given.items()})
    assert changed.depends_on_model.tolist() == [depends] * 2


@pytest.mark.filterwarnings("ignore:.*only gaps and unknowns")
def test_a_root_and_a_leaf_of_gaps_change_nothing(chars):
    plain = dc.branch_support(tree_of(FIVE), chars, "JC", rng=1)
    more = chars_of(rows_of(chars) | {"x": "-" * 400})
    odd = dc.branch_support(tree_of("[&R] ((a,(b,x)),((c,d),e));"), more, "JC", rng=1)
    assert odd.leads == pytest.approx(plain.leads, abs=0.01) and odd.tree.is_rooted
    assert len({child.label for child in odd.tree.seed_node.child_nodes()}) == 1


def test_branches_that_cannot_be_tested_have_no_number(chars):
    support = dc.branch_support(tree_of("((a,b),c,d,e);"), chars, "JC", rng=1)
    assert np.isnan(support.sh_alrt).all() and "polytomy" in str(support)
    assert [node.label for node in support.tree.internal_nodes()] == [None, None]
    star = dc.branch_support(tree_of("(a,b,c,d,e);"), chars, "JC")
    assert star.sh_alrt.shape == (1, 0) and str(star) == star.verdict
    assert "no inner branch" in star.verdict


def test_support_that_could_not_be_computed_is_missing_and_never_no():
    tree = tree_of("((a:0.1,b:0.1):0.1,(c:0.1,d:0.1):0.1,(e:0.1,f:0.1):0.1);")
    whole = dc.branch_support(tree, dc.simulate(tree, "JC", 500, rng=1), ["JC", "K80"], rng=1)
    failed = np.ones((2, 3))
    failed[1, 0] = np.nan
    support = replace(
        whole, **{n: getattr(whole, n) * failed for n in ("sh_alrt", "abayes", "leads")}
    )
    assert support.supported.tolist() == [[True] * 3, [None, True, True]]
    assert support.depends_on_model.tolist() == [None, False, False]
    assert "2 under K80, where 1 could not be tested" in support.verdict
    assert "unknown for clade 1" in support.verdict and "No clade's" not in support.verdict
    first, second, *_ = support_records(support)
    assert (first["supported"], second["supported"], first["depends_on_model"]) == (
        True,
        None,
        None,
    )
