"""The optimiser against SciPy's, and the curvature against dense algebra and the Hessian."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import optimize

import dendropy_cir as dc
from dendropy_cir.fitting import optimiser, quasi_newton
from dendropy_cir.fitting.coordinates import Coordinates
from dendropy_cir.fitting.curvature import Curvature
from dendropy_cir.fitting.fitter import FitOptions, Fitter
from dendropy_cir.fitting.quasi_newton import maximise
from dendropy_cir.likelihood.information import partition_information
from dendropy_cir.likelihood.objective import Objective
from dendropy_cir.scoring.inputs import Inputs
from dendropy_cir.sites.compare.candidates import plan_for
from tests.support.twins import HKY, random_tree


@pytest.mark.parametrize("seed", range(5))
def test_the_maximum_within_bounds_is_scipys(seed):
    rng = np.random.default_rng(seed)
    design, wanted = rng.normal(size=(30, 12)), rng.normal(size=30)

    def function(position):
        misses = design @ position - wanted
        return -np.cosh(misses / 2).sum(), -design.T @ np.sinh(misses / 2) / 2

    lower, upper = np.full(12, -0.1), np.full(12, 0.2)
    box = SimpleNamespace(
        start=np.zeros(12),
        lower=lower,
        upper=upper,
        reach=np.ones_like,
        strays=lambda position: False,
    )
    optimum = maximise(function, box, lambda position: lambda gradient, free: gradient, 1e-12, 200)
    theirs = optimize.minimize(
        lambda x: -function(x)[0], box.start, bounds=optimize.Bounds(lower, upper), tol=1e-13
    )
    assert ((optimum.position == lower) | (optimum.position == upper)).any()
    np.testing.assert_allclose(optimum.position, theirs.x, atol=1e-4)


@pytest.mark.parametrize(("error", "most_calls"), [(0.02, 6), (-0.9, 60), (5.0, 60)])
def test_steps_on_an_approximation_end_at_the_true_maximum(error, most_calls):
    rng, calls = np.random.default_rng(1), []
    design, wanted, bias = rng.normal(size=(30, 12)), rng.normal(size=30), rng.normal(size=12)

    def quadratic(position):
        misses = design @ position - wanted
        return -misses @ misses / 2, -design.T @ misses

    def function(position):
        calls.append(position)
        return quadratic(position)

    def approximation(position):
        value, gradient = quadratic(position)
        return (1 + error) * value + bias @ position, (1 + error) * gradient + bias

    box = SimpleNamespace(
        start=np.zeros(12),
        lower=np.full(12, -9.0),
        upper=np.full(12, 9.0),
        reach=np.ones_like,
        strays=lambda position: False,
    )
    optimum = maximise(
        function, box, lambda at: lambda gradient, free: gradient, 1e-10, 200, print, approximation
    )
    np.testing.assert_allclose(optimum.position, np.linalg.lstsq(design, wanted)[0], atol=1e-4)
    assert len(calls) <= most_calls


@pytest.mark.parametrize("mode", ["free", "scaled"])
def test_straightened_lengths_stay_put_in_the_typical_class(mode):
    tree = random_tree(6, seed=1, mean_length=0.2)
    inputs = Inputs(dc.simulate(tree, HKY + "+GC{0.5}", 300, rng=1))
    fitter = Fitter(inputs.problem(tree, mode), FitOptions(mode))
    template = fitter.template(plan_for(["K80+R3+CIR"], inputs).provisional.lasting)
    classes = {"weight1": 3.0, "rate1": 0.01, "weight2": 20.0, "rate2": 0.1}
    values = np.array([classes.get(each.name, each.start) for each in template.unknowns()])
    start = fitter.optimiser.point(template, values, fitter.problem.lengths)
    coordinates = Coordinates(
        fitter.problem, template, mode, values, start.lengths, straighten=True
    )
    objective = Objective(fitter.problem, template, start.levels, values, start.lengths)

    position = coordinates.start.copy()
    position[[each.name for each in coordinates.parameters].index("rate2")] -= 3
    moved, lengths = coordinates.decode(position)
    before, after = (template.at_values(each).models_and_speeds()[0][0] for each in (values, moved))
    assert lengths.sum() > 1.05 * start.lengths.sum()
    np.testing.assert_allclose(
        lengths * after.site_classes()[1].scale, start.lengths * before.site_classes()[1].scale
    )

    gradient = objective.gradient(*coordinates.decode(position))
    differences = [
        objective.value(*coordinates.decode(position + step))
        - objective.value(*coordinates.decode(position - step))
        for step in 1e-3 * np.eye(len(position))
    ]
    np.testing.assert_allclose(
        coordinates.pull_back(position, lengths, gradient), np.array(differences) / 2e-3, atol=1e-4
    )


@pytest.mark.slow
def test_coarse_grids_lead_a_profile_mixture_to_the_same_maximum(monkeypatch):
    tree, model = random_tree(12, seed=2, mean_length=0.25), "LG+C10+GC"
    chars, used = dc.simulate(tree, "LG+C10+GC{0.6}", 200, rng=1), []
    corrected = quasi_newton._corrected
    monkeypatch.setattr(quasi_newton, "_corrected", lambda *own: used.append(1) or corrected(*own))
    monkeypatch.setattr(optimiser, "_CHEAPER", 0)
    plain = dc.fit(tree, chars, model)
    assert not used
    monkeypatch.setattr(optimiser, "_CHEAPER", 1)
    monkeypatch.setattr(optimiser, "_MANY_ENTRIES", 0)
    assert dc.fit(tree, chars, model).log_likelihood == pytest.approx(
        plain.log_likelihood, abs=3e-3
    )
    assert used


def at_the_top(model, partitions=None, n_sites=6000):
    tree = random_tree(6, seed=1, mean_length=0.2)
    inputs = Inputs(dc.simulate(tree, HKY + "+CIR{0.5,0.7}", n_sites, rng=1), partitions)
    fitter = Fitter(inputs.problem(tree, "free"), FitOptions())
    template = fitter.template(inputs.model(model))
    optimum = fitter.fit(template)
    coordinates = Coordinates(fitter.problem, template, "free", optimum.values, optimum.lengths)
    return (
        Objective(fitter.problem, template, optimum.levels, optimum.values, optimum.lengths),
        coordinates,
        optimum,
    )


@pytest.mark.parametrize(("model", "partitions"), [("HKY+CIR", None), ("K80+G4", "codons")])
def test_a_step_by_the_information_nearly_undoes_a_shift(model, partitions):
    objective, coordinates, _ = at_the_top(model, partitions)
    matrices = partition_information(
        objective, *coordinates.decode(coordinates.start), by_branch=True
    )
    curvature, free = (
        Curvature(coordinates, coordinates.start, matrices),
        coordinates.start > -np.inf,
    )

    def at(position):
        values, lengths = coordinates.decode(position)
        gradient = objective.gradient(values, lengths)
        return gradient.value, coordinates.pull_back(position, lengths, gradient)

    shifted = coordinates.start + np.random.default_rng(1).normal(size=len(free)) / 2
    height, gradient = at(shifted)
    best = at(coordinates.start)[0]
    assert best - at(shifted + curvature(gradient, free))[0] < 0.03 * (best - height)
    free[0] = False
    assert curvature(gradient * free, free)[0] == 0
