"""Properties that hold on any tree, under any model."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dendropy_cir as dc
from tests.support.twins import chars_of, every_pattern, random_rows, random_tree

seeded = settings(derandomize=True, deadline=None, max_examples=40, database=None)
seeds = st.integers(0, 10**6)


def log_uniform(low, high):
    return st.floats(np.log(low), np.log(high)).map(lambda x: float(np.exp(x)))


alphas, speeds = log_uniform(0.05, 200), log_uniform(1e-4, 100)
frequencies = st.lists(st.floats(0.05, 1), min_size=4, max_size=4).map(
    lambda f: np.divide(f, sum(f))
)
models = st.builds(
    dc.Model,
    st.builds(dc.GTR, st.lists(log_uniform(0.1, 30), min_size=6, max_size=6), frequencies),
    st.one_of(
        st.builds(dc.CIR, alphas, speeds),
        st.builds(dc.ContinuousGamma, alphas),
        st.builds(dc.Gamma, alphas, st.integers(1, 8)),
        st.builds(dc.Galtier, alphas, speeds),
        st.builds(dc.Covarion, speeds, speeds, st.none() | st.builds(dc.Gamma, alphas)),
    ),
    st.just(0.0) | st.floats(0, 0.8),
)


@seeded
@given(models, st.integers(2, 5), seeds)
def test_pattern_probabilities_sum_to_one(model, n_leaves, seed):
    tree = random_tree(n_leaves, seed)
    result = dc.score(tree, chars_of(every_pattern(tree)), model)
    assert np.exp(result.site_log_likelihoods).sum() == pytest.approx(1, abs=1e-6)


@seeded
@given(models, st.integers(3, 12), seeds, st.floats(0, 1))
def test_rerooting_on_a_branch_and_splitting_another_change_nothing(model, n_leaves, seed, share):
    tree = random_tree(n_leaves, seed)
    chars = chars_of(random_rows(tree, 20, seed))
    before = dc.score(tree, chars, model)
    for reroot in (False, True):
        edges = [edge for edge in tree.postorder_edge_iter() if edge.tail_node]
        edge = edges[seed % len(edges)]
        child, parent, length = edge.head_node, edge.tail_node, edge.length
        parent.remove_child(child)
        middle = parent.new_child(edge_length=length * share)
        middle.add_child(child).edge.length = length * (1 - share)
        if reroot:
            tree.reroot_at_node(middle, suppress_unifurcations=False)
        after = dc.score(tree, chars, model)
        np.testing.assert_allclose(
            after.site_log_likelihoods, before.site_log_likelihoods, atol=1e-4
        )


@pytest.mark.filterwarnings("ignore:.*only gaps and unknowns")
@seeded
@given(models, st.integers(3, 10), seeds)
def test_sites_keep_their_order_and_a_leaf_of_gaps_adds_nothing(model, n_leaves, seed):
    tree = random_tree(n_leaves, seed)
    rows = random_rows(tree, 20, seed)
    before = dc.score(tree, chars_of(rows), model)
    tree.seed_node.new_child(taxon=tree.taxon_namespace.new_taxon("gaps"), edge_length=0.3)
    backwards = {label: row[::-1] for label, row in rows.items()} | {"gaps": "-" * 20}
    after = dc.score(tree, chars_of(backwards), model)
    np.testing.assert_allclose(
        after.site_log_likelihoods[::-1], before.site_log_likelihoods, atol=1e-3
    )
    assert after.site_log_likelihoods.sum() == pytest.approx(after.log_likelihood)


@seeded
@given(models)
def test_a_model_reads_back_from_its_string(model):
    assert dc.Model.parse(str(model)) == model
