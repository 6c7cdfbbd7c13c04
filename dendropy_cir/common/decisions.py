"""The level of every test, and the control of false discoveries among many claims."""

import numpy as np

from dendropy_cir.common.arguments import checked
from dendropy_cir.common.errors import InputError
from dendropy_cir.common.types import Floats, Ints

SIGNIFICANCE = 0.05


def discoveries(errors: Floats, fdr: float) -> Ints:
    """The indices of the most certain claims, as many as a false discovery rate of ``fdr`` allows.

    ``errors`` are their chances of being false. Ties go in or stay out together.
    """
    order = np.argsort(errors, kind="stable")
    sorted_errors = errors[order]
    false_share = np.cumsum(sorted_errors) / np.arange(1, len(order) + 1)
    is_last_of_ties = np.diff(sorted_errors, append=1) > 0
    allowed_ends = np.flatnonzero((false_share <= fdr) & is_last_of_ties)
    n_discoveries = allowed_ends[-1] + 1 if len(allowed_ends) else 0
    return order[:n_discoveries]


def checked_fdr(fdr: float) -> float:
    """The false discovery rate, refused unless it is above 0 and below 0.5."""
    if checked("fdr", fdr) >= 0.5:
        raise InputError(f"fdr must be a share below 0.5, such as 0.05, not {fdr}")
    return fdr
