"""Starts for a model with lasting classes and no drift to fit, from a ``ClassSearch``."""

from dataclasses import replace

import numpy as np

from dendropy_cir.common.types import Floats
from dendropy_cir.fitting.class_search import ClassSearch
from dendropy_cir.fitting.nesting import carried, class_values, classes_in, inside, within_bounds
from dendropy_cir.fitting.optimiser import FitPoint, Optimiser
from dendropy_cir.likelihood.ascertainment import Ascertainment
from dendropy_cir.likelihood.classes import classes_at
from dendropy_cir.models.model import Model
from dendropy_cir.models.partitioned import AnyModel
from dendropy_cir.models.rates.continuous import ContinuousRates
from dendropy_cir.models.rates.discrete import FreeRates

_MARGIN = 1.5  # how far behind in the search a layout may be, and yet win on the tree


def new_classes(model: Model) -> FreeRates | None:
    """The model's lasting classes, if they are to be searched for.

    A model with +I or jumps to fit takes its classes from the same model without those.
    """
    classes = classes_in(model)
    inherited = model.invariant is None or getattr(model.rates, "nu", 0) is None
    return classes if classes and classes.unknowns() and not inherited else None


def has_searchable_classes(template: AnyModel) -> bool:
    """Whether the model has classes to find, and no drift that could change their roles."""
    models = (model for model, _ in template.models_and_speeds())
    return any(map(new_classes, models)) and template.shared_column("b") is None


def without_classes(template: AnyModel) -> AnyModel:
    """The model without the classes that are to be found."""

    def plain(model: Model) -> Model:
        if isinstance(model.rates, ContinuousRates) and new_classes(model):
            return model.with_rates(replace(model.rates, classes=None))
        return model

    return template.with_models(plain(model) for model, _ in template.models_and_speeds())


def searched_starts(
    optimiser: Optimiser, template: AnyModel, optimum: FitPoint, thinning: float, most: int
) -> list[FitPoint]:
    """Starts at the best few layouts of classes, from the ``optimum`` without classes.

    The optimiser's problem has one in ``thinning`` of the patterns.
    """
    problem = optimiser.problem
    plain = without_classes(template)
    first = carried(problem, template, plain, optimum.values, inside)
    if not optimum.lengths.any():
        return [optimiser.point(template, first, optimum.lengths)]
    models = [model for model, _ in template.models_and_speeds()]
    counts = [free.n_categories if free else 0 for free in map(new_classes, models)]
    searched = [index for index, count in enumerate(counts) if count == max(counts)]
    classes = classes_at(plain, optimum.values, optimum.lengths)
    partitions = Ascertainment(problem, plain, classes).problem.partitions
    search = ClassSearch([partitions[i] for i in searched], [classes[i] for i in searched])
    starts = []
    for layout in search.best(max(counts), most, _MARGIN * thinning):
        values = first.copy()
        lengths = optimum.lengths
        if optimiser.branch_lengths != "fixed":
            stretches = np.ones(len(models))
            stretches[searched] = layout.mean_rates / search.fitted_rates
            lengths = lengths * _stretch(template, values, stretches)
        for index, weights in zip(searched, layout.weights.tolist(), strict=True):
            by_name = class_values(weights, layout.factors.tolist()) | {"alpha": layout.alpha}
            for name in by_name.keys() & template.unknown_columns[index].keys():
                values[template.unknown_columns[index][name]] = by_name[name]
        starts.append(optimiser.point(template, within_bounds(template, values), lengths))
    return starts


def _stretch(template: AnyModel, values: Floats, factors: Floats) -> float:
    """Multiply the partitions' speeds by factors, in place; return the part left for the tree."""
    columns = np.array([by_name.get("speed", -1) for by_name in template.unknown_columns])
    common = float(np.exp(np.log(factors[columns < 0]).mean()))
    values[columns[columns >= 0]] *= factors[columns >= 0] / common
    return common
