"""A value for each taxon, from a mapping or a pandas ``Series``."""

import math
from typing import Any

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.messages import shown
from dendropy_cir.data.trees.rooting import taxon_labels
from dendropy_cir.formats.records import check_unique


def numbers_by_taxon(values: Any) -> dict[str, float]:
    """Each taxon's number, by its label; NaN where it is missing."""
    if hasattr(values, "columns"):
        raise InputError("give one column of the table, with the taxa as its index")
    names = taxon_labels(list(values.keys()))
    check_unique(names, "taxon")
    pairs = zip(names, values.items(), strict=True)
    return {name: _number(name, value) for name, (_, value) in pairs}


def _number(name: str, value: Any) -> float:
    if str(value) in ("None", "<NA>"):  # the second is pandas's, which need not be installed
        return math.nan
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.inf
    if math.isinf(number):
        raise InputError(f"the trait of {shown(name)} is {value!r}, which is not a finite number")
    return number
