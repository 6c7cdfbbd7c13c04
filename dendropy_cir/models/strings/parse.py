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
from dendropy_cir.models.strings.rates import (
    check_weights,
    combined,
    read_rates,
    weights_and_rates,
    with_jumps,
)
from dendropy_cir.models.strings.refusals import refuse_suffix
from dendropy_cir.models.strings.terms import Term, all_known, name_of, read_term, split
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
# The terms that may be given once each; any other belongs to the rate model.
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
    """The terms that follow the substitution model, sorted by what they specify."""

    def __init__(self, pieces: list[str], text: str) -> None:
        self._text = text
        self._once: dict[str, tuple[str, Term]] = {}
        self._of_rates: list[tuple[str, Term]] = []
        for piece in _without_repeated_invariant(pieces):
            with _pointing_at("+" + piece, text):
                subject = _SUBJECTS.get(name_of(piece))
                if not subject or "*" in piece:
                    refuse_suffix(piece)
                entry = ("+" + piece, read_term(piece))
                if subject in self._once:
                    raise InputError(f"the {subject} are given twice")
                if subject:
                    self._once[subject] = entry
                else:
                    self._of_rates.append(entry)

    def __contains__(self, subject: str) -> bool:
        return subject in self._once

    @contextmanager
    def reading(self, subject: str) -> Iterator[Term]:
        """Provide the term on this subject, and name it in any error raised meanwhile."""
        piece, term = self._once[subject]
        with _pointing_at(piece, self._text):
            yield term

    def rates(self, invariant: float | None) -> RateModel:
        """Combine the terms on rates into one rate model."""
        rates: RateModel = ConstantRate()
        for piece, term in self._of_rates:
            # Huge values overflow on their way to being refused.
            with _pointing_at(piece, self._text), np.errstate(all="ignore"):
                added = read_rates(term)
                rates = combined(rates, added)
                if isinstance(added, FreeRates):
                    weights = weights_and_rates(term)[::2]
                    check_weights(weights, invariant)
        if "jumps" in self:
            with self.reading("jumps") as term:
                (nu,) = term.up_to("nu")
                return with_jumps(rates, nu)
        if "profiles" in self:  # as in IQ-TREE, they imply +G4, and +G1 undoes that
            if not self._of_rates:
                return Gamma()
            if rates == Gamma(n_categories=1):
                return ConstantRate()
        return rates


def parse_model(text: str, *, files: bool = True) -> dict[str, Any]:
    """Parse a model string into the arguments of ``Model``.

    Without ``files``, no name is taken for a model file.
    """
    if not isinstance(text, str):
        raise InputError(f"a model string must be text, not {text!r}")
    substitution, pieces = _substitution(text, files)
    suffixes = _Suffixes(pieces, text)
    invariant: float | None = 0.0
    profiles = None
    if "frequencies" in suffixes:
        with suffixes.reading("frequencies") as term:
            substitution = substitution.with_frequencies(_frequencies(term, substitution))
    if "bursts" in suffixes:
        with suffixes.reading("bursts") as term:
            substitution = substitution.with_bursts(*term.up_to("the size of bursts"))
    if "profiles" in suffixes:
        with suffixes.reading("profiles") as term:
            with_own = "frequencies" in suffixes
            fitted = term.name.endswith("OPT")
            if fitted:
                term.refuse_values()
            weights = all_known(term.values)
            name = _PROFILES[term.name]
            profiles = named_profiles(name, weights, fitted=fitted, with_own=with_own)
            if not with_own:
                substitution = substitution.with_frequencies(None)
            substitution = profiles._adopt(substitution)
    if "invariant sites" in suffixes:
        with suffixes.reading("invariant sites") as term:
            (invariant,) = term.up_to("the share of invariant sites")
            if term.name == "IU" and invariant is None:
                raise InputError("it needs the share of invariant sites in braces")
    if "corrections" in suffixes:
        with suffixes.reading("corrections") as term:
            term.refuse_values()
    return {
        "substitution": substitution,
        "rates": suffixes.rates(invariant),
        "invariant": invariant,
        "ascertained": "corrections" in suffixes,
        "profiles": profiles,
    }


def _substitution(text: str, files: bool) -> tuple[SubstitutionModel, list[str]]:
    """The substitution model, and the pieces that are left."""
    if files:
        path, pieces = split_at_file(text.strip())
    else:
        path, pieces = None, split(text.strip())
    if path:
        with _pointing_at(path, text):
            return read_paml_model(path), pieces
    if text.strip().upper() == "DNA":  # RAxML-NG's name for this whole model
        pieces = ["GTR", "F", "G4"]
    elif name_of(pieces[0]) in _PROFILES:
        pieces = ["Poisson", *pieces]
    first, *rest = pieces
    from_raxml = any(_ONLY_IN_RAXML.fullmatch(name_of(piece)) or "}{" in piece for piece in rest)
    with _pointing_at(first, text):
        return read_matrix(first, text, from_raxml=from_raxml), rest


def _without_repeated_invariant(pieces: list[str]) -> list[str]:
    """Drop one ``+I`` from ``+I+I+R3``, which some releases of IQ-TREE print."""
    for place in range(len(pieces) - 2):
        first, second, third = (piece.strip().upper() for piece in pieces[place : place + 3])
        if name_of(first) == name_of(second) == "I" and re.fullmatch(r"R\d*", name_of(third)):
            if first in ("I", second):
                return pieces[:place] + pieces[place + 1 :]
            if second == "I":
                return pieces[: place + 1] + pieces[place + 2 :]
    return pieces


def _frequencies(term: Term, substitution: SubstitutionModel) -> str | list[float] | None:
    """The frequencies that a term asks for: numbers, a keyword, or ``None`` for the default."""
    if term.values and _FREQUENCIES[term.name] != "equal":
        return all_known(term.values)
    term.refuse_values()
    if term.name != "FU":
        return _FREQUENCIES[term.name]
    if isinstance(substitution.family.default_frequencies, str):
        raise InputError("it needs the frequencies in braces")
    return None  # IQ-TREE's way to ask for a matrix's own


@contextmanager
def _pointing_at(term: str, text: str) -> Iterator[None]:
    """Add the model string, and the term at fault, to any ``InputError`` raised within."""
    try:
        yield
    except InputError as error:
        place = f"model {text!r}" if term == text else f"model {text!r}, at {term!r}"
        raise InputError(f"{place}: {error}") from None
