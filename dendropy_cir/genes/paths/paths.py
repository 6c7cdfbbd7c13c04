"""The posterior of one gene's rate path, under the Poisson approximation of its likelihood."""

import numpy as np

from dendropy_cir.common.types import Bools, Floats, Ints
from dendropy_cir.genes.paths import kernel
from dendropy_cir.genes.paths.kernel import Branches, Path
from dendropy_cir.genes.paths.poisson import PoissonCounts
from dendropy_cir.genes.paths.table import ProcessTable

_SHORTEST = 1e-12


class PathPosterior:
    """The path integrated out, on a tree with branches of these ``times``, 0 where there is none.

    ``log_likelihood`` is the log of the mean, over paths, of the counts' likelihood.
    """

    def __init__(
        self,
        table: ProcessTable,
        b: float,
        joins: Ints,
        times: Floats,
        speed: float,
        counts: PoissonCounts,
    ) -> None:
        self._table = table
        n_nodes, n_rates = len(times), len(table.weights)
        log_x = np.log(np.maximum(b * times / 2, 1e-300))
        self._tree = Branches(joins, speed * times, log_x, counts.changes, counts.sites)
        n_pairs = table.bridges.shape[2]
        self._path = Path(
            factors=np.empty((n_nodes, n_rates, n_rates)),
            log_scales=np.empty(n_nodes),
            pairs=np.empty((n_nodes, kernel.N_ROWS, n_pairs)),
            partials=np.empty((n_nodes, n_rates)),
            messages=np.empty((n_nodes, n_rates)),
        )
        spare = np.empty((kernel.N_SPARE_ROWS, n_pairs))
        kernel.fill_factors(table, self._tree, self._path, spare)
        self.log_likelihood = float(kernel.prune_path(table.weights, joins, self._path))

    def means(self) -> tuple[Floats, Floats, float]:
        """The mean lengths, and the gradients by the log of each branch's b, and by log α."""
        n_nodes, n_rates = self._path.partials.shape
        out = np.zeros((kernel.N_ROWS, n_nodes))
        above = np.empty((n_nodes + 1, n_rates))
        kernel.posterior_means(self._table, self._tree, self._path, above, out)
        return out[kernel.LENGTH], out[kernel.BY_X], float(out[kernel.BY_ALPHA].sum())

    def draw(self, n_draws: int, rng: np.random.Generator) -> Floats:
        """Draw the lengths of the branches from their posterior, as draws × nodes."""
        tree, path = self._tree, self._path
        drawn = np.empty((2, len(tree.spans), n_draws), dtype=np.int64)
        uniforms = rng.random(drawn.shape[1:])
        kernel.draw_rates(self._table.weights, tree.joins, path, uniforms, drawn)
        nodes = np.flatnonzero(tree.spans)
        drawn_pairs = drawn[1, nodes]
        means = path.pairs[nodes[:, None], kernel.LENGTH, drawn_pairs]
        shapes = path.pairs[nodes[:, None], kernel.POSTERIOR_SHAPE, drawn_pairs]
        lengths = np.zeros((n_draws, len(tree.spans)))
        lengths[:, nodes] = np.maximum(means * rng.standard_gamma(shapes) / shapes, _SHORTEST).T
        return lengths


def exchanged(paths: list[PathPosterior], backgrounds: list[int], chosen: Bools) -> Floats:
    """Log-likelihoods with the branches of each chosen set taken from one path of the list.

    The paths differ only in their speed. The result is sets × backgrounds × paths, where the other
    branches are those of a path in ``backgrounds``.
    """
    factors = np.array([posterior._path.factors for posterior in paths])
    log_scales = np.array([posterior._path.log_scales for posterior in paths])
    n_nodes, n_rates = factors.shape[1:3]
    log_likelihoods = np.empty((len(backgrounds), len(chosen), len(paths)))
    for out, index in zip(log_likelihoods, backgrounds, strict=True):
        background = paths[index]
        spare = np.empty((n_nodes + 1, n_rates + 2))
        weights, joins = background._table.weights, background._tree.joins
        kernel.prune_with_factors(weights, joins, background._path, factors, chosen, spare, out)
        out += background.log_likelihood + chosen @ (log_scales - log_scales[index]).T
    return log_likelihoods.swapaxes(0, 1)
