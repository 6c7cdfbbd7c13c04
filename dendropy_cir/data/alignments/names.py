"""Find the same taxon in several loci, whatever a pipeline has added to its name in each."""

import re
from collections import defaultdict
from collections.abc import Callable
from itertools import chain

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.messages import listing

Names = list[list[str]]  # those of each locus

REVERSED_BY_MAFFT = "_R_"
# HybPiper's word on how it found the sequence, and trimAl's length.
_KNOWN_NOTE = re.compile(r"\s++(?:single_hit|multi_hit\S*+|\d++ bp)\b.*", re.DOTALL)
_BINOMIAL = re.compile(r"[A-Z][a-z]++ [a-z]++\b")


def common_taxa(labels: Names, notes: list[str]) -> tuple[list[str], list[list[int]]]:
    """All the taxa, and the rows of each locus's among them. ``notes`` gets any warnings.

    Names are cut short wherever that joins some across loci, and none within a locus.
    """
    names = labels
    for shorten, how in _SHORTENINGS:
        shorter = [[shorten(name) or name for name in locus] for locus in names]
        if _are_distinct(shorter) and _n_taxa(shorter) < _n_taxa(names):
            if shorten is _first_word and _share_any(names) and _mix_species(names):
                continue
            notes.append(f"to match names across loci, sequences go {how}")
            names = shorter
    if len(names) > 1 and not _share_any(names):
        notes.append("no name is in two loci, so each sequence counts as a taxon of its own")
    keys = _keys(names)
    _check_case(keys)
    spellings: dict[str, str] = {}  # the first of each key
    for key, name in zip(chain(*keys), chain(*names), strict=True):
        spellings.setdefault(key, name)
    rows = {key: row for row, key in enumerate(spellings)}
    return list(spellings.values()), [[rows[key] for key in locus] for locus in keys]


def _without_known_notes(name: str) -> str:
    return _KNOWN_NOTE.sub("", name.removeprefix(REVERSED_BY_MAFFT))


def _before_a_bar(name: str) -> str:
    return name.partition("|")[0].strip()


def _first_word(name: str) -> str:
    return "".join(name.split()[:1])


_SHORTENINGS: tuple[tuple[Callable[[str], str], str], ...] = (
    (_without_known_notes, "without what MAFFT, HybPiper or trimAl added to their names"),
    (_before_a_bar, "by what comes before the first '|'"),
    (_first_word, "by their first words"),
)


def _are_distinct(names: Names) -> bool:
    return all(len(set(locus)) == len(locus) for locus in names)


def _keys(names: Names) -> Names:
    """The names with underscores for spaces, unless a locus tells two apart by that alone."""
    keys = [[name.replace(" ", "_") for name in locus] for locus in names]
    return keys if _are_distinct(keys) else names


def _n_taxa(names: Names) -> int:
    return len(set(chain(*_keys(names))))


def _share_any(names: Names) -> bool:
    return _n_taxa(names) < sum(map(len, names))


def _mix_species(names: Names) -> bool:
    """Whether first words would join two species of a genus."""
    species = {binomial[0] for name in chain(*names) if (binomial := _BINOMIAL.match(name))}
    return len(set(map(_first_word, species))) < len(species)


def _check_case(keys: Names) -> None:
    """Refuse names that differ only in case, unless some locus shows that they are two taxa."""
    spellings = defaultdict(set)
    distinct = set()
    for locus in keys:
        seen = set()
        for key in locus:
            if key.casefold() in seen:
                distinct.add(key.casefold())
            seen.add(key.casefold())
            spellings[key.casefold()].add(key)
    for folded, forms in spellings.items():
        if len(forms) > 1 and folded not in distinct:
            raise InputError(
                f"the names {listing(sorted(forms))} differ only in case, and are in different "
                "loci; spell them alike if they are one taxon, and otherwise rename one"
            )
