"""Branch lengths in substitutions, from a dated tree and a rate that all sites share."""

import dendropy
import numpy as np

from dendropy_cir.common.arguments import as_generator, checked
from dendropy_cir.common.errors import InputError
from dendropy_cir.common.messages import collected_warnings
from dendropy_cir.common.types import Seed
from dendropy_cir.data.encode import encode_tree
from dendropy_cir.data.trees.copies import copy_tree
from dendropy_cir.likelihood.rate_paths.bridge import drawn_mean_rates
from dendropy_cir.models.cir.formulas import draw_end_rates
from dendropy_cir.models.cir.process import CIRProcess

_PIECES = 32  # of each branch


def simulate_clock(
    tree: dendropy.Tree, process: CIRProcess, *, rate: float = 1.0, rng: Seed = None
) -> dendropy.Tree:
    """Turn a dated tree into one in substitutions, under a CIR relaxed clock.

    One path of the rate is drawn over the tree, from the stationary distribution at the root. Its
    steps have the CIR transition density (Lepage et al., section 3), in which the non-central χ²
    variable is a multiple of the rate, and not the rate itself as printed there.

    Parameters
    ----------
    tree
        A tree with branch lengths in units of time.
    process
        The process of the relative rate, with b per unit of that time.
    rate
        The mean rate, in substitutions per site and unit of time.
    rng
        A seed, a ``random.Random`` or a NumPy generator.

    Returns
    -------
    dendropy.Tree
        A copy, with each length multiplied by ``rate`` and by the path's mean on that branch.

    Examples
    --------
    >>> tree = dendropy.Tree.get(data="((a:10,b:10):20,c:30);", schema="newick")
    >>> evolved = simulate_clock(tree, CIRProcess(1e9, 0.02), rate=0.001, rng=1)
    >>> round(evolved.length(), 4)
    0.07
    """
    if not isinstance(process, CIRProcess):
        raise InputError(f"process must be a CIRProcess, not {type(process).__name__}")
    rate = checked("rate", rate)
    generator = as_generator(rng)
    with collected_warnings():  # that the lengths look like times
        arrays = encode_tree(tree)
    parents = arrays.parents
    steps = arrays.lengths / _PIECES
    paths = np.empty((len(parents), _PIECES + 1))  # the rates at the ends of each branch's pieces
    paths[-1] = process.sample_stationary(1, rng=generator)
    depths = np.zeros(len(parents), dtype=int)
    for node in range(len(parents) - 2, -1, -1):
        depths[node] = depths[parents[node]] + 1
    for depth in range(1, depths.max() + 1):
        nodes = np.flatnonzero(depths == depth)
        paths[nodes, 0] = paths[parents[nodes], -1]
        for piece in range(_PIECES):
            paths[nodes, piece + 1] = draw_end_rates(
                process.alpha, process.b, steps[nodes], paths[nodes, piece], generator
            )
    half_decays = process.b * np.repeat(steps, _PIECES) / 2
    starts, ends = paths[:, :-1].ravel(), paths[:, 1:].ravel()
    means = drawn_mean_rates(process.alpha, half_decays, starts, ends, generator)
    return copy_tree(tree, rate * steps * means.reshape(-1, _PIECES).sum(axis=1))
