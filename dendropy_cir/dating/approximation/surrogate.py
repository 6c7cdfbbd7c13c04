"""An approximate likelihood of the branch lengths, whose cost does not depend on the sites.

It is Gaussian in a power of each length, the one that leaves that branch's likelihood no skew.
Where the data know the sum of some lengths far better than its parts, as beside a saturated or a
sparse sequence, that sum takes the place of the best known of them. The substitution model's values
are not held, but follow the lengths to their best. ``LocalTerms`` take up what that form misses.
"""

from typing import NamedTuple

import numpy as np

from dendropy_cir.common.types import Floats
from dendropy_cir.dating.approximation.local_terms import LocalTerms, no_terms
from dendropy_cir.dating.approximation.locus import Locus
from dendropy_cir.dating.density.likelihood import arcsine

SATURATED = 2.0  # the length, in substitutions per site, from which a branch counts as saturated
_LEAST_POWER, _MOST_POWER = 0.02, 0.6


class Surrogate(NamedTuple):
    """The log-likelihood ``slopes · w − w · curvature · w / 2``, where w are the ``moves``.

    Any local ``terms`` are added to that.
    """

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
    terms: LocalTerms = no_terms(0)

    def arcsines(self, logs: Floats) -> Floats:
        """The arcsine transform at these log lengths, and its derivative by them; if it is used."""
        if not self.saturation:
            return np.zeros((2, len(logs)))
        return np.transpose([arcsine(length, self.saturation) for length in np.exp(logs)])

    def moves(self, log_lengths: Floats) -> Floats:
        """The Box–Cox transform of each sum of lengths over its centre."""
        assert not self.saturation  # only the compiled density has that transform
        logs = np.log(np.exp(log_lengths) @ self.sums.T)
        return np.asarray(np.expm1(self.powers * (logs - self.centre)) / self.powers)

    def _shares(self, lengths: Floats) -> Floats:
        """Sums × lengths: the share that each length has in each sum at the centre."""
        return np.asarray(self.sums * lengths / np.exp(self.centre)[:, None])

    def by_log_lengths(self) -> tuple[Floats, Floats, Floats]:
        """The lengths at the centre, and there the slope and the curvature by each one's log."""
        lengths = np.asarray(np.linalg.solve(self.sums, np.exp(self.centre)), float)
        shares = self._shares(lengths)
        slopes = self.slopes @ shares
        bends = np.diag(self.slopes * (1 - self.powers))
        curvatures = (shares * ((self.curvature + bends) @ shares)).sum(axis=0) - slopes
        return lengths, slopes, curvatures

    def curvature_at(self, lengths: Floats) -> Floats:
        """Roughly the curvature by the logs of the lengths themselves, near these lengths."""
        shares = self._shares(lengths)
        return np.asarray(shares.T @ self.curvature @ shares)

    def by_logs(self, log_lengths: Floats, by_moves: Floats) -> Floats:
        """Turn gradients by the moves into those by the log lengths."""
        lengths = np.exp(log_lengths)
        by_sums = by_moves * (1 + self.powers * self.moves(log_lengths)) / (lengths @ self.sums.T)
        return np.asarray(by_sums @ self.sums * lengths)

    def at(self, log_lengths: Floats) -> tuple[Floats, Floats]:
        """The log-likelihood at each of these draws, and its gradient by the log lengths."""
        moves = self.moves(log_lengths)
        pulls = moves @ self.curvature
        values = ((self.slopes - pulls / 2) * moves).sum(axis=1)
        gradients = self.by_logs(log_lengths, self.slopes - pulls)
        if not len(self.terms.factors):
            return values, gradients
        of_terms, by_terms = self.terms.at(log_lengths)
        return values + of_terms, gradients + by_terms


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
    values = locus.coordinates.start
    return Surrogate(
        sums=np.eye(len(lengths)),
        centre=np.log(lengths + added),
        powers=powers,
        slopes=slopes,
        curvature=np.diag(expected + slopes * powers),
        values=values,
        response=np.zeros((len(values), len(lengths))),  # the model's values are held
        covariance=np.zeros((len(values), len(values))),
    )


def flat_surrogate() -> Surrogate:
    """The likelihood of no data."""
    vector, matrix = np.zeros(0), np.zeros((0, 0))
    return Surrogate(
        sums=matrix,
        centre=vector,
        powers=vector,
        slopes=vector,
        curvature=matrix,
        values=vector,
        response=matrix,
        covariance=matrix,
    )
