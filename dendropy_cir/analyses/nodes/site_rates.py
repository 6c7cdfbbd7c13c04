"""Where, and at which sites, rates changed."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import dendropy
import numpy as np

from dendropy_cir.analyses.fit.diagnostics import on_unrelated_rates
from dendropy_cir.analyses.inputs import Chars, GivenModel
from dendropy_cir.analyses.nodes.clade import Clade, check_lengths, discoveries, find_clade
from dendropy_cir.analyses.nodes.posteriors import branch_names, node_names, posteriors, prepared
from dendropy_cir.common.arguments import as_generator, checked
from dendropy_cir.common.errors import InputError
from dendropy_cir.common.messages import warn
from dendropy_cir.common.types import Floats, Ints, Seed
from dendropy_cir.data.arrays import Patterns
from dendropy_cir.data.partitions import PartitionSource
from dendropy_cir.data.pickling import Picklable
from dendropy_cir.data.trees.copies import copy_tree
from dendropy_cir.likelihood.methods import ScoreOptions, Scoring
from dendropy_cir.likelihood.posteriors import Posteriors
from dendropy_cir.likelihood.problem import Problem
from dendropy_cir.likelihood.rate_paths.clade import clade_probabilities
from dendropy_cir.models.partitioned import AnyModel
from dendropy_cir.models.rates.chain import RateModel, trusted_chain
from dendropy_cir.models.rates.continuous import CIR, ContinuousRates
from dendropy_cir.parallel.blas import one_blas_thread


@dataclass(frozen=True, eq=False)
class SiteRates(Picklable):
    """Posterior rates, relative to a mean of 1. Columns are sites, in alignment order.

    Rows follow the tree's postorder, so ``edges[i]`` is the branch above ``nodes[i]``, and the
    root, which has no branch, is the last node.
    """

    model: AnyModel
    mean: Floats = field(repr=False)  # branches × sites: integrated rate over branch length
    edges: tuple[dendropy.Edge, ...] = field(repr=False)
    node_mean: Floats = field(repr=False)  # nodes × sites
    node_sd: Floats = field(repr=False)
    nodes: tuple[dendropy.Node, ...] = field(repr=False)
    names: tuple[str, ...] = field(repr=False)  # of each node, and of the branch above it
    site_mean: Floats = field(repr=False)  # over the whole tree, weighted by branch length
    lasting_factor: Floats = field(repr=False)  # the part of the rate that the site keeps for good
    gain: Floats = field(repr=False)  # in log-likelihood, over rates that never change
    sites: Ints = field(repr=False)  # each column's number, from 1
    _tree: dendropy.Tree = field(repr=False)
    _patterns: tuple[Patterns, ...] = field(default=(), repr=False)  # of each partition
    branch_names: tuple[str, ...] = field(default=(), repr=False)  # "A+B" is above their ancestor
    clade: tuple[str, ...] = field(default=(), repr=False)  # all its taxa, if one was asked for
    clade_ratio: Floats | None = field(default=None, repr=False)  # mean rate inside over outside
    clade_probability: Floats | None = field(default=None, repr=False)  # of being faster inside

    @property
    def ranking(self) -> Ints:
        """The site numbers (from 1), by falling gain."""
        return self.sites[np.argsort(-self.gain, kind="stable")]

    def clade_sites(self, fdr: float = 0.05) -> Ints:
        """The sites (from 1) that are faster or slower in the clade, the surest first.

        Under the model, at most the share ``fdr`` of them is expected to have the wrong direction.
        """
        if self.clade_probability is None:
            raise InputError("these rates have no clade: give site_rates one, as clade=[...]")
        return self.sites[discoveries(self.clade_probability, checked_fdr(fdr))]

    def _column(self, site: int) -> int:
        (found,) = np.nonzero(self.sites == site)
        if not len(found):
            raise InputError(
                f"site {site} is not among those scored, "
                f"which run from {self.sites.min()} to {self.sites.max()}"
            )
        return int(found[0])

    def annotated_tree(self, sites: Iterable[int]) -> dendropy.Tree:
        """A copy of the tree that carries the rates of these sites (numbered from 1).

        For site 7, each node has ``rate_7`` (on the branch above it), ``node_rate_7`` and
        ``node_sd_7``.
        """
        columns = {site: self._column(site) for site in site_list(sites)}
        tree = copy_tree(self._tree)
        arrays = {"rate": self.mean, "node_rate": self.node_mean, "node_sd": self.node_sd}
        for row, node in enumerate(tree.postorder_node_iter()):
            for site, column in columns.items():
                for name, array in arrays.items():
                    if row < len(array):
                        node.annotations.drop(name=f"{name}_{site}")
                        node.annotations.add_new(
                            f"{name}_{site}", float(f"{array[row, column]:.6g}")
                        )
        return tree


def checked_fdr(fdr: float) -> float:
    if checked("fdr", fdr) >= 0.5:
        raise InputError(f"fdr must be a share below 0.5, such as 0.05, not {fdr}")
    return fdr


def site_list(sites: Iterable[int]) -> list[int]:
    if isinstance(sites, str) or not isinstance(sites, Iterable):
        raise InputError(f"sites must be a list of site numbers, not {sites!r}")
    return list(sites)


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
    """The posterior rate of every site on every branch, under a model with all values given.

    ``clade`` names some taxa. The smallest side of a branch that holds them all is then compared
    with the rest of the tree, by draws that ``rng`` seeds. Rates are relative to the branch
    lengths, which take up any change that all sites share.
    """
    tree, problem, complete = prepared(tree, chars, model, partitions, prune)
    side, rng = None if clade is None else find_clade(problem.tree, clade), as_generator(rng)
    if side:
        check_lengths(side, problem.lengths)
    found, columns = posteriors(problem, complete, states=False), problem.site_patterns
    moments = np.concatenate([each.rate_moments for each in found], axis=2)
    still = complete._each(
        own._with_rates(_without_change(own.rates)) for own, _ in complete._partitions()
    )
    gain = np.zeros(len(columns))
    if still != complete:
        values = np.concatenate([each.values for each in found])[columns]
        if any(own.ascertained for own, _ in complete._partitions()):
            values = _site_values(problem, complete)
        gain = values - _site_values(problem, still)
    along, mean, square = np.maximum(moments, 0, out=moments)
    lengths = problem.tree.lengths
    nodes = tuple(tree.postorder_node_iter())
    with one_blas_thread():
        for note in on_unrelated_rates(problem, complete, problem.lengths):
            warn(note)
    rates = SiteRates(
        model=complete,
        mean=along[:-1, columns],
        edges=tuple(node.edge for node in nodes[:-1]),
        node_mean=mean[:, columns],
        node_sd=np.sqrt(np.maximum(square - mean**2, 0))[:, columns],
        nodes=nodes,
        names=tuple(node_names(tree, problem.tree.labels)),
        site_mean=np.average(along, axis=0, weights=lengths if lengths.any() else None)[columns],
        lasting_factor=np.concatenate([each.factors for each in found])[columns],
        gain=gain,
        sites=problem.site_numbers,
        _tree=copy_tree(tree),
        _patterns=tuple(partition.patterns for partition in problem.partitions),
        branch_names=tuple(branch_names(problem.tree)[:-1]),
    )
    return _with_clade(rates, problem, found, side, rng) if side else rates


def _with_clade(
    rates: SiteRates,
    problem: Problem,
    found: list[Posteriors],
    clade: Clade,
    rng: np.random.Generator,
) -> SiteRates:
    lengths = problem.tree.lengths * (problem.topology.node_of_branch >= 0)
    inside, outside = (
        np.average(rates.mean, axis=0, weights=(lengths * side)[:-1])
        for side in (clade.branches, ~clade.branches)
    )
    with one_blas_thread():
        probabilities = [
            clade_probabilities(
                partition, own._classes(speed), each.shares, problem.lengths, clade.nodes, rng
            )
            for partition, (own, speed), each in zip(
                problem.partitions, rates.model._partitions(), found, strict=True
            )
        ]
    return replace(
        rates,
        clade=tuple(problem.tree.labels[row] for row in np.flatnonzero(clade.leaves)),
        clade_ratio=np.divide(inside, outside, out=np.ones(len(inside)), where=outside > 0),
        clade_probability=np.concatenate(probabilities)[problem.site_patterns],
    )


def _site_values(problem: Problem, model: AnyModel) -> Floats:
    scoring = Scoring(problem, model, ScoreOptions())
    values = scoring.run().site_log_likelihoods
    for warning in scoring.warnings:
        warnings.warn(warning, stacklevel=3)
    return values


def _without_change(rates: RateModel) -> RateModel:
    """The same distribution of rates, frozen in time."""
    if isinstance(rates, ContinuousRates):
        return replace(rates, b=0.0, nu=0.0) if isinstance(rates, CIR) else rates
    chain = rates.chain()
    moves = chain.generator is not None and chain.generator.any()
    return trusted_chain(chain.rates, chain.weights, None) if moves else rates
