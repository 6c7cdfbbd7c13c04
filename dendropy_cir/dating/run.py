"""``date``: sample the node ages of a rooted tree."""

import math
from collections.abc import Mapping
from concurrent.futures import Executor
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import NamedTuple

import dendropy
import numpy as np

from dendropy_cir.common.arguments import as_generator, checked_choice, checked_count
from dendropy_cir.common.errors import AccuracyWarning, InputError
from dendropy_cir.common.messages import collected_warnings, listing, warn
from dendropy_cir.common.types import Seed
from dendropy_cir.data.alignments.sequences import present_rows
from dendropy_cir.data.arrays import TreeArrays
from dendropy_cir.data.calibrations import (
    Calibrations,
    RootAge,
    Taxa,
    as_calibrations,
)
from dendropy_cir.data.encode import encode_alignment, encode_tree
from dendropy_cir.data.hessian import Hessian, read_hessian
from dendropy_cir.data.partitions import PartitionSource
from dendropy_cir.data.trees.calibrated import (
    labelled_calibrations,
    place_calibrations,
    surviving_calibrations,
)
from dendropy_cir.data.trees.copies import copy_tree, prune_to
from dendropy_cir.data.trees.labels import match_labels
from dendropy_cir.data.trees.rooting import rooted_copy
from dendropy_cir.dating.checks import on_a_better_root, on_a_drawn_root, unrelated_sites
from dendropy_cir.dating.clock.chains import Runner, Sampling, sample_with
from dendropy_cir.dating.clock.prior import sample_prior
from dendropy_cir.dating.clock.sample import Plan, Sample
from dendropy_cir.dating.clock.sequences import sample_sequences
from dendropy_cir.dating.hessian import hessian_lengths, leaves_in, mean_lengths, on_empty_taxa
from dendropy_cir.dating.lengths import Lengths, fitted_lengths
from dendropy_cir.dating.result import Dates
from dendropy_cir.dating.rounds import job_runner
from dendropy_cir.dating.summary import Dating, dates_from
from dendropy_cir.fitting.fitter import FitOptions, Fitter
from dendropy_cir.fitting.reporter import Reporter
from dendropy_cir.fitting.selection.choose import choose_model
from dendropy_cir.formats.source import Readable
from dendropy_cir.models.age_density import AgeDensity
from dendropy_cir.models.clock_priors import CLOCKS, ClockModel, Prior, clock_priors
from dendropy_cir.runs.jobs import check_executor
from dendropy_cir.runs.steps import Checkpoint, Steps, as_steps
from dendropy_cir.scoring.fit.estimate import estimate_of, with_tree
from dendropy_cir.scoring.fit.notes import warn_about
from dendropy_cir.scoring.inputs import Chars, GivenModel, Inputs

_PRIOR_ESS, _PRIOR_DRAWS = 700, 2000  # of the run that finds the effective prior
_MOST_NET_GROWTH = 200  # over a calibrated age; beyond it the birth–death kernel overflows


def date(
    tree: dendropy.Tree,
    chars: Chars | None,
    model: GivenModel = None,
    *,
    calibrations: Calibrations = None,
    root_age: RootAge = None,
    hard_bounds: bool | None = None,
    outgroup: Taxa | str | None = None,
    clock: str = "cir",
    clock_each: bool | None = None,
    priors: Mapping[str, str | float] | None = None,
    prior_only: bool = False,
    partitions: PartitionSource = None,
    hessian: Hessian | Readable | None = None,
    prune: bool = False,
    n_chains: int = 4,
    min_ess: int = 400,
    max_draws: int = 10_000,
    rng: Seed = None,
    threads: int = 1,
    executor: Executor | None = None,
    checkpoint: Checkpoint = None,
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
        The alignment; or ``None`` with ``prior_only`` or ``hessian``, or if ``partitions`` holds or
        names the data.
    model
        A model, or a string such as ``"GTR+G4"``; values left out are estimated. ``"MFP"`` chooses
        one by BIC, and is the default wherever ``partitions`` gives no model.
    calibrations
        A calibration file in PhyloBayes's format, or ``Calibration`` objects.
    root_age
        A calibration of the root: a label such as ``"<100"``, or a minimum and a maximum.
    hard_bounds
        Whether no age may lie beyond a bound, or else 2.5% of the prior. By default only the bounds
        in a file of PhyloBayes, treePL or LSD2 are hard, as in those programs.
    outgroup
        Taxa above which to root the tree first.
    clock
        ``"cir"`` for a rate that drifts along the tree, ``"independent"`` for a lognormal rate on
        each branch, ``"mixed"`` for their product, ``"geometric"`` for a geometric Brownian motion,
        or ``"strict"`` for a constant rate.
    clock_each
        Whether each partition has its own rates on the branches, as MCMCTree's loci do. By default
        only the loci of a ``hessian`` have, and they must.
    priors
        Distributions or fixed values in place of the defaults, as in
        ``{"alpha": "gamma(2, 0.5)"}``. The names are ``depth`` or ``rate``, ``diffusion`` or
        ``sigma2``, ``alpha``, ``turnover`` or ``b``, and ``growth`` or ``ages``. MCMCTree's priors
        of the ages are as in ``"birth_death(1, 1, 0.1)"`` and ``"multiplicative_birth_death(…)"``.
    prior_only
        Whether to ignore the data, and so show what the calibrations and priors imply.
    partitions
        A partition file, ``Partitions``, character subsets, a dict of sites, or a ``DataSet``.
        Each partition has its own model values and speed.
    hessian
        MCMCTree's ``in.BV`` to use in place of the sequences, from ``read_hessian`` or as a path.
        A path is taken to be of the type of ``chars``, or else of DNA.
    prune
        Whether to drop the leaves that have no sequence, which are otherwise an error.
    n_chains, min_ess, max_draws
        This many chains run until every age has an R-hat of at most 1.01 and an effective sample
        size of ``min_ess``, or until each chain has ``max_draws`` draws.
    rng
        A seed, a ``random.Random`` or a NumPy generator.
    threads
        The number of cores for the fit and the chains.
    executor
        Runs the chains as jobs, in place of ``threads``.
    checkpoint
        A file that keeps finished steps, so that the same call resumes from them. With a larger
        ``min_ess`` or ``max_draws``, it extends the chains.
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
    checked_choice("clock", clock, tuple(CLOCKS))
    clock_model = ClockModel(clock, clock_priors(priors, clock))
    steps = as_steps(checkpoint)
    plan = Plan(
        seed=int(as_generator(steps.seeded(rng)).integers(2**63)),
        n_chains=checked_count("n_chains", n_chains, 2, 1024),
        min_ess=checked_count("min_ess", min_ess, 1),
        max_draws=checked_count("max_draws", max_draws, 10),
    )
    threads = checked_count("threads", threads, 1, 1024)
    check_executor(executor)
    doubts_root = outgroup is None
    remarks: list[str] = []
    if isinstance(tree, dendropy.Tree):
        if doubts_root:
            remarks = on_a_drawn_root(tree)
        # The lengths are not used, so the checks must not refuse any.
        tree = copy_tree(tree, [math.nan] * len(tree.nodes()))
    encode_tree(tree, for_fitting=True)  # for its checks
    labelled = labelled_calibrations(tree)
    rooted = rooted_copy(tree, outgroup)
    arrays = encode_tree(rooted, for_fitting=True)
    listed = as_calibrations(calibrations)
    ages = place_calibrations(arrays, labelled, listed, root_age, hard_bounds)
    asked = Dating(rooted, arrays, ages, clock_model, plan)
    means = _Means(steps, threads, executor, Reporter(progress))
    inputs = None
    kept = list(arrays.labels)
    if prior_only and not prune:
        hessian = None
    elif hessian is not None:
        hessian = _as_hessian(hessian, chars, model, partitions)
        kept = leaves_in(hessian, arrays, prune)
    elif chars is not None or partitions is not None:
        inputs = Inputs(chars, partitions, [model])
        kept = _leaves_with_data(arrays, inputs, prune)
    asked = _cut_to(asked, kept)
    _check_unit_of_time(asked.calibrations, clock_model)
    if prior_only:
        dates = _from_the_prior(asked, means)
    elif hessian is not None:
        if len(hessian) > 1 and clock_each is not None and not clock_each:
            raise InputError(
                f"the {len(hessian)} loci of {hessian.name} each have their own branch lengths, so "
                "they cannot share a clock; for that, give the sequences"
            )
        dates, remarks = _from_a_hessian(asked, hessian, doubts_root, remarks, means)
    elif inputs is None:
        raise InputError("dating needs an alignment or a hessian, unless only the prior is wanted")
    else:
        if clock_each and not inputs.partitions:
            raise InputError("a clock for each partition needs partitions: give -p (partitions=)")
        data = _SequenceData(inputs, model, bool(clock_each), prune)
        dates, remarks = _from_sequences(asked, data, doubts_root, remarks, means)
    if opposed := dates._conflicts.with_data:
        warn(" ".join(opposed))
    if not dates.converged:
        warn(" ".join(dates.notes), AccuracyWarning)
    return replace(dates, notes=(*dates.notes, *remarks))


class _Means(NamedTuple):
    """Where a dating's work is kept, done and shown."""

    steps: Steps
    threads: int
    executor: Executor | None
    reporter: Reporter

    def runner(self, asked: Dating, steps: Steps) -> AbstractContextManager[Runner]:
        """Run the chains' jobs, kept under all that they depend on but the stopping rule."""
        job = asked.arrays, asked.calibrations, asked.clock, asked.plan.seed, asked.plan.n_chains
        return job_runner(steps.of(job), self.threads, self.executor, self.reporter)


class _SequenceData(NamedTuple):
    """The alignment with its partitions, and what the caller asked to be done with them."""

    inputs: Inputs
    model: GivenModel
    clock_each: bool
    prune: bool


def _from_the_prior(asked: Dating, means: _Means) -> Dates:
    """Date from the calibrations and the priors alone."""
    with means.reporter, means.runner(asked, means.steps.of("prior")) as run:
        means.reporter.doing("sampling the prior")
        sample = sample_prior(asked.age_prior(), asked.calibrations, asked.clock, asked.plan, run)
    return dates_from(asked, sample)


def _from_a_hessian(
    asked: Dating, hessian: Hessian, doubts_root: bool, remarks: list[str], means: _Means
) -> tuple[Dates, list[str]]:
    """Date from an ``in.BV``. Returns the dates, and the ``remarks`` with any more on the input."""
    lengths, loci = hessian_lengths(hessian, asked.arrays)
    of_empty_taxa = on_empty_taxa(hessian, loci)
    if of_empty_taxa:
        # Their lengths are arbitrary, and say nothing of the root.
        remarks = remarks + of_empty_taxa
    elif doubts_root:
        remarks = remarks + on_a_better_root(asked.arrays, mean_lengths(loci))
    _warn_before_sampling(remarks)
    groups = [locus.groups for locus in loci]
    surrogates = [locus.surrogate for locus in loci]
    steps = means.steps.of(hessian._loci, hessian.data_type)
    with means.reporter, means.runner(asked, steps) as run:
        sample = sample_with(_target(asked, lengths, means), groups, surrogates, run)
        effective = _effective_prior(asked, means, run)
    return dates_from(asked, sample, effective, lengths=lengths, hessian=hessian.name), remarks


def _from_sequences(
    asked: Dating, data: _SequenceData, doubts_root: bool, remarks: list[str], means: _Means
) -> tuple[Dates, list[str]]:
    """Check the sequences, fit them and date from them. Returns as ``_from_a_hessian`` does."""
    inputs, reporter = data.inputs, means.reporter

    def new_fitter() -> Fitter:
        problem = inputs.problem(asked.tree, "free", means.threads)
        return Fitter(problem, FitOptions(), reporter, means.steps)

    request = inputs.request(data.model)
    fitter = new_fitter()
    with reporter:
        masks, sentences = unrelated_sites(fitter, request.model)
    if masks:
        inputs = inputs.with_masks(masks)
        remarks = remarks + sentences
        with collected_warnings():  # the sentences say why a leaf has no data
            kept = _leaves_with_data(asked.arrays, inputs, data.prune)
        asked = _cut_to(asked, kept)
        fitter = new_fitter()
    with reporter:
        chosen, candidates = choose_model(fitter, request)
        lengths = fitted_lengths(fitter, chosen, asked.clock.name, data.clock_each, reporter)
        estimate = estimate_of(fitter, chosen, candidates)
    warn_about(estimate, bounds=False)
    if doubts_root:
        remarks = remarks + on_a_better_root(asked.arrays, estimate._lengths)
    _warn_before_sampling(remarks)
    with reporter, means.runner(asked, fitter.own_steps.of(chosen, data.clock_each)) as run:
        sample = sample_sequences(_target(asked, lengths, means), lengths.loci, run)
        effective = _effective_prior(asked, means, run)
    return dates_from(asked, sample, effective, with_tree(estimate, asked.tree), lengths), remarks


def _warn_before_sampling(remarks: list[str]) -> None:
    """Give the remarks on the input now, and not only in the result after hours of sampling."""
    for remark in remarks:
        warn(remark)


def _target(asked: Dating, lengths: Lengths, means: _Means) -> Sampling:
    """Gather what the chains are to sample, apart from the data."""
    means.reporter.doing("finding a start for the chains")
    return Sampling(asked.age_prior(), asked.clock, lengths.heights, asked.plan)


def _effective_prior(asked: Dating, means: _Means, run: Runner) -> Sample | None:
    """Draws of the ages from the prior alone, if there are calibrations."""
    if not asked.calibrations:
        return None
    means.reporter.doing("sampling the effective prior")
    strict = ClockModel("strict", clock_priors(None, "strict"))
    brief = replace(asked.plan, n_chains=2, min_ess=_PRIOR_ESS, max_draws=_PRIOR_DRAWS)
    return sample_prior(asked.age_prior(), asked.calibrations, strict, brief, run)


def _as_hessian(
    given: Hessian | Readable, chars: Chars | None, model: GivenModel, partitions: PartitionSource
) -> Hessian:
    """The ``hessian`` argument, read if it is a file."""
    if model is not None or partitions is not None:
        warn("the hessian was made under its own model and loci, so those given are not used")
    if isinstance(given, Hessian):
        return given
    return read_hessian(given, "dna" if chars is None else encode_alignment(chars).data_type)


def _cut_to(asked: Dating, kept: list[str]) -> Dating:
    """The dating of only these leaves, with the calibrations that survive."""
    if len(kept) < 3:
        raise InputError("dating needs a tree of three leaves or more")
    if len(kept) == len(asked.arrays.labels):
        return asked
    listed = surviving_calibrations(asked.arrays, asked.calibrations, set(kept))
    tree = prune_to(asked.tree, kept)
    arrays = encode_tree(tree, for_fitting=True)
    ages = place_calibrations(arrays, [], listed, None, None)
    return asked._replace(tree=tree, arrays=arrays, calibrations=ages)


def _check_unit_of_time(ages: Mapping[int, AgeDensity], clock: ClockModel) -> None:
    """Refuse priors per unit of time if no calibration gives that unit, or if they miss it."""
    priors, timed = clock.priors, clock.timed
    _, birth, death, sampled = priors.get("ages", Prior(0, 0.0))
    if birth != death or birth * sampled != 0:  # otherwise the ages' prior is free of scale
        timed = [*timed, "ages"]
    if timed and not ages:
        raise InputError(
            f"a prior for {timed[0]} needs a unit of time, which only a calibration can give; "
            "a wide --root-age (RootAge in a control file) will do"
        )
    oldest = max((age for density in ages.values() for age in density.landmarks), default=0)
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
    empty = [label for label, row in leaves if row is not None and not present[row]]
    if empty:
        warn(f"leaves with only gaps and unknowns are left out: {listing(empty)}")
    kept = []
    for label, row in leaves:
        if row is None:
            if not prune:
                kept.append(label)
        elif present[row]:
            kept.append(label)
    return kept
