"""The engine against a dense matrix exponential, and at sizes that underflow."""

import itertools

import numba
import numpy as np
import pytest
from dendropy.model.discrete import Hky85
from scipy import integrate, special, stats

import dendropy_cir as dc
from dendropy_cir.likelihood import partition
from dendropy_cir.likelihood.engine.simd import at, multiply, multiply_lanes
from tests.support.twins import (
    AWKWARD_TREES,
    GTR,
    HKY,
    chars_of,
    dense_site_likelihoods,
    prepare,
    random_rows,
    random_tree,
    tree_of,
)


def gamma_means(alpha, count):
    distribution = stats.gamma(alpha, scale=1 / alpha)
    cuts = distribution.ppf(np.linspace(0, 1, count + 1))
    slices = itertools.pairwise(cuts)
    return np.array(
        [count * integrate.quad(lambda r: r * distribution.pdf(r), *s)[0] for s in slices]
    )


SWITCH = np.array([[-0.7, 0.7], [0.2, -0.2]])  # off -> on at 0.7, on -> off at 0.2
THREE = gamma_means(0.6, 3)
CHAINS = {
    "": ([1], [1], np.zeros((1, 1))),
    "+G3{0.6}": (THREE, [1 / 3] * 3, np.zeros((3, 3))),
    "+I{0.25}+G3{0.6}": ([0, *THREE / 0.75], [0.25] * 4, np.zeros((4, 4))),
    "+R2{0.8,1,0.2,6}": ([0.5, 3], [0.8, 0.2], np.zeros((2, 2))),
    "+COV{0.7,0.2}": ([0, 9 / 7], [2 / 9, 7 / 9], SWITCH),
    "+COV{0.7,0.2}+G3{0.6}": (
        [0, 0, 0, *THREE * 9 / 7],
        [2 / 27] * 3 + [7 / 27] * 3,
        np.kron(SWITCH, np.eye(3)),
    ),
    "+GAL3{0.6,0.9}": (THREE, [1 / 3] * 3, 0.3 - 0.9 * np.eye(3)),
    "+I{0.25}+GAL3{0.6,0.9}": (
        [*THREE / 0.75, 0],
        [0.25] * 4,
        np.pad(0.3 - 0.9 * np.eye(3), (0, 1)),
    ),
    "+CHAIN2{0.25,0.1,0.75,2,-3,3,1,-1}": ([0.1, 2], [0.25, 0.75], np.array([[-3, 3], [1, -1]])),
}


@pytest.mark.parametrize("newick", AWKWARD_TREES)
@pytest.mark.parametrize("suffix", CHAINS)
def test_matches_the_dense_joint_chain(newick, suffix):
    tree = tree_of(newick)
    rows = random_rows(tree, 60, seed=1)
    expected = np.log(dense_site_likelihoods(tree, rows, GTR, *CHAINS[suffix]))
    result = dc.score(tree, chars_of(rows), GTR + suffix)
    np.testing.assert_allclose(result.site_log_likelihoods, expected, atol=1e-7)
    assert result.log_likelihood == pytest.approx(expected.sum())
    assert (result.method, result.error) == ("exact", 0)


def test_hky_matches_dendropy():
    frequencies = [0.1, 0.2, 0.3, 0.4]
    tree, pairs = tree_of("(a:0.25,b:0.15);"), {"a": "AAAACCCCGGGGTTTT", "b": "ACGT" * 4}
    joint = np.exp(dc.score(tree, chars_of(pairs), HKY).site_log_likelihoods).reshape(4, 4)
    expected = Hky85(kappa=4, base_freqs=frequencies).pmatrix(0.4)
    np.testing.assert_allclose(joint / np.array(frequencies)[:, None], expected, rtol=1e-10)


def test_two_states_match_the_closed_form():
    chars = chars_of({"a": "0011", "b": "0101"}, "binary")
    result = dc.score(tree_of("(a:0.2,b:0.1);"), chars, "GTR2+F{0.3,0.7}")
    pi, decay = np.array([0.3, 0.7]), np.exp(-0.3 / (2 * 0.3 * 0.7))
    expected = pi[:, None] * (decay * np.eye(2) + (1 - decay) * pi)
    np.testing.assert_allclose(np.exp(result.site_log_likelihoods), expected.ravel())


def test_blocks_chunks_and_threads_change_nothing(monkeypatch):
    tree = random_tree(20, seed=2)
    data = tree, chars_of(random_rows(tree, 500, seed=3)), GTR + "+GAL4{0.5,1}"
    whole = dc.score(*data).site_log_likelihoods
    monkeypatch.setattr(partition, "BATCH_PATTERNS", 70)
    assert len(prepare(*data[:2]).partitions[0].batches(1000)) > 4
    np.testing.assert_allclose(dc.score(*data, threads=2).site_log_likelihoods, whole, rtol=1e-13)


@pytest.mark.parametrize("shape", [(4, 1, 4), (8, 2, 3), (4, 4, 7), (12, 5, 4), (8, 9, 20)])
def test_the_small_products_match_numpy(shape):
    n_rows, n_vectors, depth = shape
    rng = np.random.default_rng(1)
    a, b = rng.random((n_rows, depth, 4)), rng.random((depth, n_vectors, 4))
    plain, lanewise = np.ones((2, n_rows, n_vectors, 4))
    both_products(plain, lanewise, a, b, shape)
    np.testing.assert_allclose(plain, np.einsum("ip,pjl->ijl", a[..., 0], b))
    np.testing.assert_allclose(lanewise, 1 + np.einsum("ipl,pjl->ijl", a, b))


@numba.njit
def both_products(plain, lanewise, a, b, shape):
    left, right = (at(a, 0), 4 * shape[2], 4), (at(b, 0), 4 * shape[1], 4)
    multiply((at(plain, 0), 4 * shape[1], 4), left, right, None, shape)
    multiply_lanes((at(lanewise, 0), 4 * shape[1], 4), left, right, at(lanewise, 0), shape)


def jc_star(n_same, n_other, length, rates):
    """Log-likelihood by rate of a star whose leaves show A, and n_other each of C, G and T."""
    change = -np.expm1(-4 / 3 * length * rates) / 4
    stay, move = np.log1p(-3 * change), np.log(change)
    by_root = [n_same * stay + 3 * n_other * move]
    by_root += [n_other * stay + (n_same + 2 * n_other) * move] * 3
    return special.logsumexp(by_root, axis=0) - np.log(4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n_same", "n_other", "length", "alpha"),
    [(3000, 400, 0.1, 0.5), (40, 25, 1e-9, 0.5), (20000, 1, 0.1, 0.02), (60000, 300, 0.01, 0.3)],
)
def test_large_stars_and_near_zero_rates_match_the_closed_form(n_same, n_other, length, alpha):
    column = "CGT" * n_other + "A" * n_same
    tree = tree_of("(" + ",".join(f"t{i}:{length}" for i in range(len(column))) + ");")
    rates = dc.Gamma(alpha).chain().rates
    expected = special.logsumexp(jc_star(n_same, n_other, length, rates)) - np.log(4)
    chars = chars_of({f"t{i}": base for i, base in enumerate(column)})
    result = dc.score(tree, chars, f"JC+G4{{{alpha}}}")
    assert result.log_likelihood == pytest.approx(expected, rel=1e-9)


def test_a_long_ladder_neither_recurses_nor_underflows():
    count = 5000
    newick = "(" * (count - 1) + "t0:0.1" + "".join(f",t{i}:0.1):0" for i in range(1, count))
    column = "CGT" * 500 + "A" * 3500
    chars = chars_of({f"t{i}": base for i, base in enumerate(column)})
    result = dc.score(tree_of(newick + ";"), chars, "JC")
    assert result.log_likelihood == pytest.approx(jc_star(3500, 500, 0.1, np.ones(1))[0])
