"""Where, and at which sites, rates changed."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import dendropy
import numpy as np

from dendropy_cir.analyses.inputs import Chars, GivenModel
from dendropy_cir.analyses.nodes.posteriors import node_names, posteriors, prepared
from dendropy_cir.common.errors import InputError
from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.data.partitions import PartitionSource
from dendropy_cir.data.pickling import Picklable
from dendropy_cir.data.trees import copy_tree
from dendropy_cir.likelihood.methods import ScoreOptions, Scoring
from dendropy_cir.likelihood.problem import Problem
from dendropy_cir.models.partitioned import AnyModel
from dendropy_cir.models.rates.chain import RateModel, trusted_chain
from dendropy_cir.models.rates.continuous import CIR, ContinuousRates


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

    @property
    def ranking(self) -> Ints:
        """The site numbers (from 1), by falling gain."""
        return self.sites[np.argsort(-self.gain, kind="stable")]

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


def site_list(sites: Iterable[int]) -> list[int]:
    if isinstance(sites, str) or not isinstance(sites, Iterable):
        raise InputError(f"sites must be a list of site numbers, not {sites!r}")
    return list(sites)


def site_rates(
    tree: dendropy.Tree,
    chars: Chars,
    model: GivenModel = None,
    *,
    partitions: PartitionSource = None,
) -> SiteRates:
    """The posterior rate of every site on every branch, under a model with all values given."""
    problem, complete = prepared(tree, chars, model, partitions)
    found, columns = posteriors(problem, complete, states=False), problem.site_patterns
    moments = np.concatenate([each.rate_moments for each in found], axis=2)
    still = complete._each(
        own._with_rates(_without_change(own.rates)) for own, _ in complete._parts()
    )
    gain = np.zeros(len(columns))
    if still != complete:
        values = np.concatenate([each.values for each in found])[columns]
        if any(own.ascertained for own, _ in complete._parts()):
            values = _site_values(problem, complete)
        gain = values - _site_values(problem, still)
    along, mean, square = np.maximum(moments, 0, out=moments)
    lengths = problem.tree.lengths
    nodes = tuple(tree.postorder_node_iter())
    return SiteRates(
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
    )


def _site_values(problem: Problem, model: AnyModel) -> Floats:
    scoring = Scoring(problem, model, ScoreOptions())
    values = scoring.run().site_log_likelihoods
    for warning in scoring.warnings:
        warnings.warn(warning, stacklevel=3)
    return values


def _without_change(rates: RateModel) -> RateModel:
    """The same law of rates, frozen in time."""
    if isinstance(rates, ContinuousRates):
        return replace(rates, b=0.0, nu=0.0) if isinstance(rates, CIR) else rates
    chain = rates.chain()
    moves = chain.generator is not None and chain.generator.any()
    return trusted_chain(chain.rates, chain.weights, None) if moves else rates
