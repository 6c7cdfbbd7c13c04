"""The level of every test, and the control of false discoveries among many claims."""

import numpy as np

from dendropy_cir.common.arguments import checked
from dendropy_cir.common.errors import InputError
from dendropy_cir.common.types import Floats, Ints

SIGNIFICANCE = 0.05


def discoveries(errors: Floats, fdr: float) -> Ints:
    """The indices of the most certain claims, as many as a false discovery rate of ``fdr`` allows.

    ``errors`` are their chances of being false. Those with the same go in or stay out together.
    """
    order = np.argsort(errors, kind="stable")
    expected = np.cumsum(errors[order]) / np.arange(1, len(order) + 1)
    ends = np.flatnonzero((expected <= fdr) & (np.diff(errors[order], append=1) > 0))
    return order[: ends[-1] + 1 if len(ends) else 0]


def checked_fdr(fdr: float) -> float:
    """The false discovery rate, refused unless it is above 0 and below 0.5."""
    if checked("fdr", fdr) >= 0.5:
        raise InputError(f"fdr must be a share below 0.5, such as 0.05, not {fdr}")
    return fdr
