"""Where a calibration, its node's effective prior and its posterior disagree."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dendropy_cir.common.messages import listing
from dendropy_cir.common.types import Floats
from dendropy_cir.dating.clock.quantiles import quantiles_of
from dendropy_cir.formats.calibrations import parse_age_density

_PROBABILITIES = np.linspace(0.01, 0.99, 99)
_RESHAPED = 1 / 3  # the Kolmogorov distance of an effective prior from its calibration
_TAIL = 0.025


class Conflicts(NamedTuple):
    """The names of the calibrated nodes that have each kind of conflict."""

    beyond_bounds: list[str]  # the median age is beyond a soft bound
    opposed: list[str]  # or else in a tail of the effective prior
    reshaped: list[str]  # the effective prior is far from the calibration

    @property
    def with_data(self) -> list[str]:
        """Sentences on the calibrations that the ages contradict."""
        sentences = []
        if self.beyond_bounds:
            sentences.append(
                f"The median age lies beyond the soft bounds of {listing(self.beyond_bounds)}: "
                "check those fossils."
            )
        if self.opposed:
            sentences.append(
                f"The data push {listing(self.opposed)} into the outer {_TAIL:.1%} of the "
                "effective prior: check those calibrations."
            )
        return sentences

    @property
    def sentences(self) -> list[str]:
        """Sentences on all the conflicts."""
        sentences = self.with_data
        if self.reshaped:
            sentences.append(
                f"The effective prior of {listing(self.reshaped)} is far from the calibration, "
                "since the other calibrations and the prior of the ages act on it too. See "
                "--plot-calibrations (plot_calibrations in Python)."
            )
        return sentences


def conflicts_of(
    names: Sequence[str], calibrations: Sequence[str | None], ages: Floats, prior: Floats | None
) -> Conflicts:
    """Compare each calibration with the draws of its age, and with any from the prior alone."""
    conflicts = Conflicts(beyond_bounds=[], opposed=[], reshaped=[])
    for column in np.flatnonzero([bool(text) for text in calibrations]).tolist():
        density = parse_age_density(str(calibrations[column]))
        median = np.median(ages[:, column])
        if not density.lower <= median <= density.upper:
            conflicts.beyond_bounds.append(names[column])
        elif prior is not None and abs(np.mean(prior[:, column] < median) - 0.5) > 0.5 - _TAIL:
            conflicts.opposed.append(names[column])
        if prior is not None:
            shares = np.mean(prior[:, [column]] < quantiles_of(density, _PROBABILITIES), axis=0)
            if abs(shares - _PROBABILITIES).max() > _RESHAPED:
                conflicts.reshaped.append(names[column])
    return conflicts
