"""Fit the genes' substitution models on proportional lengths, some dozens of genes at a time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dendropy_cir.common.types import Floats
from dendropy_cir.data.arrays import TreeArrays
from dendropy_cir.fitting.fitter import FitOptions, Fitter
from dendropy_cir.gene_paths.gene import GeneData
from dendropy_cir.likelihood.problem import Problem
from dendropy_cir.models.partitioned import PartitionedModel

_TOLERANCE = 0.01


@dataclass(frozen=True, eq=False)
class ModelsJob:
    """Genes whose models are fitted together, on one tree."""

    tree: TreeArrays
    genes: Sequence[GeneData]
    free_lengths: bool
    speeds: tuple[float, ...] | None

    @property
    def shapes(self) -> list[int]:
        """The sizes of the arrays that ``fit_models`` returns; the last is left open."""
        return [len(self.genes), *(len(gene.model._unknowns()) for gene in self.genes), -1]

    def completed(self, arrays: Sequence[Floats]) -> list[GeneData]:
        """The genes with the values that ``fit_models`` found."""
        pairs = zip(self.genes, arrays[1:], strict=False)
        return [replace(gene, model=gene.model._at(values)) for gene, values in pairs]


def fit_models(job: ModelsJob) -> list[Floats]:
    """The genes' speeds, each one's values, and the lengths of the species topology."""
    problem = Problem(job.tree, [gene.on_all_leaves() for gene in job.genes])
    names = tuple(map(str, range(len(job.genes))))
    sizes = tuple(len(gene.patterns.site_patterns) for gene in job.genes)
    model = PartitionedModel(names, names, tuple(g.model for g in job.genes), job.speeds, sizes)
    mode = "free" if job.free_lengths else "fixed" if job.speeds else "scaled"
    fitter = Fitter(problem, FitOptions(mode, _TOLERANCE))
    point, template = fitter.maximum(model), fitter.template(model)
    speeds = np.array([speed for _, speed in template._at(point.values)._partitions()])
    values = [
        point.values[[column for name, column in own.items() if name != "speed"]]
        for own in template._columns
    ]
    return [speeds, *values, point.lengths]
