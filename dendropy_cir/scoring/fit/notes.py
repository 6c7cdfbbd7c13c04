"""What a fit should say about itself."""

import math
import warnings
from collections.abc import Mapping

import numpy as np

from dendropy_cir.common.errors import AccuracyWarning, InputWarning
from dendropy_cir.common.messages import listing
from dendropy_cir.fitting.fitter import LONGEST_TREE, Fitter
from dendropy_cir.fitting.nesting import classes_in, nested_models
from dendropy_cir.fitting.optimiser import FitPoint
from dendropy_cir.fitting.profiles import CRITICAL_DROP, Interval
from dendropy_cir.likelihood.engine.one_branch import LONGEST
from dendropy_cir.models.parameters import Parameter
from dendropy_cir.models.partitioned import AnyModel
from dendropy_cir.models.rates.continuous import CIR
from dendropy_cir.scoring.fit.diagnostics import is_about_data
from dendropy_cir.scoring.fit.result import Estimate

# What it means that a value ended on a bound, by its name and whether that is the upper one.
_MEANINGS = {
    ("b", False): "the best fit is continuous gamma, with no change of rates",
    ("nu", False): "the best fit is +G, with no change of rates",
    ("invariant", False): "no sites are invariant",
    ("off", False): "sites never switch off",
    ("alpha", True): "all sites have one rate",
    ("b", True): "rates change too fast to tell from one constant rate",
    ("burst", True): "a richer or another matrix would fit better",
    ("speed", False): "those sites do not change",
}
_WITHIN_CLASSES = {
    ("b", False): "rates do not drift",
    ("nu", False): "rates do not jump",
    ("alpha", True): "all sites of a class have one rate",
}
_NATURAL_AT_ZERO = {"b", "nu", "invariant", "off"}
_HARDLY_VARYING = 1000  # an alpha above which b has no effect
TREE_LENGTH = "tree length"


def on_failures(point: FitPoint, tolerance: float) -> list[str]:
    """Notes on an optimisation or a quadrature that did not converge."""
    notes = []
    if not point.converged:
        notes.append("The fit did not converge: the maximum may be higher than this.")
    if point.error > tolerance:
        notes.append(f"Quadrature did not settle: the error may be {point.error:.2g}.")
    return notes


def _has_classes_or_jumps(model: AnyModel) -> bool:
    """Whether any partition has lasting classes or jumps."""
    return any(
        classes_in(part) or (isinstance(part.rates, CIR) and part.rates.nu != 0)
        for part, _ in model.models_and_speeds()
    )


def on_bounds(fitter: Fitter, template: AnyModel, point: FitPoint) -> tuple[list[str], list[str]]:
    """The values that ended on a bound, and a sentence for each kind of them.

    A class or a profile whose weight or factor vanishes is an ordinary estimate, and is left out.
    So are bursts of size 0.
    """
    lasting = any(classes_in(model) for model, _ in template.models_and_speeds())
    ordinary = ("profile weight", "weight", "rate") if lasting else ("profile weight",)
    meanings = _MEANINGS | _WITHIN_CLASSES if _has_classes_or_jumps(template) else _MEANINGS
    kinds: dict[tuple[str, bool], list[Parameter]] = {}
    for parameter, value in zip(template.unknowns(), point.values.tolist(), strict=True):
        if parameter.name == "burst" and value == 0:
            continue
        if not (parameter.lower < value < parameter.upper or parameter.name.startswith(ordinary)):
            kinds.setdefault((parameter.name, value >= parameter.upper), []).append(parameter)
    notes = []
    for (kind, upper), parameters in kinds.items():
        bound = parameters[0].upper if upper else parameters[0].lower
        owners = [unknown.partition for unknown in parameters if unknown.partition is not None]
        side = "upper" if upper else "lower"
        where = f", in {listing(owners, 3)}" if owners else ""
        meaning = meanings.get((kind, upper), "the data push it further")
        notes.append(f"{kind} ended on its {side} bound, {bound:g}{where}: {meaning}.")
    names = [parameter.label for parameters in kinds.values() for parameter in parameters]
    n_longest = np.count_nonzero(point.lengths >= LONGEST * (1 - 1e-3))
    if n_longest and fitter.options.branch_lengths != "fixed":
        names.append("branch lengths")
        notes.append(
            f"{n_longest} of the branch lengths ended on the upper bound, {LONGEST:g}: "
            "the sequences across them look unrelated."
        )
    if any(limit.cost(point.values, point.lengths) > 0 for limit in fitter.limits(template)):
        names.append(TREE_LENGTH)
        notes.append(
            f"The tree's length ended on its upper bound, {LONGEST_TREE:g} times that under +G4: "
            "the fastest class is saturated, so the data hardly determine its factor, nor with it "
            "the scale of the branch lengths."
        )
    return names, notes


def on_idle_bursts(asked: AnyModel, template: AnyModel) -> list[str]:
    """A note, if an open +BURST was set to 0 because the matrix is free."""
    pairs = zip(asked.models_and_speeds(), template.models_and_speeds(), strict=True)
    if all(
        requested.substitution.burst_values == bound.substitution.burst_values
        for (requested, _), (bound, _) in pairs
    ):
        return []
    return ["+BURST adds nothing to a matrix as free as this one, so it is held at 0."]


def on_b(fitter: Fitter, template: AnyModel, intervals: Mapping[str, Interval]) -> list[str]:
    """A note, if the data cannot determine b."""
    point = fitter.fit(template)
    if template.shared_column("b") is None or template.shared_column("nu") is not None:
        return []
    fitted = template.at_values(point.values)
    if min(part.parameters["alpha"] for part, _ in fitted.models_and_speeds()) > _HARDLY_VARYING:
        where = " within a class" if _has_classes_or_jumps(template) else ""
        return [f"The data cannot determine b: rates hardly vary{where}, so b has no effect."]
    still = nested_models(template)[0]
    may_be_zero = not fitter.far_above(template, still) and (
        point.log_likelihood - fitter.fit(still).log_likelihood < CRITICAL_DROP
    )
    if "b" in intervals and math.isinf(intervals["b"].upper):
        what = "every value from 0 up fits" if may_be_zero else "any faster change fits"
        return [f"The data cannot determine b: {what} about as well."]
    if may_be_zero:
        limit = f" They only show that b < {intervals['b'].upper:.3g}." if "b" in intervals else ""
        return [f"The data cannot determine whether b is above 0: b = 0 fits about as well.{limit}"]
    return []


def warn_about(estimate: Estimate, *, bounds: bool = True) -> None:
    """Warn of a fit that did not converge or ended on a bound, or else of suspect data.

    Zero is an ordinary estimate of some values, and so is any bound in one short partition. The
    limit on the tree's length holds back only what the data cannot show.
    """
    values = estimate.model.parameters
    forced = [
        name
        for name in estimate.at_bounds
        if "[" not in name
        and name != TREE_LENGTH
        and (name not in _NATURAL_AT_ZERO or values.get(name, 0) > 1e-6)
        and not (name == "alpha" and values[name] > 1 and _has_classes_or_jumps(estimate.model))
    ]
    if not estimate.converged or (bounds and forced):
        warnings.warn(f"{estimate.name}: {' '.join(estimate.notes)}", AccuracyWarning, stacklevel=3)
    else:
        for note in filter(is_about_data, estimate.notes):
            warnings.warn(note, InputWarning, stacklevel=3)
