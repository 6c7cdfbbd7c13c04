"""One clade against the rest, and the warning about a sequence with unrelated site rates."""

import numpy as np
import pytest
from scipy.linalg import expm

import dendropy_cir as dc
from dendropy_cir.common.decisions import discoveries
from dendropy_cir.likelihood.rate_paths.redraws import redraw_gains
from dendropy_cir.sites.nodes.clade import find_clade
from tests.likelihood.test_pruning import CHAINS
from tests.support.outside import shared
from tests.support.twins import (
    GTR,
    HKY,
    chars_of,
    dense_site_likelihoods,
    prepare,
    random_rows,
    random_tree,
    rows_of,
    tree_of,
)

NEWICK = "((a:0.3,b:0.5):0.2,(c:0.4,d:0.6):0.1,e:0.7);"


def test_the_probability_is_that_of_paths_weighted_by_their_likelihood():
    alpha, b, n_paths, rng = 0.7, 0.8, 60_000, np.random.default_rng(1)
    tree, rows = tree_of(NEWICK), {"a": "AACA", "b": "CAGA", "c": "AGCA", "d": "ATCA", "e": "ACCA"}
    system = dc.Model.parse(HKY).substitution.eigensystem()
    sums = {True: 0, False: 0}

    def partial(node, rate):
        if node.is_leaf():
            return np.eye(4)[["ACGT".index(base) for base in rows[node.taxon.label]]].T
        product = 1
        for child in node.child_nodes():
            step, now, integral = child.edge.length / 20, rate, 0
            scale = -np.expm1(-b * step) / (2 * alpha)
            for _ in range(20):
                then = scale * rng.noncentral_chisquare(2 * alpha, now * np.exp(-b * step) / scale)
                now, integral = then, integral + step * (now + then) / 2
            sums[{leaf.taxon.label for leaf in child.leaf_iter()} <= {"a", "b"}] += integral
            decays = np.exp(integral[:, None] * system.values)[..., None]
            product = product * (system.right @ (decays * (system.left @ partial(child, now))))
        return product

    weights = system.frequencies @ partial(tree.seed_node, rng.gamma(alpha, 1 / alpha, n_paths))
    weights /= weights.sum(axis=0)
    inside, outside = sums[True] / 1.0, sums[False] / 1.8
    copies = chars_of(rows), f"{HKY}+CIR{{{alpha},{b}}}"
    runs = [dc.site_rates(tree, *copies, clade=["a", "b"], rng=seed) for seed in range(12)]
    found = np.mean([each.clade_probability for each in runs], axis=0)
    np.testing.assert_allclose(found, (inside > outside) @ weights, atol=0.025)
    assert np.ptp(found) > 0.3
    np.testing.assert_allclose(
        runs[0].clade_ratio, inside @ weights / (outside @ weights), rtol=0.03
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "rates", ["+I{0.2}+R2{0.6,0.4,0.4,1.9}+CIR{0.5,1}", "+GC{0.5}+JUMP{0.7}", "+COV{0.5,0.5}"]
)
def test_the_sure_sites_have_the_true_direction(rates):
    halves = (random_tree(16, seed, 0.15).as_string("newick").strip()[:-1] for seed in (1, 2))
    tree = tree_of("({}:0.5,{}:0.5);".format(next(halves), next(halves).replace("t", "u")))
    chars, true = dc.simulate(tree, "JC" + rates, 400, rng=1, return_rates=True)
    found = dc.site_rates(tree, chars, "JC" + rates, clade=[f"t{n}" for n in range(16)])
    lengths, half = np.array([edge.length for edge in found.edges]), len(found.edges) // 2
    parents = [found.nodes.index(edge.tail_node) for edge in found.edges]
    along, inside = (true[:-1] + true[parents]) / 2, np.arange(len(lengths)) < half
    inside[-1] = True  # the two branches at the root are the clade's one stem
    faster = np.subtract(*(np.average(along, 0, lengths * side) for side in (inside, ~inside))) > 0
    listed = found.clade_sites(0.05) - 1
    assert len(listed) > 20
    assert np.mean(faster[listed] == (found.clade_probability[listed] > 0.5)) > 0.88


@pytest.mark.parametrize(
    ("newick", "names", "members", "length"),
    [
        (NEWICK, ["b", "a"], "ab", 1.0),
        (NEWICK, "e", "e", 0.7),
        (NEWICK, ["a", "e"], "abe", 1.8),
        ("((a:1,b:2):4,(c:8,(d:16,e:32):64):128):256;", ["a", "b"], "ab", 135),
        ("((a:1,b:2):4,(c:8,(d:16,e:32):64):128);", ["a", "c"], "abc", 207),
        ("(((a:1,b:2):4,c:8):16,d:32);", ["a", "c"], "abc", 63),
    ],
)
@pytest.mark.filterwarnings("ignore:the branch lengths")
def test_the_clade_is_the_smallest_side_with_its_stem(newick, names, members, length):
    tree = tree_of(newick)
    problem = prepare(tree, chars_of(random_rows(tree, 2, seed=1)))
    clade = find_clade(problem.tree, names)
    assert "".join(np.array(problem.tree.labels)[clade.leaves]) == members
    assert problem.lengths @ clade.nodes == pytest.approx(length)
    assert problem.tree.lengths @ clade.branches == pytest.approx(length)


def test_rates_that_never_change_give_no_site_and_a_seed_gives_one_answer():
    tree = tree_of(NEWICK)
    chars = chars_of(random_rows(tree, 30, seed=1))
    still = dc.site_rates(tree, chars, "JC+I{0.2}+G4{1}", clade=["a", "b"])
    assert set(still.clade_probability) == {0.5} and not len(still.clade_sites(0.4))
    np.testing.assert_allclose(still.clade_ratio, 1)
    first, second = (dc.site_rates(tree, chars, "JC+CIR{1,1}", clade=["c", "d"]) for _ in "12")
    assert first.clade == ("c", "d")
    assert first.clade_probability.tolist() == second.clade_probability.tolist()


def test_the_list_keeps_the_expected_share_of_errors_and_does_not_split_ties():
    probabilities = np.array([0.5, 0.99, 0.02, 0.88, 0.12, 0.88, 0.94])
    assert discoveries(errors := np.minimum(probabilities, 1 - probabilities), 0.031).tolist() == [
        1,
        2,
        6,
    ]
    assert len(discoveries(np.array([0.01, 0.1, 0.1]), 0.06)) == 1
    assert len(discoveries(errors, 0.005)) == 0


@pytest.mark.parametrize(
    ("newick", "clade", "message"),
    [
        (NEWICK, ["a", "bb"], "the clade names 'bb'.*nearest: 'b'"),
        (NEWICK, [], "no taxon"),
        (NEWICK, list("abcde"), "no branch has"),
        (NEWICK, 3, "names of taxa"),
        ("((a:0,b:0):0,c:1,d:1);", ["a", "b"], "no length"),
    ],
)
def test_refusals(newick, clade, message):
    chars = chars_of(
        dict.fromkeys((leaf.taxon.label for leaf in tree_of(newick).leaf_nodes()), "A")
    )
    with pytest.raises(dc.InputError, match=message):
        dc.site_rates(tree_of(newick), chars, "JC+CIR{1,1}", clade=clade)


def test_the_gain_of_a_redrawn_leaf_matches_the_dense_twin():
    suffix, tree = "+I{0.25}+GAL3{0.6,0.9}", tree_of(NEWICK)
    rows, (rates, weights, generator) = random_rows(tree, 25, seed=1), CHAINS[suffix]
    problem, model = prepare(tree, chars_of(rows)), dc.Model.parse(GTR + suffix)
    found = redraw_gains(problem.partitions[0], model.site_classes(), problem.lengths)
    plain = dense_site_likelihoods(tree, rows, GTR, rates, weights, generator)
    for gain, leaf in zip(found, tree.leaf_nodes(), strict=True):
        length, leaf.edge.length = leaf.edge.length, 0

        def visit(node, partial, joint, leaf=leaf, length=length):
            redraw = np.kron(np.tile(weights, (len(rates), 1)), np.eye(4))
            return redraw @ expm(joint * length) @ partial if node is leaf else partial

        redrawn = dense_site_likelihoods(tree, rows, GTR, rates, weights, generator, visit)
        leaf.edge.length = length
        assert gain == pytest.approx(np.log(redrawn / plain).sum(), abs=1e-8)


def test_a_sequence_that_changes_at_the_wrong_sites_is_named():
    tree, model = random_tree(14, seed=3, mean_length=0.2), "JC+CIR{0.3,0.1}"
    rows = rows_of(dc.simulate(tree, model, 500, rng=1))
    with pytest.warns(dc.InputWarning, match="site rates of 't5' look unrelated") as caught:
        dc.site_rates(tree, chars_of(rows), model)
        assert not caught
        rows["t5"] = rows["t5"][:400] + rows["t5"][401:] + "A"  # a stretch out of frame
        dc.site_rates(tree, chars_of(rows), model)


@pytest.mark.slow
def test_on_the_caspases_one_sequence_is_named_and_a_known_site_leads():
    tree = dc.read_trees(shared("data/caspases.nwk"))[0]
    chars = dc.read_alignment(shared("data/caspases.aln"))
    fit = dc.fit(tree, chars, "LG+GAL2")
    with pytest.warns(dc.InputWarning, match="site rates of 'HSU86214.PE1' look"):
        rates = dc.site_rates(fit.tree, chars, fit.model, clade=["MUSIL1B.PE1", "D89783.XICE-A"])
    assert rates.clade_probability[519] > 0.9  # W in all of the CED-3 subfamily
