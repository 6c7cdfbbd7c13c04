"""What the checks of the input found and did before the test, and the sentences that say so."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from dendropy_cir.common.messages import listing
from dendropy_cir.data.alignments.masks import Stretch as Stretch
from dendropy_cir.data.alignments.masks import stretch_listing

_MOST_NAMED = 5


@dataclass(frozen=True)
class Confirmation:
    """The test of heterotachy again, on the tree that the data strongly prefer.

    Attributes
    ----------
    tree
        That tree in Newick, with its lengths under +G4.
    n_clades_lost
        How many of the given tree's clades it lacks.
    gain
        Its lead in log-likelihood over the given tree, under +G4.
    statistic, p_value, rate_contrast
        Those of the test on it. The p-value is never the bootstrap's.
    weak
        Whether the contrast's interval reaches below 0.2 there.
    given_statistic
        If the given tree hid the drift, so that this one was tested in its place, the statistic on
        the given one. Otherwise ``None``.
    """

    tree: str = field(repr=False)
    n_clades_lost: int
    gain: float
    statistic: float
    p_value: float
    rate_contrast: float | None
    weak: bool
    given_statistic: float | None = None


@dataclass(frozen=True)
class InputChecks:
    """What ``compare`` found in the tree and the sequences, and what it did about it.

    Attributes
    ----------
    taxa
        The taxa that were tested.
    set_aside
        Those that were left out, since their sequences are unrelated to the others.
    masked
        The unrelated stretches that were taken as unknown, each as ``(taxon, first, last)``. Sites
        are numbered from 1.
    n_resolved
        How many branches were added to resolve polytomies.
    composition
        Each tested sequence's p-value in IQ-TREE's χ² test; ``None`` if it has no data.
    odd_clade
        The taxa of a clade that fails that test, if one does.
    confirmation
        If the data strongly prefer another tree than the given one, the test there.
    unmended
        Phrases on the flaws that could not be mended. Any makes the conclusion ``"inconclusive"``.
    """

    taxa: tuple[str, ...] = field(default=(), repr=False)
    set_aside: tuple[str, ...] = ()
    masked: tuple[Stretch, ...] = ()
    n_resolved: int = 0
    composition: Mapping[str, float | None] = field(default_factory=dict, repr=False)
    odd_clade: tuple[str, ...] = ()
    confirmation: Confirmation | None = None
    unmended: tuple[str, ...] = ()


def sequence_sentences(checks: InputChecks) -> list[str]:
    """Sentences on the sequences that were set aside, and the stretches that were masked."""
    sentences = []
    if checks.set_aside:
        names = listing(checks.set_aside, _MOST_NAMED)
        sentences.append(
            f"Set aside as unrelated to the other sequences: {names}. A frame shift, a reversed "
            "sequence or a pseudogene does that, and would pass for a change of rates."
        )
    if checks.masked:
        sentences.append(
            "Masked as unrelated to the other sequences, and so likely misaligned: "
            f"{stretch_listing(checks.masked)}."
        )
    return sentences


def polytomy_sentences(checks: InputChecks) -> list[str]:
    """A sentence on the polytomies that were resolved, if any were."""
    if not checks.n_resolved:
        return []
    branches = "1 branch" if checks.n_resolved == 1 else f"{checks.n_resolved} branches"
    return [
        f"Your tree's polytomies were resolved by likelihood under +G4, which added {branches} and "
        "kept all your clades."
    ]
