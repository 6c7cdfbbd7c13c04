"""The one rule that matches the leaves of a tree to sequences."""

import difflib
import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.messages import listing, shown

# What IQ-TREE, RAxML and Newick itself turn into underscores.
_REPLACEABLE = re.compile(r"[^\w.\-]")
_MOST_SUGGESTIONS = 10


def match_labels(leaves: Sequence[str], sequences: Sequence[str]) -> list[int | None]:
    """For each leaf, the index of its sequence, or None.

    Equal labels match first. Among the rest, an underscore may stand for a space or a
    punctuation mark, and a sequence may go by its first word, provided that this leaves
    no choice on either side.
    """
    exact = {label: row for row, label in enumerate(sequences)}
    rows = [exact.get(leaf) for leaf in leaves]
    if None not in rows:
        return rows
    taken = set(rows)
    spellings = defaultdict(list)
    for row, label in enumerate(sequences):
        if row not in taken:
            whole = _normal(label)
            for name in {whole, *whole.split(maxsplit=1)[:1]}:
                spellings[_REPLACEABLE.sub("_", name)].append((name, row))
    claimed: dict[int, str] = {}
    for index, leaf in enumerate(leaves):
        if rows[index] is not None:
            continue
        name = _normal(leaf)
        similar = spellings.get(_REPLACEABLE.sub("_", name), [])
        fits = sorted({row for other, row in similar if _same_but_for_underscores(name, other)})
        if len(fits) > 1:
            choices = listing([sequences[row] for row in fits])
            raise InputError(f"the leaf {shown(leaf)} is ambiguous: it fits sequences {choices}")
        if fits:
            if claimed.setdefault(fits[0], leaf) != leaf:
                raise InputError(
                    f"the sequence {shown(sequences[fits[0]])} is ambiguous: "
                    f"it fits leaves {listing([claimed[fits[0]], leaf])}"
                )
            rows[index] = fits[0]
    return rows


def sequence_rows(leaves: Sequence[str], sequences: Sequence[str]) -> list[int]:
    """As ``match_labels``, but every leaf must have a sequence."""
    rows = match_labels(leaves, sequences)
    lost = [leaf for leaf, row in zip(leaves, rows, strict=True) if row is None]
    if not lost:
        return [row for row in rows if row is not None]
    taken = set(rows)
    free = [label for row, label in enumerate(sequences) if row not in taken] or sequences
    folded = {label[:100].casefold(): label for label in free}
    described = []
    for leaf in lost[:_MOST_SUGGESTIONS]:
        nearest = difflib.get_close_matches(leaf[:100].casefold(), folded, n=2, cutoff=0.5)
        hint = f" (nearest: {listing([folded[key] for key in nearest])})" if nearest else ""
        described.append(shown(leaf) + hint)
    more = f" and {len(lost) - len(described):,} more" if len(lost) > len(described) else ""
    message = f"leaves with no sequence: {', '.join(described)}{more}"
    if len(free) < len(sequences) or len(lost) == len(leaves):
        message += f"; sequences with no leaf: {listing(free, 5)}"
    if all(map(str.isdigit, leaves)):
        message += (
            "; the leaves are numbers, as in PAML or in NEXUS without its TRANSLATE table: "
            "replace them with the sequence names"
        )
    raise InputError(message)


def _normal(label: str) -> str:
    return unicodedata.normalize("NFC", label).strip()


def _same_but_for_underscores(first: str, second: str) -> bool:
    return all(a == b or "_" in (a, b) for a, b in zip(first, second, strict=True))
