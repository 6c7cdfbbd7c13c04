"""``fit``: maximum-likelihood estimation on a fixed topology."""

import dendropy

from dendropy_cir.data.partitions import PartitionSource
from dendropy_cir.fitting.fitter import FitOptions, Fitter
from dendropy_cir.fitting.reporter import Reporter
from dendropy_cir.fitting.selection.choose import choose_model
from dendropy_cir.runs.steps import Checkpoint, as_steps
from dendropy_cir.runs.threads import Workers
from dendropy_cir.scoring.fit.estimate import estimate_of, with_tree
from dendropy_cir.scoring.fit.notes import warn_about
from dendropy_cir.scoring.fit.result import Fit
from dendropy_cir.scoring.inputs import Chars, GivenModel, Inputs


def fit(
    tree: dendropy.Tree,
    chars: Chars | None,
    model: GivenModel = None,
    *,
    partitions: PartitionSource = None,
    prune: bool = False,
    branch_lengths: str = "free",
    intervals: bool = False,
    tolerance: float = 1e-3,
    max_iterations: int = 1000,
    threads: int | Workers = 1,
    checkpoint: Checkpoint = None,
    progress: bool | None = None,
) -> Fit:
    """Estimate a model's unknown values and the branch lengths by maximum likelihood.

    The topology is never changed.

    Parameters
    ----------
    tree
        The tree, whose leaves are matched to the sequences by label. It is not changed.
    chars
        The alignment, or ``None`` if ``partitions`` holds or names the data.
    model
        A model, or a string such as ``"GTR+G4"``; values left out are estimated. ``"MFP"`` chooses
        one by BIC, and is the default wherever ``partitions`` gives no model.
    partitions
        A partition file, ``Partitions``, character subsets, a dict of sites, or a ``DataSet``.
        Each partition has its own model values and speed.
    prune
        Whether to drop the leaves that have no sequence, which are otherwise an error.
    branch_lengths
        ``"free"`` to estimate each, ``"scaled"`` to estimate one scale for all, or ``"fixed"``.
    intervals
        Whether to add 95% profile-likelihood intervals for alpha, b and the rate of jumps.
    tolerance
        The absolute error allowed in a reported log-likelihood.
    max_iterations
        The most iterations of one optimisation.
    threads
        The number of threads that compute the likelihood.
    checkpoint
        A file that keeps finished fits, so that the same call resumes from them.
    progress
        Whether to show progress. The default is a bar at a terminal, and a log elsewhere.

    Returns
    -------
    Fit
        The fitted model and tree, with the log-likelihood and information criteria.

    Examples
    --------
    >>> import dendropy
    >>> import dendropy_cir as dc
    >>> tree = dendropy.Tree.get(data="((a:0.1,b:0.2):0.1,c:0.3,d:0.1);", schema="newick")
    >>> chars = dc.simulate(tree, "K80{4}", 2000, rng=1)
    >>> result = dc.fit(tree, chars, "K80")
    >>> result.converged, result.n_parameters, 3 < result.model.parameters["kappa"] < 5
    (True, 6, True)
    """
    options = FitOptions(branch_lengths, tolerance, max_iterations)
    inputs = Inputs(chars, partitions, [model])
    tree = inputs.pruned(tree, prune)
    request = inputs.request(model)
    problem = inputs.problem(tree, branch_lengths, threads)
    with Reporter(progress) as reporter:
        fitter = Fitter(problem, options, reporter, as_steps(checkpoint))
        selection = choose_model(fitter, request)
        estimate = estimate_of(
            fitter, selection.model, selection.candidates, intervals=bool(intervals)
        )
    warn_about(estimate)
    return with_tree(estimate, tree)
