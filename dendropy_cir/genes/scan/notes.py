"""The sentences that say what a test of the genes can and cannot show."""

import numpy as np

from dendropy_cir.common.decisions import SIGNIFICANCE
from dendropy_cir.common.types import Floats
from dendropy_cir.genes.result import GeneRates
from dendropy_cir.genes.scan.statistics import Answers, adjusted

ROOTED_AT_MIDPOINT = (
    "The tree is unrooted, so the trait's changes are read away from its midpoint. For another "
    "root, fit the genes on a rooted tree."
)
_HARD_TO_REACH = 4.0  # the factor that a typical gene needs for p = 0.05, on a small foreground
_GENES_OF_A_GENOME = 30
_MANY = 0.08  # the share of p-values under 5% from which a whole genome is said to differ
_MANY_FOUND = 0.2  # the same for the share of discoveries
_SHIFTED = 0.5  # the median z
_FEW_DRAWS = 20


def on_size(errors: Floats, n_branches: int, bounded: bool, n_lineages: int) -> list[str]:
    """Remarks on a small foreground, from the standard errors of the genes' log factors."""
    notes = []
    if np.isfinite(errors).any():
        needed = (1 + np.nanmedian(errors)) ** 2  # the root of a count is about normal
        if needed > _HARD_TO_REACH:
            notes.append(
                "The foreground is too small to show much: a typical gene would have to be about "
                f"{needed:,.0f} times as fast there to reach p = 0.05. A large p-value is then no "
                "evidence that a gene's rate is unchanged."
            )
    if not bounded:
        noun = "branch" if n_branches == 1 else "branches"
        notes.append(
            f"With only {n_branches} {noun} to test, one wrong sequence is enough to make a gene "
            "stand out, and real speed-ups are hard to tell from those. Look at each alignment."
        )
    if n_lineages == 1:
        notes.append("One lineage cannot show convergence, nor that its trait is the cause.")
    return notes


def on_all_genes(rates: GeneRates, answers: Answers, log_factors: Floats) -> list[str]:
    """Remarks on the random questions, and on what the whole genome does."""
    notes = []
    if rates._evidence is None:
        notes.append(
            "These rates were saved by an earlier release, without the counts that the test takes. "
            "Those were worked back from the rates, so a new fit would give a stronger test."
        )
    tested = np.isfinite(answers.p_values)
    n_draws = answers.random.shape[1]
    if tested.any() and n_draws < _FEW_DRAWS:
        noun = "foreground" if n_draws == 1 else "foregrounds"
        notes.append(
            f"The tree offers only {n_draws} other {noun} of this shape, so the smallest "
            "p-values are rough."
        )
    if tested.sum() < _GENES_OF_A_GENOME:
        return notes
    if abs(np.median(answers.z[tested])) > _SHIFTED:
        notes.append(
            f"The whole genome shifts: the median gene has a factor of "
            f"{np.exp(np.median(log_factors[tested])):.2f}. The small p-values may show no more "
            "than that; with fitted lengths, each gene is measured against the others."
        )
    share = float(np.mean(answers.p_values[tested] <= SIGNIFICANCE))
    random = answers.random[tested]
    low, high = np.nanquantile(random, (SIGNIFICANCE / 2, 1 - SIGNIFICANCE / 2))
    shares = ((random < low) | (random > high)).sum(axis=0) / np.isfinite(random).sum(0).clip(1)
    by_chance = float(np.quantile(shares, 1 - SIGNIFICANCE))
    # A few discoveries are what the test is for, so they are not counted.
    found = float(np.mean(adjusted(answers.p_values)[tested] <= SIGNIFICANCE))
    if found > _MANY_FOUND or (share - found) / (1 - found) > max(_MANY, by_chance):
        notes.append(
            f"The whole genome departs from chance: {share:.0%} of the genes have p ≤ 0.05, where "
            f"random draws give 5%, and seldom over {by_chance:.0%}. Either many genes respond, or "
            "the lineages differ in some other way, such as in the quality of their assemblies."
        )
    return notes
