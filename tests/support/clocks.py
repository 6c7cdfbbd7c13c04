"""Small dated trees, and the clock's prior by direct simulation."""

import io
import math

import numpy as np
from scipy import integrate, special, stats

import dendropy_cir as dc

DATED = "(((a:20,b:20):25,(c:30,d:30):15):55,(e:60,f:60):40);"
MANY = 40_000
QUICK = {"n_chains": 2, "min_ess": 100, "rng": 1, "progress": False}


def tree_of(text):
    return dc.read_trees(io.StringIO(text))[0]


def clock_data(alpha, n_sites, seed, model="HKY{4}+FQ"):
    evolved = dc.simulate_clock(tree_of(DATED), dc.CIRProcess(alpha, 0.03), rate=0.002, rng=seed)
    return dc.simulate(evolved, model, n_sites, rng=seed)


def soft_bounds(lower, upper, size, rng):
    """Flat, with a power of 2.5% below and an exponential of 2.5% above that continue it."""
    height, side, u = 0.95 / (upper - lower), rng.random(size), rng.random(size)
    below = lower * u ** (0.025 / (height * lower))
    above = upper - np.log(u) * 0.025 / height
    return np.select([side < 0.025, side > 0.975], [below, above], lower + u * (upper - lower))


def oldest_of(count, floor, top, rng):
    """Of so many uniform ages below ``top``, if it lies above ``floor``."""
    least = (floor / top) ** count
    return top * rng.uniform(least, 1) ** (1 / count)


def birth_death_prior(birth, death, sampled):
    """A calibrated tree, and draws of its ages from Yang and Rannala's formula, by weighting."""
    rng, size = np.random.default_rng(1), 30 * MANY
    four, pair, root = rng.uniform([[0.3], [0.2], [1.0]], [[0.7], [0.9], [1.5]], (3, size))
    grid, net = np.linspace(0, 1.5, 3001), (birth - death) or 1e-7
    lost = np.exp(-net * grid)
    kernel = lost / (sampled * birth * (1 - lost) + net * lost) ** 2
    mass = integrate.cumulative_trapezoid(kernel, grid, initial=0)
    ends = np.interp(np.sort([0 * root, four, pair, root], axis=0), grid, mass)
    free = rng.random((3, size)) * ends[-1]
    counts = np.diff([(free < end).sum(axis=0) for end in ends], axis=0)
    weights = (special.factorial(counts) / (np.diff(ends, axis=0) / ends[-1]) ** counts).prod(0)
    two, three, five = np.interp(free, mass, grid)
    weights *= (two < three) & (three < four) & (four < five)
    picks = rng.choice(size, 5000, p=weights / weights.sum())
    text = "(((((a,b),c),d)'B(.3,.7,0,0)',e),(f,g)'B(.2,.9,0,0)')'B(1,1.5,0,0)';"
    return tree_of(text), np.column_stack([two, three, four, five, pair, root])[picks]


def assert_same_distribution(draws, direct, ess):
    """At about the 0.01% level, for so many effective draws."""
    limit = 2.2 * math.sqrt(1 / ess + 1 / len(direct))
    assert stats.ks_2samp(draws, direct).statistic < limit
