"""Sequences that are broken as a whole or in stretches, and the data without them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dendropy_cir.common.types import Floats
from dendropy_cir.data.alignments.masks import Stretch, with_masks
from dendropy_cir.data.arrays import Alignment
from dendropy_cir.fitting.fitter import Fitter
from dendropy_cir.fitting.nesting import with_plain_gamma
from dendropy_cir.likelihood.problem import Problem
from dendropy_cir.models.model import Model
from dendropy_cir.models.partitioned import AnyModel
from dendropy_cir.runs.blas import one_blas_thread
from dendropy_cir.trees.searching.leaves import Leaves
from dendropy_cir.trees.searching.unrelated import unrelated_stretches

MOST_SET_ASIDE = 1 / 3  # of the sequences; with more, it is not clear which are at fault
_FEWEST_TAXA = 3
_ROUGH_GAIN = 0.5  # a broken stretch gains dozens of log units, so a rough fit shows it


class Broken(NamedTuple):
    """The sequences that are unrelated in most of their sites, and the stretches of others."""

    taxa: list[str]
    stretches: list[Stretch]


def checking_model(model: AnyModel) -> AnyModel:
    """The model's matrices under +G4, which cannot favour drift.

    It lacks +ASC, so that each site is predicted from the others as it is seen.
    """
    return with_plain_gamma(
        model.with_models(Model(part.substitution) for part, _ in model.models_and_speeds())
    )


@one_blas_thread()
def rough_fit(fitter: Fitter, model: AnyModel) -> tuple[AnyModel, Floats]:
    """The ``checking_model`` with its values, and the free lengths, near their maximum."""
    template = fitter.template(checking_model(model))
    point = fitter.rough(template, _ROUGH_GAIN)
    return template.at_values(point.values), point.lengths


@one_blas_thread()
def broken_in(problem: Problem, fitted: AnyModel, lengths: Floats) -> Broken:
    """Find what is broken, under a fitted ``checking_model`` and its lengths."""
    leaves = Leaves(problem)
    if len(leaves.labels) < _FEWEST_TAXA:
        return Broken([], [])
    stretches = unrelated_stretches(leaves, leaves.links(problem, lengths), fitted)
    if not stretches:
        return Broken([], [])
    before = _n_known(masked_sites(problem, ()))
    after = _n_known(masked_sites(problem, stretches))
    taxa = [label for label in before if after[label] < before[label] / 2]
    return Broken(taxa, [stretch for stretch in stretches if stretch.taxon not in taxa])


def masked_sites(
    problem: Problem, masks: Sequence[Stretch], labels: Sequence[str] | None = None
) -> list[Alignment]:
    """Each partition's sites with these stretches as unknowns, for all leaves or for ``labels``."""
    everyone = problem.tree.labels
    kept = everyone if labels is None else tuple(labels)
    rows = [everyone.index(label) for label in kept]
    alignments = []
    for patterns in (partition.patterns for partition in problem.partitions):
        codes = patterns.codes[rows][:, patterns.site_patterns]
        whole = Alignment(
            kept, codes, patterns.state_sets, patterns.data_type, patterns.site_numbers
        )
        alignments.append(with_masks(whole, masks))
    return alignments


def _n_known(alignments: Sequence[Alignment]) -> dict[str, int]:
    """Each sequence's number of sites that are neither gaps nor unknown."""
    known = [
        np.take(~alignment.state_sets.all(axis=1), alignment.codes).sum(axis=1)
        for alignment in alignments
    ]
    return dict(zip(alignments[0].labels, np.sum(known, axis=0).tolist(), strict=True))
