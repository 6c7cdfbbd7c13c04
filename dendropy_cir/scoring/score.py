"""The log-likelihood of trees under a model whose values are all given."""

import warnings
from collections.abc import Iterable
from concurrent.futures import Executor

import dendropy
import numpy as np

from dendropy_cir.common.arguments import as_generator
from dendropy_cir.common.errors import InputError
from dendropy_cir.common.types import Seed
from dendropy_cir.data.partitions import PartitionSource, partitions_of
from dendropy_cir.likelihood.methods import Score, ScoreOptions, Scoring
from dendropy_cir.likelihood.problem import Problem
from dendropy_cir.models.partitioned import AnyModel, PartitionedModel
from dendropy_cir.runs.jobs import run_jobs
from dendropy_cir.runs.progress import Progress
from dendropy_cir.runs.threads import Workers
from dendropy_cir.scoring.inputs import Chars, GivenModel, Inputs


class TreeLikelihood:
    """A tree and an alignment, prepared once to be scored under many models.

    Later changes to the tree or the alignment go unseen.

    Parameters
    ----------
    tree
        The tree, with branch lengths. Its leaves are matched to the sequences by label.
    chars
        The alignment, or ``None`` if ``partitions`` holds or names the data.
    partitions
        A partition file, ``Partitions``, character subsets, a dict of sites, or a ``DataSet``.
        Each partition has its own model values and speed.
    prune
        Whether to drop the leaves that have no sequence, which are otherwise an error.
    threads
        The number of threads that compute the likelihood.
    """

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
        """Compute the log-likelihood under one model, as ``dendropy_cir.score`` does.

        Parameters
        ----------
        model
            A model or a model string with every value given, such as a fit's ``model``. None is
            needed if ``partitions`` gives a model for each partition.
        method
            ``"exact"`` (for small trees), ``"quadrature"``, ``"monte-carlo"``, or ``"auto"`` to
            choose between the first two. It matters for ``+CIR`` and ``+GC``; models with finitely
            many rates are always exact.
        tolerance
            The absolute error allowed in the log-likelihood.
        n_rates
            A fixed size for the quadrature's grid, in place of ``tolerance``.
        n_samples, rng
            The number of draws for ``"monte-carlo"``, and their seed or NumPy generator.

        Returns
        -------
        Score
            The log-likelihood, its terms by site, and its numerical error.
        """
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
    """Compute the log-likelihood of an alignment on a tree, with nothing estimated.

    Parameters
    ----------
    tree
        The tree, with branch lengths. Its leaves are matched to the sequences by label.
    chars
        The alignment, or ``None`` if ``partitions`` holds or names the data.
    model
        A model or a model string with every value given, such as a fit's ``model``. None is needed
        if ``partitions`` gives a model for each partition.
    method
        ``"exact"`` (for small trees), ``"quadrature"``, ``"monte-carlo"``, or ``"auto"`` to choose
        between the first two. It matters for ``+CIR`` and ``+GC``; models with finitely many rates
        are always exact.
    tolerance
        The absolute error allowed in the log-likelihood.
    n_rates
        A fixed size for the quadrature's grid, in place of ``tolerance``.
    n_samples, rng
        The number of draws for ``"monte-carlo"``, and their seed or NumPy generator.
    partitions
        A partition file, ``Partitions``, character subsets, a dict of sites, or a ``DataSet``.
        Each partition has its own model values and speed.
    prune
        Whether to drop the leaves that have no sequence, which are otherwise an error.
    threads
        The number of threads that compute the likelihood.

    Returns
    -------
    Score
        The natural log of the alignment's probability, its terms by site, and its numerical error.

    Examples
    --------
    >>> import dendropy
    >>> import dendropy_cir as dc
    >>> tree = dendropy.Tree.get(data="(a:0.1,b:0.2,c:0.3);", schema="newick")
    >>> chars = dendropy.DnaCharacterMatrix.from_dict({"a": "ACG", "b": "ACG", "c": "ATG"})
    >>> result = dc.score(tree, chars, "JC+CIR{0.5,1}")
    >>> result.method, result.site_log_likelihoods.shape
    ('exact', (3,))
    """
    if isinstance(model, PartitionedModel) and partitions is None:
        partitions = partitions_of(model)
    likelihood = TreeLikelihood(tree, chars, partitions=partitions, prune=prune, threads=threads)
    return likelihood.score(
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
    """Compute the log-likelihood of an alignment on each of several trees.

    Parameters
    ----------
    trees
        The trees, with branch lengths.
    chars
        The alignment, or ``None`` if ``partitions`` holds or names the data.
    model
        A model or a model string with every value given, such as a fit's ``model``. None is needed
        if ``partitions`` gives a model for each partition.
    method
        ``"exact"`` (for small trees), ``"quadrature"``, ``"monte-carlo"``, or ``"auto"`` to choose
        between the first two. It matters for ``+CIR`` and ``+GC``; models with finitely many rates
        are always exact.
    tolerance
        The absolute error allowed in the log-likelihood.
    n_rates
        A fixed size for the quadrature's grid, in place of ``tolerance``.
    n_samples, rng
        The number of draws for ``"monte-carlo"``, and their seed or NumPy generator.
    partitions
        A partition file, ``Partitions``, character subsets, a dict of sites, or a ``DataSet``.
        Each partition has its own model values and speed.
    prune
        Whether to drop the leaves that have no sequence, which are otherwise an error.
    executor
        Runs each tree as a job. The results are the same without one.
    progress
        Whether to show progress. The default is a bar at a terminal, and a log elsewhere.

    Returns
    -------
    list[Score]
        One for each tree, in order.
    """
    options = ScoreOptions(method, tolerance, n_rates, n_samples)
    inputs = Inputs(chars, partitions, [model])
    if prune and not isinstance(trees, dendropy.Tree):
        trees = [inputs.pruned(tree, prune) for tree in trees]
    chosen = inputs.model(model)
    problems = inputs.problems(trees)
    if problems:
        problems[0].bound(inputs.with_speeds(chosen, problems[0])).require_values()
    seeds = as_generator(rng).spawn(len(problems))
    jobs = [
        (f"tree {index + 1}", problem, inputs.with_speeds(chosen, problem), options, seeds[index])
        for index, problem in enumerate(problems)
    ]
    with Progress(progress) as shown:
        outcomes = run_jobs(_score_job, jobs, executor, shown, "scoring trees")
    for _, tree_warnings in outcomes:
        for warning in tree_warnings:
            warnings.warn(warning, stacklevel=2)
    return [result for result, _ in outcomes]


def _score_job(
    job: tuple[str, Problem, AnyModel, ScoreOptions, np.random.Generator],
) -> tuple[Score, list[Warning]]:
    """Score one tree, and return its warnings too, for the calling process to issue."""
    name, problem, model, options, rng = job
    try:
        scoring = Scoring(problem.fresh(), model, options)
        result = scoring.run(rng)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    return result, [type(warning)(f"{name}: {warning}") for warning in scoring.warnings]
