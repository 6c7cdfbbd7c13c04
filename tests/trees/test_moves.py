"""Moves and starting trees, against counts and a plain Fitch."""

import numpy as np
import pytest

from dendropy_cir.trees.searching.parsimony import Fitch, stepwise_tree
from dendropy_cir.trees.searching.rearrangements import (
    apply,
    differences,
    interchanges,
    regrafting,
    splits_of,
)
from dendropy_cir.trees.searching.unrooted import (
    as_numbers,
    branches,
    copied,
    from_numbers,
    from_topology,
    inner_branches,
    sides,
    splits,
)
from tests.support.twins import ALLOWED, chars_of, prepare, random_rows, random_tree


def random_links(n_leaves, seed):
    tree = random_tree(n_leaves, seed)
    problem = prepare(tree, chars_of(random_rows(tree, 5, seed)))
    return from_topology(problem.topology, problem.lengths)


def moved(tree, rearrangement):
    apply(new := copied(tree), rearrangement)
    assert all(new[far][near] == new[near][far] for near in new for far in new[near])
    assert splits(new) - splits(tree) <= splits_of(rearrangement, sides(tree)) <= splits(new)
    return new


def every_spr(tree):
    for joint in [node for node in tree if len(tree[node]) == 3]:
        for subtree in tree[joint]:
            paths = [(joint, other) for other in tree[joint] if other != subtree]
            for path in paths:
                paths += [(*path, ahead) for ahead in tree[path[-1]] if ahead != path[-2]]
            yield from (regrafting(tree, subtree, path) for path in paths[2:])


@pytest.mark.parametrize("n", [4, 5, 9, 14])
def test_a_tree_has_as_many_neighbours_as_theory_says(n):
    tree = random_links(n, n)
    rearrangements = (
        rearrangement
        for branch in inner_branches(tree)
        for rearrangement in interchanges(tree, branch)
    )
    by_nni = {splits(moved(tree, rearrangement)) for rearrangement in rearrangements}
    by_spr = {splits(moved(tree, rearrangement)) for rearrangement in every_spr(tree)}
    assert (len(by_nni), len(by_spr)) == (2 * (n - 3), 2 * (n - 3) * (2 * n - 7))
    assert by_nni <= by_spr and all(len(each - splits(tree)) == 1 for each in by_nni)


@pytest.mark.parametrize("seed", range(5))
def test_the_differences_of_two_trees_lead_from_one_to_the_other(seed):
    tree = other = random_links(30, seed)
    for entry in np.random.default_rng(seed).integers(27, size=6):
        other = moved(other, next(interchanges(other, inner_branches(other)[entry])))
    assert len(differences(tree, other)) > 1
    while rearrangements := differences(tree, other):
        tree = moved(tree, next(iter(rearrangements.values())))
    assert splits(tree) == splits(other)


def test_a_tree_survives_as_numbers():
    tree = random_links(11, 1)
    assert from_numbers(as_numbers(tree)) == tree


def plain_fitch(tree, column, node, parent):
    if len(tree[node]) == 1:
        return set(ALLOWED[column[node]]), 0
    below = [plain_fitch(tree, column, other, node) for other in tree[node] if other != parent]
    (first, one), (second, other) = below
    return first & second or first | second, one + other + (not first & second)


def test_parsimony_agrees_with_one_site_at_a_time():
    rng, rows = np.random.default_rng(1), random_rows(source := random_tree(9, 1), 70, 1)
    partitions = [prepare(source, chars_of(rows)).partitions[0].patterns]
    tree, fitch = stepwise_tree(partitions, rng), Fitch(partitions, rng)
    for (near, far), ends in fitch.ends(tree).items():
        expected = sum(
            not plain_fitch(tree, column, near, far)[0] & plain_fitch(tree, column, far, near)[0]
            for column in zip(*rows.values(), strict=True)
        )
        assert fitch.clashes(*ends).bit_count() == expected
    assert len(list(branches(tree))) == 15


def test_characters_without_conflict_give_their_tree_in_any_order():
    source = random_tree(12, 2)
    clades = [set(node.leaf_nodes()) for node in source.internal_nodes()]
    rows = {x.taxon.label: "".join("AC"[x in c] for c in clades) for x in source.leaf_nodes()}
    problem = prepare(source, chars_of(rows))
    truth = splits(from_topology(problem.topology, problem.lengths))
    for seed in range(4):
        built = stepwise_tree([problem.partitions[0].patterns], np.random.default_rng(seed))
        assert splits(built) == truth
