"""Model strings in IQ-TREE's style, such as ``GTR{1,4,1,1,4}+F+I+CIR{0.3,0.1}``."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from dendropy_cir.common.errors import InputError
from dendropy_cir.models.rates.chain import RateModel
from dendropy_cir.models.rates.discrete import ConstantRate, FreeRates, Gamma
from dendropy_cir.models.strings.matrices import read_matrix, split_at_file
from dendropy_cir.models.strings.parts import Part, all_known, name_of, read_part, split
from dendropy_cir.models.strings.rates import (
    check_weights,
    combined,
    read_rates,
    weights_and_rates,
    with_jumps,
)
from dendropy_cir.models.strings.refusals import refuse_suffix
from dendropy_cir.models.substitution.paml import read_paml_model
from dendropy_cir.models.substitution.profiles import named_profiles
from dendropy_cir.models.substitution.published import MIXTURES
from dendropy_cir.models.substitution.reversible import SubstitutionModel

_FREQUENCIES = {
    **dict.fromkeys(("F", "FC", "FU"), "counted"),
    **dict.fromkeys(("FQ", "FE"), "equal"),
    **dict.fromkeys(("FO", "X"), "fitted"),
}
_PROFILES = {name + fitted: name for name in MIXTURES for fitted in ("", "OPT")}
# The parts that may be given once each; any other belongs to the rate model.
_SUBJECTS = {
    **dict.fromkeys(_FREQUENCIES, "frequencies"),
    **dict.fromkeys(_PROFILES, "profiles"),
    **dict.fromkeys(("I", "IO", "IU"), "invariant sites"),
    **dict.fromkeys(("ASC", "ASC_LEWIS"), "corrections"),
    "JUMP": "jumps",
    "BURST": "bursts",
}
_ONLY_IN_RAXML = re.compile(r"G\d*M|I[OU]|ASC_LEWIS")


class _Suffixes:
    """The parts that follow the substitution model, by subject."""

    def __init__(self, pieces: list[str], text: str) -> None:
        self._text = text
        self._once: dict[str, tuple[str, Part]] = {}
        self._of_rates: list[tuple[str, Part]] = []
        for piece in _without_repeated_invariant(pieces):
            with _pointing_at("+" + piece, text):
                subject = _SUBJECTS.get(name_of(piece))
                if not subject or "*" in piece:
                    refuse_suffix(piece)
                entry = "+" + piece, read_part(piece)
                if subject in self._once:
                    raise InputError(f"the {subject} are given twice")
                if subject:
                    self._once[subject] = entry
                else:
                    self._of_rates.append(entry)

    def __contains__(self, subject: str) -> bool:
        return subject in self._once

    @contextmanager
    def reading(self, subject: str) -> Iterator[Part]:
        piece, part = self._once[subject]
        with _pointing_at(piece, self._text):
            yield part

    def rates(self, invariant: float | None) -> RateModel:
        rates: RateModel = ConstantRate()
        for piece, part in self._of_rates:
            # Huge values overflow on their way to being refused.
            with _pointing_at(piece, self._text), np.errstate(all="ignore"):
                rates = combined(rates, added := read_rates(part))
                if isinstance(added, FreeRates):
                    check_weights(weights_and_rates(part)[::2], invariant)
        if "jumps" in self:
            with self.reading("jumps") as part:
                return with_jumps(rates, *part.up_to("nu"))
        if "profiles" in self:  # as in IQ-TREE, they imply +G4, and +G1 undoes that
            if not self._of_rates:
                return Gamma()
            if rates == Gamma(None, 1):
                return ConstantRate()
        return rates


def parse_model(text: str, *, files: bool = True) -> dict[str, Any]:
    """The arguments of ``Model``. Without ``files``, no name is taken for a model file."""
    if not isinstance(text, str):
        raise InputError(f"a model string must be text, not {text!r}")
    substitution, pieces = _substitution(text, files)
    suffixes = _Suffixes(pieces, text)
    invariant: float | None = 0.0
    profiles = None
    if "frequencies" in suffixes:
        with suffixes.reading("frequencies") as part:
            substitution = substitution._with_frequencies(_frequencies(part, substitution))
    if "bursts" in suffixes:
        with suffixes.reading("bursts") as part:
            substitution = substitution._with_bursts(*part.up_to("the size of bursts"))
    if "profiles" in suffixes:
        with suffixes.reading("profiles") as part:
            with_own, fitted = "frequencies" in suffixes, part.name.endswith("OPT")
            if fitted:
                part.up_to()
            weights = all_known(part.values)
            name = _PROFILES[part.name]
            profiles = named_profiles(name, weights, fitted=fitted, with_own=with_own)
            own = substitution if with_own else substitution._with_frequencies(None)
            substitution = profiles._adopt(own)
    if "invariant sites" in suffixes:
        with suffixes.reading("invariant sites") as part:
            (invariant,) = part.up_to("the share of invariant sites")
            if part.name == "IU" and invariant is None:
                raise InputError("it needs the share of invariant sites in braces")
    if "corrections" in suffixes:
        with suffixes.reading("corrections") as part:
            part.up_to()
    return {
        "substitution": substitution,
        "rates": suffixes.rates(invariant),
        "invariant": invariant,
        "ascertained": "corrections" in suffixes,
        "profiles": profiles,
    }


def _substitution(text: str, files: bool) -> tuple[SubstitutionModel, list[str]]:
    """The substitution model, and the pieces that are left."""
    path, pieces = split_at_file(text.strip()) if files else (None, split(text.strip()))
    if path:
        with _pointing_at(path, text):
            return read_paml_model(path), pieces
    if text.strip().upper() == "DNA":  # RAxML-NG's name for this whole model
        pieces = ["GTR", "F", "G4"]
    elif name_of(pieces[0]) in _PROFILES:
        pieces = ["Poisson", *pieces]
    first, *rest = pieces
    from_raxml = any(_ONLY_IN_RAXML.fullmatch(name_of(p)) or "}{" in p for p in rest)
    with _pointing_at(first, text):
        return read_matrix(first, text, from_raxml=from_raxml), rest


def _without_repeated_invariant(pieces: list[str]) -> list[str]:
    """Some releases of IQ-TREE print ``+I+I+R3`` for ``+I+R3``."""
    for place in range(len(pieces) - 2):
        first, second, third = (piece.strip().upper() for piece in pieces[place : place + 3])
        if name_of(first) == name_of(second) == "I" and re.fullmatch(r"R\d*", name_of(third)):
            if first in ("I", second):
                return pieces[:place] + pieces[place + 1 :]
            if second == "I":
                return pieces[: place + 1] + pieces[place + 2 :]
    return pieces


def _frequencies(part: Part, substitution: SubstitutionModel) -> str | list[float] | None:
    if part.values and _FREQUENCIES[part.name] != "equal":
        return all_known(part.values)
    part.up_to()
    if part.name != "FU":
        return _FREQUENCIES[part.name]
    if isinstance(substitution._family.default_frequencies, str):
        raise InputError("it needs the frequencies in braces")
    return None  # IQ-TREE's way to ask for a matrix's own


@contextmanager
def _pointing_at(part: str, text: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        place = f"model {text!r}" if part == text else f"model {text!r}, at {part!r}"
        raise InputError(f"{place}: {error}") from None
