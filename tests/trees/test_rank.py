"""Ranking trees, and the tests that resample their sites."""

from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats

import dendropy_cir as dc
from dendropy_cir.data.write import alignment_text
from dendropy_cir.trees.rank.resampling import SCALES, au_p_value, topology_tests
from tests.support.running import as_json, read_tsv
from tests.support.twins import tree_of

TRUE = "((a:0.2,b:0.2):0.08,(c:0.2,d:0.2):0.08,e:0.2);"
CANDIDATES = ["((a,c),(b,d),e);", "((a,b),(c,d),e);", "((a,b),(c,e),d);"]


@pytest.fixture(scope="module")
def chars():
    return dc.simulate(tree_of(TRUE), "JC+CIR{0.7,0.5}", 1500, rng=1)


def resampled(values, counts, n_replicates=20000):
    return topology_tests(values, counts, n_replicates, np.random.default_rng(1), noise=1e-9)


@pytest.mark.parametrize("most", [2, 200])  # few sites a pattern, and many, are drawn differently
def test_resampling_matches_a_plain_twin(most):
    rng = np.random.default_rng(2)
    counts = rng.integers(1, most + 1, 60).astype(float)
    values = rng.normal(size=(4, 60)) * 3 / np.sqrt(counts.sum())
    values += (np.array([0, -1, -3, -6]) - values @ counts)[:, None] / counts.sum()
    sums = rng.multinomial(counts.sum(), counts / counts.sum(), 20000) @ values.T
    centred, behind = sums - sums.mean(axis=0), np.array([0, 1, 3, 6])
    found = resampled(values, counts)
    for name, expected in {
        "bootstrap": np.bincount(sums.argmax(axis=1)) / len(sums),
        "weights": special.softmax(sums, axis=1).mean(axis=0),
        "kh": (centred[:, [1, 0, 0, 0]] - centred >= [-1, 1, 3, 6]).mean(axis=0),
        "sh": (centred.max(axis=1, keepdims=True) - centred >= behind).mean(axis=0),
    }.items():
        np.testing.assert_allclose(getattr(found, name), expected, atol=0.02, err_msg=name)


@pytest.mark.slow
@pytest.mark.parametrize("z", [0.5, 1.7, 2.5, 6])
def test_between_two_trees_au_is_the_normal_tail(z):
    differences = stats.zscore(stats.norm.ppf((np.arange(1000) + 0.5) / 1000)) - z / np.sqrt(1000)
    found = resampled(np.array([np.zeros(1000), differences]), np.ones(1000))
    assert stats.norm.isf(found.au[1]) == pytest.approx(z, abs=0.22)  # its spread reaches 0.073
    assert found.au.sum() == pytest.approx(1, abs=1e-6)


def test_au_recovers_distance_and_curvature():
    shares = stats.norm.cdf(-1.2 * np.sqrt(SCALES) - 0.4 / np.sqrt(SCALES))
    assert au_p_value(10000 * shares, 10000, SCALES) == pytest.approx(stats.norm.cdf(0.4 - 1.2))


def test_the_true_tree_wins_under_both_models(chars):
    trees = [tree_of(newick) for newick in CANDIDATES]
    ranking = dc.rank_trees(trees, chars, ["JC+G4", "JC+CIR"], rng=1)
    assert ranking.best == ((1,), (1,)) and "does not change" in ranking.verdict
    assert (ranking.au_p_values[:, 0] < 0.05).all()
    assert ranking.log_likelihoods[1, 2] == dc.fit(trees[2], chars, "JC+CIR").log_likelihood
    np.testing.assert_allclose(ranking.bootstrap_proportions.sum(axis=1), 1)
    np.testing.assert_allclose(ranking.likelihood_weights.sum(axis=1), 1)
    assert all(edge.length is None for edge in trees[0].postorder_edge_iter())


def test_a_change_of_winner_is_said():
    # Two long branches attract each other when rates are taken as constant.
    true = tree_of("((a:1.2,b:0.05):0.03,c:1.2,d:0.05);")
    chars = dc.simulate(true, "JC+G4{0.3}", 20000, rng=1)
    trees = [true, tree_of("((a,c),b,d);")]
    ranking = dc.rank_trees(trees, chars, ["JC", "JC+G4{0.3}"], n_replicates=100, rng=1)
    assert ranking.best == ((1,), (0,)) and "The winner changes" in ranking.verdict


@pytest.mark.parametrize(
    "newicks",
    [
        ["((a,b),(c,d),e);", "(e,((d,c),(b,a)));", "(((c,d),e),a,b);"],
        # Wrong splits shrink to nothing, which leaves one star.
        ["((a,c),b,d,e);", "((a,d),b,c,e);", "(a,b,c,d,e);"],
    ],
)
def test_trees_that_tie_are_not_rejected(chars, newicks):
    ranking = dc.rank_trees(map(tree_of, newicks), chars, "JC+G4", rng=1)
    assert ranking.best == ((0, 1, 2),)
    assert np.min([ranking.kh_p_values, ranking.sh_p_values, ranking.au_p_values]) >= 0.5
    np.testing.assert_allclose(ranking.bootstrap_proportions, 1 / 3)


@pytest.mark.parametrize(
    ("newicks", "models", "message"),
    [
        ([], "JC", "empty"),
        (CANDIDATES, [], "empty"),
        ([TRUE, "((a,b),c,d);"], "JC", "tree 2 lacks 'e'"),
        ([TRUE, "((a,b),c,d,x);"], "JC", "tree 2: .*'x'"),
    ],
)
def test_refusals(chars, newicks, models, message):
    with pytest.raises(dc.InputError, match=message):
        dc.rank_trees(map(tree_of, newicks), chars, models)


@pytest.mark.slow
def test_the_command_gives_the_same_on_two_workers(chars, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("a").write_text(alignment_text(chars, "fasta"))
    Path("t").write_text("\n".join(CANDIDATES))
    flags = ["-m", "JC,JC+G4", "--seed", 3, "--threads", 2, "-o", "out"]
    found = as_json("rank", "-s", "a", "-t", "t", *flags)["results"]
    expected = dc.rank_trees(dc.read_trees("t"), chars, ["JC", "JC+G4"], rng=3)
    assert [row["au_p_value"] for row in found] == expected.au_p_values.ravel().tolist()
    assert [float(row["kh_p_value"]) for row in read_tsv("out.tsv")] == [*expected.kh_p_values.flat]
    assert dc.read_trees("out.nex")[4].length() == pytest.approx(expected.fits[1][1].tree_length)
