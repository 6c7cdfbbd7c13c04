"""The log-likelihood of trees under a model whose values are all given."""

import warnings
from collections.abc import Iterable
from concurrent.futures import Executor

import dendropy
import numpy as np

from dendropy_cir.analyses.inputs import Chars, GivenModel, Inputs
from dendropy_cir.common.arguments import as_generator
from dendropy_cir.common.errors import InputError
from dendropy_cir.common.types import Seed
from dendropy_cir.data.partitions import PartitionSource, partitions_of
from dendropy_cir.likelihood.methods import Score, ScoreOptions, Scoring
from dendropy_cir.likelihood.problem import Problem
from dendropy_cir.models.partitioned import AnyModel, PartitionedModel
from dendropy_cir.parallel.jobs import run_jobs
from dendropy_cir.parallel.threads import Workers


class TreeLikelihood:
    """A tree and an alignment, prepared once for many models. Later changes to them go unseen."""

    def __init__(
        self,
        tree: dendropy.Tree,
        chars: Chars | None,
        *,
        partitions: PartitionSource = None,
        prune: bool = False,
        threads: int | Workers = 1,
    ) -> None:
        self._inputs = Inputs(chars, partitions)
        self._problem = self._inputs.problem(self._inputs.pruned(tree, prune), threads=threads)

    def score(
        self,
        model: GivenModel = None,
        *,
        method: str = "auto",
        tolerance: float = 1e-3,
        n_rates: int | None = None,
        n_samples: int = 1024,
        rng: Seed = None,
    ) -> Score:
        """As ``dendropy_cir.score``."""
        options = ScoreOptions(method, tolerance, n_rates, n_samples)
        if isinstance(model, PartitionedModel) and self._inputs.partitions is None:
            raise InputError("for a partitioned model, give TreeLikelihood its partitions too")
        complete = self._inputs.with_speeds(self._inputs.model(model), self._problem)
        scoring = Scoring(self._problem, complete, options)
        result = scoring.run(rng)
        for warning in scoring.warnings:
            warnings.warn(warning, stacklevel=2)
        return result


def score(
    tree: dendropy.Tree,
    chars: Chars | None,
    model: GivenModel = None,
    *,
    method: str = "auto",
    tolerance: float = 1e-3,
    n_rates: int | None = None,
    n_samples: int = 1024,
    rng: Seed = None,
    partitions: PartitionSource = None,
    prune: bool = False,
    threads: int | Workers = 1,
) -> Score:
    """The natural log of the probability of ``chars`` on ``tree``, as it stands, under ``model``.

    ``method`` matters for ``+CIR`` and ``+GC``; models with finitely many rates are always exact.
    ``tolerance`` bounds the absolute error of the total, and ``n_rates`` fixes the size of the
    quadrature's grid instead. ``n_samples`` and ``rng`` serve ``"monte-carlo"``.
    No model is needed if ``partitions`` gives them all.

    >>> import dendropy
    >>> tree = dendropy.Tree.get(data="(a:0.1,b:0.2,c:0.3);", schema="newick")
    >>> chars = dendropy.DnaCharacterMatrix.from_dict({"a": "ACG", "b": "ACG", "c": "ATG"})
    >>> result = score(tree, chars, "JC+CIR{0.5,1}")
    >>> result.method, result.site_log_likelihoods.shape
    ('exact', (3,))
    """
    if isinstance(model, PartitionedModel) and partitions is None:
        partitions = partitions_of(model)
    return TreeLikelihood(tree, chars, partitions=partitions, prune=prune, threads=threads).score(
        model, method=method, tolerance=tolerance, n_rates=n_rates, n_samples=n_samples, rng=rng
    )


def score_trees(
    trees: Iterable[dendropy.Tree],
    chars: Chars | None,
    model: GivenModel = None,
    *,
    method: str = "auto",
    tolerance: float = 1e-3,
    n_rates: int | None = None,
    n_samples: int = 1024,
    rng: Seed = None,
    partitions: PartitionSource = None,
    prune: bool = False,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> list[Score]:
    """``score`` for each tree, as jobs on ``executor`` if given; the results are the same."""
    options = ScoreOptions(method, tolerance, n_rates, n_samples)
    inputs = Inputs(chars, partitions, [model])
    if prune and not isinstance(trees, dendropy.Tree):
        trees = [inputs.pruned(tree, prune) for tree in trees]
    chosen, problems = inputs.model(model), inputs.problems(trees)
    if problems:
        problems[0].bound(inputs.with_speeds(chosen, problems[0]))._require_values()
    seeds = as_generator(rng).spawn(len(problems))
    jobs = [
        (f"tree {index + 1}", problem, inputs.with_speeds(chosen, problem), options, seeds[index])
        for index, problem in enumerate(problems)
    ]
    outcomes = run_jobs(_score_job, jobs, executor, what="trees", progress=progress)
    for _, found in outcomes:
        for warning in found:
            warnings.warn(warning, stacklevel=2)
    return [result for result, _ in outcomes]


def _score_job(
    job: tuple[str, Problem, AnyModel, ScoreOptions, np.random.Generator],
) -> tuple[Score, list[Warning]]:
    name, problem, model, options, rng = job
    try:
        scoring = Scoring(problem.fresh(), model, options)
        result = scoring.run(rng)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    return result, [type(warning)(f"{name}: {warning}") for warning in scoring.warnings]
