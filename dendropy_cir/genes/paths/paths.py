"""The posterior of one gene's rates, under the Poisson approximation of its likelihood."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.genes.paths import kernel
from dendropy_cir.genes.paths.kernel import Branches, Path
from dendropy_cir.genes.paths.poisson import PoissonCounts
from dendropy_cir.genes.paths.table import N_PAIRS, N_RATES, ProcessTable

_SHORTEST = 1e-12
_NEGLIGIBLE = 1e-7  # the posterior probability of a class


class PosteriorMeans(NamedTuple):
    """A gene's mean lengths, and the gradients of its log-likelihood, which are such means too."""

    lengths: Floats
    by_x: Floats  # by the log of each branch's b
    by_alpha: float  # by log α
    by_variance: float  # of the branches' own factors


def branches_of(
    joins: Ints, times: Floats, b: float, speed: float, counts: PoissonCounts
) -> Branches:
    """A gene's tree for the kernel, with branches of these ``times``, 0 where there is none."""
    log_x = np.log(np.maximum(b * times / 2, 1e-300))
    return Branches(joins, speed * times, log_x, counts.changes, counts.sites)


class PathPosterior:
    """The path integrated out, and each branch's own factor, of mean 1 and this ``variance``.

    ``log_likelihood`` is the log of the mean, over paths and factors, of the counts' likelihood.
    """

    def __init__(self, table: ProcessTable, tree: Branches, variance: float = 0.0) -> None:
        self._table, self._tree = table, tree
        n_nodes = len(tree.spans)
        self._path = Path(
            entries=np.empty((n_nodes, N_RATES, N_RATES)),
            log_scales=np.empty(n_nodes),
            pairs=np.empty((n_nodes, kernel.N_ROWS, N_PAIRS)),
            partials=np.empty((n_nodes, N_RATES)),
            messages=np.empty((n_nodes, N_RATES)),
        )
        spare = np.empty((kernel.N_SPARE_ROWS, N_PAIRS))
        kernel.fill_entries(table, tree, variance, self._path, spare)
        self.log_likelihood = float(kernel.prune_path(table.weights, tree.joins, self._path))

    def means(self) -> PosteriorMeans:
        """The mean lengths and the gradients, from one pass down the tree."""
        n_nodes = len(self._tree.spans)
        out = np.zeros((kernel.N_ROWS, n_nodes))
        above = np.empty((n_nodes + 1, N_RATES))
        kernel.posterior_means(self._table, self._tree, self._path, above, np.empty(N_PAIRS), out)
        totals = out.sum(axis=1).tolist()
        return PosteriorMeans(
            lengths=out[kernel.LENGTH],
            by_x=out[kernel.BY_X],
            by_alpha=totals[kernel.BY_ALPHA],
            by_variance=totals[kernel.BY_VARIANCE],
        )

    def draw(self, n_draws: int, rng: np.random.Generator) -> Floats:
        """Draw the lengths of the branches from their posterior, as draws × nodes."""
        tree, path = self._tree, self._path
        drawn = np.empty((2, len(tree.spans), n_draws), dtype=np.int64)
        uniforms = rng.random(drawn.shape[1:])
        spare = np.empty((N_RATES, N_RATES))
        kernel.draw_rates(self._table.weights, tree.joins, path, uniforms, spare, drawn)
        nodes = np.flatnonzero(tree.spans)
        places = drawn[1, nodes] + nodes[:, None] * N_PAIRS
        means = path.pairs[:, kernel.LENGTH].take(places)
        shapes = path.pairs[:, kernel.POSTERIOR_SHAPE].take(places)
        lengths = np.zeros((n_draws, len(tree.spans)))
        lengths[:, nodes] = np.maximum(means * rng.standard_gamma(shapes) / shapes, _SHORTEST).T
        return lengths


class GenePosterior:
    """A gene's posterior over its classes of volatility, which are equally likely beforehand."""

    def __init__(self, classes: Sequence[PathPosterior]) -> None:
        self._classes = classes
        logs = np.array([posterior.log_likelihood for posterior in classes])
        relative = np.exp(logs - logs.max())
        self.log_likelihood = float(logs.max() + np.log(relative.mean()))
        self.weights: Floats = relative / relative.sum()

    def means_by_class(self) -> dict[int, PosteriorMeans]:
        """The means given each class that the gene may well be in."""
        likely = np.flatnonzero(~(self.weights < _NEGLIGIBLE)).tolist()
        return {index: self._classes[index].means() for index in likely}

    def mean_lengths(self) -> Floats:
        """The posterior mean of each branch's length."""
        by_class = self.means_by_class().items()
        return np.asarray(sum(self.weights[index] * means.lengths for index, means in by_class))

    def draw(self, n_draws: int, rng: np.random.Generator) -> Floats:
        """Draw the lengths of the branches, as draws × nodes in a random order."""
        sizes = rng.multinomial(n_draws, self.weights).tolist()
        pairs = zip(self._classes, sizes, strict=True)
        draws = np.vstack([posterior.draw(size, rng) for posterior, size in pairs if size])
        return draws[rng.permutation(n_draws)]
