"""Fit the genes' substitution models on proportional lengths, some dozens of genes at a time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dendropy_cir.common.types import Floats
from dendropy_cir.data.arrays import TreeArrays
from dendropy_cir.fitting.fitter import FitOptions, Fitter
from dendropy_cir.genes.paths.gene import GeneData
from dendropy_cir.likelihood.problem import Problem
from dendropy_cir.models.model import Model
from dendropy_cir.models.partitioned import PartitionedModel

_TOLERANCE = 0.01


@dataclass(frozen=True, eq=False)
class ModelsJob:
    """Genes whose models are fitted together, on one tree."""

    tree: TreeArrays
    genes: Sequence[GeneData]
    free_lengths: bool
    speeds: tuple[float, ...] | None


class FittedModels(NamedTuple):
    """What a ``ModelsJob`` found."""

    speeds: Floats
    values: list[Floats]  # of each gene's model
    lengths: Floats  # of the species topology


def fit_models(job: ModelsJob) -> FittedModels:
    """Fit the genes' models and speeds, and the tree's lengths if they are free."""
    problem = Problem(job.tree, [gene.on_all_leaves() for gene in job.genes])
    names = tuple(map(str, range(len(job.genes))))
    sizes = tuple(len(gene.patterns.site_patterns) for gene in job.genes)
    models = tuple(gene.model for gene in job.genes)
    model = PartitionedModel(names, names, models, job.speeds, sizes)
    if job.free_lengths:
        branch_lengths = "free"
    elif job.speeds:
        branch_lengths = "fixed"
    else:
        branch_lengths = "scaled"
    fitter = Fitter(problem, FitOptions(branch_lengths, _TOLERANCE))
    point = fitter.maximum(model)
    template = fitter.template(model)
    speeds = np.array([speed for _, speed in template.at_values(point.values).models_and_speeds()])
    values = [
        point.values[[column for name, column in columns.items() if name != "speed"]]
        for columns in template.unknown_columns
    ]
    return FittedModels(speeds, values, point.lengths)


def with_typical_rates(gene: GeneData, others: Sequence[tuple[Model, Model]]) -> GeneData:
    """The gene with the site rates of the median other gene, of those that have its kind.

    ``others`` holds each one's model before and after its fit. A few taxa hardly determine how
    rates vary among sites, and a shape that runs to 0 takes the gene's speed with it.
    """

    def kind(model: Model) -> object:
        return model.rates, model.invariant, model.substitution.n_states

    alike = [fitted for given, fitted in others if kind(given) == kind(gene.model)]
    if not alike:
        return gene
    alike.sort(key=lambda model: (model.parameters.get("alpha") or 0, model.invariant or 0))
    typical = alike[len(alike) // 2]
    return replace(
        gene, model=replace(gene.model, rates=typical.rates, invariant=typical.invariant)
    )
