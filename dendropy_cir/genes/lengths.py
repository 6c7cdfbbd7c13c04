"""Whether the species tree's own lengths are kept, which they are only if they suit the genes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.messages import listing
from dendropy_cir.common.types import Bools, Floats
from dendropy_cir.data.arrays import TreeArrays, node_depths
from dendropy_cir.data.trees.names import branch_names
from dendropy_cir.genes.inputs import ReadGene
from dendropy_cir.genes.screening import free_lengths
from dendropy_cir.likelihood.topology import topology_of

_MANY_GENES = 10  # from which the tree's lengths are fitted by default
FEWEST_GENES = 3  # from which they can be fitted
_SHORTEST = 1e-7  # as a share of the tree, for a given length of 0
_RATE_VARIANCE = 0.25  # of a gene's rate on a branch, by which its departures are measured
_MOST_DEPARTURE = 3.0  # beyond which one branch of one gene counts no more
# The genes agree against the tree if their departures correlate by this much, and this surely.
_LEAST_CORRELATION, _LEAST_Z = 0.3, 3.5
_FAR_OFF = 2.0  # the median gene's departure on a branch, where the tree cannot hold its rate
_OUT_OF_REACH, _FEWEST_CHANGES = 30, 10  # times the changes that a length allows, and more
_SATURATED = 3.0  # substitutions per site on one branch
_LIKE_SUBSTITUTIONS = 4.0  # the factor by which a gene's speed may differ from 1 in that unit


class LengthChoice(NamedTuple):
    """Whether the lengths are fitted, and any phrase on why the given ones do not suit."""

    free: bool
    misfit: str | None = None


def choose_lengths(
    tree: TreeArrays,
    genes: Sequence[ReadGene],
    asked: str | None,
    foreground: Bools | None,
) -> LengthChoice:
    """Fit or keep the lengths as ``asked``, or by default; an error if neither way will do."""
    has_lengths = bool(topology_of(tree).lengths(tree.lengths).sum() > 0)  # and none is NaN
    if asked == "fixed":
        if not has_lengths:
            raise InputError('the tree lacks branch lengths to keep; they can be fitted as "free"')
        return LengthChoice(free=False, misfit=_misfit(with_floor(tree), genes, foreground))
    misfit = None
    if asked is None and has_lengths and len(genes) < _MANY_GENES:
        misfit = _misfit(with_floor(tree), genes, foreground)
        if misfit is None:
            return LengthChoice(free=False)
    if len(genes) < FEWEST_GENES:
        cause = f"{misfit}, and " if misfit else ""
        insist = ", or keep these with --branch-lengths fixed" if misfit else ", and keep them"
        raise InputError(
            f"{cause}with fewer than three genes, nothing tells a gene's own rate from the tree's "
            f"lengths; give a tree with lengths from many genes{insist}"
        )
    return LengthChoice(free=True, misfit=misfit)


def with_floor(tree: TreeArrays) -> TreeArrays:
    """The tree with no length of 0, on which no gene could have a rate."""
    floor = _SHORTEST * np.nansum(tree.lengths)
    return replace(tree, lengths=np.append(np.fmax(tree.lengths[:-1], floor), 0))


class _Changes(NamedTuple):
    """Genes × nodes of the species topology, with NaN where a gene has no such branch."""

    seen: Floats  # at the gene's free lengths
    expected: Floats  # at the tree's, times the gene's typical speed
    n_sites: Floats  # genes × 1
    speeds: Floats  # by gene

    def departures(self, judged: Bools) -> Floats:
        """How far each gene is from the tree on these branches, in standard deviations."""
        seen = np.where(judged, self.seen, np.nan)
        expected = np.where(judged, self.expected, np.nan)
        total_seen = np.nansum(seen, axis=1, keepdims=True)
        total_expected = np.nansum(expected, axis=1, keepdims=True)
        mean = expected * total_seen / np.maximum(total_expected, 1e-300)
        scores = (seen - mean) / np.sqrt(1 + mean + _RATE_VARIANCE * mean**2)
        return np.asarray(np.clip(scores, -_MOST_DEPARTURE, _MOST_DEPARTURE))


def _changes(tree: TreeArrays, genes: Sequence[ReadGene]) -> _Changes:
    """Count the changes that each gene shows on each branch, and those that the tree predicts."""
    species = topology_of(tree)
    rows, speeds = [], []
    for gene in genes:
        assert gene.data is not None
        pruned = gene.data.on_tree(tree, species, species.lengths(tree.lengths))
        free, times = free_lengths(tree, gene), pruned.usual
        used = times > 0
        # The median change's ratio, since one wrong length would rule a ratio of sums.
        ratios = free[used] / times[used]
        speeds.append(np.quantile(ratios, 0.5, weights=free[used], method="inverted_cdf"))
        predicted = speeds[-1] * times
        # A branch that joins several is counted once.
        _, firsts = np.unique(pruned.nodes, return_index=True)
        once = np.isin(np.arange(len(pruned.nodes)), firsts)
        counted = once & (pruned.spread(times) > 0)
        rows.append(
            [
                np.where(counted, gene.n_sites * pruned.spread(lengths), np.nan)
                for lengths in (free, predicted)
            ]
        )
    seen, expected = np.swapaxes(rows, 0, 1)
    n_sites = np.array([[gene.n_sites] for gene in genes])
    return _Changes(seen, expected, n_sites, np.array(speeds))


def _misfit(tree: TreeArrays, genes: Sequence[ReadGene], foreground: Bools | None) -> str | None:
    """A phrase on how the tree's lengths do not suit the genes; ``None`` if they do."""
    species = topology_of(tree)
    changes = _changes(tree, genes)
    kind = _kind_of_lengths(tree)
    spanned = np.asarray(np.isfinite(changes.seen).any(axis=0))
    judged = spanned.copy()
    if foreground is not None and not kind:
        # Genes may well agree on the foreground, and fitted lengths would hide just that.
        is_empty = species.lengths(tree.lengths) < 10 * _SHORTEST * tree.lengths.sum()
        judged[species.node_of_branch[foreground & (species.node_of_branch >= 0)]] = False
        judged |= is_empty & spanned
    departures = changes.departures(judged)
    if kind and _rates_of_lineages_show(departures, changes.speeds):
        return f"the tree's lengths look like {kind}, and the genes do not follow them"
    too_short = changes.seen > _OUT_OF_REACH * changes.expected + _FEWEST_CHANGES
    too_long = changes.expected > np.fmax(_SATURATED * changes.n_sites, 3 * changes.seen)
    n_far_off = (too_short | too_long).sum(axis=0)
    wrong = judged & (n_far_off > np.isfinite(departures).sum(axis=0) / 2)
    pairs = zip(branch_names(tree), species.node_of_branch, strict=True)
    if names := [name for name, node in pairs if node >= 0 and wrong[node]]:
        return f"the tree's length of {listing(names, 5)} is far from what the genes show"
    if _genes_agree(departures):
        return "the genes agree on other lengths than the tree's"
    return None


def _kind_of_lengths(tree: TreeArrays) -> str | None:
    """What lengths are, if they cannot hold the rates of lineages; otherwise ``None``."""
    lengths = tree.lengths[:-1]
    depths = node_depths(tree)[tree.leaves]
    if np.ptp(lengths) < 1e-6 * lengths.max():
        return "a cladogram's placeholders"
    return "times" if np.ptp(depths) < 0.01 * depths.max() else None


def _rates_of_lineages_show(departures: Floats, speeds: Floats) -> bool:
    """Whether the genes show what a tree of times or of placeholders leaves out."""
    if len(departures) < FEWEST_GENES:
        # So few cannot tell a lineage's rate from their own, so the unit has to decide.
        other_unit = abs(np.log(np.median(speeds))) > np.log(_LIKE_SUBSTITUTIONS)
        if other_unit and (abs(departures) > _FAR_OFF / 2).any():
            return True
    shared = departures[:, np.isfinite(departures).sum(axis=0) > 1]
    quartiles = np.nanquantile(shared, (0.25, 0.75), axis=0) if shared.size else np.zeros((2, 0))
    faster = quartiles[0] > _FAR_OFF / 2
    slower = quartiles[1] < -_FAR_OFF / 2
    return bool((faster | slower).any()) or _genes_agree(departures)


def _genes_agree(departures: Floats) -> bool:
    """Whether the genes depart from the tree in the same way, over all pairs of them."""
    known = np.isfinite(departures)
    scores = np.nan_to_num(departures)
    squares = scores**2
    products = np.sum(scores.sum(axis=0) ** 2 - squares.sum(axis=0)) / 2
    variance = np.sum(squares.sum(axis=0) ** 2 - (squares**2).sum(axis=0)) / 2
    most = np.sum(squares.sum(axis=0) * (known.sum(axis=0) - 1)) / 2  # if all were the same
    return bool(products > max(_LEAST_Z * np.sqrt(max(variance, 0)), _LEAST_CORRELATION * most))
