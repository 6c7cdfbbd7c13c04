"""What an ``in.BV`` says about the branch lengths of a tree that is to be dated."""

import numpy as np

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.messages import errors_in, listing
from dendropy_cir.common.types import Floats
from dendropy_cir.data.arrays import TreeArrays
from dendropy_cir.data.hessian import Hessian
from dendropy_cir.data.trees.labels import match_labels
from dendropy_cir.dating.approximation.hessian import HessianLocus, hessian_locus
from dendropy_cir.dating.clock.strict import mean_heights
from dendropy_cir.dating.lengths import Lengths
from dendropy_cir.formats.source import named_in_errors


def leaves_in(hessian: Hessian, tree: TreeArrays, prune: bool) -> list[str]:
    """The labels of the leaves that some locus has. Others are an error, unless ``prune``."""
    rows = {row for locus in hessian._loci for row in match_labels(locus.labels, tree.labels)}
    absent = [label for row, label in enumerate(tree.labels) if row not in rows]
    if absent and not prune:
        raise InputError(
            f"no locus of {hessian.name} has these leaves: {listing(absent)}; check their names, "
            "or drop them with --prune (prune=True)"
        )
    return [label for row, label in enumerate(tree.labels) if row in rows]


def hessian_lengths(hessian: Hessian, tree: TreeArrays) -> tuple[Lengths, list[HessianLocus]]:
    """The loci's names and rough heights of the nodes; and the loci's likelihoods on this tree."""
    loci = []
    for number, locus in enumerate(hessian._loci, 1):
        with named_in_errors(hessian.name), errors_in(f"locus {number}"):
            loci.append(hessian_locus(tree, locus, hessian._saturation))
    names = tuple(f"locus{number}" for number in range(1, len(loci) + 1)) if len(loci) > 1 else ()
    return Lengths(mean_heights(tree.parents, mean_lengths(loci)), names=names), loci


def mean_lengths(loci: list[HessianLocus]) -> Floats:
    """Each node's branch length, as a mean over the loci that see it; 0 at the root."""
    sums, counts = np.zeros((2, len(loci[0].groups) + 1))
    for locus in loci:
        groups, surrogate = locus.groups, locus.surrogate
        seen = np.flatnonzero(groups < len(surrogate.centre))
        sums[seen] += np.exp(surrogate.centre[groups[seen]]) / np.bincount(groups)[groups[seen]]
        counts[seen] += 1
    return np.asarray(sums / np.maximum(counts, 1))


def on_empty_taxa(hessian: Hessian, loci: list[HessianLocus]) -> list[str]:
    """A sentence if some loci were fitted with rows of gaps for the taxa that they lack."""
    count = sum(1 for locus in loci if locus.empty_taxa)
    if not count:
        return []
    taxa = list(dict.fromkeys(label for locus in loci for label in locus.empty_taxa))
    return [
        f"In {count} of the {len(loci)} loci of {hessian.name}, some taxa have no data: "
        f"{listing(taxa, 3)}. MCMCTree's approximation can then be far from the exact likelihood. "
        "Date from the sequences, or make the file again without those rows of gaps."
    ]
