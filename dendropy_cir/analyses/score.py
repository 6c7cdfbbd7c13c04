"""The log-likelihood of trees under a model whose values are all given."""

import warnings
from collections.abc import Iterable
from concurrent.futures import Executor

import dendropy
import numpy as np

from dendropy_cir.analyses.inputs import Chars, prepare, prepare_each
from dendropy_cir.common.arguments import as_generator
from dendropy_cir.common.errors import InputError
from dendropy_cir.common.types import Seed
from dendropy_cir.likelihood.methods import Score, ScoreOptions, Scoring
from dendropy_cir.likelihood.problem import Problem
from dendropy_cir.models.model import Model, as_model
from dendropy_cir.parallel.jobs import run_jobs


class TreeLikelihood:
    """A tree and an alignment, prepared once for many models. Later changes to them go unseen."""

    def __init__(self, tree: dendropy.Tree, chars: Chars, *, threads: int = 1) -> None:
        self._problem = prepare(tree, chars, threads=threads)

    def score(
        self,
        model: Model | str,
        *,
        method: str = "auto",
        tolerance: float = 1e-3,
        n_rates: int | None = None,
        n_samples: int = 1024,
        rng: Seed = None,
    ) -> Score:
        """As ``dendropy_cir.score``."""
        scoring = Scoring(self._problem, ScoreOptions(method, tolerance, n_rates, n_samples))
        result = scoring.run(as_model(model), rng)
        for warning in scoring.warnings:
            warnings.warn(warning, stacklevel=2)
        return result


def score(
    tree: dendropy.Tree,
    chars: Chars,
    model: Model | str,
    *,
    method: str = "auto",
    tolerance: float = 1e-3,
    n_rates: int | None = None,
    n_samples: int = 1024,
    rng: Seed = None,
    threads: int = 1,
) -> Score:
    """The natural log of the probability of ``chars`` on ``tree``, as it stands, under ``model``.

    ``method`` matters for ``+CIR`` and ``+GC``; models with finitely many rates are always exact.
    ``tolerance`` bounds the absolute error of the total, and ``n_rates`` fixes the size of the
    quadrature's grid instead. ``n_samples`` and ``rng`` serve ``"monte-carlo"``.

    >>> import dendropy
    >>> tree = dendropy.Tree.get(data="(a:0.1,b:0.2,c:0.3);", schema="newick")
    >>> chars = dendropy.DnaCharacterMatrix.from_dict({"a": "ACG", "b": "ACG", "c": "ATG"})
    >>> result = score(tree, chars, "JC+CIR{0.5,1}")
    >>> result.method, result.site_log_likelihoods.shape
    ('exact', (3,))
    """
    return TreeLikelihood(tree, chars, threads=threads).score(
        model, method=method, tolerance=tolerance, n_rates=n_rates, n_samples=n_samples, rng=rng
    )


def score_trees(
    trees: Iterable[dendropy.Tree],
    chars: Chars,
    model: Model | str,
    *,
    method: str = "auto",
    tolerance: float = 1e-3,
    n_rates: int | None = None,
    n_samples: int = 1024,
    rng: Seed = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> list[Score]:
    """``score`` for each tree, as jobs on ``executor`` if given; the results are the same."""
    model, options = as_model(model), ScoreOptions(method, tolerance, n_rates, n_samples)
    problems = prepare_each(trees, chars)
    if problems:
        problems[0].bound(model)._require_values()
    seeds = as_generator(rng).spawn(len(problems))
    jobs = [
        (f"tree {index + 1}", problem, model, options, seeds[index])
        for index, problem in enumerate(problems)
    ]
    outcomes = run_jobs(_score_job, jobs, executor, what="trees", progress=progress)
    for _, found in outcomes:
        for warning in found:
            warnings.warn(warning, stacklevel=2)
    return [result for result, _ in outcomes]


def _score_job(
    job: tuple[str, Problem, Model, ScoreOptions, np.random.Generator],
) -> tuple[Score, list[Warning]]:
    name, problem, model, options, rng = job
    scoring = Scoring(problem.fresh(), options)
    try:
        result = scoring.run(model, rng)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    return result, [type(warning)(f"{name}: {warning}") for warning in scoring.warnings]
