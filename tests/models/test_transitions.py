import mpmath as mp
import numpy as np
import pytest
from scipy import integrate, linalg

from dendropy_cir.common.errors import InputError
from dendropy_cir.models.model import Model, as_model
from dendropy_cir.models.rates.chain import RateChain
from dendropy_cir.models.transitions import joint_transition_matrix, transition_matrix

HKY = "HKY{4}+F{0.1,0.2,0.3,0.4}"
Q = as_model(HKY).substitution.rate_matrix()


@pytest.mark.parametrize(
    "rates", ["", "+G4{0.5}", "+COV{0.7,2}", "+COV{1,3}+G2{1}", "+GAL3{0.4,2}"]
)
@pytest.mark.parametrize("invariant", [0, 0.2])
def test_chains_match_the_dense_exponential_of_rate_and_state_together(rates, invariant):
    model = as_model(f"{HKY}+I{{{invariant}}}{rates}")
    chain, t = model.rates.chain(), np.array([0, 0.3, 40])
    k = len(chain.rates)
    switching = np.zeros((k, k)) if chain.generator is None else chain.generator
    dense = np.kron(switching, np.eye(4)) + np.kron(np.diag(chain.rates / (1 - invariant)), Q)
    joint = linalg.expm(t[:, None, None] * dense).reshape(3, k, 4, k, 4).swapaxes(2, 3)

    index = np.arange(k)
    found = joint_transition_matrix(model, t[:, None, None], start=index[:, None], end=index)
    np.testing.assert_allclose(found, joint, atol=1e-13)
    found = transition_matrix(model, t[:, None], start=index)
    np.testing.assert_allclose(found, joint.sum(axis=2), atol=1e-13)
    average = invariant * np.eye(4) + (1 - invariant) * np.einsum(
        "a,tabij->tij", chain.weights, joint
    )
    np.testing.assert_allclose(transition_matrix(model, t), average, atol=1e-13)
    end = k - 1 if chain.generator is None else k - 2
    pair = joint[1, k - 1, end]
    found = transition_matrix(model, 0.3, start=k - 1, end=end)
    np.testing.assert_allclose(found, pair / pair.sum(axis=1, keepdims=True), atol=1e-13)


def test_a_very_unlikely_end_category_keeps_its_digits():
    k, t = 9, 1e-4
    steps = np.eye(k, k=1) + np.eye(k, k=-1)
    chain = RateChain(np.arange(k), np.full(k, 1 / k), steps - np.diag(steps.sum(axis=1)))
    found = transition_matrix(Model(as_model("JC").substitution, chain), t, start=0, end=k - 1)
    with mp.workdps(80):
        generator, rates = mp.matrix(chain.generator), mp.diag(range(k))
        ratio = (
            mp.expm((generator - rates * 4 / 3) * t)[0, k - 1] / mp.expm(generator * t)[0, k - 1]
        )
        assert found[0, 1] == pytest.approx(float(1 - ratio) / 4, rel=1e-12, abs=0)


@pytest.mark.parametrize("rates", ["+CIR{2,1.5}", "+I{0.3}+CIR{1,0.2}"])
def test_integrating_out_a_rate_gives_the_next_matrix(rates):
    model = as_model(HKY + rates)
    process, share = model.rates.process, model.invariant
    nodes, weights = np.polynomial.legendre.leggauss(200)
    grid, weights = 16 * (nodes + 1), 16 * weights

    joint = joint_transition_matrix(model, 0.6, start=0.7, end=grid)
    given_start = transition_matrix(model, 0.6, start=0.7)
    np.testing.assert_allclose(np.tensordot(weights, joint, 1), given_start, atol=1e-11)
    density = process.transition_density(0.6, 0.7, grid)[:, None, None]
    np.testing.assert_allclose(joint, density * transition_matrix(model, 0.6, start=0.7, end=grid))

    variable = np.tensordot(
        weights * process.stationary_density(grid), transition_matrix(model, 0.6, start=grid), 1
    )
    expected = share * np.eye(4) + (1 - share) * variable
    np.testing.assert_allclose(transition_matrix(model, 0.6), expected, atol=1e-11)


def test_joint_matrices_compose_along_a_path():
    model = as_model(HKY + "+CIR{1.5,2}")

    def through(rate):
        first = joint_transition_matrix(model, 0.2, start=0.5, end=rate)
        return first @ joint_transition_matrix(model, 0.3, start=rate, end=1.4)

    composed, _ = integrate.quad_vec(lambda root: 2 * root * through(root**2), 0, 5)
    whole = joint_transition_matrix(model, 0.5, start=0.5, end=1.4)
    np.testing.assert_allclose(composed, whole, rtol=1e-8)


def test_a_rate_that_cannot_move_gives_the_plain_exponential():
    expected = linalg.expm(Q * 0.3 * 2 / 0.8)
    for given in ({"start": 2}, {"start": 2, "end": 2}):
        found = transition_matrix(HKY + "+I{0.2}+GC{0.5}", 0.3, **given)
        np.testing.assert_allclose(found, expected, atol=1e-14)


@pytest.mark.parametrize("rates", ["+CIR{0.5,1}", "+I{0.4}+GC{0.02}", "+COV{1,2}", "+G4{0.3}"])
def test_tiny_branches_bring_their_expected_substitutions(rates):
    off_diagonal = ~np.eye(4, dtype=bool)
    found = transition_matrix(HKY + rates, 1e-14)[off_diagonal]
    np.testing.assert_allclose(found, 1e-14 * Q[off_diagonal], rtol=1e-10)


@pytest.mark.parametrize(
    ("model", "t", "given", "message"),
    [
        ("JC+CIR", 1, {}, "no value for alpha, b"),
        ("HKY{2}", 1, {}, "frequencies"),
        ("JC", -1, {}, "t must"),
        ("JC+CIR{1,1}", 1, {"end": 1}, "needs start"),
        ("JC+CIR{1,1}", 1, {"start": -1}, "start must"),
        ("JC+CIR{1,1}", [1, 2], {"start": [1, 2, 3]}, "broadcast"),
        ("JC+CIR{1,1}", 0, {"start": 1, "end": 2}, "cannot go"),
        ("JC+GC{1}", 1, {"start": 1, "end": 2}, "cannot go"),
        ("JC+G4{1}", 1, {"start": 1, "end": 2}, "cannot go"),
        ("JC+G4{1}", 1, {"start": 1.0}, "integer index"),
        ("JC+G4{1}", 1, {"start": 4}, "0 to 3"),
        ("JC+G4{1}", 1, {"start": -1}, "0 to 3"),
    ],
)
def test_bad_arguments_are_named(model, t, given, message):
    with pytest.raises(InputError, match=message):
        transition_matrix(model, t, **given)


def test_continuous_gamma_has_no_joint_density():
    with pytest.raises(InputError, match="no density"):
        joint_transition_matrix("JC+GC{1}", 1, start=1, end=1)
