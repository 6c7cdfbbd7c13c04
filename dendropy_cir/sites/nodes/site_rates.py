"""``site_rates``: on which branches, and at which sites, rates changed."""

import warnings
from collections.abc import Iterable
from dataclasses import replace

import dendropy
import numpy as np

from dendropy_cir.common.arguments import as_generator
from dendropy_cir.common.messages import warn
from dendropy_cir.common.types import Floats, Seed
from dendropy_cir.data.partitions import PartitionSource
from dendropy_cir.data.trees.copies import copy_tree
from dendropy_cir.data.trees.names import branch_names, node_names
from dendropy_cir.likelihood.methods import ScoreOptions, Scoring
from dendropy_cir.likelihood.posteriors import Posteriors
from dendropy_cir.likelihood.problem import Problem
from dendropy_cir.likelihood.rate_paths.clade import clade_probabilities
from dendropy_cir.models.partitioned import AnyModel
from dendropy_cir.models.rates.chain import RateModel, trusted_chain
from dendropy_cir.models.rates.continuous import CIR, ContinuousRates
from dendropy_cir.runs.blas import one_blas_thread
from dendropy_cir.scoring.fit.composition import composition_test
from dendropy_cir.scoring.fit.diagnostics import on_unrelated_rates
from dendropy_cir.scoring.inputs import Chars, GivenModel
from dendropy_cir.sites.nodes.clade import Clade, check_lengths, find_clade
from dendropy_cir.sites.nodes.posteriors import posteriors, prepared
from dendropy_cir.sites.nodes.rates_result import SiteRates


def site_rates(
    tree: dendropy.Tree,
    chars: Chars | None,
    model: GivenModel = None,
    *,
    partitions: PartitionSource = None,
    prune: bool = False,
    clade: Iterable[str | dendropy.Taxon] | None = None,
    rng: Seed = 1,
) -> SiteRates:
    """Compute the posterior rate of every site on every branch.

    Rates are relative to the branch lengths, which take up any change that all sites share.

    Parameters
    ----------
    tree
        The tree, with branch lengths. Its leaves are matched to the sequences by label.
    chars
        The alignment, or ``None`` if ``partitions`` holds or names the data.
    model
        A model or a model string with every value given, such as a fit's ``model``. If neither
        this nor ``partitions`` gives one, it is chosen and fitted as by ``fit``, lengths and all.
    partitions
        A partition file, ``Partitions``, character subsets, a dict of sites, or a ``DataSet``.
        Each partition has its own model values and speed.
    prune
        Whether to drop the leaves that have no sequence, which are otherwise an error.
    clade
        Some taxa, or their labels. The smallest side of a branch that holds them all is compared
        with the rest of the tree.
    rng
        A seed or a generator, for the draws of that comparison.

    Returns
    -------
    SiteRates
        The rates by branch and by node, and a ranking of the sites by their evidence of change.

    Examples
    --------
    >>> import dendropy
    >>> import dendropy_cir as dc
    >>> tree = dendropy.Tree.get(data="((a:0.1,b:0.2):0.1,c:0.3,d:0.1);", schema="newick")
    >>> chars = dc.simulate(tree, "JC+CIR{0.5,1}", 20, rng=1)
    >>> rates = dc.site_rates(tree, chars, "JC+CIR{0.5,1}", clade=["a", "b"])
    >>> rates.mean.shape, rates.clade, rates.clade_ratio.shape
    ((5, 20), ('a', 'b'), (20,))
    """
    tree, problem, complete_model = prepared(tree, chars, model, partitions, prune)
    side = None if clade is None else find_clade(problem.tree, clade)
    rng = as_generator(rng)
    if side:
        check_lengths(side, problem.lengths)
    by_partition = posteriors(problem, complete_model, states=False)
    columns = problem.site_patterns  # from the patterns of all partitions to the sites
    moments = np.concatenate([posterior.rate_moments for posterior in by_partition], axis=2)

    partition_models = [
        partition_model for partition_model, _ in complete_model.models_and_speeds()
    ]
    unchanging = complete_model.with_models(
        partition_model.with_rates(_without_change(partition_model.rates))
        for partition_model in partition_models
    )
    gain = np.zeros(len(columns))
    if unchanging != complete_model:
        log_likelihoods = np.concatenate([posterior.values for posterior in by_partition])[columns]
        if any(partition_model.ascertained for partition_model in partition_models):
            # Score again, to include +ASC's correction.
            log_likelihoods = _site_log_likelihoods(problem, complete_model)
        gain = log_likelihoods - _site_log_likelihoods(problem, unchanging)

    branch_mean, node_mean, node_mean_square = np.maximum(moments, 0, out=moments)
    lengths = problem.tree.lengths
    nodes = tuple(tree.postorder_node_iter())
    with one_blas_thread():
        for note in on_unrelated_rates(problem, complete_model, problem.lengths):
            warn(note)
    patterns = tuple(partition.patterns for partition in problem.partitions)
    p_values, odd_clade = composition_test(problem.tree, patterns)
    weights = lengths if lengths.any() else None
    rates = SiteRates(
        model=complete_model,
        mean=branch_mean[:-1, columns],
        edges=tuple(node.edge for node in nodes[:-1]),
        node_mean=node_mean[:, columns],
        node_sd=np.sqrt(np.maximum(node_mean_square - node_mean**2, 0))[:, columns],
        nodes=nodes,
        names=tuple(node_names(tree, problem.tree.labels)),
        site_mean=np.average(branch_mean, axis=0, weights=weights)[columns],
        lasting_factor=np.concatenate([posterior.factors for posterior in by_partition])[columns],
        gain=gain,
        sites=problem.site_numbers,
        _tree=copy_tree(tree),
        _patterns=patterns,
        composition=p_values,
        odd_clade=odd_clade,
        branch_names=tuple(branch_names(problem.tree)[:-1]),
    )
    return _with_clade(rates, problem, by_partition, side, rng) if side else rates


def _with_clade(
    rates: SiteRates,
    problem: Problem,
    by_partition: list[Posteriors],
    clade: Clade,
    rng: np.random.Generator,
) -> SiteRates:
    """Add to the rates each site's comparison of the clade with the rest of the tree."""
    # Multiplying by a mask gives no weight to the branches outside it.
    is_used = problem.topology.node_of_branch >= 0
    lengths = problem.tree.lengths * is_used
    inside, outside = (
        np.average(rates.mean, axis=0, weights=(lengths * side)[:-1])
        for side in (clade.branches, ~clade.branches)
    )
    probabilities = []
    with one_blas_thread():
        for partition, (model, speed), posterior in zip(
            problem.partitions, rates.model.models_and_speeds(), by_partition, strict=True
        ):
            classes = model.site_classes(speed)
            probabilities.append(
                clade_probabilities(
                    partition, classes, posterior.shares, problem.lengths, clade.nodes, rng
                )
            )
    return replace(
        rates,
        clade=tuple(problem.tree.labels[row] for row in np.flatnonzero(clade.leaves)),
        clade_ratio=np.divide(inside, outside, out=np.ones(len(inside)), where=outside > 0),
        clade_probability=np.concatenate(probabilities)[problem.site_patterns],
    )


def _site_log_likelihoods(problem: Problem, model: AnyModel) -> Floats:
    """Score each site under the model, and pass on any warnings to the user's call."""
    scoring = Scoring(problem, model, ScoreOptions())
    values = scoring.run().site_log_likelihoods
    for warning in scoring.warnings:
        warnings.warn(warning, stacklevel=3)
    return values


def _without_change(rates: RateModel) -> RateModel:
    """The rate model with the same distribution of rates, but no change over time."""
    if isinstance(rates, ContinuousRates):
        return replace(rates, b=0.0, nu=0.0) if isinstance(rates, CIR) else rates
    chain = rates.chain()
    moves = chain.generator is not None and chain.generator.any()
    return trusted_chain(chain.rates, chain.weights, None) if moves else rates
