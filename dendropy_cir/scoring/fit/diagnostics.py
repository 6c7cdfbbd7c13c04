"""Diagnostics of the data from a fit: missing constant sites, and sequences that do not belong."""

import math

import numpy as np
from scipy import special

from dendropy_cir.common.messages import listing
from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.fitting.nesting import classes_in
from dendropy_cir.likelihood.classes import classes_of
from dendropy_cir.likelihood.problem import Problem
from dendropy_cir.likelihood.quadrature.refinement import refine
from dendropy_cir.likelihood.rate_paths.redraws import redraw_gains
from dendropy_cir.models.partitioned import AnyModel, rates_change
from dendropy_cir.models.rates.continuous import CIR

_REMOVED = (
    ", though the model expects many: constant sites seem to have been removed, as from SNP data. "
    "The estimates and tests are then biased, unless the model has +ASC."
)
NO_CONSTANT_SITES = "No site is constant" + _REMOVED
FEW_CONSTANT_SITES = "Few sites are constant" + _REMOVED
_UNRELATED = "unrelated to the rest"
_FEW, _BY_CHANCE = 0.25, 5e-5  # a share of the expected count, and the chance of so few
_SATURATED = 10.0  # a branch length
_LONG, _TIMES_LONGER = 1.0, 10.0  # an outlier exceeds this length, and this multiple of the usual
_MOST_NAMED = 5
_SITES_SCANNED, _PARTITIONS_SCANNED = 1000, 8
_FALSE_ALARMS = 1e-3  # the chance that any sequence is named in error
_N_BASES = 4  # the codes from here up are gaps and ambiguities
_USUAL_DRIFT = CIR(0.7, 0.3)


def is_about_data(note: str) -> bool:
    """Whether a fit's note is one of these diagnostics, and so concerns the data, not the model."""
    return note.endswith(_REMOVED) or _UNRELATED in note


def on_constant_sites(problem: Problem, model: AnyModel, lengths: Floats) -> list[str]:
    """A note if there are far fewer constant sites than the model expects, as in SNP data.

    A column with an ambiguity code counts as variable, since that may be a heterozygote.
    """
    wanted = [
        index for index, (part, _) in enumerate(model.models_and_speeds()) if not part.ascertained
    ]
    seen = 0.0
    sites = []  # by partition, the number at which two or more sequences have data
    for partition in (problem.partitions[index] for index in wanted):
        sets, codes = partition.patterns.state_sets, partition.patterns.codes
        ambiguous = (sets.sum(axis=1) > 1) & ~sets.all(axis=1)
        comparable = (~partition.missing).sum(axis=0) > 1
        plain = partition.constant_states.any(axis=1) & ~ambiguous[codes].any(axis=0)
        seen += partition.counts @ (plain & comparable)
        sites.append(partition.counts @ comparable)
    if seen >= _FEW * sum(sites):
        return []
    classes = classes_of(model, lengths)
    constants = problem.with_partitions(problem.partitions[index].constants for index in wanted)
    refined = refine(constants, [classes[index] for index in wanted], 0.01)
    expected = np.array([np.exp(scores.values).sum() for scores in refined]) @ sites
    if seen < _FEW * expected and special.pdtr(seen, expected) < _BY_CHANCE:
        return [FEW_CONSTANT_SITES if seen else NO_CONSTANT_SITES]
    return []


def on_long_branches(problem: Problem, model: AnyModel, lengths: Floats) -> list[str]:
    """Notes that name the sequences beyond a branch that is saturated, or unusually long."""
    topology, labels = problem.topology, problem.tree.labels
    ranked = np.sort(lengths[topology.has_branch])
    usual = ranked[min(int(0.9 * len(ranked)), len(ranked) - 2)] if len(ranked) > 1 else math.inf
    long = (lengths > _LONG) & (lengths > _TIMES_LONGER * usual)
    notes = []
    # A saturated class stretches all the branches, though the other sites still relate their ends.
    has_classes = any(classes_in(part) for part, _ in model.models_and_speeds())
    outliers = np.flatnonzero(long if has_classes else long | (lengths >= _SATURATED))
    for node in outliers[np.argsort(-lengths[outliers], kind="stable")][:_MOST_NAMED].tolist():
        leaves = []
        stack = [node]
        while stack:
            below = stack.pop()
            if below < len(labels):
                leaves.append(below)
            else:
                stack += topology.joins[below - len(labels)]
        how = "saturated" if lengths[node] >= _SATURATED else "far longer than the others"
        verb = "looks" if len(leaves) == 1 else "look"
        note = (
            f"{listing([labels[leaf] for leaf in sorted(leaves)])} {verb} {_UNRELATED}: the branch "
            f"of length {lengths[node]:.3g} is {how}."
        )
        if _reverse_complement_fits(problem, leaves):
            note += " The reverse complement fits the other sequences: reverse it, and align again."
        notes.append(note)
    return notes


def unrelated_rates(problem: Problem, model: AnyModel, lengths: Floats) -> dict[str, float]:
    """The sequences whose fast and slow sites differ from their neighbours', the worst first.

    Each has its gain in log-likelihood if its site rates are drawn afresh. Under the model, a
    likelihood ratio exceeds x with a chance of at most 1 / x.
    """
    labels = problem.tree.labels
    if len(labels) < 4:
        return {}
    gains = sampled_redraw_gains(problem, model, lengths)
    least = math.log(len(labels) / _FALSE_ALARMS)
    if gains.max() > least and not rates_change(model):
        # Ordinary drift on a long branch would look the same to a model without any.
        drifting = model.with_rates(_USUAL_DRIFT)
        gains = np.minimum(gains, sampled_redraw_gains(problem, drifting, lengths))
    return {labels[leaf]: float(gains[leaf]) for leaf in np.argsort(-gains) if gains[leaf] > least}


def on_unrelated_rates(problem: Problem, model: AnyModel, lengths: Floats) -> list[str]:
    """A note that names the sequences with ``unrelated_rates``, if there are any."""
    gains = unrelated_rates(problem, model, lengths)
    if not gains:
        return []
    up_to = "up to " if len(gains) > 1 else ""
    return [
        f"The site rates of {listing(gains, _MOST_NAMED)} look {_UNRELATED}: drawing them afresh "
        f"gains {up_to}{max(gains.values()):.0f} log units. A misaligned "
        "stretch, a wrong exon or a pseudogene does that, and can pass for heterotachy: check the "
        "alignment, and repeat the analysis without what is wrong."
    ]


def sampled_redraw_gains(problem: Problem, model: AnyModel, lengths: Floats) -> Floats:
    """For each leaf, the gain in log-likelihood if its site rates are drawn afresh.

    It is computed on a fixed sample of the sites of the most variable partitions.
    """
    order = np.argsort([-partition.n_variable for partition in problem.partitions])
    largest = order[:_PARTITIONS_SCANNED]
    scanned = [problem.partitions[index] for index in largest]
    step = math.ceil(sum(partition.counts.sum() for partition in scanned) / _SITES_SCANNED)
    gains = np.zeros(problem.topology.n_leaves)
    models = model.models_and_speeds()
    for index, partition in zip(largest, scanned, strict=True):
        partition_model, speed = models[index]
        sites = np.random.default_rng(0).permutation(partition.patterns.site_patterns)[::step]
        chosen, counts = np.unique(sites, return_counts=True)
        gains += redraw_gains(
            partition.some(chosen, counts * 1.0), partition_model.site_classes(speed), lengths
        )
    return gains


def _reverse_complement_fits(problem: Problem, leaves: list[int]) -> bool:
    """Whether the first leaf matches the other sequences far better when reverse-complemented.

    It counts the k-mers shared with their consensus, which works wherever an aligner put gaps.
    """
    partitions = [part.patterns for part in problem.partitions if part.patterns.data_type == "dna"]
    if not partitions:
        return False
    order = np.argsort(np.concatenate([patterns.site_numbers for patterns in partitions]))
    suspect, consensus = [], []
    for patterns in partitions:
        others = np.delete(patterns.codes, leaves, axis=0)
        tallies = np.array([(others == base).sum(axis=0) for base in range(_N_BASES)])
        commonest = np.where(tallies.any(axis=0), tallies.argmax(axis=0), _N_BASES)
        consensus.append(commonest[patterns.site_patterns])
        suspect.append(patterns.codes[leaves[0], patterns.site_patterns])
    rows = (np.concatenate(pieces)[order] for pieces in (suspect, consensus))
    sequence, rest = (row[row < _N_BASES].astype(int) for row in rows)
    size = math.ceil(math.log(len(rest) + 1, _N_BASES)) + 2
    if min(len(sequence), len(rest)) < size:
        return False

    def kmers(bases: Ints) -> Ints:
        return np.unique(np.convolve(bases, _N_BASES ** np.arange(size), "valid"))

    forward = np.isin(kmers(sequence), kmers(rest)).sum()
    reverse_complement = 3 - sequence[::-1]  # A, C, G and T are 0 to 3
    backward = np.isin(kmers(reverse_complement), kmers(rest)).sum()
    return bool(backward > 2 * forward + 5)
