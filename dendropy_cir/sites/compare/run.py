"""``compare``: fit several models, and say whether rates change along the tree."""

from concurrent.futures import Executor
from dataclasses import replace

import dendropy

from dendropy_cir.common.arguments import as_generator, checked_count
from dendropy_cir.common.errors import InputError
from dendropy_cir.common.messages import warn
from dendropy_cir.common.types import Seed
from dendropy_cir.data.partitions import PartitionSource
from dendropy_cir.fitting.fitter import FitOptions, Fitter
from dendropy_cir.fitting.reporter import Reporter
from dendropy_cir.models.partitioned import AnyModel
from dendropy_cir.runs.jobs import check_executor
from dendropy_cir.runs.steps import Checkpoint, as_steps
from dendropy_cir.runs.threads import Workers
from dendropy_cir.scoring.fit.estimate import with_tree
from dendropy_cir.scoring.fit.notes import warn_about
from dendropy_cir.scoring.inputs import Chars, Inputs
from dendropy_cir.sites.compare.bootstrap import with_bootstrap
from dendropy_cir.sites.compare.candidates import Models, plan_for
from dendropy_cir.sites.compare.procedure import examine
from dendropy_cir.sites.compare.result import Comparison
from dendropy_cir.sites.compare.verdict import input_warnings
from dendropy_cir.trees.search.searcher import Found, Searcher
from dendropy_cir.trees.search.setting import Effort


def compare(
    tree: dendropy.Tree | None,
    chars: Chars | None,
    models: Models = None,
    *,
    partitions: PartitionSource = None,
    prune: bool = False,
    branch_lengths: str = "free",
    intervals: bool = False,
    bootstrap: int = 0,
    rng: Seed = None,
    tolerance: float = 1e-3,
    max_iterations: int = 1000,
    threads: int | Workers = 1,
    executor: Executor | None = None,
    checkpoint: Checkpoint = None,
    progress: bool | None = None,
) -> Comparison:
    """Fit several models on one tree, and test whether site rates change along it.

    The test is of +R3+CIR against +R3+GC: drift against none, beside three lasting rate classes.
    Both sides get +BURST, unless their matrix is free already.

    The input is checked first, under +G4: polytomies are resolved, and a broken sequence is masked
    or set aside. A change must also hold on any tree that the data strongly prefer.

    Parameters
    ----------
    tree
        The tree, or ``None`` for a search under +G4 to find one first.
    chars
        The alignment, or ``None`` if ``partitions`` holds or names the data.
    models
        A single model, such as ``"GTR"`` or ``"HKY+I"``, is fitted with a constant rate, +G4, +GC
        and +CIR; the default is GTR, or for protein the matrix that BIC prefers. In a list, each
        model is fitted as it is, and the test needs a +CIR with b unknown. One with lasting classes
        of its own is tested in place of +R3+CIR.
    partitions
        A partition file, ``Partitions``, character subsets, a dict of sites, or a ``DataSet``.
        Each partition has its own model values and speed.
    prune
        Whether to drop the leaves that have no sequence, which are otherwise an error.
    branch_lengths
        ``"free"`` to estimate each, ``"scaled"`` to estimate one scale for all, or ``"fixed"``.
    intervals
        Whether to add 95% profile-likelihood intervals for alpha and b.
    bootstrap
        The number of parametric bootstrap replicates for the test's p-value.
    rng
        A seed or a generator, for the bootstrap and any search.
    tolerance
        The absolute error allowed in a reported log-likelihood.
    max_iterations
        The most iterations of one optimisation.
    threads
        The number of threads that compute the likelihood.
    executor
        Runs the bootstrap replicates, and the climbs of any search, as jobs.
    checkpoint
        A file that keeps finished steps, so that the same call resumes from them.
    progress
        Whether to show progress. The default is a bar at a terminal, and a log elsewhere.

    Returns
    -------
    Comparison
        The fits, the test of heterotachy, and the verdict in words.

    Examples
    --------
    >>> import dendropy
    >>> import dendropy_cir as dc
    >>> tree = dendropy.Tree.get(data="((a:0.1,b:0.2):0.1,c:0.3,d:0.1);", schema="newick")
    >>> chars = dc.simulate(tree, "JC+G4{0.5}", 300, rng=1)  # no site's rate changes
    >>> result = dc.compare(tree, chars, ["JC", "JC+CIR"], branch_lengths="fixed")
    >>> result.heterotachy.significant, result.conclusion
    (False, 'no evidence')
    """
    options = FitOptions(branch_lengths, tolerance, max_iterations)
    check_executor(executor)  # now, not after the fits
    inputs = Inputs(chars, partitions, models if isinstance(models, list | tuple) else [models])
    searching = tree is None
    tree = inputs.star_tree(branch_lengths) if tree is None else inputs.pruned(tree, prune)
    problem = inputs.problem(tree, branch_lengths, threads)
    plan = plan_for(models, inputs)
    provisional = plan.provisional
    for model in provisional.listed:
        problem.bound(model)
    n_replicates = checked_count("bootstrap", bootstrap, 0)
    if n_replicates and not provisional.lasting:
        raise InputError("the bootstrap needs a +CIR model with b left to fit")
    steps = as_steps(checkpoint)
    generator = as_generator(steps.seeded(rng))
    with Reporter(progress) as reporter:

        def search(model: AnyModel) -> Found:
            searcher = Searcher(tree, problem, model, options, reporter, steps, executor)
            return searcher.run(Effort(), generator, start=False)

        fitter = Fitter(problem, options, reporter, steps)
        examined = examine(tree, fitter, plan, bool(intervals), search if searching else None)
    outcome = examined.outcome
    lasting = examined.candidates.lasting
    test = outcome.test
    if lasting and bootstrap:
        test = with_bootstrap(
            outcome, examined.fitter, lasting, bootstrap, generator, executor, progress
        )
    estimates = (*outcome.listed, *outcome.tested)
    fits = {estimate: with_tree(estimate, examined.tree) for estimate in estimates}
    for estimate in fits:
        if not estimate.converged:
            warn_about(estimate, bounds=False)
    for note in input_warnings(outcome):
        warn(note)
    if test:
        null_fit, fit, *jump_fits = (fits[estimate] for estimate in outcome.tested)
        test = replace(test, fit=fit, null_fit=null_fit, jump_fits=tuple(jump_fits))
    return Comparison(
        fits=tuple(fits[estimate] for estimate in outcome.listed),
        heterotachy=test,
        tree_found_under=str(provisional.for_search) if searching else None,
        checks=outcome.checks,
        candidates=examined.matrices_tried,
    )
