"""The ultrafast bootstrap, against whole fits of every tree and a plain resampling."""

import itertools
import pickle
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

import dendropy_cir as dc
from dendropy_cir.data.write import newick
from dendropy_cir.trees.bootstrap import collection
from dendropy_cir.trees.bootstrap.contest import BestTrees
from dendropy_cir.trees.bootstrap.regions import Regions
from dendropy_cir.trees.bootstrap.resamples import Resamples
from dendropy_cir.trees.bootstrap.scores import Scores
from dendropy_cir.trees.searching.evaluator import MoveEvaluator
from dendropy_cir.trees.searching.proposals import nearest
from dendropy_cir.trees.searching.unrooted import Links, connect
from tests.support.twins import (
    HKY,
    chars_of,
    labels_of,
    random_tree,
    rows_of,
    side_of,
    splits_of,
    tree_of,
)

FIVE = "((a:0.2,b:0.1):0.02,(c:0.2,d:0.3):0.03,e:0.1);"
TREE = random_tree(10, 2, 0.04)


def by_side(support, model=0):
    labels = labels_of(support.tree)
    sides = (side_of(clade, labels) for clade in support.clades)
    return dict(zip(sides, support.bootstrap[model], strict=True))


@pytest.fixture(scope="module")
def chars():
    return dc.simulate(TREE, HKY + "+CIR{0.5,1}", 300, rng=1)


@pytest.fixture(scope="module")
def support(chars):
    return dc.branch_support(TREE, chars, [HKY + "+G4", HKY + "+CIR"], bootstrap=400, rng=1)


@pytest.mark.parametrize(
    ("rates", "partitions"),
    [("+G4{1}", None), ("+CIR{0.5,1}", None), ("+CIR{1,1}", {"x": "1-100", "y": "101-600"})],
)
def test_on_five_taxa_it_is_a_resampling_of_all_fifteen_whole_fits(rates, partitions, monkeypatch):
    monkeypatch.setattr(collection, "TIE", 0.02)  # near ties have a test of their own
    data = dc.simulate(tree_of(FIVE), HKY + "+CIR{0.5,1}", 600, rng=3)
    options = {"partitions": partitions, "bootstrap": 4000, "rng": 1}
    found = dc.branch_support(tree_of(FIVE), data, HKY + rates, **options)
    trees = [
        tree_of(f"(({a},{b}),({c},{d}),{e});")
        for a, b, c, d, e in itertools.permutations("abcde")
        if a < b and c < d and a < c
    ]
    fits = [dc.fit(tree, data, found.fits[0].model) for tree in trees]
    values = np.array([fit.site_log_likelihoods for fit in fits])
    rng = np.random.default_rng(2)
    winners = (values @ rng.multinomial(600, np.full(600, 1 / 600), 4000).T).argmax(axis=0)
    counts = Counter()
    for fit, wins in zip(fits, np.bincount(winners, minlength=15), strict=True):
        fit.tree.collapse_unweighted_edges(1e-4)  # its wins go to all the ways to resolve it
        ties = [splits_of(tree) for tree in trees if splits_of(tree) >= splits_of(fit.tree)]
        for splits in ties:
            counts.update(dict.fromkeys(splits, wins / len(ties)))
    wanted = {side: counts[side] / 40 for side in by_side(found)}
    assert min(wanted.values()) < 85 and by_side(found) == pytest.approx(wanted, abs=3)


@pytest.mark.parametrize("n_replicates", [5000, 900_000])  # kept in memory, or drawn anew
def test_sites_are_resampled_within_their_partitions_and_alike_for_all_values(n_replicates):
    resamples = Resamples([np.array([3.0, 7]), np.array([40.0, 50, 10])], n_replicates, 1)
    counts = resamples.totals(np.eye(5))
    assert (counts[:2].sum(axis=0) == 10).all() and (counts[2:].sum(axis=0) == 100).all()
    assert counts.mean(axis=1) == pytest.approx([3, 7, 40, 50, 10], rel=0.02)
    assert counts.var(axis=1) == pytest.approx([2.1, 2.1, 24, 25, 9], rel=0.07)
    assert (resamples.totals(np.eye(5)[3:4]) == counts[3]).all()


def test_the_winner_is_the_best_of_the_entered_trees_and_their_neighbours():
    ladder = Links()
    for leaf, joint in enumerate([9, 9, 10, 11, 12, 13, 14, 15, 15]):
        connect(ladder, leaf, joint, 0.1)
    for joint in range(9, 15):
        connect(ladder, joint, joint + 1, 0.1)
    regions, rng = Regions(ladder), np.random.default_rng(1)
    numbers = list(map(regions.number, nearest(regions.reference)))
    gains = {number: rng.normal(-0.5, 1, 200) for number in numbers}

    def is_a_tree(chosen):
        nodes = [node for n in chosen for node in regions.listed[n].rearrangement.inner]
        return len(nodes) == len(set(nodes))

    trees = [(), *list(filter(is_a_tree, itertools.combinations(numbers, 2)))[::5]]
    contest = BestTrees(regions, gains, numbers[::2], 200)
    for tree in trees:
        contest.enter(tree)
    rivals = [{*tree} ^ {number} for tree in trees for number in (*tree, *numbers[::2])]
    rivals = [tuple(sorted(rival)) for rival in [*trees, *rivals] if is_a_tree(rival)]
    wanted = [max(rivals, key=lambda t: sum(gains[n][at] for n in t)) for at in range(200)]
    assert contest.winners == wanted and len(set(wanted)) > 20


def test_the_supports_are_the_shares_of_the_replicates_trees(support):
    for model, replicates in enumerate(support.replicates):
        trees = replicates.trees()
        counts = Counter(side for tree in trees for side in splits_of(tree))
        assert len(trees) == 400 and counts.total() == 7 * 400
        assert trees.taxon_namespace is TREE.taxon_namespace
        wanted = {side: counts[side] / 4 for side in by_side(support)}
        assert by_side(support, model) == pytest.approx(wanted)
        assert splits_of(trees.consensus(0.5)) <= splits_of(replicates.consensus)
        for node in replicates.consensus.internal_nodes(exclude_seed_node=True):
            side = side_of([leaf.taxon.label for leaf in node.leaf_iter()], labels_of(TREE))
            assert float(node.label) == pytest.approx(counts[side] / 4, abs=0.051)
        length = support.fits[model].tree_length
        assert replicates.consensus.length() == pytest.approx(length, rel=0.1)
    assert len(TREE.taxon_namespace) == 10


def test_a_further_model_changes_nothing_under_the_first(support, chars):
    alone = dc.branch_support(TREE, chars, HKY + "+G4", bootstrap=400, rng=1)
    assert (alone.bootstrap[0] == support.bootstrap[0]).all()
    assert 0 < abs(support.bootstrap[0] - support.bootstrap[1]).mean() < 8


def test_identical_sequences_and_branches_of_no_length_get_no_support(chars):
    rows = rows_of(chars)
    same = chars_of(
        {name: rows[name] for name in ("t1", "t2", "t3")} | dict.fromkeys("wxyz", rows["t0"])
    )
    tree = tree_of("((((w,x),y),z),t1,(t2,t3));")
    found = by_side(dc.branch_support(tree, same, "JC", bootstrap=1000, rng=1))
    labels = labels_of(tree)
    assert found[side_of("wxyz", labels)] > 95
    # Of the 15 trees of five subtrees, three have any one pair.
    assert [found[side_of(clade, labels)] for clade in ("wx", "wxy")] == pytest.approx(
        [20, 20], abs=4
    )


def test_a_branch_is_left_to_chance_in_the_replicates_where_its_nnis_nearly_tie():
    tree = tree_of("((a:0.2,b:0.2):0.004,c:0.2,d:0.2);")
    data = dc.simulate(tree, "JC", 300, rng=4)
    texts = "((a,b),c,d);", "((a,c),b,d);", "((a,d),b,c);"
    fits = [dc.fit(tree_of(text), data, "JC") for text in texts]
    assert all(fit.tree.internal_edges(True)[0].length < 1e-6 for fit in fits[1:])
    weights = np.random.default_rng(1).multinomial(300, np.full(300, 1 / 300), 4000)
    own, *rivals = (weights @ fit.site_log_likelihoods for fit in fits)
    leads = own - np.max(rivals, axis=0)
    # The rivals have no inner branch, so where they win, a third of the trees get the clade too.
    wanted, without_ties = (100 * np.where(leads > tie, 1, 1 / 3).mean() for tie in (0.25, 0))
    found = dc.branch_support(tree, data, "JC", bootstrap=4000, rng=1).bootstrap[0, 0]
    assert found == pytest.approx(wanted, abs=3) and wanted < without_ties - 7


def test_a_branch_that_no_partition_sees_gets_no_support():
    tree = tree_of("((a:0.1,b:0.1):0.2,(c:0.1,d:0.1):0.2,e:0.1);")
    rows = rows_of(dc.simulate(tree, "JC", 600, rng=1))
    rows["a"], rows["b"] = "-" * 300 + rows["a"][300:], rows["b"][:300] + "-" * 300
    options = {"partitions": {"x": "1-300", "y": "301-600"}, "bootstrap": 1000, "rng": 1}
    found = by_side(dc.branch_support(tree, chars_of(rows), "JC", **options))
    assert found[side_of("ab", "abcde")] < 50 and found[side_of("cd", "abcde")] > 95


def test_a_poor_tree_with_a_polytomy_gets_the_supports_of_the_data(support, chars):
    best = max(by_side(support), key=by_side(support).get)
    others = [name for name in labels_of(TREE) if name not in best]
    poor = tree_of(f"(({','.join(best)}),({others[0]},{others[-1]}),{','.join(others[1:-1])});")
    found = dc.branch_support(poor, chars, [HKY + "+G4", HKY + "+CIR"], bootstrap=400, rng=1)
    for model in (0, 1):
        counts = Counter(s for tree in found.replicates[model].trees() for s in splits_of(tree))
        shares = {side: counts[side] / 4 for side in by_side(support)}
        assert shares == pytest.approx(by_side(support, model), abs=15)
    assert by_side(found)[best] > 95 and "the bootstrap met a tree" in found.verdict
    assert all(node.label.startswith("-/-/") for node in found.tree.internal_nodes(True))
    assert (found.supported.mask == (found.bootstrap >= 95)).all()


def test_supported_needs_95_and_the_models_can_differ_by_the_bootstrap_alone(support):
    ones = np.ones((2, 7))
    values = np.array([[95, 94.9, 99, 97, 80, 80, 100], [95, 94.9, 90, 94, 45, 60, 100]])
    made = replace(support, sh_alrt=99 * ones, abayes=ones, leads=9 * ones, bootstrap=values)
    assert (made.supported == (values >= 95)).all()
    assert np.flatnonzero(made.depends_on_model).tolist() == [2, 4]
    assert "depends on the model for clades 3, 5" in made.verdict
    assert "99.0/1.000/94.9/99.0/1.000/94.9" in newick(made.tree)
    assert made.to_dataframe()["bootstrap"].tolist() == values.T.ravel().tolist()


def test_a_rival_that_cannot_be_scored_leaves_the_support_missing(chars, monkeypatch):
    def failing(self, tree, trials):
        return np.full_like(self.gains_by_pattern(tree, trials), np.nan)

    monkeypatch.setattr(MoveEvaluator, "checked_gains", failing)
    with pytest.warns(dc.AccuracyWarning):
        found = dc.branch_support(TREE, chars, ["JC+G4", "JC+CIR"], bootstrap=200, rng=1)
    doubtful = found.bootstrap[0] < 90
    assert doubtful.any() and np.isnan(found.bootstrap[1, doubtful]).all()


def test_unsettled_supports_are_said_to_be_so(chars, monkeypatch):
    monkeypatch.setattr(collection, "_MOST_ROUNDS", 1)
    assert "had not settled" in dc.branch_support(TREE, chars, "JC", bootstrap=50, rng=1).verdict


def test_workers_and_a_checkpoint_change_nothing(support, chars, tmp_path, monkeypatch):
    def again(**options):
        models = [HKY + "+G4", HKY + "+CIR"]
        found = dc.branch_support(TREE, chars, models, bootstrap=400, rng=1, **options)
        return [replicates.newicks for replicates in found.replicates]

    wanted = [replicates.newicks for replicates in support.replicates]
    with ThreadPoolExecutor(3) as executor:
        assert again(executor=executor, threads=2, checkpoint=tmp_path / "kept") == wanted
    monkeypatch.setattr(collection, "visited", None)
    monkeypatch.delattr(Scores, "_scored")
    assert again(checkpoint=tmp_path / "kept") == wanted


def test_it_is_saved_and_pickled_whole(support, tmp_path):
    dc.save_result(support, tmp_path / "support.json")
    for copy in (dc.load_result(tmp_path / "support.json"), pickle.loads(pickle.dumps(support))):
        assert str(copy) == str(support) and (copy.bootstrap == support.bootstrap).all()
        assert copy.replicates[1].newicks == support.replicates[1].newicks
        assert newick(copy.replicates[1].consensus) == newick(support.replicates[1].consensus)


def test_a_leaf_without_data_and_a_tree_without_inner_branches(chars):
    rows = rows_of(chars) | {"t3": "-" * 300}
    with pytest.warns(dc.InputWarning):
        found = dc.branch_support(TREE, chars_of(rows), "JC", bootstrap=20, rng=1)
    assert found.bootstrap.shape == (1, 6) and "t3" not in found.replicates[0].newicks[0]
    three = chars_of({name: rows[name] for name in ("t0", "t1", "t2")})
    assert dc.branch_support(tree_of("(t0,t1,t2);"), three, "JC", bootstrap=20).bootstrap.size == 0
