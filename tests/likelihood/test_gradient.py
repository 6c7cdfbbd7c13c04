"""The reverse pass against finite differences."""

from dataclasses import replace

import numpy as np
import pytest

import dendropy_cir as dc
from dendropy_cir.likelihood import batches
from dendropy_cir.likelihood import partition as partition_module
from dendropy_cir.likelihood.classes import classes_at
from dendropy_cir.likelihood.objective import Objective
from dendropy_cir.scoring.inputs import Inputs
from tests.support.twins import AWKWARD_TREES, chars_of, random_rows, random_tree, tree_of

MODELS = [
    "GTR+FO+I+CIR",
    "F81+FO+GC",  # three equal eigenvalues
    "K80+I+G4",
    "TN93+R3",
    "HKY+FO+COV+G2",
    "SYM+I+GAL3",
    "HKY+R3+CIR+JUMP",
    "K80+I+R2+GC",
    "HKY+FO+BURST+I+CIR",
]


@pytest.fixture(autouse=True)
def small_groups(monkeypatch):
    monkeypatch.setattr(batches, "_pays", lambda *component: True)


def check_gradient(tree, chars, text, fixed=None, n_lengths=12, partitions=None, **changes):
    inputs = Inputs(chars, partitions)
    problem = inputs.problem(tree)
    template = problem.bound(replace(inputs.model(text), **changes))
    lengths = np.maximum(problem.topology.lengths(problem.tree.lengths), 1e-6)
    lengths *= problem.topology.has_branch
    rng = np.random.default_rng(5)
    values = {p.label: p.start * rng.uniform(0.7, 1.4) for p in template.unknowns()}
    values |= fixed or {}
    vector = np.array([*values.values()])
    levels = []  # two grids, each for half of the patterns
    for partition, (model, _), classes in zip(
        problem.partitions,
        template.models_and_speeds(),
        classes_at(template, vector, lengths),
        strict=True,
    ):
        width = len(partition.counts) + model.ascertained * model.substitution.n_states
        levels.append(np.resize([2, 3], (len(classes.members), width)))
    objective = Objective(problem, template, levels, vector, lengths)
    gradient = objective.gradient(vector, lengths)

    def value_at(values, lengths):
        return objective.value(np.array([*values.values()]), lengths)

    assert value_at(values, lengths) == pytest.approx(gradient.value, rel=1e-12)

    def differences(at, value):
        step = 1e-3 * value or 1e-6
        if value == 0:
            return (4 * at(step) - at(2 * step) - 3 * at(0)) / (2 * step)
        return (at(value + step) - at(value - step)) / (2 * step)

    for (name, value), found in zip(values.items(), gradient.parameters, strict=True):
        expected = differences(lambda x, name=name: value_at(values | {name: x}, lengths), value)
        assert found == pytest.approx(expected, rel=2e-4, abs=2e-4), name
    nodes = np.arange(len(lengths))
    for node in rng.permutation(nodes[problem.topology.has_branch])[:n_lengths]:
        expected = differences(
            lambda x, node=node: value_at(values, np.where(nodes == node, x, lengths)),
            lengths[node],
        )
        assert gradient.lengths[node] == pytest.approx(expected, rel=2e-4, abs=2e-3), node


@pytest.mark.slow
@pytest.mark.parametrize("newick", AWKWARD_TREES)
@pytest.mark.parametrize("text", MODELS)
def test_on_awkward_trees(newick, text):
    tree = tree_of(newick)
    check_gradient(tree, chars_of(random_rows(tree, 40, seed=1)), text)


@pytest.mark.parametrize(
    ("text", "fixed"),
    [
        ("HKY+I+CIR", {"b": 0.0, "invariant": 0.0}),
        ("HKY+GAL4", {"nu": 0.0}),
        ("HKY+FO+BURST+G4", {"burst": 0.0}),
        ("GTR+FO+BURST{2}+R2+CIR", {}),
        ("HKY+R2+CIR+JUMP", {"nu": 0.0, "b": 0.0}),
        ("GTR+FQ+CIR", dict.fromkeys(["AC", "AG", "AT", "CG", "CT"], 1.0)),
    ],
)
def test_on_bounds_and_at_equal_eigenvalues(text, fixed):
    tree = random_tree(7, seed=2)
    check_gradient(tree, chars_of(random_rows(tree, 60, seed=3)), text, fixed)


@pytest.mark.parametrize("text", ["HKY+G4", "HKY+GAL3"])
def test_through_scaling_blocks_and_chunks(text, monkeypatch):
    monkeypatch.setattr(partition_module, "BATCH_PATTERNS", 30)
    tree = random_tree(150, seed=4)
    check_gradient(tree, chars_of(random_rows(tree, 50, seed=5)), text, n_lengths=5)


def test_through_a_polytomy_whose_states_are_scaled_apart():
    tree = tree_of("((" + ",".join(f"t{i}:0.01" for i in range(300)) + "):0.1,a:0.1,b:0.1);")
    check_gradient(tree, chars_of(random_rows(tree, 20, seed=5)), "HKY+FO+G4", n_lengths=5)


def test_on_protein():
    tree = random_tree(6, seed=6)
    chars = dc.simulate(tree, "LG+CIR{0.7,0.5}", 30, rng=7)
    check_gradient(tree, chars, "WAG+FO+BURST+CIR", n_lengths=4)


@pytest.mark.parametrize("text", ["LG+C10+F+I+G2", "LG+C10Opt+R2+CIR", "LG+C10+BURST+I+GC"])
def test_on_profile_mixtures(text):
    tree = random_tree(5, seed=6)
    check_gradient(tree, dc.simulate(tree, "LG+G4{0.7}", 20, rng=7), text, n_lengths=2)


@pytest.mark.parametrize("text", ["HKY+FO+ASC", "K80+R2+CIR+ASC"])
def test_without_constant_sites(text):
    tree = random_tree(6, seed=6)
    check_gradient(tree, dc.simulate(tree, "JC+ASC", 40, rng=7), text)


def test_on_two_states():
    tree = random_tree(6, seed=6)
    check_gradient(tree, dc.simulate(tree, "JC2+G4{1}", 40, rng=7), "GTR2+FO+I+CIR")


@pytest.mark.parametrize("mean_one", [False, True])
def test_on_partitions_that_share_some_values(mean_one):
    tree, shared = random_tree(6, seed=6), frozenset({"b", "rate1"})
    check_gradient(
        tree,
        chars_of(random_rows(tree, 60, seed=3)),
        "HKY+R2+CIR",
        partitions="codons",
        shared_names=(shared, shared, frozenset({"b"})),
        _reference=1,
        _mean_one=mean_one,
    )
