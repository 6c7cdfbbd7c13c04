"""Small dated trees, and the clock's prior by direct simulation."""

import io
import math

import numpy as np
from scipy import stats

import dendropy_cir as dc

DATED = "(((a:20,b:20):25,(c:30,d:30):15):55,(e:60,f:60):40);"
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


def assert_same_distribution(draws, direct, ess):
    """At about the 0.01% level, for so many effective draws."""
    limit = 2.2 * math.sqrt(1 / ess + 1 / len(direct))
    assert stats.ks_2samp(draws, direct).statistic < limit
