"""The substitution matrices to choose from, and how the fit of one starts that of another."""

import math
from functools import cache

from dendropy_cir.fitting.nesting import Values
from dendropy_cir.likelihood.partition import PartitionData
from dendropy_cir.models.model import Model
from dendropy_cir.models.strings.parse import parse_model
from dendropy_cir.models.substitution.published import MATRICES
from dendropy_cir.models.substitution.reversible import SubstitutionModel

_NAMES = {
    2: ("JC2", "GTR2"),
    4: (
        *("JC", "K80", "TNe", "K81", "TPM2", "TPM3", "TIMe", "TIM2e", "TIM3e", "TVMe", "SYM"),
        *("F81", "HKY", "TN93", "K81u", "TPM2u", "TPM3u", "TIM", "TIM2", "TIM3", "TVM", "GTR"),
    ),
    20: tuple(name + counted for name in (*MATRICES, "Poisson") for counted in ("", "+F")),
}


def candidate_matrices(like: SubstitutionModel) -> tuple[SubstitutionModel, ...]:
    """All the named matrices on this one's states, with their own and with counted frequencies."""
    return _matrices(like.n_states)


@cache
def _matrices(n_states: int) -> tuple[SubstitutionModel, ...]:
    return tuple(parse_model(name, files=False)["substitution"] for name in _NAMES[n_states])


def is_special_case(matrix: SubstitutionModel, other: SubstitutionModel) -> bool:
    """Whether a matrix is the other with more exchangeabilities held equal."""
    ties = set(zip(other.family.pairs, matrix.family.pairs, strict=True))
    same_frequencies = matrix.frequency_choice == other.frequency_choice
    return same_frequencies and len(ties) == len(set(other.family.pairs))


def exchangeabilities_like(
    partition: PartitionData, model: Model, other: Model, values: Values
) -> Values:
    """The other model's values, with each exchangeability at the mean of those that it ties."""
    matrix, fitted = model.substitution, other.filled(values).substitution
    known = (
        fitted.family_values[pair] if isinstance(pair, str) else pair
        for pair in fitted.family.pairs
    )
    groups: dict[str | float, list[float]] = {}
    for pair, value in zip(matrix.family.pairs, known, strict=True):
        groups.setdefault(pair, []).append(value or 0.0)
    means = {pair: math.fsum(group) / len(group) for pair, group in groups.items()}
    unit = means[matrix.family.pairs[-1]]
    return values | {name: means[name] / unit for name in matrix.family_values}
