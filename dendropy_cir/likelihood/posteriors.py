"""Posterior rates and states at every node, pattern by pattern."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.data.arrays import TreeArrays
from dendropy_cir.likelihood.batches import batches_of
from dendropy_cir.likelihood.classes import Classes
from dendropy_cir.likelihood.engine.blocks import make_block
from dendropy_cir.likelihood.engine.operators import Operators
from dendropy_cir.likelihood.engine.pruning import Pass
from dendropy_cir.likelihood.engine.reverse import BRANCH_RATE, STATES_FROM
from dendropy_cir.likelihood.partition import PartitionData
from dendropy_cir.likelihood.shards import Shard
from dendropy_cir.likelihood.topology import topology_as_given
from dendropy_cir.models.model import Model

_TAPE_ENTRIES = 1 << 23
_SHORTEST_RUN = 8  # in patterns


@dataclass(frozen=True, eq=False)
class Posteriors:
    """Posterior rates and states at the nodes of the tree as it was given, for one partition."""

    rate_moments: Floats  # mean on the branch above; mean, and mean square, at the node
    states: Floats  # nodes × patterns × states
    factors: Floats  # the mean of each pattern's lasting factor
    values: Floats  # the log-likelihoods on the grids that were used
    shares: Floats  # classes × patterns


def by_node(
    partition: PartitionData, operators: Operators, chosen: Ints, n_columns: int
) -> Iterator[tuple[slice, Floats]]:
    """Runs of the chosen patterns, each with nodes × patterns × the columns of ``Sums.by_row``."""
    size = max(_TAPE_ENTRIES // (len(operators.lengths) * operators.exponents.size), _SHORTEST_RUN)
    for start in range(0, len(chosen), size):
        run = slice(start, start + size)
        block = make_block(partition.topology, partition.patterns, chosen[run], shared=False)
        with np.errstate(all="ignore"):
            yield run, Pass(operators, block, reversible=True).by_row(n_columns)


def partition_posteriors(
    tree: TreeArrays,
    partition: PartitionData,
    model: Model,
    speed: float,
    levels: Ints,
    *,
    states: bool,
) -> Posteriors:
    """One partition's posterior rates, or else its ``states``; the other array is left empty."""
    topology = topology_as_given(tree)
    nodes = topology.node_of_branch
    given = PartitionData(topology, partition.patterns)
    classes = Classes(model.site_classes(speed), partition.topology.lengths(tree.lengths))
    on_given = Classes(classes.members, topology.lengths(tree.lengths))
    n_patterns, n_states = len(partition.counts), partition.patterns.state_sets.shape[1]
    n_columns = STATES_FROM + n_states if states else STATES_FROM
    posteriors = Posteriors(
        rate_moments=np.zeros((3, len(nodes), 0 if states else n_patterns)),
        states=np.zeros((len(nodes), n_patterns if states else 0, n_states)),
        factors=np.zeros(n_patterns),
        values=np.zeros(n_patterns),
        shares=np.zeros((len(classes.members), n_patterns)),
    )
    for indices, batch in batches_of(partition, classes, levels):
        shard = Shard([batch], owners=[0], first=0, models=[(model, {})], n_values=0)
        mixed = shard.forward(shard.arrays.extended(np.empty(0)), classes.lengths[None] * speed)
        posteriors.values[indices] = mixed.values
        start = 0
        for component in batch.components:
            stop = start + len(component.chosen)
            shares = mixed.shares[start:stop]
            start = stop
            site_class = classes.members[component.member]
            chosen = indices[component.chosen]
            operators = on_given.operators(component.member, component.grid)
            posteriors.factors[chosen] += shares * site_class.factor
            posteriors.shares[component.member, chosen] = shares
            powers = site_class.factor ** np.array([1, 1, 2])  # two means, and a mean square
            for run, summaries in by_node(given, operators, chosen, n_columns):
                summaries = summaries[nodes] * shares[run, None]
                if states:
                    posteriors.states[:, chosen[run]] += summaries[..., STATES_FROM:]
                else:
                    moments = np.moveaxis(summaries[..., BRANCH_RATE:STATES_FROM] * powers, 2, 0)
                    posteriors.rate_moments[:, :, chosen[run]] += moments
    return posteriors
