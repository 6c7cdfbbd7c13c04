"""The path's integral against dense algebra, stepped paths and finite differences."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg, special

import dendropy_cir as dc
from dendropy_cir.data.encode import encode_tree
from dendropy_cir.data.read import load_alignment
from dendropy_cir.data.trees.copies import prune_to
from dendropy_cir.genes.inputs import read_genes
from dendropy_cir.genes.paths import table as tables
from dendropy_cir.genes.paths.gene import CountedGene
from dendropy_cir.genes.paths.paths import PathPosterior, branches_of
from dendropy_cir.genes.paths.poisson import PoissonCounts
from dendropy_cir.genes.paths.shared import Free, Shared, SharedFit
from dendropy_cir.genes.paths.variation import Variation
from dendropy_cir.likelihood.rate_paths.bridge import describe_bridges
from dendropy_cir.likelihood.topology import topology_of
from dendropy_cir.models.rates.grids import coarse_chain
from dendropy_cir.runs.progress import Progress
from dendropy_cir.runs.steps import Steps
from dendropy_cir.runs.threads import Workers
from tests.support.twins import HKY, labels_of, random_tree, tree_of

# Four leaves about one node, which two joins without a branch resolve, and a stem to a cherry.
JOINS = np.array([[0, 1], [4, 2], [5, 3]])
TIMES = np.array([0.02, 0.3, 0.1, 0.6, 0.05, 0.0, 0.0])
COUNTS = PoissonCounts(
    np.array([0.0, 41.5, 3.0, 20.0, 9.2, 0, 0]), np.array([90.0, 70, 85, 50, 88, 0, 0])
)


def pruned_genes(tree, genes, model):
    arrays = encode_tree(tree)
    topology = topology_of(arrays)
    lengths = topology.lengths(arrays.lengths)
    read = read_genes(arrays, genes, model, None, load_alignment, Steps(), Progress())
    return [gene.data.on_tree(arrays, topology, lengths) for gene in read], lengths


@pytest.mark.parametrize("alpha", [0.1, 0.7, 2.0, 30.0, 1000.0])
def test_the_coarse_chain_has_the_processs_mean_variance_and_decay(alpha):
    rates, log_weights, up, down = coarse_chain(alpha, 20, 1e-7)
    weights = np.exp(log_weights)
    generator = np.diag(up, 1) + np.diag(down, -1)
    generator -= np.diag(generator.sum(axis=1))
    assert (weights.sum(), weights @ rates) == pytest.approx((1, 1))
    assert weights @ (rates - 1) ** 2 == pytest.approx(1 / alpha, rel=0.03)
    assert np.sort(np.linalg.eigvals(generator).real)[-2] == pytest.approx(-1, rel=0.05)


def dense_log_likelihood(alpha, b, speed, variance):
    """The same chain, by a sum over the two inner nodes' rates, with no table."""
    rates, log_weights, up, down = coarse_chain(alpha, tables.N_RATES, 1e-7)
    generator = np.diag(up, 1) + np.diag(down, -1)
    generator -= np.diag(generator.sum(axis=1))
    starts, ends = np.sqrt(list(itertools.product(rates, rates))).T.copy()
    factors = []
    for time, n, c in list(zip(TIMES, COUNTS.changes, COUNTS.sites, strict=True))[:5]:
        found = np.empty((len(starts), 4))
        describe_bridges(alpha, np.full(len(starts), b * time / 2), starts, ends, found)
        k = 1 / ((1 + found[:, 2] / found[:, 1] ** 2) * (1 + variance) - 1)
        u = speed * time * found[:, 1] / k
        logs = n * np.log(u) + special.gammaln(k + n) - special.gammaln(k)
        means = np.exp(logs - (k + n) * np.log1p(c * u)).reshape(len(rates), -1)
        factors.append(linalg.expm(b * time * generator) * means)
    leaves = [each.sum(axis=1) for each in factors[:4]]
    centre = leaves[2] * leaves[3] * (factors[4] @ (leaves[0] * leaves[1]))
    return np.log(np.exp(log_weights) @ centre)


@pytest.mark.parametrize(("alpha", "b"), [(0.2, 3.0), (1.0, 0.3), (2.0, 20.0), (40.0, 300.0)])
@pytest.mark.parametrize("variance", [0.0, 0.2, 8.0])
def test_the_marginal_likelihood_is_the_dense_sum(alpha, b, variance):
    posterior = PathPosterior(
        tables.process_table(alpha), branches_of(JOINS, TIMES, b, 1.2, COUNTS), variance
    )
    wanted = dense_log_likelihood(alpha, b, 1.2, variance)
    assert posterior.log_likelihood == pytest.approx(wanted, abs=0.01)


@pytest.mark.parametrize(
    ("alpha", "b", "variance"), [(0.8, 4.0, 0.0), (3.0, 15.0, 0.0), (3.0, 4.0, 0.15)]
)
def test_the_likelihood_and_the_lengths_are_those_of_stepped_paths(alpha, b, variance):
    rng, n_paths, process = np.random.default_rng(1), 40_000, dc.CIRProcess(alpha, b)

    def stepped(start, time):
        rates = [start]
        for _ in range(24):
            lost = -np.expm1(-b * time / 24) / (2 * alpha)
            centre = rates[-1] * np.exp(-b * time / 24) / lost
            rates.append(lost * rng.noncentral_chisquare(2 * alpha, centre))
        return rates[-1], np.trapezoid(rates, dx=time / 24, axis=0)

    centre, lengths = process.sample_stationary(n_paths, rng=rng), np.zeros((n_paths, 7))
    cherry, lengths[:, 4] = stepped(centre, TIMES[4])
    for leaf, start in enumerate((cherry, cherry, centre, centre)):
        lengths[:, leaf] = stepped(start, TIMES[leaf])[1]
    if variance:
        lengths *= rng.gamma(1 / variance, variance, lengths.shape)
    counts = PoissonCounts(COUNTS.changes / 3, COUNTS.sites / 3)
    logs = counts.log_likelihoods(lengths).sum(axis=1)
    weights = special.softmax(logs)
    means = weights @ lengths

    posterior = PathPosterior(
        tables.process_table(alpha), branches_of(JOINS, TIMES, b, 1.0, counts), variance
    )
    assert posterior.log_likelihood == pytest.approx(
        special.logsumexp(logs, b=1 / n_paths), abs=0.1
    )
    assert posterior.means()[0] == pytest.approx(means, rel=0.04)
    draws = posterior.draw(20_000, rng)
    assert draws.mean(axis=0) == pytest.approx(posterior.means()[0], rel=0.02)
    assert draws.std(axis=0) == pytest.approx(np.sqrt(weights @ (lengths - means) ** 2), rel=0.08)
    centred = (lengths - means)[:, [0, 4]]
    (first, both), (_, second) = centred.T @ (centred * weights[:, None])
    correlation = np.corrcoef(draws[:, 0], draws[:, 4])[0, 1]
    assert correlation == pytest.approx(both / np.sqrt(first * second), abs=0.06)


def test_a_gene_is_an_equal_mixture_of_three_volatilities():
    gene = CountedGene(np.arange(7), TIMES, JOINS, COUNTS)
    posterior = Variation(2.0, 5.0, 0.1, 3.0).posterior(gene, TIMES, 1.2, COUNTS)
    logs = [dense_log_likelihood(2 / scale, 5, 1.2, 0.1 * scale) for scale in (1 / 3, 1, 3)]
    assert posterior.log_likelihood == pytest.approx(special.logsumexp(logs, b=1 / 3), abs=0.01)
    assert posterior.weights == pytest.approx(special.softmax(logs), abs=0.005)
    draws = posterior.draw(20_000, np.random.default_rng(1))
    assert draws.mean(axis=0) == pytest.approx(posterior.mean_lengths(), rel=0.03)


@pytest.mark.parametrize("with_paths", [False, True])
@pytest.mark.parametrize("speeds", [False, True])
def test_the_gradient_of_the_shared_values_is_their_finite_difference(with_paths, speeds):
    tree = random_tree(7, seed=2)
    kept = [labels_of(tree), labels_of(tree)[2:], labels_of(tree)[::2]]
    chars = [dc.simulate(prune_to(tree, own), HKY, 200, rng=1) for own in kept]
    genes, lengths = pruned_genes(tree, chars, HKY + "+G4{1}")
    fit = SharedFit(genes, lengths > 0, Free(True, True, speeds), Workers(), print)
    shared = Shared(Variation(1.7, 6.0, 0.1, 2.5), lengths, np.array([0.8, 1.0, 1.5]))
    fit = fit.renewed(shared, 0) if with_paths else fit
    position = fit._position(shared)
    scores = fit._scores(position)[1]
    steps = 1e-5 * np.eye(len(position))
    wanted = [(fit._scores(position + d)[0] - fit._scores(position - d)[0]) / 2e-5 for d in steps]
    found = np.append(scores[:, :-1].sum(axis=0), scores[:, -1])
    assert found == pytest.approx(wanted, abs=2e-3)


@pytest.mark.parametrize(
    "model",
    [HKY + "+I{0.2}+G4{1}", HKY + "+R2{0.5,0.4,0.5,1.6}+CIR{1,1}", HKY + "+ASC", "LG+G4{1}"],
)
def test_the_counts_have_the_true_gradient_and_about_its_curvature(model):
    tree = tree_of("((a:0.05,b:0.1):0.04,c:0.08,(d:0.06,e:0.1):0.05);")
    (gene,), _ = pruned_genes(tree, [dc.simulate(tree, model, 1500, rng=1)], model)
    lengths, used = gene.usual, gene.usual > 0
    counts, steps = gene.counts_at(lengths), 1e-4 * np.eye(len(lengths))[used]
    up, down = (np.array([gene.log_likelihood(lengths + s * d) for d in steps]) for s in (1, -1))
    gradients = counts.changes[used] / lengths[used] - counts.sites[used]
    assert gradients == pytest.approx((up - down) / 2e-4, abs=0.5)
    curvatures = (2 * gene.log_likelihood(lengths) - up - down) / 1e-8
    assert counts.changes[used] / lengths[used] ** 2 == pytest.approx(curvatures, rel=0.25)


def test_a_gene_is_padded_with_unknowns_where_it_lacks_taxa():
    tree = random_tree(6, seed=1)
    own = prune_to(tree, labels_of(tree)[1:5])
    chars = dc.simulate(own, "JC", 30, rng=1)
    (read,) = read_genes(encode_tree(tree), chars, "JC", None, None, Steps(), Progress())
    plain = replace(read.data.patterns, state_sets=np.eye(4), codes=read.data.patterns.codes % 4)
    for data in (read.data, replace(read.data, patterns=plain)):
        padded = data.on_all_leaves()
        assert padded.state_sets[padded.codes[[0, 5]]].all()
        assert np.array_equal(padded.codes[1:5], data.patterns.codes)
