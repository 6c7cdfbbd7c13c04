"""Turn the chains' draws into ``Dates``."""

from collections.abc import Mapping
from typing import NamedTuple

import dendropy
import numpy as np
from scipy.special import polygamma

from dendropy_cir.common.types import Floats
from dendropy_cir.data.arrays import TreeArrays
from dendropy_cir.data.trees.copies import label_of
from dendropy_cir.data.trees.names import node_names
from dendropy_cir.dating import verdict
from dendropy_cir.dating.clock.sample import Plan, Sample
from dendropy_cir.dating.infinite_sites import removable_shares
from dendropy_cir.dating.lengths import Lengths
from dendropy_cir.dating.result import Dates, chronogram
from dendropy_cir.formats.calibrations import is_calibration
from dendropy_cir.models.age_density import AgeDensity
from dendropy_cir.models.clock_priors import FIXED, GAMMA, ClockModel, Prior
from dendropy_cir.scoring.fit.result import Fit

_NARROWED = 0.5  # the share of the prior's spread that is left, if the data determine a value


class Dating(NamedTuple):
    """The checked tree, priors and stopping rule of a call of ``date``."""

    tree: dendropy.Tree
    arrays: TreeArrays
    calibrations: Mapping[int, AgeDensity]
    clock: ClockModel
    plan: Plan


def dates_from(
    asked: Dating,
    found: Sample,
    effective: Sample | None = None,
    fit: Fit | None = None,
    lengths: Lengths | None = None,
    hessian: str | None = None,
) -> Dates:
    """Summarise the draws of the posterior, and any of the effective prior."""
    has_data, (clock, priors) = lengths is not None, asked.clock
    lengths = lengths or Lengths(np.zeros(0))
    ages, values, rates = (np.vstack([*each]) for each in (found.ages, found.values, found.rates))
    parameters = _parameters(clock, values, lengths.names, fit)
    tree = chronogram(asked.tree, ages, rates)
    for node in tree.preorder_internal_node_iter():
        if is_calibration(label_of(node)):
            node.label = node.taxon = None
    names = node_names(tree, asked.arrays.labels)
    for node, name in zip(tree.postorder_node_iter(), names, strict=True):
        if not node.is_leaf():
            node.label, node.taxon = name, None
    notes = verdict.failure_notes(found, asked.plan, lengths.strict_converged, fit)
    count, inner = ages.shape[1], np.unique(asked.arrays.parents[:-1]).tolist()
    columns = {inner.index(node): density for node, density in asked.calibrations.items()}
    # Under one relaxed clock for all sites, no amount of them gives the ratios of the ages.
    has_limit = bool(has_data and columns and (lengths.names or clock == "strict"))
    return Dates(
        tree=tree,
        clock=clock,
        ages=ages,
        branch_rates=rates,
        parameters=parameters,
        r_hat=found.r_hat[:count],
        ess=found.ess[:count],
        converged=not notes,
        n_chains=asked.plan.n_chains,
        calibrations=tuple(str(columns[at]) if at in columns else None for at in range(count)),
        priors={name: str(prior) for name, prior in priors.items()},
        strict_statistic=lengths.strict_statistic,
        _strict_degrees=lengths.strict_degrees,
        determines_b=_determines_b(priors, parameters.get("b"), ages[:, -1]) if has_data else None,
        notes=tuple(notes),
        fit=fit,
        hessian=hessian,
        bias=found.bias if fit else None,
        prior_ages=np.vstack([*effective.ages]) if effective else None,
        removable=removable_shares(ages, parameters, columns, asked.clock) if has_limit else None,
        partition_rates=dict(zip(lengths.names, found.locus_rates, strict=False)) or None,
    )


def _parameters(
    clock: str, values: Floats, loci: tuple[str, ...], fit: Fit | None
) -> dict[str, Floats]:
    """The clock's values by name: means over the loci, the shared, and each locus's own."""
    count, by_locus = len(loci) or 1, ["rate"] if clock in ("cir", "strict") else ["rate", "sigma2"]
    *own, shared = np.split(values, count * np.arange(1, len(by_locus) + 1), axis=1)
    found = {name: table.mean(axis=1) for name, table in zip(by_locus, own, strict=True)}
    found |= dict(zip(("alpha", "b", "inherited"), shared.T, strict=False))
    if clock == "cir":
        excess = 2 * found["rate"] / (found["alpha"] * found["b"])
        found["index_of_dispersion"] = 1 + excess
        if fit and not loci:
            found["alignment_dispersion"] = 1 + excess * fit.n_sites
    for name, table in zip(by_locus, own, strict=True):
        found |= {f"{name}[{locus}]": draws for locus, draws in zip(loci, table.T, strict=False)}
    return found


def _determines_b(priors: Mapping[str, Prior], b: Floats | None, root: Floats) -> bool | None:
    """Whether the data at least halve the prior's spread of log b; ``None`` if b is fixed."""
    prior = priors.get("b") or priors.get("turnover")
    if b is None or prior is None or prior.kind == FIXED:
        return None
    spread = np.sqrt(polygamma(1, prior.first)) if prior.kind == GAMMA else prior.second
    return bool(np.log(b if "b" in priors else b * root).std() <= _NARROWED * spread)
