import numpy as np
import pytest
from scipy import linalg, stats

from dendropy_cir.common.errors import InputError
from dendropy_cir.data.encode import encode_alignment
from dendropy_cir.likelihood.exact.expansion import exact_log_likelihoods
from dendropy_cir.models.model import Model, as_model
from dendropy_cir.models.rates.chain import RateChain
from dendropy_cir.models.rates.continuous import ContinuousRates
from dendropy_cir.models.substitution.reversible import SubstitutionModel
from dendropy_cir.scoring.simulate import simulate, simulate_alignment
from tests.support.closed_forms import all_patterns, arrays_of, tree_of

HKY = "HKY{4}+F{0.1,0.2,0.3,0.4}"
QUARTET = "(((a:0.3,b:0.1):0.4):0.1,(c:0.6,d:0):0.2);"
USER_CHAIN = RateChain([0.1, 1, 4], [0.5, 0.25, 0.25], [[-1, 1, 0], [2, -5, 3], [0, 3, -3]])


def pattern_probabilities(tree, model):
    """From the closed form, or by pruning with dense exponentials of rate and state together."""
    substitution, share = model.substitution, model.invariant
    patterns = all_patterns(len(tree.leaves), substitution.n_states)
    if isinstance(model.rates, ContinuousRates):
        system, process = substitution.eigensystem(), model.rates.process
        variable = np.exp(
            exact_log_likelihoods(tree, patterns, system, process, 1 / (1 - share))[0]
        )
    else:
        chain, identity = model.rates.chain(), np.eye(substitution.n_states)
        dense = np.kron(np.diag(chain.rates / (1 - share)), substitution.rate_matrix())
        if chain.generator is not None:
            dense += np.kron(chain.generator, identity)
        partials = np.ones((len(tree.parents), len(patterns.counts), len(dense)))
        partials[tree.leaves] = np.tile(identity[patterns.codes], len(chain.rates))
        for node, parent in enumerate(tree.parents[:-1]):
            partials[parent] *= partials[node] @ linalg.expm(dense * tree.lengths[node]).T
        variable = partials[-1] @ np.kron(chain.weights, substitution.frequencies)
    constant = (patterns.codes == patterns.codes[0]).all(axis=0)
    return (1 - share) * variable + share * constant * substitution.frequencies[patterns.codes[0]]


def p_value(tree, model, claimed, n_sites=60_000):
    alignment, _ = simulate_alignment(tree, model, n_sites, np.random.default_rng(1))
    expected = n_sites * pattern_probabilities(tree, claimed)
    shape = (model.substitution.n_states,) * len(tree.leaves)
    seen = np.bincount(np.ravel_multi_index(alignment.codes, shape), minlength=len(expected))
    pooled = np.where(expected < 10, expected.argmin(), np.arange(len(expected)))
    kept = np.unique(pooled)
    return stats.chisquare(*(np.bincount(pooled, x)[kept] for x in (seen, expected))).pvalue


@pytest.mark.slow
@pytest.mark.parametrize("invariant", [0, 0.3])
@pytest.mark.parametrize(
    "rates",
    [
        "",
        "+G4{0.5}",
        "+GC{0.3}",
        "+R2{0.7,0.2,0.3,3}",
        "+COV{0.7,2}",
        "+COV{2,0.6}+G3{0.5}",
        "+GAL4{0.4,1.5}",
        str(USER_CHAIN),
        "+CIR{0.5,1}",
        "+CIR{0.02,0.1}",
        "+CIR{40,1e-12}",
        "+CIR{0.1,1000}",
    ],
)
def test_pattern_frequencies_match_the_likelihood(rates, invariant):
    model = as_model(f"{HKY}+I{{{invariant}}}{rates}")
    assert p_value(arrays_of(QUARTET), model, model) > 1e-3


@pytest.mark.parametrize(
    ("newick", "substitution"),
    [
        ("(a:0.5,b:0.7);", as_model("LG").substitution),
        (QUARTET, SubstitutionModel([1], [0.3, 0.7])),
    ],
)
def test_protein_and_two_state_frequencies_match(newick, substitution):
    model = Model(substitution, as_model("JC+CIR{0.7,1}").rates)
    assert p_value(arrays_of(newick), model, model) > 1e-3
    chars = simulate(tree_of(newick), model, 5, rng=1)
    assert encode_alignment(chars).state_sets.shape[1] == substitution.n_states


def test_the_frequency_test_can_tell_a_wrong_b():
    truth, wrong = as_model(HKY + "+CIR{0.5,1}"), as_model(HKY + "+CIR{0.5,0.6}")
    assert p_value(arrays_of(QUARTET), truth, wrong) < 1e-6


@pytest.mark.parametrize("rates", ["+CIR{2,1.5}", "+GAL4{2,1.5}"])
def test_rates_follow_the_nodes_and_drive_the_changes(rates):
    tree = tree_of("((a:0.01,b:0.6):0.3,c:0.01);")
    chars, found = simulate(tree, "JC+I{0.2}" + rates, 20_000, rng=1, return_rates=True)
    codes, still = encode_alignment(chars).codes, (found == 0).all(axis=0)
    assert still.mean() == pytest.approx(0.2, abs=0.012)
    assert (codes[:, still] == codes[0, still]).all()
    np.testing.assert_allclose(found.mean(axis=1), 1, atol=0.03)
    from_root = np.array([0.31, 0.9, 0.3, 0.01, 0])
    correlations = np.corrcoef(found[:, ~still])[-1]
    np.testing.assert_allclose(correlations, np.exp(-1.5 * from_root), atol=0.03)
    changed = codes[0] != codes[1]
    assert found[2, changed].mean() > found[2, ~changed & ~still].mean() + 0.1


def test_a_seed_fixes_the_matrix_and_the_tree_is_left_alone():
    tree, model = tree_of(QUARTET), HKY + "+CIR{0.5,1}"
    before = tree.as_string("newick")
    chars = simulate(tree, model, 50, rng=3)
    again, _ = simulate(tree, model, 50, rng=np.random.default_rng(3), return_rates=True)
    assert chars.as_string("fasta") == again.as_string("fasta")
    assert chars.as_string("fasta") != simulate(tree, model, 50, rng=4).as_string("fasta")
    assert chars.taxon_namespace is tree.taxon_namespace and tree.as_string("newick") == before


def test_a_single_site_may_be_invariant():
    for rates in ("+CIR{1,1}", "+COV{1,1}"):
        chars = simulate(tree_of(QUARTET), "JC+I{0.999}" + rates, 1, rng=1)
        assert len({str(sequence) for sequence in chars.values()}) == 1


@pytest.mark.parametrize(
    ("newick", "model", "options", "message"),
    [
        (QUARTET, "K80+CIR", {}, "kappa, alpha, b"),
        (QUARTET, "JC+I", {}, "invariant"),
        (QUARTET, "HKY{2}", {}, "frequencies"),
        (QUARTET, Model(SubstitutionModel([1, 2, 3], "equal")), {}, "3 states"),
        (QUARTET, "JC", {"n_sites": 0}, "n_sites"),
        (QUARTET, "JC", {"rng": "one"}, "rng"),
        ("(a,b,c);", "JC", {}, "length"),
    ],
)
def test_what_is_missing_is_named(newick, model, options, message):
    with pytest.raises(InputError, match=message):
        simulate(tree_of(newick), model, **{"n_sites": 5} | options)
