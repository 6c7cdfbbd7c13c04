"""``branch_support``: test each inner branch against its two NNI neighbours, and by bootstrap."""

from collections.abc import Collection, Sequence
from concurrent.futures import Executor

import dendropy
import numpy as np

from dendropy_cir.common.arguments import as_generator, checked_count
from dendropy_cir.common.errors import AccuracyWarning
from dendropy_cir.common.messages import warn
from dendropy_cir.common.types import Seed
from dendropy_cir.data.calibrations import Taxa
from dendropy_cir.data.encode import encode_tree
from dendropy_cir.data.partitions import PartitionSource
from dendropy_cir.data.trees.copies import label_of
from dendropy_cir.fitting.fitter import FitOptions, Fitter
from dendropy_cir.fitting.reporter import Reporter
from dendropy_cir.fitting.selection.choose import choose_model
from dendropy_cir.models.partitioned import AnyModel
from dendropy_cir.runs.jobs import check_executor
from dendropy_cir.runs.steps import Checkpoint, as_steps
from dendropy_cir.runs.threads import Workers
from dendropy_cir.scoring.fit.estimate import estimate_of, with_tree
from dendropy_cir.scoring.fit.notes import warn_about
from dendropy_cir.scoring.inputs import Chars, GivenModel, Inputs, as_list
from dendropy_cir.trees.bootstrap.run import Bootstrap, Bootstrapped
from dendropy_cir.trees.outgroup import Outgroup
from dendropy_cir.trees.searching.leaves import FEWEST_LEAVES, Leaves
from dendropy_cir.trees.support.neighbours import NniNeighbours
from dendropy_cir.trees.support.result import BranchSupport


def branch_support(
    tree: dendropy.Tree,
    chars: Chars | None,
    models: GivenModel | Sequence[AnyModel | str] = None,
    *,
    partitions: PartitionSource = None,
    prune: bool = False,
    n_replicates: int = 1000,
    bootstrap: int = 0,
    outgroup: Taxa | str | None = None,
    rng: Seed = None,
    tolerance: float = 1e-3,
    max_iterations: int = 1000,
    threads: int | Workers = 1,
    executor: Executor | None = None,
    checkpoint: Checkpoint = None,
    progress: bool | None = None,
) -> BranchSupport:
    """Compute SH-aLRT, aBayes and the bootstrap of each inner branch, under one or more models.

    The tree is fitted under each model, and each branch is tested against its two NNI neighbours.
    The topology is never changed.

    Parameters
    ----------
    tree
        The tree, whose leaves are matched to the sequences by label. It is not changed.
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
    n_replicates
        The number of resamples of the sites for SH-aLRT, which serve all branches and models.
    bootstrap
        The number of replicates of an ultrafast bootstrap, such as 1000; 0 for none. All models
        get the same replicates.
    outgroup
        The taxa to root the result's trees on, or a file that lists them.
    rng
        A seed, a ``random.Random`` or a NumPy generator.
    tolerance
        The absolute error allowed in a reported log-likelihood.
    max_iterations
        The most iterations of one optimisation.
    threads
        The number of threads that compute the likelihood.
    executor
        Runs the bootstrap's hill climbs as jobs.
    checkpoint
        A file that keeps finished steps, so that the same call resumes from them.
    progress
        Whether to show progress. The default is a bar at a terminal, and a log elsewhere.

    Returns
    -------
    BranchSupport
        The support as models × clades, and a tree labelled with it.

    Examples
    --------
    >>> import dendropy
    >>> import dendropy_cir as dc
    >>> tree = dendropy.Tree.get(data="((a:0.1,b:0.2):0.1,c:0.3,d:0.1);", schema="newick")
    >>> chars = dc.simulate(tree, "JC", 1000, rng=1)
    >>> support = dc.branch_support(tree, chars, "JC", rng=1)
    >>> len(support.clades), support.supported.tolist()
    (1, [[True]])
    """
    options = FitOptions("free", tolerance, max_iterations)
    n_replicates = checked_count("n_replicates", n_replicates, 1)
    bootstrap = checked_count("bootstrap", bootstrap, 0)
    check_executor(executor)
    steps = as_steps(checkpoint)
    seed = int(as_generator(steps.seeded(rng)).integers(2**63))
    given = as_list(models)
    inputs = Inputs(chars, partitions, given)
    tree = inputs.pruned(tree, prune)
    requests = inputs.side_by_side(given)
    problem = inputs.problem(tree, "free", threads)
    for request in requests:
        problem.bound(request.model)
    leaves = Leaves(problem)
    root = Outgroup(outgroup, leaves)
    for note in root.notes(tree):
        warn(note)
    of_nodes = map(leaves.split, leaves.clades(encode_tree(root.rooted(tree), for_fitting=True)))
    own_splits = leaves.inner_splits(problem.tree)  # rooting within a polytomy adds one
    splits = [split for split in dict.fromkeys(of_nodes) if split in own_splits]
    with Reporter(progress) as reporter:
        fitter = Fitter(problem, options, reporter, steps)
        selections = [choose_model(fitter, request) for request in requests]
        chosen_models = [selection.model for selection in selections]
        estimates = [estimate_of(fitter, *selection) for selection in selections]
        neighbours = NniNeighbours(fitter, leaves, reporter)
        measures = np.array(
            [neighbours.measured(model, splits, n_replicates, seed) for model in chosen_models]
        )
        bootstraps: list[Bootstrapped] = []
        if bootstrap and len(leaves.labels) >= FEWEST_LEAVES:
            collected = Bootstrap(fitter, leaves, chosen_models[0], bootstrap, seed, executor)
            bootstraps = [collected.under(model, splits, tree, root) for model in chosen_models]
    notes = leaves.notes()
    raw_leads = measures[..., 0]  # NaN beside a polytomy, and ∞ where the grids failed
    if count := int(np.isnan(raw_leads[0]).sum()):
        notes.append(
            f"No SH-aLRT or aBayes is given for {count} of the branches, which end in a polytomy "
            "and so have no two rivals. search resolves polytomies."
        )
    for estimate, failed in zip(estimates, np.isinf(raw_leads).sum(axis=1), strict=True):
        warn_about(estimate, bounds=False)
        if failed:
            notes.append(
                f"Under {estimate.name}, no SH-aLRT or aBayes is given for {failed} of the "
                "branches: the likelihoods of their neighbouring trees could not be computed "
                "accurately enough."
            )
            warn(notes[-1], AccuracyWarning)
    leads, sh_alrt, abayes = np.moveaxis(np.where(np.isinf(measures), np.nan, measures), -1, 0)
    columns = {split: column for column, split in enumerate(splits)}
    percentages = None
    if bootstrap:
        percentages = np.reshape([each.support for each in bootstraps], leads.shape)
    fits = tuple(root.rooted_fit(with_tree(estimate, tree)) for estimate in estimates)
    clades = leaves.clades(encode_tree(fits[0].tree))
    labels = tuple(label_of(leaf) for leaf in fits[0].tree.leaf_node_iter())
    return BranchSupport(
        models=tuple(map(str, chosen_models)),
        fits=fits,
        clades=tuple(_in_one_run(leaves.named(split), labels, leaves.empty) for split in splits),
        sh_alrt=sh_alrt,
        abayes=abayes,
        leads=leads,
        n_replicates=n_replicates,
        bootstrap=percentages,
        replicates=tuple(each.replicates for each in bootstraps),
        outgroup=root.names_in(tree),
        _columns=tuple(columns.get(leaves.split(clade)) for clade in clades),
        _notes=tuple(notes),
    )


def _in_one_run(
    clade: Collection[str], labels: Sequence[str], empty: Collection[str]
) -> tuple[str, ...]:
    """A clade's leaves as a consecutive run of the tree's ``labels``, leaving out the ``empty``.

    The side that holds the root runs past the tree's last leaf, and on from its first.
    """
    inside = set(clade)
    start = next(at for at, name in enumerate(labels) if name not in inside and name not in empty)
    return tuple(name for name in (*labels[start:], *labels[:start]) if name in inside)
