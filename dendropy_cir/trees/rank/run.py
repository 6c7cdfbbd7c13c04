"""Fit candidate trees, and test which of them the data reject."""

import hashlib
import warnings
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import NamedTuple

import dendropy
import numpy as np

from dendropy_cir.common.arguments import as_generator, checked_count
from dendropy_cir.common.errors import AccuracyWarning, InputError
from dendropy_cir.common.messages import collected_warnings, listing
from dendropy_cir.common.types import Seed
from dendropy_cir.data.arrays import TreeArrays
from dendropy_cir.data.partitions import PartitionSource
from dendropy_cir.data.trees.labels import sequence_rows
from dendropy_cir.fitting.fitter import FitOptions, Fitter
from dendropy_cir.fitting.nesting import with_plain_gamma
from dendropy_cir.fitting.reporter import Reporter
from dendropy_cir.fitting.selection.choose import ModelRequest, Selection, choose_model
from dendropy_cir.likelihood.problem import Problem
from dendropy_cir.models.partitioned import AnyModel
from dendropy_cir.runs.jobs import Kept, run_jobs
from dendropy_cir.runs.steps import Checkpoint, Steps, as_steps
from dendropy_cir.scoring.fit.estimate import estimate_of, with_tree
from dendropy_cir.scoring.fit.notes import warn_about
from dendropy_cir.scoring.fit.result import Estimate
from dendropy_cir.scoring.inputs import Chars, GivenModel, Inputs, as_list
from dendropy_cir.trees.rank.resampling import TopologyTests, topology_tests
from dendropy_cir.trees.rank.result import TreeRanking
from dendropy_cir.trees.searching.leaves import leaf_sets

_OPTIMISER_NOISE = 0.01  # how far apart two converged fits of one tree may end


@dataclass(frozen=True, eq=False)
class _Candidate:
    """The fit of one tree under one model, as a job."""

    name: str
    problem: Problem
    model: AnyModel
    options: FitOptions


class _Fitted(NamedTuple):
    """The steps that a job finished, from which its estimate follows at once."""

    lines: dict[str, str]


def rank_trees(
    trees: Iterable[dendropy.Tree],
    chars: Chars | None,
    models: GivenModel | Sequence[AnyModel | str] = None,
    *,
    partitions: PartitionSource = None,
    prune: bool = False,
    branch_lengths: str = "free",
    n_replicates: int = 10000,
    rng: Seed = None,
    tolerance: float = 1e-3,
    max_iterations: int = 1000,
    executor: Executor | None = None,
    checkpoint: Checkpoint = None,
    progress: bool | None = None,
) -> TreeRanking:
    """Fit candidate trees, and compare them by RELL support and the KH, SH and AU tests.

    A model's unknown values are estimated anew on every tree.

    Parameters
    ----------
    trees
        The candidates, all with the same leaves.
    chars
        The alignment, or ``None`` if ``partitions`` holds or names the data.
    models
        A model or model string, or a list of them; values left out are estimated. ``"MFP"``
        chooses one by BIC, and is the default wherever ``partitions`` gives no model.
    partitions
        A partition file, ``Partitions``, character subsets, a dict of sites, or a ``DataSet``.
        Each partition has its own model values and speed.
    prune
        Whether to drop the leaves that have no sequence, which are otherwise an error.
    branch_lengths
        ``"free"`` to estimate each, ``"scaled"`` to estimate one scale for all, or ``"fixed"``.
    n_replicates, rng
        The number of resamples of the sites, which serve all models, and their seed or NumPy
        generator.
    tolerance
        The absolute error allowed in a reported log-likelihood.
    max_iterations
        The most iterations of one optimisation.
    executor
        Runs each fit of a tree under a model as a job.
    checkpoint
        A file that keeps finished steps, so that the same call resumes from them.
    progress
        Whether to show progress. The default is a bar at a terminal, and a log elsewhere.

    Returns
    -------
    TreeRanking
        The fits, support and p-values, as models × trees.

    Examples
    --------
    >>> import dendropy
    >>> import dendropy_cir as dc
    >>> tree = dendropy.Tree.get(data="((a:0.1,b:0.2):0.1,c:0.3,d:0.1);", schema="newick")
    >>> chars = dc.simulate(tree, "JC", 1000, rng=1)
    >>> other = dendropy.Tree.get(data="((a,c),b,d);", schema="newick")
    >>> ranking = dc.rank_trees([tree, other], chars, "JC", n_replicates=1000, rng=1)
    >>> ranking.best, (ranking.au_p_values < 0.05).tolist()
    (((0,),), [[False, True]])
    """
    options = FitOptions(branch_lengths, tolerance, max_iterations)
    n_replicates = checked_count("n_replicates", n_replicates, 1)
    seed = int(as_generator(rng).integers(2**63))
    given = as_list(models)
    if isinstance(trees, dendropy.Tree | str) or not isinstance(trees, Iterable):
        raise InputError(f"expected a list of trees, not one {type(trees).__name__}")
    inputs = Inputs(chars, partitions, given)
    trees = [inputs.pruned(tree, prune) for tree in trees]
    requests = inputs.side_by_side(given)
    if not trees:
        raise InputError("the list of trees to rank is empty")
    with collected_warnings() as doubts:  # unequal leaves are an error instead
        problems = inputs.problems(trees, branch_lengths)
    rows = [sequence_rows(problem.tree.labels, inputs.alignment.labels) for problem in problems]
    _check_same_leaves(rows, inputs.alignment.labels)
    for doubt in {str(doubt): doubt for doubt in doubts}.values():
        warnings.warn(doubt, stacklevel=2)
    for request in requests:
        problems[0].bound(request.model)

    steps = as_steps(checkpoint)
    selections = [_chosen(problems, request, options, steps, progress) for request in requests]
    chosen_models = [selection.model for selection in selections]
    fits = _fit_all(problems, chosen_models, options, steps, executor, progress)
    by_model = [
        [replace(estimate, candidates=selection.candidates) for estimate in estimates]
        for selection, estimates in zip(selections, fits, strict=True)
    ]
    # With lengths that are not free, one topology can stand for different hypotheses.
    shapes = None
    if branch_lengths == "free":
        shapes = list(map(_topology_digest, (problem.tree for problem in problems), rows))
    noise = _OPTIMISER_NOISE + 2 * tolerance
    tests = [
        _tested(estimates, problems[0], n_replicates, seed, noise, shapes) for estimates in by_model
    ]
    for estimates, test in zip(by_model, tests, strict=True):
        for number, (estimate, leader) in enumerate(zip(estimates, test.leaders, strict=True), 1):
            warn_about(replace(estimate, name=f"tree {number}, {estimate.name}"), bounds=False)
            gap = estimates[leader].log_likelihood - estimate.log_likelihood
            if gap > noise:
                warnings.warn(
                    f"tree {number}, {estimate.name}: the fit ended {gap:.3g} below that of tree "
                    f"{leader + 1}, which has the same topology and stands for both in the tests",
                    AccuracyWarning,
                    stacklevel=2,
                )
    return TreeRanking(
        models=tuple(map(str, chosen_models)),
        fits=tuple(tuple(map(with_tree, estimates, trees)) for estimates in by_model),
        bootstrap_proportions=np.array([test.bootstrap for test in tests]),
        likelihood_weights=np.array([test.weights for test in tests]),
        kh_p_values=np.array([test.kh for test in tests]),
        sh_p_values=np.array([test.sh for test in tests]),
        au_p_values=np.array([test.au for test in tests]),
        n_replicates=n_replicates,
        _leaders=np.array([test.leaders for test in tests]),
        _noise=noise,
    )


def _check_same_leaves(rows: list[list[int]], labels: Sequence[str]) -> None:
    """Refuse trees whose leaves differ. ``rows`` has each tree's indices into ``labels``."""
    first = set(rows[0])
    for number, leaves in enumerate(map(set, rows), 1):
        differences = [
            f"{verb} {listing([labels[row] for row in sorted(odd)])}"
            for verb, odd in (("lacks", first - leaves), ("adds", leaves - first))
            if odd
        ]
        if differences:
            raise InputError(
                f"likelihoods compare only on the same leaves, but against tree 1, "
                f"tree {number} {' and '.join(differences)}"
            )


def _topology_digest(tree: TreeArrays, rows: list[int]) -> bytes:
    """A digest of the tree's splits, which rooting and the order of children do not change."""
    below = leaf_sets(tree, [1 << row for row in rows])
    splits = sorted({min(side, below[-1] ^ side) for side in below})
    return hashlib.sha256(" ".join(map(hex, splits)).encode()).digest()


def _chosen(
    problems: list[Problem],
    request: ModelRequest,
    options: FitOptions,
    steps: Steps,
    progress: bool | None,
) -> Selection:
    """The model for all trees. Any choice is made on the best of them under +G4."""
    if not request.is_open:
        return Selection(request.model, ())
    gamma = with_plain_gamma(request.model)
    with Reporter(progress) as reporter:
        fitters = (Fitter(problem.fresh(), options, reporter, steps) for problem in problems)
        best = max(fitters, key=lambda fitter: fitter.maximum(gamma).log_likelihood)
        return choose_model(best, request)


def _fit_all(
    problems: list[Problem],
    models: list[AnyModel],
    options: FitOptions,
    steps: Steps,
    executor: Executor | None,
    progress: bool | None,
) -> list[list[Estimate]]:
    """Fit every tree under every model, and return the fits as models × trees."""
    jobs = [
        _Candidate(f"tree {number}", problem, model, options)
        for model in models
        for number, problem in enumerate(problems, 1)
    ]

    def line(index: int, _: _Fitted) -> str:
        return f"fitted {jobs[index].name} under {jobs[index].model}"

    with Reporter(progress) as reporter:
        kept = Kept.by_job(_Fitted, steps, jobs)
        fitted = run_jobs(_fit_candidate, jobs, executor, reporter, "fits", kept=kept, line=line)
        pairs = reporter.over("scoring the fits", list(zip(jobs, fitted, strict=True)))
        estimates = [_estimate(job, Steps(result.lines)) for job, result in pairs]
    return [
        estimates[start : start + len(problems)] for start in range(0, len(jobs), len(problems))
    ]


def _fit_candidate(job: _Candidate) -> _Fitted:
    lines: dict[str, str] = {}
    _estimate(job, Steps(lines))
    return _Fitted(lines)


def _estimate(job: _Candidate, steps: Steps) -> Estimate:
    try:
        return estimate_of(Fitter(job.problem.fresh(), job.options, steps=steps), job.model)
    except InputError as error:
        raise InputError(f"{job.name}: {error}") from None


def _tested(
    estimates: Sequence[Estimate],
    problem: Problem,
    n_replicates: int,
    seed: int,
    noise: float,
    shapes: list[bytes] | None,
) -> TopologyTests:
    """Run the topology tests on the fits of all trees under one model."""
    # Trees on the same leaves sort the sites into the same patterns.
    examples = np.unique(problem.site_patterns, return_index=True)[1]
    values = np.array([estimate.site_log_likelihoods[examples] for estimate in estimates])
    rng = np.random.default_rng(seed)
    return topology_tests(values, problem.counts, n_replicates, rng, noise=noise, shapes=shapes)
