"""``date``: sample the node ages of a rooted tree."""

import math
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import replace

import dendropy
import numpy as np

from dendropy_cir.analyses.date.lengths import fitted_lengths
from dendropy_cir.analyses.date.result import Dates
from dendropy_cir.analyses.date.rounds import job_runner
from dendropy_cir.analyses.date.summary import Dating, dates_from
from dendropy_cir.analyses.fit.estimate import estimate_of, with_tree
from dendropy_cir.analyses.fit.notes import warn_about
from dendropy_cir.analyses.inputs import Chars, GivenModel, Inputs
from dendropy_cir.clock.chains import Chains
from dendropy_cir.clock.posterior import age_prior
from dendropy_cir.clock.prior import sample_prior
from dendropy_cir.clock.sample import Plan
from dendropy_cir.common.arguments import as_generator, checked_choice, checked_count
from dendropy_cir.common.errors import AccuracyWarning, InputError
from dendropy_cir.common.messages import listing, warn
from dendropy_cir.common.types import Seed
from dendropy_cir.data.alignments.sequences import present_rows
from dendropy_cir.data.arrays import TreeArrays
from dendropy_cir.data.calibrations import (
    Calibrations,
    RootAge,
    Taxa,
    as_calibrations,
)
from dendropy_cir.data.encode import encode_tree
from dendropy_cir.data.partitions import PartitionSource
from dendropy_cir.data.trees.calibrated import (
    labelled_calibrations,
    place_calibrations,
    surviving_calibrations,
)
from dendropy_cir.data.trees.copies import copy_tree, prune_to
from dendropy_cir.data.trees.labels import match_labels
from dendropy_cir.data.trees.rooting import rooted_copy
from dendropy_cir.fitting.checkpoints import Checkpointed, Steps, as_store, key_of
from dendropy_cir.fitting.fitter import FitOptions, Fitter
from dendropy_cir.fitting.reporter import fitting_progress
from dendropy_cir.fitting.selection.choose import choose_model
from dendropy_cir.models.age_density import AgeDensity
from dendropy_cir.models.clock_priors import CLOCKS, Prior, clock_priors
from dendropy_cir.parallel.jobs import check_executor

_PRIOR_ESS, _PRIOR_DRAWS = 700, 2000  # of the run that finds the effective prior
_MOST_NET_GROWTH = 200  # over a calibrated age; beyond it the birth–death kernel overflows


def date(
    tree: dendropy.Tree,
    chars: Chars | None,
    model: GivenModel = None,
    *,
    calibrations: Calibrations = None,
    root_age: RootAge = None,
    hard_bounds: bool = False,
    outgroup: Taxa | str | None = None,
    clock: str = "cir",
    clock_each: bool = False,
    priors: Mapping[str, str | float] | None = None,
    prior_only: bool = False,
    partitions: PartitionSource = None,
    prune: bool = False,
    n_chains: int = 4,
    min_ess: int = 400,
    max_draws: int = 10_000,
    rng: Seed = None,
    threads: int = 1,
    executor: Executor | None = None,
    checkpoint: Checkpointed = None,
    progress: bool | None = None,
) -> Dates:
    """Estimate the ages of a rooted tree's nodes by MCMC, under a strict or a relaxed clock.

    Calibrations come from MCMCTree's labels in the tree, ``calibrations`` and ``root_age``
    together. With none, the root's age is 1.

    Parameters
    ----------
    tree
        The rooted topology. Its branch lengths are not used.
    chars
        The alignment, or ``None`` with ``prior_only`` or if ``partitions`` holds or names the data.
    model
        A model, or a string such as ``"GTR+G4"``; values left out are estimated. ``"MFP"`` chooses
        one by BIC, and is the default wherever ``partitions`` gives no model.
    calibrations
        A calibration file in PhyloBayes's format, or ``Calibration`` objects.
    root_age
        A calibration of the root: a label such as ``"<100"``, or a minimum and a maximum.
    hard_bounds
        Whether no age may lie beyond a bound. By default 2.5% of the prior lies beyond each.
    outgroup
        Taxa above which to root the tree first.
    clock
        ``"cir"`` for a rate that drifts along the tree, ``"independent"`` for a lognormal rate on
        each branch, ``"mixed"`` for their product, or ``"strict"`` for a constant rate.
    clock_each
        Whether each partition has its own rates on the branches, as MCMCTree's loci do.
    priors
        Distributions or fixed values in place of the defaults, as in
        ``{"alpha": "gamma(2, 0.5)"}``. The names are ``depth`` or ``rate``, ``sigma2``, ``alpha``,
        ``turnover`` or ``b``, and ``growth`` or ``ages``. MCMCTree's prior of the ages is
        ``{"ages": "birth_death(1, 1, 0.1)"}``.
    prior_only
        Whether to ignore the data, and so show what the calibrations and priors imply.
    partitions
        A partition file, or ``Partitions``. Each partition has its own model values and speed.
    prune
        Whether to drop the leaves that have no sequence, which are otherwise an error.
    n_chains, min_ess, max_draws
        This many chains run until every age has an R-hat of at most 1.01 and an effective sample
        size of ``min_ess``, or until each chain has ``max_draws`` draws.
    rng
        A seed, or a NumPy ``Generator`` or ``RandomState``.
    threads
        The number of cores for the fit and the chains.
    executor
        Runs the chains as jobs, in place of ``threads``.
    checkpoint
        A file that keeps finished steps, so that the same call resumes from them.
    progress
        Whether to show progress. The default is a bar at a terminal, and a log elsewhere.

    Returns
    -------
    Dates
        The posterior draws, the chronogram, and the diagnostics of convergence.

    Examples
    --------
    >>> import dendropy
    >>> import dendropy_cir as dc
    >>> tree = dendropy.Tree.get(data="((a,b),c);", schema="newick")
    >>> options = {"clock": "strict", "prior_only": True, "n_chains": 2, "min_ess": 50}
    >>> dates = dc.date(tree, None, root_age=(10, 20), hard_bounds=True, rng=1, **options)
    >>> dates.names, 10 < dates.tree.seed_node.age < 20
    (['Node2', 'Node1'], True)
    """
    distributions = clock_priors(priors, checked_choice("clock", clock, tuple(CLOCKS)))
    plan = Plan(
        int(as_generator(rng).integers(2**63)),
        checked_count("n_chains", n_chains, 2, 1024),
        checked_count("min_ess", min_ess, 1),
        checked_count("max_draws", max_draws, 10),
    )
    threads = checked_count("threads", threads, 1, 1024)
    check_executor(executor)
    if isinstance(tree, dendropy.Tree):  # its lengths are not used, so none is at fault
        tree = copy_tree(tree, [math.nan] * len(tree.nodes()))
    encode_tree(tree, for_fitting=True)  # for its checks
    labelled, rooted = labelled_calibrations(tree), rooted_copy(tree, outgroup)
    arrays, listed = encode_tree(rooted, for_fitting=True), as_calibrations(calibrations)
    ages = place_calibrations(arrays, labelled, listed, root_age, bool(hard_bounds))
    needed = (chars is not None or partitions is not None) and (prune or not prior_only)
    inputs = Inputs(chars, partitions, [model]) if needed else None
    if inputs and len(kept := _leaves_with_data(arrays, inputs, prune)) < len(arrays.labels):
        listed, rooted = surviving_calibrations(arrays, ages, set(kept)), prune_to(rooted, kept)
        arrays = encode_tree(rooted, for_fitting=True)
        ages = place_calibrations(arrays, [], listed, None, bool(hard_bounds))
    if len(arrays.leaves) < 3:
        raise InputError("dating needs a tree of three leaves or more")
    _check_unit_of_time(ages, distributions)
    if not (inputs or prior_only):
        raise InputError("dating needs an alignment, unless only the prior is wanted")
    if clock_each and inputs and not (prior_only or inputs.partitions):
        raise InputError("a clock for each partition needs partitions: give -p (partitions=)")
    asked = Dating(rooted, arrays, ages, clock, distributions, plan)
    prior, store = age_prior(arrays, ages, distributions), as_store(checkpoint)
    if inputs and not prior_only:
        problem, request = inputs.problem(rooted, "free", threads), inputs.request(model)
        with fitting_progress(progress) as reporter:
            fitter = Fitter(problem, FitOptions(), reporter, store)
            chosen, candidates = choose_model(fitter, request)
            lengths = fitted_lengths(fitter, chosen, clock, bool(clock_each), reporter)
            estimate = estimate_of(fitter, chosen, candidates)
        warn_about(estimate, bounds=False)
        settings = arrays.parents.tolist(), ages, distributions, plan.seed, plan.n_chains
        steps = Steps(store, key_of(lengths.key.encode(), [], settings))
        with job_runner(steps, threads, executor, progress) as run:
            found = Chains(prior, distributions, lengths.loci, lengths.heights, plan, run).sample()
        brief = replace(plan, n_chains=2, min_ess=_PRIOR_ESS, max_draws=_PRIOR_DRAWS)
        effective = sample_prior(prior, ages, clock_priors(None, "strict"), brief) if ages else None
        dates = dates_from(asked, found, effective, with_tree(estimate, rooted), lengths)
    else:
        dates = dates_from(asked, sample_prior(prior, ages, distributions, plan))
    if opposed := dates._conflicts.with_data:
        warn(" ".join(opposed))
    if not dates.converged:
        warn(" ".join(dates.notes), AccuracyWarning)
    return dates


def _check_unit_of_time(ages: Mapping[int, AgeDensity], priors: Mapping[str, Prior]) -> None:
    """Refuse priors per unit of time if no calibration gives that unit, or if they miss it."""
    timed = [name for name in ("rate", "b") if name in priors]
    _, birth, death, sampled = priors.get("ages", Prior(0, 0.0))
    if not ages and (timed := timed + ["ages"] * bool(birth != death or birth * sampled)):
        raise InputError(
            f"a prior for {timed[0]} needs a unit of time, which only a calibration can give; "
            "a wide --root-age (RootAge in a control file) will do"
        )
    oldest = max((age for each in ages.values() for age in each.landmarks), default=0)
    if abs(birth - death) * oldest > _MOST_NET_GROWTH:
        raise InputError(
            f"the rates in {priors['ages']} are per unit of time, and far too large for ages of "
            f"{oldest:g}; give the calibrations and these rates in one unit"
        )


def _leaves_with_data(tree: TreeArrays, inputs: Inputs, prune: bool) -> list[str]:
    """The labels of the leaves to keep: not those of only gaps, which no data can date.

    With ``prune``, leaves that have no sequence are left out too.
    """
    rows = match_labels(tree.labels, inputs.alignment.labels)
    present = np.any([present_rows(piece) for piece in inputs.pieces], axis=0)
    leaves = list(zip(tree.labels, rows, strict=True))
    if empty := [label for label, row in leaves if row is not None and not present[row]]:
        warn(f"leaves with only gaps and unknowns are left out: {listing(empty)}")
    return [label for label, row in leaves if (not prune if row is None else present[row])]
