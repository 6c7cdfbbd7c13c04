"""One job of the bootstrap: a hill climb by NNIs that reports the trees on its way."""

from typing import NamedTuple

import numpy as np

from dendropy_cir.common.types import Floats
from dendropy_cir.runs.blas import one_blas_thread
from dendropy_cir.trees.searching.climb import Climb
from dendropy_cir.trees.searching.prescreening import Prescreening
from dendropy_cir.trees.searching.rearrangements import Rearrangement
from dendropy_cir.trees.searching.unrooted import (
    Links,
    as_numbers,
    from_numbers,
    total_length,
)
from dendropy_cir.trees.searching.vectors import Vectors

_HOPELESS = 50.0  # log units below the reference, on data of the usual size


class Visit(NamedTuple):
    """A climb from a new parsimony tree, or from where reweighted sites take the reference."""

    prescreening: Prescreening
    reference: list[float]  # in the form of ``as_numbers``
    from_parsimony: bool
    firm: frozenset[int]  # the splits whose NNIs no replicate prefers, where no climb begins
    reference_value: float  # the reference tree's log-likelihood in prescreening
    seed: tuple[int, ...]


class Trail(NamedTuple):
    """The trees that a climb passed, each as a row in the form of ``as_numbers``."""

    trees: Floats


class _TracedClimb(Climb):
    """A climb that keeps its tree and log-likelihood at the start, and after every move."""

    def __init__(self, vectors: Vectors, tree: Links, margin_factor: float) -> None:
        super().__init__(vectors, tree, margin_factor)
        self.settle()
        self.trail = [(self.value, as_numbers(tree))]

    def attempt(self, rearrangement: Rearrangement) -> bool:
        """Try a rearrangement as any climb does, and record the tree if it is accepted."""
        is_accepted = super().attempt(rearrangement)
        if is_accepted:
            self.trail.append((self.value, as_numbers(self.tree)))
        return is_accepted


@one_blas_thread()
def visited(visit: Visit) -> Trail:
    """Run one climb, and return the trees on its way that are not far behind the reference."""
    prescreening = visit.prescreening
    rng = np.random.default_rng(visit.seed)
    vectors = prescreening.vectors()
    tree = from_numbers(visit.reference)
    vectors.borrow(tree)
    if visit.from_parsimony:
        tree = prescreening.parsimony_tree(total_length(tree), rng)
    else:
        vectors.reweigh(rng)
        Climb(vectors, tree, prescreening.scale).run_interchanges(visit.firm)
        vectors.reweigh(None)
    climb = _TracedClimb(vectors, tree, prescreening.scale)
    climb.run_interchanges(visit.firm)
    floor = visit.reference_value - _HOPELESS * max(prescreening.scale, 1)
    trees = [numbers for value, numbers in climb.trail if value > floor]
    return Trail(np.reshape(trees, (len(trees), len(visit.reference))))
