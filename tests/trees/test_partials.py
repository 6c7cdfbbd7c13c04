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
from dendropy_cir.trees.searching.proposals import nearest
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


EVERY_KIND_OF_MODEL = pytest.mark.parametrize(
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


@EVERY_KIND_OF_MODEL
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


@EVERY_KIND_OF_MODEL
def test_coarse_grids_find_the_lengths_and_finer_ones_the_gains(model, partitions):
    case = simulated(model, partitions)
    rough, close = ([Trial(move) for move in nearest(case.tree)] for _ in range(2))
    evaluator, own = case.evaluator(), case.scored(case.tree)
    evaluator.fit(case.tree, rough)
    gains = evaluator.checked_gains(case.tree, rough) @ case.problem.counts
    whole = [case.scored(moved(case.tree, trial.rearrangement)) - own for trial in rough]
    assert gains == pytest.approx(whole, abs=0.01)
    evaluator.finer.finer.fit(case.tree, close)
    assert gains == pytest.approx([trial.gain for trial in close], abs=0.02, rel=0.005)


def test_lengths_that_a_misleading_grid_chose_are_fitted_again():
    case = simulated(HKY + "+CIR{0.5,1}")
    misled, right = ([Trial(move) for move in nearest(case.tree)] for _ in range(2))
    evaluator = case.evaluator()
    evaluator.fit(case.tree, right)
    for trial in misled:
        trial.gain, trial.done = 50.0, True
    found, wanted = (evaluator.checked_gains(case.tree, trials) for trials in (misled, right))
    counts = case.problem.counts
    assert found @ counts == pytest.approx(wanted @ counts, abs=0.02, rel=0.005)


def test_no_move_that_reaches_its_goal_is_turned_down_on_coarse_grids():
    case = simulated(HKY + "+CIR{0.1,2}", n_leaves=12, n_sites=600)
    rough, close = ([Trial(move) for move in nearest(case.tree)] for _ in range(2))
    evaluator = case.evaluator()
    evaluator.fit(case.tree, rough)
    evaluator.finer.finer.fit(case.tree, close)
    goals = [trial.gain - 0.03 for trial in close]
    assert any(trial.gain < goal for trial, goal in zip(rough, goals, strict=True))
    trials = list(map(Trial, nearest(case.tree), goals))
    evaluator.decide(case.tree, trials, lambda left: None)
    assert all(trial.gain > trial.goal for trial in trials)


@pytest.mark.parametrize("rates", ["", "+R3{0.2,3,0.4,0.2,0.4,0.8}", "+I{0.2}+G5{1}", "+COV{1,2}"])
def test_a_graft_and_the_derivatives_are_those_of_the_whole_tree(rates):
    case = simulated(HKY + rates)
    vectors = case.prescreening().vectors()
    partials, (joint,) = Partials(vectors, case.tree), case.tree[0]
    near, far = (other for other in case.tree[joint] if other != 0)
    ends = partials.end(near, joint), partials.end(far, joint)
    halved = copied(case.tree)
    connect(halved, joint, near, 0.2)
    connect(halved, joint, far, 0.2)
    value = vectors.grafted(*ends, 0.4, partials.arriving(0, joint))
    assert value == pytest.approx(case.scored(halved), abs=1e-8)
    _, first, second = partials.derivatives()
    for column, (one, other) in enumerate(branches(case.tree)):
        around = []
        for step in (-1e-5, 0, 1e-5):
            shifted = copied(case.tree)
            connect(shifted, one, other, case.tree[one][other] + step)
            around.append(np.exp(Partials(vectors, shifted).by_pattern()))
        low, middle, high = around / around[1]
        assert first[:, column] == pytest.approx((high - low) / 2e-5, rel=1e-4, abs=1e-5)
        assert second[:, column] == pytest.approx((high + low - 2 * middle) / 1e-10, abs=0.01)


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
