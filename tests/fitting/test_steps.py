"""The optimiser against SciPy's, and the curvature against dense algebra and the Hessian."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import optimize

import dendropy_cir as dc
from dendropy_cir.analyses.inputs import Inputs
from dendropy_cir.fitting.coordinates import Coordinates
from dendropy_cir.fitting.curvature import Curvature
from dendropy_cir.fitting.fitter import FitOptions, Fitter
from dendropy_cir.fitting.quasi_newton import maximise
from dendropy_cir.likelihood.information import partition_information
from dendropy_cir.likelihood.objective import Objective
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


def at_the_top(model, partitions=None, n_sites=6000):
    tree = random_tree(6, seed=1, mean_length=0.2)
    inputs = Inputs(dc.simulate(tree, HKY + "+CIR{0.5,0.7}", n_sites, rng=1), partitions)
    fitter = Fitter(inputs.problem(tree, "free"), FitOptions())
    template = fitter.template(inputs.model(model))
    optimum = fitter.fit(template)
    coordinates = Coordinates(fitter.problem, template, "free", optimum)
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
