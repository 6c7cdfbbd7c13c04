"""Polynomial terms that take up what a ``Surrogate``'s Gaussian form misses.

What it misses is local: the shape of one branch's likelihood, and the way that two or three
neighbours trade their lengths. So each term is a product of a few neighbours' scores, where a score
is the standardised cube root of a length. Scores level off, so that no term grows without limit
where there were no draws. One true gradient has a number for every branch, and so a hundred draws
are enough to fit about nine terms a branch, however large the tree.
"""

import itertools
from typing import NamedTuple

import numpy as np

from dendropy_cir.common.types import Bools, Floats, Ints
from dendropy_cir.dating.density.likelihood import MOST_SCORE

N_FACTORS = 4  # of a term, at most
_N_NEIGHBOURS = 2
_RIDGE = 2.0  # draws' worth of evidence that a term is 0
_LARGE_ERROR = 0.5  # of a gradient by a score, beyond which it counts for less
_N_REWEIGHTINGS = 3
_NEGLIGIBLE = 0.015  # the sd of a term that is not worth its time


class LocalTerms(NamedTuple):
    """A sum of products of the scores of a locus's groups."""

    middles: Floats  # of the lengths' cube roots
    spreads: Floats  # of the same
    factors: Ints  # terms × N_FACTORS groups, ascending; their number stands for a factor of 1
    coefficients: Floats

    @property
    def degrees(self) -> Ints:
        """The number of scores in each term."""
        return np.asarray((self.factors < len(self.middles)).sum(axis=1))

    @property
    def is_a_power(self) -> Bools:
        """Whether each term has only one group."""
        return np.asarray((self.factors == self.factors[:, :1]).sum(axis=1) == self.degrees)

    def scores(self, log_lengths: Floats) -> tuple[Floats, Floats]:
        """Each draw's scores with a 1 after them, and their derivatives by the log lengths."""
        roots = np.exp(log_lengths / 3)
        distances = (roots - self.middles) / self.spreads
        kept = 1 / np.sqrt(1 + (distances / MOST_SCORE) ** 2)
        scores = np.column_stack([distances * kept, np.ones(len(roots))])
        return scores, kept**3 * roots / (3 * self.spreads)

    def at(self, log_lengths: Floats) -> tuple[Floats, Floats]:
        """The sum at each draw, and its gradient by the log lengths."""
        scores, by_logs = self.scores(log_lengths)
        by_scores = np.zeros(scores.shape)
        for place in range(N_FACTORS):
            others = _products(scores, np.delete(self.factors, place, axis=1))
            np.add.at(by_scores.T, self.factors[:, place], (others * self.coefficients).T)
        return _products(scores, self.factors) @ self.coefficients, by_scores[:, :-1] * by_logs


def no_terms(n_groups: int) -> LocalTerms:
    """A sum of no terms."""
    factors = np.zeros((0, N_FACTORS), dtype=np.int64)
    return LocalTerms(np.zeros(n_groups), np.ones(n_groups), factors, np.zeros(0))


def cubic_factors(curvature: Floats) -> Ints:
    """Each group's terms up to the third degree with its closest neighbours; and its fourth power.

    The closest are those whose lengths the data confound most with its own.
    """
    n_groups = len(curvature)
    units = np.sqrt(np.maximum(curvature.diagonal(), 1e-300))
    closeness = abs(curvature) / np.outer(units, units)
    np.fill_diagonal(closeness, -1)
    neighbours = np.argsort(-closeness, axis=1)[:, : min(_N_NEIGHBOURS, n_groups - 1)].tolist()
    terms = {(group,) * N_FACTORS for group in range(n_groups)}
    for group, others in enumerate(neighbours):
        for pair in itertools.combinations_with_replacement([group, *others, n_groups], 2):
            terms.add(tuple(sorted([group, *pair, n_groups])))
    return np.array(sorted(terms), dtype=np.int64)


def linear_factors(n_groups: int) -> Ints:
    """The terms that are one group's score."""
    factors = np.full((n_groups, N_FACTORS), n_groups, dtype=np.int64)
    factors[:, 0] = np.arange(n_groups)
    return factors


def fitted_terms(factors: Ints, log_lengths: Floats, gradients: Floats) -> LocalTerms:
    """Fit these terms to gradients by the log lengths, by Huber's robust regression."""
    from scipy.sparse import coo_matrix, identity  # slow to import
    from scipy.sparse.linalg import spsolve

    n_terms = len(factors)
    roots = np.exp(log_lengths / 3)
    spreads = np.maximum(roots.std(axis=0), 1e-6 * roots.mean(axis=0))
    terms = LocalTerms(roots.mean(axis=0), spreads, factors, np.zeros(n_terms))
    scores, by_logs = terms.scores(log_lengths)
    # Gradients are taken by the cube roots in units of their spreads, which makes them comparable.
    per_unit = 3 * spreads / roots
    observed = gradients * per_unit
    weights = np.ones(gradients.shape)
    designs = _designs(factors, scores, by_logs * per_unit)
    rows = np.concatenate([np.repeat(chosen, len(chosen)) for chosen, _ in designs])
    columns = np.concatenate([np.tile(chosen, len(chosen)) for chosen, _ in designs])
    for _ in range(_N_REWEIGHTINGS):
        products = []
        right_side = np.zeros(n_terms)
        for group, (chosen, design) in enumerate(designs):
            weighted = design.T * weights[:, group]
            products.append((weighted @ design).ravel())
            right_side[chosen] += weighted @ observed[:, group]
        normal = coo_matrix((np.concatenate(products), (rows, columns)), (n_terms, n_terms))
        coefficients = np.atleast_1d(
            spsolve((normal + _RIDGE * identity(n_terms)).tocsc(), right_side)
        )
        fitted = np.column_stack([design @ coefficients[chosen] for chosen, design in designs])
        weights = 1 / np.maximum(abs(observed - fitted) / _LARGE_ERROR, 1)
    return terms._replace(coefficients=coefficients)


def without_negligible(terms: LocalTerms, log_lengths: Floats) -> LocalTerms:
    """Drop the terms that hardly vary over these draws."""
    scores, _ = terms.scores(log_lengths)
    sds = _products(scores, terms.factors).std(axis=0)
    kept = abs(terms.coefficients) * sds > _NEGLIGIBLE
    return terms._replace(factors=terms.factors[kept], coefficients=terms.coefficients[kept])


def _designs(factors: Ints, scores: Floats, slopes: Floats) -> list[tuple[Ints, Floats]]:
    """For each group, the terms that it is in, and their derivatives by it as draws × terms."""
    designs: list[tuple[Ints, Floats]] = []
    for group in range(slopes.shape[1]):
        is_this_group = factors == group
        chosen = np.flatnonzero(is_this_group.any(axis=1))
        others = factors[chosen]
        others[np.arange(len(chosen)), is_this_group[chosen].argmax(axis=1)] = slopes.shape[1]
        powers = is_this_group[chosen].sum(axis=1)
        designs.append((chosen, _products(scores, others) * powers * slopes[:, [group]]))
    return designs


def _products(scores: Floats, factors: Ints) -> Floats:
    """The product of each row of ``factors``, as draws × terms."""
    products = np.ones((len(scores), len(factors)))
    for column in factors.T:
        products *= scores[:, column]
    return products
