"""One tree with the patterns of each partition, prepared for many evaluations."""

import copy
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TypeVar, cast

import numpy as np

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.messages import shown
from dendropy_cir.common.types import Bools, Floats, Ints
from dendropy_cir.data.arrays import Patterns, TreeArrays
from dendropy_cir.likelihood.partition import PartitionData
from dendropy_cir.likelihood.topology import topology_of
from dendropy_cir.models.model import Model
from dendropy_cir.models.partitioned import AnyModel
from dendropy_cir.models.substitution.reversible import data_type_of
from dendropy_cir.runs.threads import Workers

_TYPE_NAMES = {"dna": "DNA", "protein": "protein", "binary": "two-state"}
_SITES_LISTED = 8
_WORTH_SAMPLING = 1.5  # a partition with fewer than this many times its sample is kept whole
_CAPPING_ROUNDS = 20  # of scaling a sample's chances, and capping them at 1
_Model = TypeVar("_Model", bound=AnyModel)


class Problem:
    """A tree and the partitions to be scored on it, with the workers that share the job.

    Arrays by pattern hold the partitions' patterns one after another.
    """

    def __init__(
        self,
        tree: TreeArrays,
        patterns: Patterns | Sequence[Patterns],
        workers: Workers | None = None,
    ) -> None:
        self.tree = tree
        self.workers = workers or Workers()
        self.topology = topology_of(tree)
        listed = [patterns] if isinstance(patterns, Patterns) else patterns
        self.partitions = [PartitionData(self.topology, each) for each in listed]

    def _key(self) -> tuple[TreeArrays, list[Patterns]]:
        """All that a likelihood depends on, for the key of a finished step."""
        return self.tree, [partition.patterns for partition in self.partitions]

    def with_partitions(self, partitions: Iterable[PartitionData]) -> "Problem":
        """The same tree and workers, with other data."""
        other = copy.copy(self)
        other.partitions = list(partitions)
        return other

    def fresh(self) -> "Problem":
        """A copy to work on, so that its blocks are freed while a list of jobs lives on."""
        return self.with_partitions(
            PartitionData(self.topology, partition.patterns) for partition in self.partitions
        )

    @property
    def lengths(self) -> Floats:
        """The tree's branch lengths, as the length above each node of the topology."""
        return self.topology.lengths(self.tree.lengths)

    @property
    def counts(self) -> Floats:
        """The weight of each pattern, over all partitions."""
        return np.concatenate([partition.counts for partition in self.partitions])

    @property
    def n_variable(self) -> float:
        """The number of variable sites."""
        return sum(partition.n_variable for partition in self.partitions)

    @property
    def present(self) -> Bools:
        """The leaves that have any data."""
        return np.asarray(np.any([partition.present for partition in self.partitions], axis=0))

    def determined(self, lengths: Floats) -> tuple[Floats, int]:
        """The lengths as on the tree without the leaves that have no data, and their number.

        Branches that would merge give their sum to one of them, and the others get 0.
        """
        topology, present = self.topology, self.present
        if present.all():
            return lengths, int(topology.has_branch.sum())
        # The leaves with data below each node, as bits.
        below = [int(has) << leaf for leaf, has in enumerate(present.tolist())]
        for first, second in topology.joins:
            below.append(below[first] | below[second])
        merged = np.zeros(len(lengths))
        keepers: dict[int, int] = {}  # for each split, the node that gets its whole length
        for node in np.flatnonzero(topology.has_branch).tolist():
            split = min(below[node], below[-1] ^ below[node])
            if split:
                merged[keepers.setdefault(split, node)] += lengths[node]
        return merged, len(keepers)

    @property
    def site_numbers(self) -> Ints:
        """The 1-based numbers of the sites in use, in order."""
        return np.sort(
            np.concatenate([partition.patterns.site_numbers for partition in self.partitions])
        )

    @property
    def site_patterns(self) -> Ints:
        """The pattern of each site, in alignment order."""
        starts = np.cumsum([0, *(len(partition.counts) for partition in self.partitions)])
        by_partition = [
            partition.patterns.site_patterns + start
            for partition, start in zip(self.partitions, starts, strict=False)
        ]
        numbers = np.concatenate([partition.patterns.site_numbers for partition in self.partitions])
        return np.concatenate(by_partition)[np.argsort(numbers, kind="stable")]

    def sample(self, size: int, fewest: int = 100) -> tuple["Problem", list[Ints]]:
        """About this many patterns, weighted to stand for all, and their places in each partition.

        They are taken at even steps through the sorted patterns, which needs no random numbers.
        Each partition keeps about ``fewest`` at least.
        """
        total = sum(len(partition.counts) for partition in self.partitions)
        partitions, indices = [], []
        for partition in self.partitions:
            wanted = max(size * len(partition.counts) / total, fewest)
            if len(partition.counts) < _WORTH_SAMPLING * wanted:
                partitions.append(partition)
                indices.append(partition.everything)
                continue
            counts = partition.counts[partition.order]
            chances = counts / counts.sum()
            for _ in range(_CAPPING_ROUNDS):
                chances = np.minimum(chances * wanted / chances.sum(), 1)
            taken = np.diff(np.floor(np.cumsum(chances) + 0.5), prepend=0) > 0
            indices.append(partition.order[taken])
            partitions.append(partition.some(indices[-1], (counts / chances)[taken]))
        return self.with_partitions(partitions), indices

    def bound(self, model: _Model) -> _Model:
        """The model, checked against the data and with any counted frequencies filled in."""
        names = getattr(model, "names", [None])
        bound = []
        for name, partition, (partition_model, _) in zip(
            names, self.partitions, model.models_and_speeds(), strict=True
        ):
            try:
                bound.append(_bound(partition, partition_model))
            except InputError as error:
                entry = "" if name is None else f"partition {shown(name)}: "
                raise InputError(f"{entry}{error}") from None
        return cast(_Model, model.with_models(bound))

    def list_sites(self, patterns: Bools) -> str:
        """Name the sites that show these patterns, by their 1-based numbers."""
        return _listed(self.site_numbers[patterns[self.site_patterns]])

    def impossible(self, patterns: Bools) -> str:
        """The message for patterns whose likelihood is 0."""
        return (
            f"different states meet across branches of length zero, which is impossible, at "
            f"{self.list_sites(patterns)}"
        )


def _listed(numbers: Ints) -> str:
    listed = ", ".join(map(str, numbers[:_SITES_LISTED]))
    more = f" and {len(numbers) - _SITES_LISTED} more" if len(numbers) > _SITES_LISTED else ""
    noun = "sites" if len(numbers) > 1 else "site"
    return f"{noun} {listed}{more}"


def _bound(partition: PartitionData, model: Model) -> Model:
    """The model, checked against one partition and with any counted frequencies filled in."""
    substitution = model.substitution
    kind = data_type_of(substitution.n_states)
    if kind != partition.patterns.data_type:
        wanted = _TYPE_NAMES[kind] if kind else f"{substitution.n_states}-state"
        raise InputError(
            f"{substitution.family.name} is a {wanted} model, but the alignment holds "
            f"{_TYPE_NAMES[partition.patterns.data_type]} data"
        )
    if model.ascertained:
        _refuse_constant_sites(partition)
    if None in substitution.burst_values and not substitution.gains_from_bursts():
        substitution = substitution.with_bursts(0.0)  # or AIC would count a value with no effect
    if substitution.frequency_choice == "counted":
        substitution = substitution.with_frequencies(partition.counted_frequencies)
    same = substitution is model.substitution
    return model if same else replace(model, substitution=substitution)


def _refuse_constant_sites(partition: PartitionData) -> None:
    """Raise an error that lists any sites that are or could be constant, as +ASC needs none."""
    patterns = partition.patterns
    constant = np.asarray(partition.constant_states.any(axis=1))
    if not constant.any():
        return
    ambiguous = (patterns.state_sets.sum(axis=1) > 1) & ~patterns.state_sets.all(axis=1)
    unsure = int(partition.counts @ (constant & ambiguous[patterns.codes].any(axis=0)))
    numbers = patterns.site_numbers[constant[patterns.site_patterns]]
    maybe = f", or could be through ambiguity codes ({unsure:,} of them)" if unsure else ""
    raise InputError(
        f"+ASC is for data without constant sites, but {len(numbers):,} are constant over the "
        f"tree's leaves{maybe}: {_listed(numbers)}. Leave out +ASC, or drop them with "
        '--sites variable (in Python, sites="variable" in read_alignment)'
    )
