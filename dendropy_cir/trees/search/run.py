"""Search for the tree of the highest likelihood."""

from collections import defaultdict
from concurrent.futures import Executor
from dataclasses import replace

import dendropy
import numpy as np

from dendropy_cir.common.arguments import as_generator
from dendropy_cir.common.messages import warn
from dendropy_cir.common.types import Seed
from dendropy_cir.data.arrays import TreeArrays
from dendropy_cir.data.calibrations import Taxa
from dendropy_cir.data.partitions import PartitionSource
from dendropy_cir.fitting.fitter import FitOptions
from dendropy_cir.fitting.nesting import with_plain_gamma
from dendropy_cir.fitting.reporter import Reporter
from dendropy_cir.fitting.selection.choose import choose_model
from dendropy_cir.fitting.selection.contest import ModelCandidate
from dendropy_cir.runs.jobs import check_executor
from dendropy_cir.runs.steps import Checkpoint, as_steps
from dendropy_cir.runs.threads import Workers
from dendropy_cir.scoring.fit.estimate import estimate_of, with_tree
from dendropy_cir.scoring.fit.notes import warn_about
from dendropy_cir.scoring.fit.result import Estimate
from dendropy_cir.scoring.inputs import Chars, GivenModel, Inputs
from dendropy_cir.trees.outgroup import Outgroup
from dendropy_cir.trees.search.result import Search
from dendropy_cir.trees.search.searcher import Searcher
from dendropy_cir.trees.search.setting import Effort
from dendropy_cir.trees.searching.leaves import Leaves

_NO_LENGTH = 0.01  # substitutions in the whole alignment


def search(
    tree: dendropy.Tree | None,
    chars: Chars | None,
    model: GivenModel = None,
    *,
    partitions: PartitionSource = None,
    prune: bool = False,
    outgroup: Taxa | str | None = None,
    rng: Seed = None,
    n_climbs: int = Effort.n_climbs,
    patience: int = Effort.patience,
    tolerance: float = 1e-3,
    max_iterations: int = 1000,
    threads: int | Workers = 1,
    executor: Executor | None = None,
    checkpoint: Checkpoint = None,
    progress: bool | None = None,
) -> Search:
    """Search for the maximum-likelihood tree, by hill climbing with NNI and SPR moves.

    The climbs start from ``tree`` and from trees that the search builds. The result is never below
    the fit of ``tree``.

    Parameters
    ----------
    tree
        A starting tree, or ``None``. It is not changed.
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
    outgroup
        The taxa to root the tree on, or a file that lists them. If they turn out not to be a
        clade, a warning says so, and the tree is rooted on the first.
    rng
        A seed, a ``random.Random`` or a NumPy generator.
    n_climbs
        The number of climbs in each round.
    patience
        The search ends after this many rounds in a row without a gain. With 0 it only climbs from
        its first tree.
    tolerance
        The absolute error allowed in a reported log-likelihood.
    max_iterations
        The most iterations of one optimisation.
    threads
        The number of threads that compute the likelihood.
    executor
        Runs the climbs of a round as jobs.
    checkpoint
        A file that keeps finished steps, so that the same call resumes from them.
    progress
        Whether to show progress. The default is a bar at a terminal, and a log elsewhere.

    Returns
    -------
    Search
        The fit of the best tree found, and the clades in which it differs from ``tree``.

    Examples
    --------
    >>> import dendropy
    >>> import dendropy_cir as dc
    >>> tree = dendropy.Tree.get(data="((a:0.1,b:0.2):0.1,c:0.3,d:0.1);", schema="newick")
    >>> chars = dc.simulate(tree, "JC", 1000, rng=1)
    >>> wrong = dendropy.Tree.get(data="((a,c),b,d);", schema="newick")
    >>> result = dc.search(wrong, chars, "JC", patience=0, rng=1)
    >>> len(result.gained), len(result.lost), result.gain > 0
    (1, 1, True)
    """
    options = FitOptions("free", tolerance, max_iterations)
    effort = Effort(n_climbs, patience)
    inputs = Inputs(chars, partitions, [model])
    check_executor(executor)
    frame = inputs.star_tree() if tree is None else inputs.pruned(tree, prune)
    request = inputs.request(model)
    problem = inputs.problem(frame, "free", threads)
    root = Outgroup(outgroup, Leaves(problem))
    steps = as_steps(checkpoint)
    generator = as_generator(steps.seeded(rng))
    with Reporter(progress) as reporter:
        chosen = request.model
        candidates: tuple[ModelCandidate, ...] = ()
        if request.is_open:
            # Polytomies or a poor tree would pass for drift, so one climb comes before the choice.
            gamma = with_plain_gamma(chosen)
            first = Searcher(frame, problem, gamma, options, reporter, steps, executor)
            draws = np.random.default_rng(0)
            climbed = first.run(Effort(patience=0), draws, start=tree is not None)
            chosen, candidates = choose_model(climbed.fitter, request)
        searcher = Searcher(frame, problem, chosen, options, reporter, steps, executor)
        best = searcher.run(effort, generator, start=tree is not None)
        estimate = estimate_of(best.fitter, chosen, candidates)
    leaves = searcher.leaves
    start = None
    old = new = leaves.inner_splits(best.fitter.problem.tree)
    if tree is not None:
        start = searcher.given.fitter.maximum(chosen).log_likelihood
        old = leaves.inner_splits(problem.tree)
    warn_about(estimate)
    notes = _zero_length_notes(leaves, best.fitter.problem.tree, estimate) + leaves.notes()
    for note in root.notes(best.tree):
        warn(note)
        notes.append(note)
    if frame.is_rooted and not (best.tree.is_rooted or root.names):
        notes.append("Your root does not lie on a branch of this tree, which is left unrooted.")
    fit = root.rooted_fit(with_tree(replace(estimate, notes=(*estimate.notes, *notes)), best.tree))
    searcher.store_fit(best, fit.tree)
    return Search(
        **vars(fit),
        start_log_likelihood=start,
        gained=_named(leaves, new - old),
        lost=_named(leaves, old - new),
        _template=chosen,
    )


def _named(leaves: Leaves, splits: frozenset[int]) -> tuple[tuple[str, ...], ...]:
    """The splits as tuples of leaf labels, the smallest first."""
    return tuple(sorted(map(leaves.named, splits), key=lambda clade: (len(clade), clade)))


def _zero_length_notes(leaves: Leaves, tree: TreeArrays, estimate: Estimate) -> list[str]:
    """A note if any inner branches were fitted at length zero."""
    totals = defaultdict[int, float](float)
    for clade, length in zip(leaves.clades(tree), estimate._lengths.tolist(), strict=True):
        if split := leaves.split(clade):
            totals[split] += length
    count = sum(length * estimate.n_sites < _NO_LENGTH for length in totals.values())
    if not count:
        return []
    return [
        f"{count} of the {len(totals)} inner branches came out at length zero: "
        "the data do not resolve the tree there."
    ]
