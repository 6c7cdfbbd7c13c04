"""Model strings in IQ-TREE's style, such as ``GTR{1,4,1,1,4}+F+I+CIR{0.3,0.1}``."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dendropy_cir.common.arguments import checked_count
from dendropy_cir.common.errors import InputError
from dendropy_cir.models.rates.chain import RateChain, RateModel
from dendropy_cir.models.rates.continuous import CIR, ContinuousGamma, ContinuousRates
from dendropy_cir.models.rates.discrete import ConstantRate, Covarion, FreeRates, Galtier, Gamma
from dendropy_cir.models.substitution import named
from dendropy_cir.models.substitution.paml import read_paml_model
from dendropy_cir.models.substitution.reversible import SubstitutionModel, general_family

_NAMED: dict[str, Any] = {
    alias: model
    for model, aliases in {
        named.JC: "JC JC69",
        named.K80: "K80 K2P",
        named.F81: "F81",
        named.HKY: "HKY HKY85",
        named.TN93: "TN93 TN TRN",
        named.SYM: "SYM",
        named.GTR: "GTR",
        named.LG: "LG",
        named.WAG: "WAG",
        named.JTT: "JTT",
        named.Poisson: "POISSON",
        named.Binary: "GTR2 JC2",
    }.items()
    for alias in aliases.split()
}
_SUBSTITUTION_CHOICES = (
    "JC, K80, F81, HKY, TN93, K81, TPM2, TPM3, TIM, TIM2, TIM3, TVM, SYM, GTR (DNA); LG, WAG, JTT, "
    "Poisson, GTR20 or, for any other matrix, the path of a PAML .dat file (protein); "
    "JC2, GTR2 (two states)"
)
_SUFFIX_CHOICES = "+F, +FO, +FQ, +I, +G4, +GC, +R4, +CIR, +JUMP, +COV, +GAL4, +ASC"
_FREQUENCIES = {"F": "counted", "FU": "counted", "FO": "fitted", "FQ": "equal"}
_RATE_VALUES = {
    "G": ("alpha",),
    "GC": ("alpha",),
    "CIR": ("alpha", "b"),
    "COV": ("on", "off"),
    "GAL": ("alpha", "nu"),
}
_COUNTED = ("G", "GAL", "R", "CHAIN")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


@dataclass(frozen=True)
class _Part:
    name: str  # in upper case
    values: list[float | None]

    def up_to(self, *names: str) -> list[float | None]:
        """The values, with those left off the end unknown."""
        if len(self.values) > len(names):
            wanted = f"only {', '.join(names)}" if names else "no values"
            raise InputError(f"it takes {wanted}, but has {len(self.values)} in its braces")
        return self.values + [None] * (len(names) - len(self.values))

    def all_known(self) -> list[float]:
        if None in self.values:
            raise InputError("give all of its values, or none")
        return [value for value in self.values if value is not None]


def parse_model(text: str) -> dict[str, Any]:
    """The arguments of ``Model``."""
    first, *suffixes = _split(text.strip())
    with _pointing_at(first, text):
        substitution = _substitution(first)
    rates: RateModel = ConstantRate()
    jumps: list[float | None] = []
    invariant: float | None = 0.0
    seen: set[str] = set()
    weights: list[float] = []
    for suffix in suffixes:
        with _pointing_at("+" + suffix, text):
            part = _part(suffix)
            if part.name in _FREQUENCIES:
                _only_once("frequencies", seen)
                substitution = substitution._with_frequencies(_frequencies(part))
            elif part.name == "I":
                _only_once("invariant sites", seen)
                (invariant,) = part.up_to("the share of invariant sites")
            elif part.name == "JUMP":
                _only_once("jumps", seen)
                jumps = part.up_to("nu")
            elif part.name == "ASC":
                _only_once("corrections", seen)
                part.up_to()
            else:
                rates = _combined(rates, added := _rates(part))
                weights += part.all_known()[::2] if isinstance(added, FreeRates) else []
    with _pointing_at("+R", text):
        _check_weights(weights, invariant)
    with _pointing_at("+JUMP", text):
        rates = _with_jumps(rates, *jumps) if jumps else rates
    return {
        "substitution": substitution,
        "rates": rates,
        "invariant": invariant,
        "ascertained": "corrections" in seen,
    }


def _with_jumps(rates: RateModel, nu: float | None) -> RateModel:
    if isinstance(rates, ContinuousGamma):
        return CIR(rates.alpha, 0.0, nu=nu, classes=rates.classes)
    if isinstance(rates, CIR):
        return replace(rates, nu=nu)
    raise InputError("it goes with +CIR or +GC, as in +R3+CIR+JUMP; for +G with jumps, use +GAL")


def _check_weights(weights: list[float], invariant: float | None) -> None:
    """IQ-TREE reports weights that sum to 1 − p under +I. Other sums suggest a swap."""
    total = sum(weights)
    variable = min(total, 1) if invariant is None else 1 - invariant
    if weights and min(abs(total - 1), abs(total - variable)) > 0.02:
        raise InputError(f"the weights sum to {total:g}, not 1; give weight, rate, weight, rate, …")


@contextmanager
def _pointing_at(part: str, text: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        place = f"model {text!r}" if part == text else f"model {text!r}, at {part!r}"
        raise InputError(f"{place}: {error}") from None


def _split(text: str) -> list[str]:
    """Cut at each plus sign that is outside braces and outside a model file's path."""
    pieces = re.split(r"\+(?![^{]*})", text)
    if pieces[0].partition("{")[0].strip().upper() not in _NAMED:
        for count in range(len(pieces), 1, -1):
            if os.path.isfile(path := "+".join(pieces[:count])):
                return [path, *pieces[count:]]
    return pieces


def _part(text: str) -> _Part:
    match = re.fullmatch(r"\s*([^{}]*?)\s*(?:{([^{}]*)})?\s*", text)
    if not match:
        raise InputError("values go in one pair of braces after the name, as in CIR{0.5,0.1}")
    words = [word.strip() for word in re.split("[,/]", match[2])] if match[2] else []
    for word in words:
        if word not in ("", "?") and not _NUMBER.fullmatch(word):
            raise InputError(f"{word!r} is not a number")
    return _Part(match[1].upper(), [None if word in ("", "?") else float(word) for word in words])


def _only_once(what: str, seen: set[str]) -> None:
    if what in seen:
        raise InputError(f"the {what} are given twice")
    seen.add(what)


def _substitution(text: str) -> SubstitutionModel:
    name = text.partition("{")[0].strip().upper()
    if name in _NAMED:
        kind = _NAMED[name]
        family, build = kind._FAMILY, kind._of_family
    elif name in named.TIED_FAMILIES:
        family, build = named.TIED_FAMILIES[name], SubstitutionModel._of_family
    elif general := re.fullmatch(r"GTR(\d\d?)", name):
        n_states = checked_count("the number of states", int(general[1]), 2, 64)
        family, build = general_family(n_states), SubstitutionModel._of_family
    elif os.path.isfile(text):
        return read_paml_model(text)
    else:
        raise InputError(
            f"{text!r} is neither a substitution model nor a file. "
            f"The choices are {_SUBSTITUTION_CHOICES}"
        )
    values = _part(text).values or [None] * len(family.parameters)
    model: SubstitutionModel = build(family, values, "equal" if name == "JC2" else None)
    return model


def _frequencies(part: _Part) -> str | list[float]:
    if part.values and _FREQUENCIES[part.name] == "counted":
        return part.all_known()
    if part.name == "FU":
        raise InputError("it needs the frequencies in braces")
    part.up_to()
    return _FREQUENCIES[part.name]


def _rates(part: _Part) -> RateModel:
    kind = part.name.rstrip("0123456789")
    digits = part.name[len(kind) :]
    if kind not in _COUNTED and (digits or kind not in _RATE_VALUES):
        raise InputError(f"this part is unknown. The choices are {_SUFFIX_CHOICES}")
    count = int(digits[:9] or 4)
    if kind in ("R", "CHAIN"):
        return _listed_rates(kind, count, part.all_known())
    first, second, *_ = [*part.up_to(*_RATE_VALUES[kind]), None]
    match kind:
        case "G":
            return Gamma(first, count)
        case "GC":
            return ContinuousGamma(first)
        case "CIR":
            return CIR(first, second)
        case "COV":
            return Covarion(first, second)
    return Galtier(first, second, count)


def _listed_rates(kind: str, count: int, values: list[float]) -> RateModel:
    if kind == "R" and not values:
        return FreeRates(count)
    pairs, rest = values[: 2 * count], values[2 * count :]
    if len(pairs) < 2 * count or len(rest) not in (0, count**2 if kind == "CHAIN" else 0):
        raise InputError(
            f"it takes a weight and a rate for each of {count} categories, "
            f"but has {len(values)} values"
        )
    if kind == "R":
        return FreeRates(count, weights=pairs[::2], rates=pairs[1::2])
    return RateChain(pairs[1::2], pairs[::2], np.reshape(rest, (count, count)) if rest else None)


def _combined(first: RateModel, second: RateModel) -> RateModel:
    if isinstance(first, ConstantRate):
        return second
    for one, other in ((first, second), (second, first)):
        if isinstance(one, Covarion) and not one.gamma and isinstance(other, Gamma):
            return replace(one, gamma=other)
        if isinstance(one, ContinuousRates) and not one.classes and isinstance(other, FreeRates):
            return replace(one, classes=other)
    raise InputError(
        f"it cannot be combined with {first}. Choose one rate model; only +COV goes with +G, "
        "and +R with +CIR or +GC (+CIR and +GAL have a gamma law of their own)"
    )
