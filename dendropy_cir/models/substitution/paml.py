"""Amino-acid models in PAML's ``.dat`` layout: a lower triangle, then twenty frequencies."""

import os
from collections.abc import Sequence
from itertools import combinations
from pathlib import Path

from dendropy_cir.common.arguments import checked
from dendropy_cir.common.errors import InputError
from dendropy_cir.models.interface import Family
from dendropy_cir.models.parameters import probabilities
from dendropy_cir.models.substitution.checks import Frequencies
from dendropy_cir.models.substitution.reversible import SubstitutionModel

_N_PAIRS, _N_STATES = 190, 20
_BYTES_READ = 1 << 20
_UTF16_MARKS = (b"\xff\xfe", b"\xfe\xff")
# For each pair of the upper triangle by rows, its place in the lower triangle by rows.
PLACES_IN_LOWER = tuple(j * (j - 1) // 2 + i for i, j in combinations(range(_N_STATES), 2))


def read_paml_model(
    path: str | os.PathLike[str], frequencies: Frequencies | None = None
) -> SubstitutionModel:
    """Read an amino-acid substitution model from a PAML ``.dat`` file.

    Parameters
    ----------
    path
        The file: a lower triangle of 190 exchangeabilities, then 20 frequencies.
    frequencies
        Numbers, ``"counted"``, ``"fitted"`` or ``"equal"``, in place of the file's.

    Returns
    -------
    SubstitutionModel
        The model, named by its path.
    """
    try:
        with Path(path).open("rb") as stream:
            head = stream.read(_BYTES_READ)
    except OSError as error:
        raise InputError(f"cannot read the model file {path}: {error.strerror}") from None
    # Only digits matter, and the notes below them may be in any code page.
    encoding = "utf-16" if head.startswith(_UTF16_MARKS) else "utf-8-sig"
    try:
        numbers = _leading_numbers(head.decode(encoding, errors="replace"))
        family = empirical_family(os.fspath(path), numbers[:_N_PAIRS], numbers[_N_PAIRS:])
    except InputError as error:
        raise InputError(f"{path} is not a PAML amino-acid model: {error}") from None
    return SubstitutionModel.of_family(family, (), frequencies)


def _leading_numbers(text: str) -> list[float]:
    """The exchangeabilities and frequencies with which a PAML matrix file starts."""
    needed = _N_PAIRS + _N_STATES
    numbers: list[float] = []
    for word in text.split()[:needed]:
        try:
            numbers.append(float(word))
        except ValueError:
            break
    if len(numbers) < needed:
        raise InputError(
            f"it should start with {_N_PAIRS} exchangeabilities and {_N_STATES} frequencies, "
            f"but starts with {len(numbers)} numbers"
        )
    return numbers


def empirical_family(name: str, lower: Sequence[float], frequencies: Sequence[float]) -> Family:
    """The family of a fixed amino-acid matrix, from its lower triangle and its frequencies."""
    pairs = [checked("each exchangeability", number, zero=True) for number in lower]
    shares = probabilities("frequencies", frequencies)
    return Family(name, _N_STATES, (), tuple(pairs[place] for place in PLACES_IN_LOWER), shares)
