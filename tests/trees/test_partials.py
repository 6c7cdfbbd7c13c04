"""What a move is worth from kept partials, against scoring the whole tree anew."""

import numpy as np
import pytest
from scipy.optimize import minimize

import dendropy_cir as dc
from dendropy_cir.fitting.fitter import FitOptions, Fitter
from dendropy_cir.scoring.inputs import Inputs
from dendropy_cir.trees.searching.evaluator import evaluator_at
from dendropy_cir.trees.searching.leaves import Leaves
from dendropy_cir.trees.searching.partials import Partials
from dendropy_cir.trees.searching.prescreening import Prescreening
from dendropy_cir.trees.searching.rearrangements import Rearrangement, interchanges
from dendropy_cir.trees.searching.trials import Trial
from dendropy_cir.trees.searching.unrooted import branches, connect, copied, inner_branches
from dendropy_cir.trees.searching.vectors import Vectors
from dendropy_cir.trees.support.neighbours import fitted_trials
from tests.support.twins import GTR, HKY, chars_of, random_rows, random_tree, rows_of, tree_of
from tests.trees.test_moves import every_spr, moved


class Case:
    def __init__(self, tree, chars, model, partitions=None):
        inputs = Inputs(chars, partitions)
        whole = inputs.problem(tree)
        self.leaves = Leaves(whole)
        self.tree = self.leaves.links(whole, whole.lengths)
        self.problem, self.chars = self.leaves.problem(self.tree), chars
        self.model = inputs.with_speeds(inputs.model(model), whole)

    def scored(self, links):
        def below(node, parent):
            inner = ",".join(below(other, node) for other in links[node] if other != parent)
            name = f"({inner})" if inner else self.leaves.labels[node]
            return name if parent is None else f"{name}:{links[node][parent]!r}"

        tree = tree_of(below(max(links), None) + ";")
        return dc.score(tree, self.chars, self.model, tolerance=1e-5).log_likelihood

    def prescreening(self):
        return Prescreening.of(self.problem, self.problem.bound(self.model))

    def evaluator(self):
        fitter = Fitter(self.problem, FitOptions())
        return evaluator_at(fitter.optimiser, fitter.template(self.model), {})


def simulated(model, partitions=None, n_leaves=7, n_sites=120):
    tree = random_tree(n_leaves, 4, 0.15)
    return Case(tree, dc.simulate(tree, model, n_sites, rng=1), model, partitions)


@pytest.mark.parametrize(
    ("model", "partitions"),
    [
        ("JC", None),
        (GTR + "+I{0.2}+G4{0.5}", None),
        (HKY + "+G4{1}", "codons"),
        (HKY + "+R2{0.6,0.5,0.4,1.75}+CIR{0.5,1}", None),
        (HKY + "+I{0.2}+CIR{0.7,0.3}+JUMP{0.5}", "codons"),
        (HKY + "+COV{1,2}+G2{1}", None),
        (HKY + "+GC{0.4}", None),
        (HKY + "+ASC+CIR{1,1}", None),
        ("LG+C10+G4{0.8}", None),
        ("JC2+GAL3{0.5,1}", None),
    ],
)
def test_the_gain_of_a_fitted_move_is_that_of_the_whole_tree(model, partitions):
    case = simulated(model, partitions)
    trials = [Trial(rearrangement) for rearrangement in list(every_spr(case.tree))[::17]]
    evaluator, own = case.evaluator().finer.finer.finer, case.scored(case.tree)
    before = [case.scored(moved(case.tree, trial.rearrangement)) - own for trial in trials]
    evaluator.fit(case.tree, trials)
    after = [case.scored(moved(case.tree, trial.rearrangement)) - own for trial in trials]
    assert [trial.gain for trial in trials] == pytest.approx(after, abs=0.005)
    by_pattern = evaluator.gains_by_pattern(case.tree, trials)
    assert by_pattern @ case.problem.counts == pytest.approx(after, abs=0.005)
    assert (np.array(after) > before).all()


@pytest.mark.parametrize("rates", ["+GC{0.1}", "+CIR{0.1,0.5}"])
def test_moves_are_right_where_a_few_patterns_have_a_smaller_grid_than_the_rest(rates):
    case = simulated(HKY + "+R3{0.5,0.01,0.45,1,0.05,11}" + rates, "codons", 25, 60)
    trials = [Trial(each) for each in interchanges(case.tree, inner_branches(case.tree)[0])]
    evaluator, own = case.evaluator().finer, case.scored(case.tree)
    evaluator.fit(case.tree, trials)
    after = [case.scored(moved(case.tree, trial.rearrangement)) - own for trial in trials]
    assert [trial.gain for trial in trials] == pytest.approx(after, abs=0.02)


def best_gain(case, partials, rearrangement):
    """By a general optimiser, from lengths that are all far from zero."""
    trial, listed = (
        Rearrangement(rearrangement.anchors, copied(rearrangement.links)),
        list(branches(rearrangement.links)),
    )

    def loss(lengths):
        for branch, length in zip(listed, lengths.tolist(), strict=True):
            connect(trial.links, *branch, length)
        return -partials.of_rearrangement(trial).by_pattern() @ case.problem.counts

    found = minimize(loss, np.full(5, 0.05), bounds=[(1e-8, 9)] * 5, method="SLSQP")
    return -found.fun - case.scored(case.tree)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_an_nni_is_fitted_to_the_top_though_lengths_start_at_zero(seed):
    source = random_tree(12, seed, 0.02)
    chars = dc.simulate(source, "LG+G4{1}", 60, rng=seed)
    case = Case(dc.fit(source, chars, "LG+G4{1}").tree, chars, "LG+G4{1}")
    assert min(min(links.values()) for links in case.tree.values()) < 1e-6
    rearrangements = [
        p for branch in inner_branches(case.tree) for p in interchanges(case.tree, branch)
    ]
    partials = Partials(case.prescreening().vectors(), case.tree)
    expected = np.array(
        [best_gain(case, partials, rearrangement) for rearrangement in rearrangements]
    )
    trials = fitted_trials(case.evaluator(), case.tree, rearrangements, 60, lambda left: None)
    assert (expected - [trial.gain for trial in trials]).max() < 0.02


@pytest.mark.parametrize("model", [HKY + "+I{0.3}+G4{0.5}", "LG+R2{0.5,0.5,0.5,1.5}"])
def test_kept_partials_stay_right_through_a_climb(model):
    chars = dc.simulate(random_tree(16, 1), model, 150, rng=1)
    case = Case(random_tree(16, 2), chars, model)
    climb = case.prescreening().climb(case.tree)
    start = climb.value
    climb.run()
    assert start + 50 < climb.value == pytest.approx(case.scored(climb.tree), abs=1e-6)


def test_a_tree_too_large_for_plain_doubles():
    tree = random_tree(700, 1, 0.8)
    rows = rows_of(dc.simulate(tree, "JC", 3, rng=1))
    case = Case(tree, chars_of({k: row + "A" for k, row in rows.items()}), "JC+I{0.1}+G4{5}")
    partials = Partials(case.prescreening().vectors(), case.tree)
    values = partials.by_pattern()
    assert values.min() < -750
    expected = dc.score(tree, case.chars, case.model).log_likelihood
    assert values @ case.problem.counts == pytest.approx(expected, abs=1e-6)


def test_a_move_costs_a_few_nodes_and_not_the_tree(monkeypatch):
    tree = random_tree(200, 1)
    case = Case(tree, chars_of(random_rows(tree, 20, 1)), "JC")
    partials, calls, carried = (
        Partials(case.prescreening().vectors(), case.tree),
        [],
        Vectors.carried,
    )
    monkeypatch.setattr(Vectors, "carried", lambda *given: calls.append(1) or carried(*given))
    for branch in inner_branches(case.tree):
        for rearrangement in interchanges(case.tree, branch):
            partials.of_rearrangement(rearrangement).by_pattern()
    assert 2 * 197 < len(calls) < 8 * 197  # scoring each anew would take 800 for a branch
