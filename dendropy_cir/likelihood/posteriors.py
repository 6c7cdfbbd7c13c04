"""Posterior rates and states at every node, pattern by pattern."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.data.arrays import TreeArrays
from dendropy_cir.likelihood.batches import Part
from dendropy_cir.likelihood.classes import Classes
from dendropy_cir.likelihood.engine.blocks import make_block
from dendropy_cir.likelihood.engine.operators import Operators
from dendropy_cir.likelihood.engine.pruning import Pass, recorded_passes
from dendropy_cir.likelihood.engine.reverse import BRANCH_RATE, STATES_FROM
from dendropy_cir.likelihood.sheets import seeds_of, sheets_of
from dendropy_cir.likelihood.topology import topology_as_given

_TAPE_ENTRIES = 1 << 23


@dataclass(frozen=True, eq=False)
class Posteriors:
    """Of one part, on the tree as it was given."""

    rate_moments: Floats  # mean on the branch above; mean, and mean square, at the node
    states: Floats  # nodes × patterns × states
    factors: Floats  # the mean of each pattern's lasting factor
    values: Floats  # the log-likelihoods on the grids that were used
    shares: Floats  # classes × patterns


def by_node(
    part: Part, operators: Operators, chosen: Ints, n_columns: int
) -> Iterator[tuple[slice, Floats]]:
    """Runs of the chosen patterns, each with nodes × patterns × the columns of ``Sums.by_row``."""
    size = max(_TAPE_ENTRIES // (len(operators.lengths) * operators.exponents.size), 8)
    for start in range(0, len(chosen), size):
        run = slice(start, start + size)
        block = make_block(part.topology, part.patterns, chosen[run], shared=False)
        (done,) = recorded_passes([(operators, block)])
        with np.errstate(all="ignore"):
            yield run, done.by_row(seeds_of(done, np.ones(len(done.totals))), n_columns)


def part_posteriors(
    tree: TreeArrays, part: Part, classes: Classes, rungs: Ints, *, states: bool
) -> Posteriors:
    """Either the rates or the ``states``; the other array is left empty."""
    topology = topology_as_given(tree)
    nodes, given = topology.node_of_branch, Part(topology, part.patterns)
    on_given = Classes(classes.members, topology.lengths(tree.lengths))
    n_patterns, n_states = len(part.counts), part.patterns.state_sets.shape[1]
    out = Posteriors(
        np.zeros((3, len(nodes), 0 if states else n_patterns)),
        np.zeros((len(nodes), n_patterns if states else 0, n_states)),
        factors=np.zeros(n_patterns),
        values=np.zeros(n_patterns),
        shares=np.zeros((len(classes.members), n_patterns)),
    )
    for places, sheet in sheets_of(part, classes, rungs):
        pairs = zip(sheet.layers, sheet.blocks(), strict=True)
        passes = [
            Pass(classes.operators(layer.member, layer.grid), block) for layer, block in pairs
        ]
        with np.errstate(all="ignore"):
            out.values[places], by_layer = sheet.mixed(classes, passes)
        for layer, shares in zip(sheet.layers, by_layer, strict=True):
            each, chosen = classes.members[layer.member], places[layer.chosen]
            operators = on_given.operators(layer.member, layer.grid, with_bases=True)
            out.factors[chosen] += shares * each.factor
            out.shares[layer.member, chosen] = shares
            powers = each.factor ** np.array([1, 1, 2])
            for run, found in by_node(given, operators, chosen, STATES_FROM + states * n_states):
                found = found[nodes] * shares[run, None]
                if states:
                    out.states[:, chosen[run]] += found[..., STATES_FROM:]
                else:
                    moments = np.moveaxis(found[..., BRANCH_RATE:STATES_FROM] * powers, 2, 0)
                    out.rate_moments[:, :, chosen[run]] += moments
    return out
