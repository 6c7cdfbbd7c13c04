"""The true likelihood of the sequences that share one clock, as a function of groups' lengths.

A group is seen if the locus has data on both sides of it. ``position`` holds the coordinates of the
substitution model's values, and ``lengths`` has one length for each seen group.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.types import Bools, Floats, Ints
from dendropy_cir.data.arrays import TreeArrays
from dendropy_cir.fitting.coordinates import Coordinates
from dendropy_cir.fitting.optimiser import FitPoint
from dendropy_cir.likelihood.objective import Objective
from dendropy_cir.likelihood.problem import Problem
from dendropy_cir.models.partitioned import AnyModel


def splits_of(tree: TreeArrays, present: Bools) -> list[int]:
    """How each branch splits the ``present`` leaves: the lesser of its two sides' bit masks."""
    below = [0] * len(tree.parents)
    for row in np.flatnonzero(present).tolist():
        below[tree.leaves[row]] = 1 << row
    for node, parent in enumerate(tree.parents[:-1].tolist()):
        below[parent] |= below[node]
    return [min(mask, below[-1] ^ mask) for mask in below[:-1]]


def grouped_branches(tree: TreeArrays, present: Bools) -> tuple[Ints, int]:
    """Each branch's group, by how it splits the ``present`` leaves; and the count of splits.

    A branch with none of them on one side comes after, in a group of its own.
    """
    splits = splits_of(tree, present)
    numbers = {split: number for number, split in enumerate(dict.fromkeys(filter(None, splits)))}
    groups = np.array([numbers.get(split, -1) for split in splits])
    groups[groups < 0] = len(numbers) + np.arange((groups < 0).sum())
    return groups, len(numbers)


@dataclass(frozen=True, eq=False)
class Locus:
    """A likelihood near a point, by the model's values and the lengths of the groups of branches.

    It has one partition if each has its own clock, and otherwise all of them.
    """

    problem: Problem
    template: AnyModel
    point: FitPoint

    def __getstate__(self) -> dict[str, object]:
        return {name: vars(self)[name] for name in self.__dataclass_fields__}

    @cached_property
    def _grouping(self) -> tuple[Ints, int]:
        return grouped_branches(self.problem.tree, self.problem.present)

    @property
    def groups(self) -> Ints:
        """The group of each branch of the rooted tree."""
        return self._grouping[0]

    @cached_property
    def _members(self) -> tuple[Ints, Ints, Ints]:
        """The topology's nodes whose branches are seen, their groups, and the groups' sizes."""
        groups, n_seen = self._grouping
        nodes = self.problem.topology.node_of_branch[:-1][groups < n_seen]
        nodes, first = np.unique(nodes, return_index=True)
        node_groups = groups[groups < n_seen][first]
        return nodes, node_groups, np.bincount(node_groups, minlength=n_seen)

    @cached_property
    def coordinates(self) -> Coordinates:
        """The optimiser's coordinates of the model's values."""
        return Coordinates(
            self.problem, self.template, "fixed", self.point.values, self.point.lengths
        )

    @cached_property
    def _objective(self) -> Objective:
        point = self.point
        return Objective(self.problem, self.template, point.levels, point.values, point.lengths)

    @property
    def lengths(self) -> Floats:
        """The length of each seen group at the point."""
        nodes, groups, sizes = self._members
        return np.bincount(groups, self.point.lengths[nodes], len(sizes)).astype(float)

    def sites_across(self) -> Floats:
        """For each seen group, the number of sites that have data on both sides of it."""
        nodes, groups, sizes = self._members
        topology = self.problem.topology
        sites = np.zeros(len(topology.has_branch))
        for partition in self.problem.partitions:
            below = list((~partition.missing).astype(np.int32))
            for first, second in topology.joins:
                below.append(below[first] + below[second])
            n_in_tree = below[-1]  # of the leaves with data, for each pattern
            sites += [
                partition.counts @ ((n_below > 0) & (n_below < n_in_tree)) for n_below in below
            ]
        return np.asarray(np.bincount(groups, sites[nodes], len(sizes)) / sizes)

    def decode(self, position: Floats, lengths: Floats) -> tuple[Floats, Floats]:
        """The model's values at a position, and these lengths among all the topology's."""
        coordinates = self.coordinates
        nodes, groups, sizes = self._members
        values, all_lengths = coordinates.decode(
            np.clip(position, coordinates.lower, coordinates.upper)
        )
        all_lengths[nodes] = (lengths / sizes)[groups]
        return values, all_lengths

    def gradient(self, position: Floats, lengths: Floats) -> tuple[float, Floats, Floats] | None:
        """The log-likelihood and its gradients by both arguments; ``None`` if a grid fails."""
        values, all_lengths = self.decode(position, lengths)
        nodes, groups, sizes = self._members
        if not (np.isfinite(values).all() and np.isfinite(all_lengths).all()):
            return None
        gradient = self._objective.gradient(values, all_lengths)
        if gradient is None:
            return None
        by_lengths = np.bincount(groups, gradient.lengths[nodes], len(sizes)) / sizes
        by_position = self.coordinates.pull_back(position, all_lengths, gradient)
        return gradient.value, by_position, by_lengths

    def sure_gradient(self, position: Floats, lengths: Floats) -> tuple[float, Floats, Floats]:
        """As ``gradient``, but a failure is an error."""
        value_and_gradients = self.gradient(position, lengths)
        if value_and_gradients is None:
            raise InputError(
                f"the likelihood under {self.template} fails at the lengths that the clock gives"
            )
        return value_and_gradients
