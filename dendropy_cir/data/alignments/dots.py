"""Decide whether undeclared dots mean "as in the reference sequence" or missing data."""

from collections.abc import Sequence

import numpy as np

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.messages import listing, shown
from dendropy_cir.common.types import Bools, Ints

_LETTERS = "01ABCDEFGHIJKLMOPQRSTVWYZ"  # no N or X: rows share those whatever dots mean
_OTHER = len(_LETTERS)
_DOT = len(_LETTERS) + 1
_CELLS_AT_ONCE = 2**18
_CHANCE_AGREEMENT = 0.1  # aligned sequences share more of their letters than this


def reference_of_dots(cells: Ints, labels: Sequence[str]) -> int | None:
    """The row that dots copy, or None if they are missing data.

    A program that writes dots for the reference's letters writes them for all of those letters.
    """
    n_dots = np.array([np.count_nonzero(row == ord(".")) for row in cells])
    letters, spelled, dots_below, compared, agreeing = _tallies(cells, n_dots > 0)
    complete = np.flatnonzero((n_dots == 0) & (letters > 0)).tolist()
    if not complete:
        fullest = int(letters.argmax())
        if not spelled[fullest] and dots_below[fullest] and compared[fullest] > letters[fullest]:
            raise _undecided(
                f"no row repeats a letter of {shown(labels[fullest])}, but it has dots itself"
            )
        return None
    unspelled = [
        row for row in complete if not spelled[row] and (dots_below[row] or len(complete) == 1)
    ]
    if len(unspelled) > 1:
        names = listing([labels[row] for row in unspelled])
        raise _undecided(f"any of {names} could be the reference")
    if unspelled and letters[unspelled[0]] == letters[complete].max():
        return int(unspelled[0])
    for row in complete:
        rarely = agreeing[row] < _CHANCE_AGREEMENT * compared[row] < dots_below[row]
        if rarely or row in unspelled:
            raise _undecided(
                f"the rows with dots rarely or never spell a letter of {shown(labels[row])}, "
                "but the file does not use it as a reference throughout"
            )
    return None


def _undecided(reason: str) -> InputError:
    return InputError(
        f"the dots could mean 'as in the reference sequence' or missing data: {reason}; "
        "write out the letters, or '-' for gaps, or use NEXUS and declare GAP=. or MATCHCHAR=."
    )


def _tallies(cells: Ints, dotted: Bools) -> Ints:
    """Five counts for each row, over the columns in which it has a letter.

    They are: those columns; the same letter in other rows; dots; any letter in the rows that
    have dots; and the same letter in those rows.
    """
    kinds = np.full(max(int(cells.max()) + 1, 128), _OTHER)
    for kind, letter in [*enumerate(_LETTERS), (_LETTERS.index("T"), "U"), (_DOT, ".")]:
        kinds[[ord(letter), ord(letter.lower())]] = kind
    totals = np.zeros((5, len(cells)), dtype=np.int64)
    step = max(1, _CELLS_AT_ONCE // len(cells))
    for start in range(0, cells.shape[1], step):
        chunk = kinds[cells[:, start : start + step]]
        width = chunk.shape[1]
        is_letter = chunk < _OTHER
        bins = chunk * width + np.arange(width)  # one for each kind in each column
        n_bins = (_DOT + 1) * width
        everywhere = np.bincount(bins.ravel(), minlength=n_bins)
        among_dotted = np.bincount(bins[dotted].ravel(), minlength=n_bins)
        spelled = everywhere[bins] - 1
        dots_below = everywhere[_DOT * width :]
        compared = is_letter[dotted].sum(axis=0)
        agreeing = among_dotted[bins]
        counts = (1, spelled, dots_below, compared, agreeing)
        totals += [(is_letter * count).sum(axis=1) for count in counts]
    return totals
