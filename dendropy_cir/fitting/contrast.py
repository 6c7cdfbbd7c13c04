"""The rate contrast: how far a site's mean rate differs between the two halves of the tree."""

import math
from collections import defaultdict
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dendropy_cir.common.types import Floats
from dendropy_cir.likelihood.topology import Topology
from dendropy_cir.models.mixture import ClassTable, class_table
from dendropy_cir.models.partitioned import AnyModel


class _Side(NamedTuple):
    """A subtree's branches, each before the one above it. Its root is node ``len(parents)``."""

    parents: list[int]
    lengths: Floats

    def pair_sums(self, decays: Floats) -> tuple[Floats, Floats]:
        """Two integrals of exp(−decay × distance), for each decay.

        The first is over pairs of points on distinct branches, and the second over points, with
        the distance from the root. The integrand is the autocorrelation of a CIR rate (Lepage et
        al., section 3) when the decay is b; jumps, which we add to that model, raise the decay.
        """
        exponents = self.lengths[:, None] * decays
        spans = np.where(exponents > 0, -np.expm1(-exponents), 0) / np.where(decays > 0, decays, 1)
        spans[:, decays == 0] = self.lengths[:, None]
        kept = np.exp(-exponents)
        below = np.zeros((len(self.parents) + 1, len(decays)))
        pairs = np.zeros(len(decays))
        for node, parent in enumerate(self.parents):
            through = spans[node] + kept[node] * below[node]
            pairs += spans[node] * below[node] + through * below[parent]
            below[parent] += through
        return pairs, below[-1]


@dataclass(frozen=True, eq=False)
class Halves:
    """The two sides of the branch that leaves the shorter side longest."""

    sides: tuple[_Side, _Side]
    between: float

    def squared_contrasts(self, table: ClassTable, scale: float = 1) -> Floats:
        """Each class's part in the squared contrast, on the tree times ``scale``."""
        speeds = table.decays * table.scales[:, None] * scale
        decays, indices = np.unique(np.append(speeds, 0), return_inverse=True)
        (in_a, from_a), (in_b, from_b) = (side.pair_sums(decays) for side in self.sides)
        across = from_a * from_b * np.exp(-decays * self.between)
        # The first decay is 0, at which each sum is that of the products of lengths.
        differences = in_a / in_a[0] + in_b / in_b[0] - 2 * across / across[0]
        terms = table.variances * np.maximum(differences, 0)[indices[:-1]].reshape(speeds.shape)
        changing = np.where(table.scales * table.multipliers > 0, table.weights, 0.0)
        return np.asarray(changing * terms.sum(axis=1))


def halves_of(topology: Topology, lengths: Floats) -> Halves | None:
    """The tree's two halves; ``None`` if a side has under two branches."""
    below = np.zeros(len(lengths))
    neighbours = defaultdict(list)
    for node, children in enumerate(topology.joins, topology.n_leaves):
        for child in children:
            if child >= 0:
                below[node] += below[child] + lengths[child]
                neighbours[node].append(child)
                neighbours[child].append(node)
    shorter = np.minimum(below, below[-1] - below - lengths)
    cut = int(np.argmax(np.where(topology.has_branch, shorter, -1)))
    if not neighbours[cut]:
        return None

    def side(root: int, beyond: int) -> _Side:
        # Breadth first: a node, its neighbour towards the cut, and that one's position.
        queue = [(root, beyond, 0)]
        for position, (node, before, _) in enumerate(queue):
            queue += [(other, node, position) for other in neighbours[node] if other != before]
        rows = queue[:0:-1]  # from the tips inwards, without the root
        side_lengths = lengths[[min(node, before) for node, before, _ in rows]]
        return _Side([len(rows) - position for _, _, position in rows], side_lengths)

    above = max(neighbours[cut])
    sides = side(cut, above), side(above, cut)
    if any(np.count_nonzero(half.lengths) < 2 for half in sides):
        return None
    return Halves(sides, float(lengths[cut]))


def rate_contrast(model: AnyModel, topology: Topology, lengths: Floats) -> float | None:
    """The contrast's root mean square over sites; ``None`` if the tree has no halves."""
    halves = halves_of(topology, lengths)
    if halves is None:
        return None
    shares = zip(model.models_and_speeds(), model.site_shares().tolist(), strict=True)
    classes = [
        replace(site_class, weight=site_class.weight * share)
        for (partition_model, speed), share in shares
        for site_class in partition_model.site_classes(speed)
    ]
    return math.sqrt(halves.squared_contrasts(class_table(classes)).sum())
