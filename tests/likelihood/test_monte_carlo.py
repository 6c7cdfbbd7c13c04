import math
import tracemalloc

import numpy as np
import pytest
from scipy import linalg, special, stats

from dendropy_cir.data.arrays import TreeArrays
from dendropy_cir.likelihood.exact.expansion import exact_log_likelihoods
from dendropy_cir.likelihood.monte_carlo import average as monte_carlo
from dendropy_cir.likelihood.monte_carlo import bridges as _sampled_pruning
from dendropy_cir.likelihood.monte_carlo import draws as _rate_draws
from dendropy_cir.likelihood.monte_carlo.average import monte_carlo_log_likelihoods
from dendropy_cir.likelihood.topology import skeleton_of
from dendropy_cir.models.cir.process import CIRProcess
from dendropy_cir.models.mixture import SiteClass
from dendropy_cir.models.model import as_model
from dendropy_cir.models.rates.chain import Diffusion
from tests.support.closed_forms import all_patterns, arrays_of, patterns_of

SUBSTITUTION = as_model("HKY{4}+F{0.1,0.2,0.3,0.4}").substitution
SYSTEM = SUBSTITUTION.eigensystem()
FIVE = arrays_of("((a:0.2,b:0.4):0.15,c:0.3,(d:0.1,e:0.2):0.4);")
PROCESS = CIRProcess(0.5, 1)
# Many patterns that rise and fall together with the draws, as in real data.
SITES = patterns_of(
    [[0] * 5, [3] * 5, [1, 3, 1, 1, 1], [0, 0, 0, 2, 2], [0, 1, 2, 3, 0], [5, 4, 1, 3, 3]],
    counts=[200, 300, 60, 50, 20, 10],
)


def estimate(tree, patterns, process=PROCESS, n_samples=256, seed=1, rate_scale=1, invariant=None):
    classes = [SiteClass(1, SUBSTITUTION, Diffusion(process.alpha, process.b), 1, rate_scale)]
    return monte_carlo_log_likelihoods(
        tree,
        patterns,
        classes,
        n_samples=n_samples,
        rng=np.random.default_rng(seed),
        known=invariant,
    )


def caterpillar(n_leaves, inner, outer):
    """Nodes alternate: after the first leaf, a leaf and then the node that joins it on."""
    nodes = np.arange(2 * n_leaves - 1)
    parents = np.append(nodes[:-1] // 2 * 2 + 2, -1)
    leaves = np.append(0, nodes[1::2])
    lengths = np.append(np.where(np.isin(nodes[:-1], leaves), outer, inner), 0.0)
    return TreeArrays(parents, lengths, leaves, tuple(map(str, leaves)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("alpha", "b"),
    [(0.5, 1), (0.02, 0.1), (0.3, 0), (0.3, 1e-12), (0.3, 1000), (1000, 1), (1e5, 1)],
)
def test_it_agrees_with_the_closed_form(alpha, b):
    process = CIRProcess(alpha, b)
    expected, _ = exact_log_likelihoods(FIVE, SITES, SYSTEM, process, 1.3)
    runs = [estimate(FIVE, SITES, process, 8192, seed, rate_scale=1.3) for seed in range(4)]
    for found in runs:
        np.testing.assert_allclose(found.log_likelihoods, expected, atol=0.05)
        assert found.error < 1 and not found.dominated.any()
    # One run's error has only seven degrees of freedom, so pool them.
    miss = sum((found.log_likelihoods - expected) @ SITES.counts for found in runs)
    assert abs(miss) < 3 * math.hypot(*(found.error for found in runs))


def test_nodes_past_the_quasi_random_ones_are_drawn_from_the_same_distribution(monkeypatch):
    monkeypatch.setattr(_rate_draws, "_MAX_QUASI_RANDOM_NODES", 1)
    expected, _ = exact_log_likelihoods(FIVE, SITES, SYSTEM, PROCESS)
    found = estimate(FIVE, SITES, n_samples=16384)
    np.testing.assert_allclose(found.log_likelihoods, expected, atol=0.03)


@pytest.mark.slow
def test_two_errors_cover_the_truth_and_plain_draws_are_beaten():
    truth = exact_log_likelihoods(FIVE, SITES, SYSTEM, PROCESS)[0] @ SITES.counts
    runs = [estimate(FIVE, SITES, n_samples=1024, seed=seed) for seed in range(200)]
    misses = np.array([run.log_likelihoods @ SITES.counts for run in runs]) - truth
    errors, spread = np.array([run.error for run in runs]), np.sqrt(np.mean(misses**2))
    assert np.mean(np.abs(misses) <= 2 * errors) >= 0.88
    assert errors.mean() < 1.6 * spread

    tree, rng = skeleton_of(FIVE), np.random.default_rng(1)
    rates = np.tile(PROCESS.sample_stationary(50 * 1024, rng=rng), (len(tree.rows), 1))
    for node in np.flatnonzero(tree.rows < 0)[1:]:
        rates[node] = PROCESS.sample_transition(tree.lengths[node], rates[0], rng=rng)
    blocks = _sampled_pruning.SampledPruning(tree, SITES, SYSTEM, PROCESS, 1).log_likelihoods(rates)
    plain = np.exp(np.vstack([logs for _, _, logs in blocks])).reshape(50, 1024, -1).mean(axis=1)
    assert spread < np.sqrt(np.mean((np.log(plain) @ SITES.counts - truth) ** 2)) / 3


@pytest.mark.parametrize("n_samples", [1, 2, 7, 100])
def test_any_number_of_draws_gives_probabilities_that_sum_to_one(n_samples):
    found = estimate(FIVE, all_patterns(5), n_samples=n_samples)
    assert np.exp(found.log_likelihoods).sum() == pytest.approx(1, abs=1e-12)
    assert math.isfinite(found.error) == (n_samples > 1)
    assert found.dominated.all() == (n_samples < monte_carlo.MIN_EFFECTIVE_DRAWS)


def test_the_seed_decides_and_the_blocks_do_not(monkeypatch):
    first = estimate(FIVE, SITES)
    assert (first.log_likelihoods != estimate(FIVE, SITES, seed=2).log_likelihoods).all()
    monkeypatch.setattr(_sampled_pruning, "_BLOCK_SIZE", 16)
    second = estimate(FIVE, SITES)
    np.testing.assert_allclose(second.log_likelihoods, first.log_likelihoods, rtol=1e-13)
    assert second.error == pytest.approx(first.error, rel=1e-8)


def test_invariant_sites_join_the_estimate_and_damp_its_error():
    constant, known = patterns_of([[0] * 5], counts=[100]), np.log([50.0])
    alone, mixed = estimate(FIVE, constant), estimate(FIVE, constant, invariant=known)
    np.testing.assert_allclose(mixed.log_likelihoods, np.logaddexp(alone.log_likelihoods, known))
    share = np.exp(alone.log_likelihoods - mixed.log_likelihoods)[0]
    assert mixed.error == pytest.approx(share * alone.error, rel=0.05)


def test_an_impossible_pattern_is_certain_and_spoils_no_other():
    tree, patterns = arrays_of("((a:0,b:0):0.1,c:0.2,d:0.3);"), patterns_of([[0, 1, 0, 0], [0] * 4])
    found = estimate(tree, patterns)
    assert found.log_likelihoods[0] == -math.inf and not found.dominated.any()
    assert found.error == pytest.approx(estimate(tree, patterns_of([[0] * 4])).error)


def test_a_site_that_needs_a_rare_rate_is_flagged():
    noise = np.random.default_rng(1).integers(4, size=40)
    found = estimate(caterpillar(40, 0.002, 0.002), patterns_of([[0] * 40, noise]), n_samples=1024)
    assert found.dominated.tolist() == [False, True]


def test_a_state_may_fall_far_behind_under_a_polytomy_and_still_win():
    n_first, n_second, process = 500, 1500, CIRProcess(1e12, 0)
    matrix = linalg.expm(SUBSTITUTION.rate_matrix() * 0.01)
    expected = special.logsumexp(np.log(matrix[:, :2]) @ [n_first, n_second], b=SYSTEM.frequencies)
    tree = caterpillar(n_first + n_second, 0, 0.01)
    columns = [[0] * n_first + [1] * n_second, [1] * n_second + [0] * n_first]
    found = estimate(tree, patterns_of(columns), process, n_samples=8)
    np.testing.assert_allclose(found.log_likelihoods, expected, atol=1e-3)


def test_thousands_of_tips_need_no_recursion_and_do_not_underflow():
    column = np.random.default_rng(1).integers(4, size=2500)
    found = estimate(caterpillar(2500, 0.1, 60), patterns_of([column]), CIRProcess(5, 50), 2)
    # Branches this long make the leaves independent.
    assert found.log_likelihoods[0] == pytest.approx(np.log(SYSTEM.frequencies[column]).sum())


def test_memory_does_not_grow_with_the_draws(monkeypatch):
    monkeypatch.setattr(monte_carlo, "_BLOCK_SIZE", 2**14)
    peaks = []
    for n_samples in (8, 4096, 32768):  # the first run loads what is loaded once
        tracemalloc.start()
        estimate(FIVE, SITES, n_samples=n_samples)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1]


@pytest.mark.parametrize(("alpha", "t"), [(0.3, 0.5), (0.3, 1e-4), (0.3, 1e-9), (0.005, 0.5)])
def test_quantile_draws_follow_the_transition_distribution(alpha, t):
    process, rng, start = CIRProcess(alpha, 1), np.random.default_rng(1), np.full(4000, 0.8)
    found = _rate_draws._end_rates_at(rng.random(4000), process, t, start, rng)
    assert stats.ks_2samp(found, process.sample_transition(t, start, rng=2)).pvalue > 1e-3
