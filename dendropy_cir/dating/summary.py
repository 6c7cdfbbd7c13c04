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
from dendropy_cir.dating.clock.posterior import age_prior
from dendropy_cir.dating.clock.sample import Plan, Sample
from dendropy_cir.dating.density.ages import AgePrior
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

    def age_prior(self) -> AgePrior:
        """The prior of the ages, as the compiled density takes it."""
        return age_prior(self.arrays, self.calibrations, self.clock.priors)


def dates_from(
    asked: Dating,
    sample: Sample,
    effective: Sample | None = None,
    fit: Fit | None = None,
    lengths: Lengths | None = None,
    hessian: str | None = None,
) -> Dates:
    """Summarise the draws of the posterior, and any of the effective prior."""
    clock, priors = asked.clock.name, asked.clock.priors
    has_data = lengths is not None
    lengths = lengths or Lengths(np.zeros(0))
    # One chain's draws follow another's.
    ages = np.vstack([*sample.ages])
    values = np.vstack([*sample.values])
    rates = np.vstack([*sample.rates])
    parameters = _parameters(clock, values, lengths.names, fit)
    tree = chronogram(asked.tree, ages, rates)
    for node in tree.preorder_internal_node_iter():
        if is_calibration(label_of(node)):
            node.label = node.taxon = None
    names = node_names(tree, asked.arrays.labels)
    for node, name in zip(tree.postorder_node_iter(), names, strict=True):
        if not node.is_leaf():
            node.label, node.taxon = name, None
    notes = verdict.failure_notes(sample, asked.plan, lengths.strict_converged, fit)
    n_ages = ages.shape[1]
    inner = np.unique(asked.arrays.parents[:-1]).tolist()
    densities = {inner.index(node): density for node, density in asked.calibrations.items()}
    # Under one relaxed clock for all sites, no amount of them gives the ratios of the ages.
    has_limit = bool(has_data and densities and (lengths.names or clock == "strict"))
    return Dates(
        tree=tree,
        clock=clock,
        ages=ages,
        branch_rates=rates,
        parameters=parameters,
        r_hat=sample.r_hat[:n_ages],
        ess=sample.ess[:n_ages],
        converged=not notes,
        n_chains=asked.plan.n_chains,
        calibrations=tuple(
            str(densities[column]) if column in densities else None for column in range(n_ages)
        ),
        priors={name: str(prior) for name, prior in priors.items()},
        strict_statistic=lengths.strict_statistic,
        _strict_degrees=lengths.strict_degrees,
        determines_b=_determines_b(priors, parameters.get("b"), ages[:, -1]) if has_data else None,
        notes=tuple(notes),
        fit=fit,
        hessian=hessian,
        bias=sample.bias if fit else None,
        prior_ages=np.vstack([*effective.ages]) if effective else None,
        removable=removable_shares(ages, parameters, densities, asked.clock) if has_limit else None,
        partition_rates=dict(zip(lengths.names, sample.locus_rates, strict=False)) or None,
    )


def _parameters(
    clock: str, values: Floats, loci: tuple[str, ...], fit: Fit | None
) -> dict[str, Floats]:
    """The clock's values by name: means over the loci, the shared, and each locus's own.

    The index of dispersion is the long-run one, 1 + σ²/b² (Lepage et al., section 3, equation 11),
    where σ² = 2b/α; their Γ = σ²/b is 2/α, and not the gamma shape. Their mean rate is 1, and our b
    is per unit of time, so the index here is 1 + 2 rate / (α b). For the whole alignment, whose
    sites share one path, the excess over 1 is multiplied by the number of sites.
    """
    n_loci = len(loci) or 1
    locus_names = ["rate"] if clock in ("cir", "strict") else ["rate", "sigma2"]
    # The columns are a table of draws × loci for each of those names, and then the shared values.
    table_ends = n_loci * np.arange(1, len(locus_names) + 1)
    *locus_tables, shared = np.split(values, table_ends, axis=1)
    by_locus = dict(zip(locus_names, locus_tables, strict=True))
    parameters = {name: table.mean(axis=1) for name, table in by_locus.items()}
    parameters |= dict(zip(("alpha", "b", "inherited"), shared.T, strict=False))
    if clock == "cir":
        excess = 2 * parameters["rate"] / (parameters["alpha"] * parameters["b"])
        parameters["index_of_dispersion"] = 1 + excess
        if fit and not loci:
            parameters["alignment_dispersion"] = 1 + excess * fit.n_sites
    for name, table in by_locus.items():
        for locus, draws in zip(loci, table.T, strict=False):
            parameters[f"{name}[{locus}]"] = draws
    return parameters


def _determines_b(priors: Mapping[str, Prior], b: Floats | None, root: Floats) -> bool | None:
    """Whether the data at least halve the prior's spread of log b; ``None`` if b is fixed."""
    prior = priors.get("b") or priors.get("turnover")
    if b is None or prior is None or prior.kind == FIXED:
        return None
    spread = np.sqrt(polygamma(1, prior.first)) if prior.kind == GAMMA else prior.second
    draws = b if "b" in priors else b * root  # turnover is b times the root's age
    return bool(np.log(draws).std() <= _NARROWED * spread)
