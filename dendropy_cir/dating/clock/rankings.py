"""A sampler of MCMCTree's prior of the ages alone, compiled.

That prior gives all orders of the nodes the same weight, and the calibrated ages their densities.
So each node gets a uniform place between 0 and the root's 1, and calibrated nodes have the same
order in place and in age. The other ages follow from the places. Without data this mixes far faster
than moving the ages themselves, which crowd into the gaps between calibrated ones.
"""

import math

from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.dating.density.ages import AgePrior, age_at, logit_at
from dendropy_cir.likelihood.engine.compiler import compiled, entry_point

# What each of a node's uniform numbers is for, in one sweep.
_FOR_PLACE, _FOR_ACCEPTANCE, _FOR_AGE, N_NODE_UNIFORMS = range(4)


@entry_point
def sweep_rankings(
    prior: AgePrior, tables: Floats, uniforms: Floats, places: Floats, ages: Floats, below: Floats
) -> None:
    """Update each inner node's place, and any calibrated age, once for each row of ``uniforms``.

    Those are sweeps × nodes × 3. ``tables`` are of each calibration alone. ``below`` is scratch.
    """
    root = len(prior.parents) - 1
    for sweep in range(len(uniforms)):
        for node in range(root + 1):
            below[node] = 0.0
        for node in range(root + 1):
            parent = prior.parents[node]
            if prior.inner[node] >= 0:
                uniform = uniforms[sweep, prior.inner[node]]
                place = 1.0
                if node < root:
                    place = below[node] + uniform[_FOR_PLACE] * (places[parent] - below[node])
                if prior.calibrated[node] < 0:
                    places[node] = place
                else:
                    table = tables[prior.calibrated[node]]
                    low, mass = _room(node, places[node], prior.ends, table, places, ages)
                    new_low, new_mass = _room(node, place, prior.ends, table, places, ages)
                    if uniform[_FOR_ACCEPTANCE] * mass < new_mass:
                        places[node] = place
                        low, mass = new_low, new_mass
                    chance = low + uniform[_FOR_AGE] * mass
                    if mass > 0 and 0 < chance < 1:
                        ages[node] = age_at(table, math.log(chance / (1 - chance)))[0]
                if node < root:
                    below[parent] = max(below[parent], places[node])


@compiled
def _room(
    node: int, place: float, ends: Ints, table: Floats, places: Floats, ages: Floats
) -> tuple[float, float]:
    """A calibration's mass below the next younger calibrated age, and from it to the older."""
    younger, older = 0.0, math.inf
    for other in ends:
        if other != node and places[other] < place:
            younger = max(younger, ages[other])
        elif other != node:
            older = min(older, ages[other])
    low = 1 / (1 + math.exp(-logit_at(table, younger)[0]))
    return low, 1 / (1 + math.exp(-logit_at(table, older)[0])) - low
