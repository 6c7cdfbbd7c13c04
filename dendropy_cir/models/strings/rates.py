"""The terms of a model string that say how rates vary."""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dendropy_cir.common.errors import InputError
from dendropy_cir.models.rates.chain import RateChain, RateModel
from dendropy_cir.models.rates.continuous import CIR, ContinuousGamma, ContinuousRates
from dendropy_cir.models.rates.discrete import ConstantRate, Covarion, FreeRates, Galtier, Gamma
from dendropy_cir.models.strings.terms import Term, all_known

# Each term's class, and the values that its braces may hold.
_MODELS: dict[str, tuple[Callable[..., RateModel], tuple[str, ...]]] = {
    "G": (Gamma, ("alpha",)),
    "GC": (ContinuousGamma, ("alpha",)),
    "CIR": (CIR, ("alpha", "b")),
    "COV": (Covarion, ("on", "off")),
    "GAL": (Galtier, ("alpha", "nu")),
}
# The terms that may have a number of categories. RAxML-NG writes +G4 as +G4m.
_COUNTED = re.compile(r"(?P<kind>G|GAL|R|CHAIN)(?P<count>[0-9]{0,9})")
_GAMMA_IN_RAXML = re.compile(r"(?P<kind>G)(?P<count>[0-9]{0,9})M")
_USUAL_COUNT = 4
_PRINTED_ROUNDING = 0.02  # how far a sum of printed weights may be off
_CHOICES = "+F, +FO, +FQ, +C20, +BURST, +I, +G4, +GC, +R4, +CIR, +JUMP, +COV, +GAL4, +ASC"


def read_rates(term: Term) -> RateModel:
    """The rate model that one term names, such as ``+G4`` or ``+CIR{0.5,1}``."""
    counted = _COUNTED.fullmatch(term.name) or _GAMMA_IN_RAXML.fullmatch(term.name)
    if counted:
        kind, count = counted["kind"], int(counted["count"] or _USUAL_COUNT)
    elif term.name in _MODELS:
        kind, count = term.name, 1
    else:
        raise InputError(f"this part is unknown. The choices are {_CHOICES}")
    if kind in ("R", "CHAIN"):
        return _listed_rates(kind, count, weights_and_rates(term))
    model, names = _MODELS[kind]
    values = term.up_to(*names)
    return model(*values, n_categories=count) if counted else model(*values)


def weights_and_rates(term: Term) -> list[float]:
    """A term's values as weight, rate, weight, …, also from RAxML-NG's ``{rates}{weights}``."""
    if term.second is None:
        return all_known(term.values)
    rates, weights = all_known(term.values), all_known(term.second)
    if len(rates) != len(weights):
        raise InputError(f"it has {len(rates)} rates, but {len(weights)} weights")
    return [value for pair in zip(weights, rates, strict=True) for value in pair]


def _listed_rates(kind: str, count: int, values: list[float]) -> RateModel:
    """The ``+R`` or ``+CHAIN`` model of these weight–rate pairs, and any generator after."""
    if kind == "R" and not values:
        return FreeRates(count)
    pairs, moves = values[: 2 * count], values[2 * count :]
    has_generator = kind == "CHAIN" and len(moves) == count**2
    if len(pairs) < 2 * count or (moves and not has_generator):
        raise InputError(
            f"it takes a weight and a rate for each of {count} categories, "
            f"but has {len(values)} values"
        )
    weights, rates = pairs[::2], pairs[1::2]
    if kind == "R":
        return FreeRates(count, weights=weights, rates=rates)
    generator = np.reshape(moves, (count, count)) if moves else None
    return RateChain(rates, weights, generator)


def combined(first: RateModel, second: RateModel) -> RateModel:
    """Join two rate terms into one rate model: +COV with +G, or +R with +CIR or +GC."""
    if isinstance(first, ConstantRate):
        return second
    for one, other in ((first, second), (second, first)):
        if isinstance(one, Covarion) and not one.gamma and isinstance(other, Gamma):
            return replace(one, gamma=other)
        if isinstance(one, ContinuousRates) and not one.classes and isinstance(other, FreeRates):
            return replace(one, classes=other)
    raise InputError(
        f"it cannot be combined with {first}. Choose one rate model; only +COV goes with +G, "
        "and +R with +CIR or +GC (+CIR and +GAL have a gamma shape of their own)"
    )


def with_jumps(rates: RateModel, nu: float | None) -> RateModel:
    """Add ``+JUMP``, at the rate ``nu``, to a +CIR or +GC model."""
    if isinstance(rates, ContinuousGamma):
        return CIR(rates.alpha, b=0.0, nu=nu, classes=rates.classes)
    if isinstance(rates, CIR):
        return replace(rates, nu=nu)
    raise InputError("it goes with +CIR or +GC, as in +R3+CIR+JUMP; for +G with jumps, use +GAL")


def check_weights(weights: list[float], invariant: float | None) -> None:
    """Refuse weights of +R whose sum suggests that they were swapped with the rates.

    They may sum to 1, or to 1 − p under +I, as IQ-TREE reports them.
    """
    total = sum(weights)
    variable = min(total, 1) if invariant is None else 1 - invariant
    if weights and min(abs(total - 1), abs(total - variable)) > _PRINTED_ROUNDING:
        raise InputError(f"the weights sum to {total:g}, not 1; give weight, rate, weight, rate, …")
