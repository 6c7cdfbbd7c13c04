"""One locus's geometric Brownian rates from their coordinates, and the gradient back, compiled.

The rate starts from the locus's μ at the root, its log gains the variance σ² in each unit of time,
and its expectation stays μ. A branch's length is its duration times the rate at its midpoint
(Rannala and Yang 2007).

This is the log-normal model of Lepage et al., Table 1 (section 2), which they set against the CIR
process: it is not ergodic, and its index of dispersion diverges. They give no formula for it, so
the trend and the rule of the midpoint are not theirs.

Here the log rate is its trend, −σ²/2 in each unit of time, plus a Brownian walk. The walk is drawn
at the inner nodes first. Given those, the midpoints are independent, and ``midpoints`` draws them.
As in ``path``, a pass up the tree and one down give each node's distribution given its parent and a
Gaussian guess at the data. That only shapes the coordinates: the density is the true one.

There is a coordinate for each inner node but the root, and then one for each branch.
``groups``, ``known`` and ``rows`` are as in ``branches``.
"""

import math

from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.dating.density.ages import AGE, BY_AGE, BY_DURATION, DURATION, AgePrior
from dendropy_cir.dating.density.branches import LOG_INFORMATION, LOG_PRECISION, SIZE, SPAN
from dendropy_cir.dating.density.dual import Dual, keep, kept, partial_of, variable
from dendropy_cir.dating.density.midpoints import (
    LOG_EXPECTED,
    N_MIDPOINT_COLUMNS,
    VARIANCE,
    draw_midpoints,
    pull_back_midpoints,
)
from dendropy_cir.dating.density.path import PathWork
from dendropy_cir.likelihood.engine.compiler import compiled

# The columns for a node, after those of its branch's midpoint: the message from below, the
# distribution of the walk's step from its parent, and the walk itself.
_PRECISION, _INFORMATION, _SLOPE, _OFFSET, _SD, _WALK, N_WALK_COLUMNS = range(
    N_MIDPOINT_COLUMNS, N_MIDPOINT_COLUMNS + 7
)
# The numbers of the inputs of a message.
_OF_GAIN, _OF_TREND, _OF_PRECISION, _OF_INFORMATION = range(4)


@compiled
def _midpoint_share(is_inner: bool) -> float:
    """The share of a branch's variance that is left at its midpoint, given the inner nodes."""
    return 0.25 if is_inner else 0.5


@compiled
def _depth(prior: AgePrior, nodes: Floats, node: int) -> float:
    """The time from the root to the midpoint of the branch above a node."""
    root = len(prior.parents) - 1
    return float(nodes[AGE, root] - nodes[AGE, node] - nodes[DURATION, node] / 2)


@compiled
def _message_up(
    gain: Dual, precision: Dual, information: Dual, weight: Dual, evidence: Dual
) -> tuple[Dual, Dual, Dual, Dual, Dual]:
    """Pass a Gaussian message about the walk from an inner node to its parent.

    The walk gains the variance ``gain`` on the branch. ``weight`` and ``evidence`` are the data's
    precision and information for the mean of its two ends. Returns the message's precision and
    information, and then the slope, offset and sd of the step given the walk at the parent.
    """
    variance = gain / (1 + gain * (precision + weight / 4))
    coupling, offset = precision + weight / 2, (information + evidence / 2) * variance
    return (
        (precision + weight + gain * precision * weight / 4) * variance / gain,
        information + evidence - coupling * offset,
        -coupling * variance,
        offset,
        math.sqrt(variance),
    )


@compiled
def draw_geometric(
    position: Floats,
    sigma2: float,
    prior: AgePrior,
    nodes: Floats,
    groups: Ints,
    known: Floats,
    rows: Floats,
    work: PathWork,
) -> float:
    """Fill in the lengths and the groups' log totals; return the log density of the coordinates."""
    values, partials, root = work.values, work.partials, len(prior.parents) - 1
    for node in range(root + 1):
        for column in range(N_WALK_COLUMNS):
            values[node, column] = work.by[node, column] = 0.0
    for node, group in enumerate(groups):
        of_node, above, is_inner = (
            values[node],
            values[prior.parents[node]],
            prior.inner[node] >= 0,
        )
        of_node[LOG_EXPECTED] = math.log(rows[SPAN, node]) - sigma2 * _depth(prior, nodes, node) / 2
        of_node[VARIANCE] = sigma2 * nodes[DURATION, node] * _midpoint_share(is_inner)
        gain = variable(sigma2 * nodes[DURATION, node], _OF_GAIN)
        alone = 1.0 if known[SIZE, group] == 1 else 0.0  # a sum says little of any one branch
        precision, information = known[LOG_PRECISION, group], known[LOG_INFORMATION, group]
        blur = alone / (1 + precision * _midpoint_share(is_inner) * gain)
        weight = precision * blur
        evidence = (information - precision * variable(of_node[LOG_EXPECTED], _OF_TREND)) * blur
        if is_inner:
            weight, evidence, slope, offset, sd = _message_up(
                gain,
                variable(of_node[_PRECISION], _OF_PRECISION),
                variable(of_node[_INFORMATION], _OF_INFORMATION),
                weight,
                evidence,
            )
            of_node[_SLOPE] = keep(partials[node, _SLOPE], slope)
            of_node[_OFFSET] = keep(partials[node, _OFFSET], offset)
            of_node[_SD] = keep(partials[node, _SD], sd)
        above[_PRECISION] += keep(partials[node, _PRECISION], weight)
        above[_INFORMATION] += keep(partials[node, _INFORMATION], evidence)
    total = 0.0
    for node in range(root - 1, -1, -1):
        of_node, start, step = values[node], values[prior.parents[node], _WALK], 0.0
        if prior.inner[node] >= 0:
            gain = sigma2 * nodes[DURATION, node]
            step = (
                of_node[_SLOPE] * start
                + of_node[_OFFSET]
                + of_node[_SD] * position[prior.inner[node]]
            )
            total += (math.log(of_node[_SD] ** 2 / gain) - step * step / gain) / 2
        of_node[_WALK] = start + step
        of_node[LOG_EXPECTED] += start + step / 2
    return float(total + draw_midpoints(position[prior.inner[root] :], groups, known, rows, values))


@compiled
def pull_back_geometric(
    position: Floats,
    sigma2: float,
    prior: AgePrior,
    nodes: Floats,
    groups: Ints,
    known: Floats,
    rows: Floats,
    work: PathWork,
    gradient: Floats,
) -> tuple[float, float]:
    """Backpropagate through ``draw_geometric``, from ``rows[BY_LOG_TOTAL]``.

    Fills in ``gradient``, and adds the derivatives by the ages and the durations to ``nodes``.
    Returns those by the logs of μ and of σ².
    """
    values, by, partials, root = work.values, work.by, work.partials, len(prior.parents) - 1
    first_midpoint = prior.inner[root]
    pull_back_midpoints(
        position[first_midpoint:], groups, known, rows, values, by, gradient[first_midpoint:]
    )
    for node in range(root):
        of_node, by_node, parent = values[node], by[node], prior.parents[node]
        by[parent, _WALK] += by_node[_WALK] + by_node[LOG_EXPECTED]
        if prior.inner[node] >= 0:
            gain, start = sigma2 * nodes[DURATION, node], values[parent, _WALK]
            step, coordinate = of_node[_WALK] - start, position[prior.inner[node]]
            by_step = by_node[_WALK] + by_node[LOG_EXPECTED] / 2 - step / gain
            gradient[prior.inner[node]] = by_step * of_node[_SD]
            by[parent, _WALK] += by_step * of_node[_SLOPE]
            by_node[_SLOPE], by_node[_OFFSET] = by_step * start, by_step
            by_node[_SD] = by_step * coordinate + 1 / of_node[_SD]
    by_rate = by_sigma2 = 0.0
    for node in range(root - 1, -1, -1):
        by_node, parent, duration = by[node], prior.parents[node], nodes[DURATION, node]
        by_inputs = by[parent, _PRECISION] * kept(partials[node, _PRECISION])
        by_inputs += by[parent, _INFORMATION] * kept(partials[node, _INFORMATION])
        by_gain = by_node[VARIANCE] * _midpoint_share(prior.inner[node] >= 0)
        if prior.inner[node] >= 0:
            for column in (_SLOPE, _OFFSET, _SD):
                by_inputs += by_node[column] * kept(partials[node, column])
            gain, step = sigma2 * duration, values[node, _WALK] - values[parent, _WALK]
            by_gain += (step * step / gain - 1) / (2 * gain)
        by_node[_PRECISION] = partial_of(by_inputs, _OF_PRECISION)
        by_node[_INFORMATION] = partial_of(by_inputs, _OF_INFORMATION)
        by_gain += partial_of(by_inputs, _OF_GAIN)
        by_trend = by_node[LOG_EXPECTED] + partial_of(by_inputs, _OF_TREND)
        by_rate += by_trend
        by_sigma2 += sigma2 * (by_gain * duration - by_trend * _depth(prior, nodes, node) / 2)
        nodes[BY_DURATION, node] += sigma2 * (by_gain + by_trend / 4) + by_trend / duration
        nodes[BY_AGE, node] += sigma2 * by_trend / 2
        nodes[BY_AGE, root] -= sigma2 * by_trend / 2
    return by_rate, by_sigma2
