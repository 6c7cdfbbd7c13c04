"""What ``score`` promises beyond the number."""

import dendropy
import numpy as np
import pytest

import dendropy_cir as dc
from tests.support.twins import HKY, chars_of, example, random_rows, random_tree, tree_of

CIR = HKY + "+CIR{0.5,1}"


def test_the_callers_objects_are_left_alone():
    tree = dendropy.Tree.get(
        data="[&R] (((a:0.1):0.1,b:0):0.1,(c:0.3,d:0.1,e:0.2)x:0.2):1;", schema="newick"
    )
    chars = dendropy.DnaCharacterMatrix.from_dict(random_rows(tree, 30, seed=1))

    def state():
        return tree.as_string("nexus"), chars.as_string("nexus"), [sorted(vars(n)) for n in tree]

    before = state()
    for method in ("auto", "exact", "quadrature"):
        dc.score(tree, chars, CIR, method=method)
    fitted = dc.fit(tree, chars, HKY + "+G4{1}").tree
    dc.site_rates(tree, chars, CIR)
    dc.ancestral_states(tree, chars, CIR)
    assert state() == before
    assert fitted is not tree
    assert fitted.is_rooted
    assert [node.label for node in fitted] == [node.label for node in tree]


def test_auto_says_which_method_ran():
    for n_leaves, method in ((3, "exact"), (10, "quadrature")):
        tree = random_tree(n_leaves, seed=1)
        assert dc.score(tree, chars_of(random_rows(tree, 10, seed=2)), CIR).method == method


def test_counted_frequencies_ignore_gaps_and_share_out_ambiguity():
    chars = chars_of({"a": "AAAG-RCT", "b": "AAAG?RCT"})
    result = dc.score(tree_of("(a:0.1,b:0.1);"), chars, "F81")
    expected = np.array([3.75, 1, 1.25, 1]) / 7
    np.testing.assert_allclose(result.model.substitution.frequencies, expected)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("HKY+CIR{0.5}", {}, "no value for kappa, b.*fit"),
        ("JC+FO+I", {}, "frequency A/T.*invariant"),
        ("LG", {}, "LG is a protein model, but the alignment holds DNA"),
        (CIR, {"method": "laguerre"}, "auto, exact, quadrature, monte-carlo"),
        (CIR, {"method": "exact"}, "quadrature"),
        (CIR, {"method": "exact", "n_rates": 8}, "n_rates"),
        (CIR, {"tolerance": 0}, "tolerance"),
        (CIR, {"n_rates": 2.5}, "n_rates"),
        (CIR, {"threads": 0}, "threads"),
    ],
)
def test_refusals(model, options, message):
    with pytest.raises(dc.InputError, match=message):
        dc.score(*example(), model, **options)


@pytest.mark.parametrize("method", ["exact", "quadrature", "monte-carlo"])
def test_an_impossible_site_is_minus_infinity_and_named(method):
    tree, chars = (
        tree_of("((a:0,b:0):0.1,c:0.1,d:0.2);"),
        chars_of({"a": "AA", "b": "AC", "c": "AA", "d": "AA"}),
    )
    with pytest.warns(dc.InputWarning, match="-inf.*site 2$"):
        result = dc.score(tree, chars, CIR, method=method, rng=1)
    assert result.log_likelihood == -np.inf
    assert np.isfinite(result.site_log_likelihoods[0])


def test_a_set_of_trees():
    trees = [random_tree(6, seed) for seed in range(3)]
    chars = chars_of(random_rows(trees[0], 20, seed=1))
    expected = [dc.score(tree, chars, CIR).log_likelihood for tree in trees]
    assert [result.log_likelihood for result in dc.score_trees(trees, chars, CIR)] == expected
    with pytest.raises(dc.InputError, match="tree 4: "):
        dc.score_trees([*trees, random_tree(7, 1)], chars, CIR)
