"""An approximate likelihood of the branch lengths, whose cost does not depend on the sites.

It is Gaussian in a power of each length, the one that leaves that branch's likelihood no skew.
Where the data know the sum of some lengths far better than its parts, as beside a saturated or a
sparse sequence, that sum takes the place of the best known of them. The substitution model's values
are not held, but follow the lengths to their best.
"""

from typing import NamedTuple, Self

import numpy as np

from dendropy_cir.clock.density.total import arcsine
from dendropy_cir.clock.locus import Locus
from dendropy_cir.common.types import Floats

_MOST_RESCALING = 1.5  # of a branch's curvature, at one time
SATURATED = 2.0
_LEAST_POWER, _MOST_POWER = 0.02, 0.6


class Surrogate(NamedTuple):
    """The log-likelihood ``slopes · w − w · curvature · w / 2``, where w are the ``moves``."""

    sums: Floats  # a row for each length: 1 for itself, and weights for those confounded with it
    centre: Floats  # the logs of those sums
    powers: Floats
    slopes: Floats
    curvature: Floats
    values: Floats  # the coordinates of the model's values at the centre
    response: Floats  # of those to the moves
    covariance: Floats  # of those, given the lengths
    # If this is not 0, the moves are those of MCMCTree's arcsine transform with this saturation.
    # The powers are then those that match it at the centre.
    saturation: float = 0.0

    def arcsines(self, logs: Floats) -> Floats:
        """The arcsine transform at these log lengths, and its derivative by them; if it is used."""
        if not self.saturation:
            return np.zeros((2, len(logs)))
        return np.transpose([arcsine(length, self.saturation) for length in np.exp(logs)])

    def moves(self, log_lengths: Floats) -> Floats:
        """The Box–Cox transform of each sum of lengths over its centre."""
        logs = np.log(np.exp(log_lengths) @ self.sums.T)
        return np.asarray(np.expm1(self.powers * (logs - self.centre)) / self.powers)

    def by_log_lengths(self) -> tuple[Floats, Floats, Floats]:
        """The lengths at the centre, and there the slope and the curvature by each one's log."""
        lengths = np.asarray(np.linalg.solve(self.sums, np.exp(self.centre)), float)
        shares = self.sums * lengths / np.exp(self.centre)[:, None]
        slopes, bends = self.slopes @ shares, np.diag(self.slopes * (1 - self.powers))
        return lengths, slopes, (shares * ((self.curvature + bends) @ shares)).sum(axis=0) - slopes

    def refitted(self, moves: Floats, by_moves: Floats, by_values: Floats) -> Self:
        """Rescale each branch's curvature and tilt, by regressing the ``excesses`` on the moves."""
        middle, own = moves.mean(axis=0), self.curvature.diagonal()
        changes = (by_moves * (middle - moves)).mean(axis=0) / (moves.var(axis=0) * own + 1e-9)
        factors = np.sqrt(np.clip(1 + changes, 1 / _MOST_RESCALING, _MOST_RESCALING))
        curvature = self.curvature * np.outer(factors, factors)
        by_moves = by_moves.mean(axis=0) + (curvature - self.curvature) @ middle
        return self._replace(curvature=curvature).tilted(by_moves, by_values.mean(axis=0))

    def tilted(self, by_moves: Floats, by_values: Floats) -> Self:
        """Shift the slopes and values by the true gradients' excess over the surrogate's."""
        return self._replace(
            slopes=self.slopes + by_moves + by_values @ self.response,
            values=self.values + self.covariance @ by_values,
        )


def skewless_powers(first: Floats, second: Floats, third: Floats) -> Floats:
    """The Box–Cox power that removes the skew, from three derivatives by the log length."""
    curvature = np.maximum(-second, 1e-12)
    root = np.sqrt(np.maximum(9 * curvature**2 - 8 * first * third, 0))
    return np.asarray(np.clip(-2 * third / (3 * curvature + root), _LEAST_POWER, _MOST_POWER))


def rough_surrogate(locus: Locus) -> Surrogate:
    """A first surrogate, to find the posterior: each branch's changes as a Poisson count."""
    # A saturated branch has no upper limit, but the data are sure that it is not short.
    lengths = np.minimum(locus.lengths, SATURATED)
    sites = (locus.sites_across() + 1) / (1 + 6 * lengths) / (1 + lengths**2)
    added = np.minimum(1 / sites, 0.1)  # one change keeps the centre from a length of 0
    slopes, expected = -sites * added, sites * (lengths + added)
    powers = skewless_powers(slopes, -expected, -expected)
    curvature, values = np.diag(expected + slopes * powers), locus.coordinates.start
    held = np.zeros((len(values), len(lengths))), np.zeros((len(values), len(values)))
    centre = np.log(lengths + added)
    return Surrogate(np.eye(len(centre)), centre, powers, slopes, curvature, values, *held)


def flat_surrogate() -> Surrogate:
    """The likelihood of no data."""
    vector, matrix = np.zeros(0), np.zeros((0, 0))
    return Surrogate(matrix, vector, vector, vector, matrix, vector, matrix, matrix)


class Check(NamedTuple):
    """A job: compare an approximation with the true likelihood at some draws of the log lengths."""

    locus: Locus
    surrogate: Surrogate
    log_lengths: Floats


class Rows(NamedTuple):
    """One job's rows of a locus's table."""

    table: Floats


def excesses(job: Check) -> Rows:
    """For each draw, the true log-likelihood less the surrogate's, and that gap's gradient.

    The gradient is with respect to the moves, and then to the model's values.
    """
    own, parts, found = job.surrogate, np.linalg.inv(job.surrogate.sums), []
    for logs, moves in zip(job.log_lengths, own.moves(job.log_lengths), strict=True):
        lengths, pulls = np.exp(logs), own.curvature @ moves
        true, by_values, by_lengths = job.locus.sure_gradient(
            own.values + own.response @ moves, lengths
        )
        by_logs = by_lengths @ parts * (own.sums @ lengths)
        by_moves = by_logs / (1 + own.powers * moves) - own.slopes + pulls
        found.append([true - (own.slopes - pulls / 2) @ moves, *by_moves, *by_values])
    return Rows(np.array(found))
