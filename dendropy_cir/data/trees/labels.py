"""The one rule that matches the leaves of a tree to sequences."""

import difflib
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.messages import listing, shown, warn
from dendropy_cir.data.alignments.names import REVERSED_BY_MAFFT
from dendropy_cir.formats.newick import without_tags

# What IQ-TREE, RAxML and Newick itself turn into underscores.
_REPLACEABLE = re.compile(r"[^\w.\-]")
_NOT_ASCII = re.compile(r"[^\0-\x7f]")
_SPACE = re.compile(r"\s")
_MOST_WORDS = 8  # IQ-TREE keeps up to four
_PHYLIP_WIDTH = 10
_NEAR = 0.65  # the share of letters in common
_MOST_SUGGESTIONS = 10
_LETTERS_COMPARED = 100  # of a name, in seeking the nearest


def match_labels(leaves: Sequence[str], sequences: Sequence[str]) -> list[int | None]:
    """For each leaf, the index of its sequence, or None.

    Equal labels match first. Then an underscore may stand for a space, a punctuation mark or a
    byte of an accent, MAFFT's ``_R_`` is dropped, and a sequence may go by its first word. Last
    come names that were cut at a bar, after more words, or to ten characters. No step may leave a
    choice on either side.
    """
    exact = {label: row for row, label in enumerate(sequences)}
    rows = [exact.get(leaf) for leaf in leaves]
    if None not in rows:
        return rows
    free = sorted(set(range(len(sequences))) - set(rows))
    _match_rest(leaves, sequences, rows, free, _whole_or_first_word)
    if None in rows and set(free) - set(rows):
        all_short = all(len(leaf) <= _PHYLIP_WIDTH for leaf in leaves)
        # A cut name must tell its sequence from all others, even those that have a leaf.
        everything = range(len(sequences))
        _match_rest(leaves, sequences, rows, everything, lambda name: _cuts(name, all_short))
    return rows


def find_labels(names: Sequence[str], labels: Sequence[str], whose: str, where: str) -> list[int]:
    """The index in ``labels`` of each name that a user typed; an error suggests the nearest."""
    rows = match_labels(names, labels)
    if None in rows:
        unknown = names[rows.index(None)]
        nearest = difflib.get_close_matches(unknown[:_LETTERS_COMPARED], labels, n=2)
        hint = f" (nearest: {listing(nearest)})" if nearest else ""
        raise InputError(f"the {whose} names {shown(unknown)}, which is not in the {where}{hint}")
    return [row for row in rows if row is not None]


def _whole_or_first_word(name: str) -> list[str]:
    return [name, without_tags(name), *name.split(maxsplit=1)[:1]]


def _cuts(name: str, to_ten: bool) -> Iterator[str]:
    """The ways in which a program may have cut a name short."""
    yield name.partition("|")[0]
    yield from (name[: space.start()] for space in islice(_SPACE.finditer(name), _MOST_WORDS))
    if to_ten:
        yield from (name[:_PHYLIP_WIDTH], name[:_PHYLIP_WIDTH].rstrip())


def _rewritings(label: str) -> set[str]:
    """The name, and what a program that knows only ASCII makes of it, in any encoding."""
    name = _normal(label)
    if name.isascii():
        return {name}
    by_byte = {
        _NOT_ASCII.sub(lambda letter: "_" * len(letter[0].encode(errors="replace")), form)
        for form in (name, label.strip())
    }
    return {name, _NOT_ASCII.sub("_", name), *by_byte}


def _match_rest(
    leaves: Sequence[str],
    sequences: Sequence[str],
    rows: list[int | None],
    candidates: Iterable[int],
    shortenings: Callable[[str], Iterable[str]],
) -> None:
    """Fill in ``rows`` for each leaf that fits one candidate, which no leaf has yet."""
    taken = set(rows)
    spellings = defaultdict(list)
    for row in candidates:
        for name in {cut for whole in _rewritings(sequences[row]) for cut in shortenings(whole)}:
            spellings[_REPLACEABLE.sub("_", name)].append((name, row))
    claimed: dict[int, str] = {}
    for index, leaf in enumerate(leaves):
        if rows[index] is not None:
            continue
        name = _normal(leaf)
        similar = spellings.get(_REPLACEABLE.sub("_", name), [])
        fits = sorted({row for other, row in similar if _same_but_for_underscores(name, other)})
        if not name or taken.issuperset(fits):
            continue
        if len(fits) > 1:
            choices = listing([sequences[row] for row in fits])
            raise InputError(f"the leaf {shown(leaf)} is ambiguous: it fits sequences {choices}")
        if claimed.setdefault(fits[0], leaf) != leaf:
            raise InputError(
                f"the sequence {shown(sequences[fits[0]])} is ambiguous: "
                f"it fits leaves {listing([claimed[fits[0]], leaf])}"
            )
        rows[index] = fits[0]


def warn_of_cut_numbers(leaves: Sequence[str], sequences: Iterable[str]) -> None:
    """Warn of leaves that match a name only if it was cut to ten characters within a number.

    ``Sequence_1`` may be ``Sequence_12`` cut short, or quite another taxon.
    """
    doubtful = [
        f"{leaf} as {label}"
        for leaf, label in zip(leaves, sequences, strict=True)
        if len(leaf) == _PHYLIP_WIDTH
        and label.isascii()
        and re.match(r"\d\d", label[_PHYLIP_WIDTH - 1 :])
    ]
    if doubtful:
        warn(
            f"leaves are read as names cut to ten characters, within a number: {listing(doubtful)}"
        )


def sequence_rows(leaves: Sequence[str], sequences: Sequence[str]) -> list[int]:
    """The index of each leaf's sequence, by ``match_labels``; a leaf with none is an error."""
    rows = match_labels(leaves, sequences)
    lost = [leaf for leaf, row in zip(leaves, rows, strict=True) if row is None]
    if not lost:
        return [row for row in rows if row is not None]
    taken = set(rows)
    free = [label for row, label in enumerate(sequences) if row not in taken]
    folded = {label[:_LETTERS_COMPARED].casefold(): label for label in free}
    described = []
    for leaf in lost[:_MOST_SUGGESTIONS]:
        nearest = difflib.get_close_matches(
            leaf[:_LETTERS_COMPARED].casefold(), folded, n=2, cutoff=_NEAR
        )
        hint = f" (nearest: {listing([folded[key] for key in nearest])})" if nearest else ""
        described.append(shown(leaf) + hint)
    more = f" and {len(lost) - len(described):,} more" if len(lost) > len(described) else ""
    message = f"leaves with no sequence: {', '.join(described)}{more}"
    if free:
        message += f"; sequences with no leaf: {listing(free, 5)}"
    if all(map(str.isdigit, leaves)):
        message += (
            "; the leaves are numbers, as in PAML or in NEXUS without its TRANSLATE table: "
            "replace them with the sequence names"
        )
    elif len(leaves) - len(lost) > 1:
        message += "; to drop those leaves, use --prune (prune=True in Python)"
    raise InputError(message)


def _normal(label: str) -> str:
    return unicodedata.normalize("NFC", label).strip().removeprefix(REVERSED_BY_MAFFT)


def _same_but_for_underscores(first: str, second: str) -> bool:
    return all(a == b or "_" in (a, b) for a, b in zip(first, second, strict=True))
