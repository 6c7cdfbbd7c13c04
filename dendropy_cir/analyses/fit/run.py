"""Maximum-likelihood fitting."""

import dendropy

from dendropy_cir.analyses.fit.estimator import Estimator, FitOptions, fitting_progress, with_tree
from dendropy_cir.analyses.fit.notes import warn_about
from dendropy_cir.analyses.fit.result import Fit
from dendropy_cir.analyses.inputs import Chars, GivenModel, Inputs
from dendropy_cir.data.partitions import PartitionSource
from dendropy_cir.parallel.threads import Workers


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
    progress: bool | None = None,
) -> Fit:
    """Maximise the likelihood over the model's unknown values and the branch lengths.

    ``branch_lengths`` is ``"free"``, ``"scaled"`` by one factor, or ``"fixed"``. ``intervals``
    adds 95% profile-likelihood intervals for alpha, b and the rate of jumps. With ``partitions``,
    each has its own values and speed. The topology is never changed.
    """
    options = FitOptions(branch_lengths, tolerance, max_iterations)
    inputs = Inputs(chars, partitions, [model])
    tree = inputs.pruned(tree, prune)
    chosen, problem = inputs.model(model), inputs.problem(tree, branch_lengths, threads)
    with fitting_progress(progress) as reporter:
        estimate = Estimator(problem, options, reporter).estimate(chosen, intervals=bool(intervals))
    warn_about(estimate)
    return with_tree(estimate, tree)
