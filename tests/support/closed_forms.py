"""Slow, plain twins of the CIR formulas, in as many digits as they need."""

import itertools

import dendropy
import mpmath as mp
import numpy as np

from dendropy_cir.data.arrays import Patterns
from dendropy_cir.data.encode import encode_tree


def tree_of(newick):
    return dendropy.Tree.get(data=newick, schema="newick")


def arrays_of(newick):
    return encode_tree(tree_of(newick))


def patterns_of(columns, n_states=4, counts=None):
    """Columns of state indices; the index ``n_states`` is missing data, and the next is {0, 2}."""
    codes = np.array(columns).T
    state_sets = np.vstack([np.eye(n_states), np.ones(n_states), np.isin(range(n_states), [0, 2])])
    order = np.arange(codes.shape[1])
    counts = np.ones(len(order)) if counts is None else np.array(counts, dtype=float)
    data_type = {2: "binary", 4: "dna", 20: "protein"}[n_states]
    return Patterns(codes, state_sets, data_type, counts, order, order + 1)


def all_patterns(n_leaves, n_states=4):
    return patterns_of(list(itertools.product(range(n_states), repeat=n_leaves)), n_states)


def branch_map(alpha, b, eta, t, u=0):
    """(factor, gradient) with ``E[exp(eta tau - u R_t) | r] = factor exp(-gradient r)``."""
    alpha, b, eta, t = map(mp.mpf, (alpha, b, eta, t))
    if b == 0:
        return mp.mpf(1), u - eta * t
    sigma2 = 2 * b / alpha
    g = mp.sqrt(b**2 - 2 * eta * sigma2)
    cosh, sinh = mp.cosh(g * t / 2), mp.sinh(g * t / 2)
    divisor = g * cosh + (b + sigma2 * u) * sinh
    factor = (g * mp.exp(b * t / 2) / divisor) ** alpha
    return factor, (u * (g * cosh - b * sinh) - 2 * eta * sinh) / divisor


def log_bessel_i(order, z):
    if z < 20 * (order**2 + 100):
        return mp.log(mp.besseli(order, z, maxterms=10**6))
    total = term = mp.mpf(1)  # Hankel's expansion, where mpmath is slow to choose it
    for k in range(1, 60):
        term *= -(4 * order**2 - (2 * k - 1) ** 2) / (8 * k * z)
        total += term
    return z + mp.log(total / mp.sqrt(2 * mp.pi * z))


def log_kernel(alpha, b, eta, t, start, end):
    """The log of ``E[exp(eta tau) δ(R_t - end) | start]``: the paper's v(t, x)."""
    alpha, b, eta, t, start, end = map(mp.mpf, (alpha, b, eta, t, start, end))
    sigma2 = 2 * b / alpha
    g = mp.sqrt(b**2 - 2 * eta * sigma2)
    decay = mp.exp(-g * t)
    c = 2 * g / (sigma2 * (1 - decay))
    return (
        mp.log(c)
        + (-b * t * (g - b) + (b - g) * start - (b + g) * end) / sigma2
        - c * (start + end) * decay
        + (alpha - 1) / 2 * mp.log(end / (start * decay))
        + log_bessel_i(alpha - 1, 2 * c * mp.sqrt(start * end * decay))
    )


def summed_log_likelihoods(tree, patterns, substitution, process, rate_scale=1.0, digits=60):
    """Sum over an eigenvalue for every branch of the tree as it stands, with no simplification."""
    with mp.workdps(digits):
        frequencies, values, projectors = _spectrum(substitution)
        logs = []
        for column in patterns.codes.T:
            terms = {
                node: [(0, np.full(len(values), mp.mpf(1)))] for node in range(len(tree.parents))
            }
            for leaf, code in zip(tree.leaves, column, strict=True):
                terms[leaf] = [(0, patterns.state_sets[code].astype(object))]
            for node, parent in enumerate(tree.parents[:-1]):
                message = []
                for value, projector in zip(values, projectors, strict=True):
                    for gradient, vector in terms[node]:
                        factor, new = branch_map(
                            process.alpha,
                            process.b,
                            value * rate_scale,
                            tree.lengths[node],
                            gradient,
                        )
                        message.append((new, projector @ vector * factor))
                terms[parent] = [(u + v, x * y) for u, x in terms[parent] for v, y in message]
            total = sum(
                frequencies @ vector * (1 + gradient / process.alpha) ** -mp.mpf(process.alpha)
                for gradient, vector in terms[len(tree.parents) - 1]
            )
            logs.append(float(mp.log(total)))
    return np.array(logs)


def _spectrum(substitution):
    frequencies = np.array([mp.mpf(value) for value in substitution.frequencies])
    frequencies /= frequencies.sum()
    rates = substitution.exchangeabilities * frequencies
    rates -= np.diag(rates.sum(axis=1))
    rates /= -rates.diagonal() @ frequencies
    root = np.array([mp.sqrt(value) for value in frequencies])
    values, vectors = mp.eigsy(mp.matrix((rates * root[:, None] / root).tolist()))
    columns = np.array(vectors.tolist()).T
    return frequencies, list(values), [np.outer(v / root, v * root) for v in columns]
