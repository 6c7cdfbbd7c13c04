"""The result of ``fit``, and its table."""

import hashlib
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import dendropy
import numpy as np

from dendropy_cir.common.tables import Record, Table, Tabular
from dendropy_cir.common.types import Floats
from dendropy_cir.data.alignments.sites import site_list_text
from dendropy_cir.data.pickling import Picklable
from dendropy_cir.fitting.profiles import Interval
from dendropy_cir.fitting.selection.contest import ModelCandidate
from dendropy_cir.likelihood.problem import Problem
from dendropy_cir.models.cir.process import CIRProcess
from dendropy_cir.models.model import Model
from dendropy_cir.models.partitioned import AnyModel, PartitionedModel, rates_change
from dendropy_cir.models.rates.continuous import CIR

_CANDIDATES_SHOWN = 5


class FittedData(NamedTuple):
    """A fingerprint of the alignment that was fitted, to recognise it later."""

    digest: str
    sites: str  # as numbered in the file


def fitted_data(problem: Problem) -> FittedData:
    """Fingerprint the leaves' states, whatever the format, the partitions and the rows' order."""
    numbers = problem.site_numbers
    sums = np.zeros(problem.topology.n_leaves, dtype=np.uint64)
    for partition in problem.partitions:
        patterns = partition.patterns
        keys = np.searchsorted(numbers, patterns.site_numbers).astype(np.uint64) + np.uint64(1)
        for _ in range(2):  # scatter the sites' ranks over 64 bits
            keys *= np.uint64(0x9E3779B97F4A7C15)
            keys ^= keys >> np.uint64(29)
        by_pattern = np.zeros(len(patterns.counts), dtype=np.uint64)
        np.add.at(by_pattern, patterns.site_patterns, keys)
        masks = (patterns.state_sets @ 2.0 ** np.arange(patterns.state_sets.shape[1])).astype(
            np.uint64
        )
        sums += np.array([masks[row] @ by_pattern for row in patterns.codes], dtype=np.uint64)
    by_leaf = sorted(zip(problem.tree.labels, sums.tolist(), strict=True))
    return FittedData(hashlib.sha256(ascii(by_leaf).encode()).hexdigest(), site_list_text(numbers))


@dataclass(frozen=True, eq=False)
class Estimate(Tabular):
    """A fit without its DendroPy tree, so that it can travel between processes."""

    name: str  # the model as it was asked for
    model: AnyModel
    log_likelihood: float
    error: float
    n_parameters: int
    converged: bool
    branch_lengths: str
    tree_length: float
    tree_depth: float  # half the longest path between two leaves
    scale: float | None  # the factor on the lengths, if they were scaled
    at_bounds: tuple[str, ...]
    intervals: Mapping[str, Interval]
    notes: tuple[str, ...]
    site_log_likelihoods: Floats = field(repr=False)
    _lengths: Floats = field(repr=False)  # in the tree's postorder
    # How far a site's rate differs between the halves of the tree; None if that is too small.
    rate_contrast: float | None = field(default=None, kw_only=True)
    candidates: tuple[ModelCandidate, ...] = field(default=(), kw_only=True, repr=False)
    superseded: Mapping[str, Any] = field(default_factory=dict, kw_only=True, repr=False)
    _data: FittedData | None = field(default=None, kw_only=True, repr=False)

    @property
    def n_sites(self) -> int:
        """The number of sites that were fitted."""
        return len(self.site_log_likelihoods)

    @property
    def aic(self) -> float:
        """Akaike's information criterion, ``2 k − 2 lnL`` for k parameters."""
        return 2 * self.n_parameters - 2 * self.log_likelihood

    @property
    def aicc(self) -> float:
        """AIC corrected for few sites: ``AIC + 2 k (k + 1) / (n − k − 1)`` for n sites.

        As in IQ-TREE, the divisor is kept at 1 or more; with so few sites it is not printed.
        """
        count = self.n_parameters
        return self.aic + 2 * count * (count + 1) / max(self.n_sites - count - 1, 1)

    @property
    def _has_aicc(self) -> bool:
        return self.n_sites > self.n_parameters + 1

    def _criteria(self) -> list[str]:
        """AIC, AICc and BIC, as they are printed."""
        aicc = f"{self.aicc:.2f}" if self._has_aicc else "n/a"
        return [f"{self.aic:.2f}", aicc, f"{self.bic:.2f}"]

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, ``k ln n − 2 lnL`` for k parameters and n sites."""
        return self.n_parameters * math.log(self.n_sites) - 2 * self.log_likelihood

    @property
    def derived(self) -> dict[str, float]:
        """Values that follow from +CIR: ``sigma2``, ``half_life`` and ``index_of_dispersion``.

        The index is the long-run one. With lasting classes, all are those of a class with the
        factor 1. For other models, and partitioned ones, the dictionary is empty.

        σ² and the index, 1 + σ² / b², follow Lepage et al., section 3, whose Γ = σ² / b is 2 / α.
        Jumps and invariant sites, which we add, change the half-life or the index.
        """
        if not (isinstance(self.model, Model) and isinstance(self.model.rates, CIR)):
            return {}
        distribution = self.model.rates.distribution()
        forgetting = CIRProcess(distribution.alpha, distribution.b + distribution.nu)
        # Invariant sites aside, substitutions come faster by 1 / (1 - p), and so clump more.
        excess = (float(forgetting.index_of_dispersion()) - 1) * self.model.rate_scale
        return {
            "sigma2": distribution.process.sigma2,
            "half_life": forgetting.half_life,
            "index_of_dispersion": 1 + excess,
        }

    def _records(self) -> Iterator[Record]:
        """A row for each of the model's values, with any interval."""
        for name, value in self.model.parameters.items():
            interval = self.intervals.get(name)
            lower, upper = (interval.lower, interval.upper) if interval else (math.nan, math.nan)
            yield {"parameter": name, "estimate": value, "lower": lower, "upper": upper}

    def _table(self) -> Table:
        """The printed table: the fit's scores, its estimates and what is derived from them."""
        rows = [
            ["model", self.model.spelled(6) if isinstance(self.model, Model) else self.name],
            ["log-likelihood", f"{self.log_likelihood:.3f}"],
            ["parameters", f"{self.n_parameters} (branch lengths {self.branch_lengths})"],
            ["AIC, AICc, BIC", ", ".join(self._criteria())],
            ["converged", "yes" if self.converged else "NO"],
            ["tree length", f"{self.tree_length:.5g}"],
        ]
        if self.scale is not None:
            rows.append(["scale", f"{self.scale:.5g}"])
        for name, value in self.model.parameters.items():
            interval = self.intervals.get(name)
            span = f" (95%: {interval.lower:.4g} to {interval.upper:.4g})" if interval else ""
            if interval or self._is_listed(name):
                rows.append([name, f"{value:.5g}{span}"])
        if isinstance(self.model, PartitionedModel):
            for name, (partition_model, speed) in zip(
                self.model.names, self.model.models_and_speeds(), strict=True
            ):
                rows.append(
                    [f"partition {name}", f"speed {speed:.4g}, {partition_model.spelled(4)}"]
                )
        if self.rate_contrast:
            between = f"{self.rate_contrast:.3f} between the two halves of the tree"
            rows.append(["rate contrast", between])
        elif self.rate_contrast is None and rates_change(self.model):
            rows.append(["rate contrast", "none: the tree is too small to have two halves"])
        derived = self.derived
        if derived:
            depth = f"the tree's depth is {self.tree_depth:.4g}"
            rows += [
                ["sigma^2", f"{derived['sigma2']:.4g}"],
                ["half-life", f"{derived['half_life']:.4g} substitutions per site; {depth}"],
                ["index of dispersion", f"{derived['index_of_dispersion']:.4g}"],
            ]
        return Table((), rows + candidate_rows(self.candidates), left=(0, 1), notes=self.notes)

    def _is_listed(self, name: str) -> bool:
        """Whether this parameter gets a row of its own in the table."""
        if isinstance(self.model, PartitionedModel):
            return "[" not in name
        many = self.model.substitution.n_states > 4
        return not (many and name.startswith(("pi_", "profile weight")))


def candidate_rows(candidates: Sequence[ModelCandidate]) -> list[list[str]]:
    """Rows for a fit's table on the best of the models that it was chosen from."""
    if not candidates:
        return []
    whole = [candidate for candidate in candidates if candidate.partition is None]
    rows = [["chosen by BIC", f"from {len(candidates)} candidates, which the JSON lists"]]
    for rank, candidate in enumerate(whole[:_CANDIDATES_SHOWN], 1):
        behind = f", behind by {candidate.bic - whole[0].bic:.2f}" if rank > 1 else ""
        rows.append([f"candidate {rank}", f"{candidate.model}: BIC {candidate.bic:.2f}{behind}"])
    return rows


@dataclass(frozen=True, eq=False)
class Fit(Estimate, Picklable):
    """A maximum-likelihood fit of one model on one tree, as ``fit`` returns it.

    Attributes
    ----------
    name
        The model as it was asked for, or as ``MFP`` chose it.
    model
        The model with the estimates filled in.
    tree
        A copy of the caller's tree, with the fitted branch lengths.
    log_likelihood
        The maximum, as a natural logarithm.
    site_log_likelihoods
        Each site's term of it, in alignment order.
    error
        An estimate of its absolute numerical error.
    n_parameters
        The number of estimated values, branch lengths included.
    converged
        Whether the optimiser reached a maximum.
    at_bounds
        The parameters that ended at a bound of their range.
    notes
        Remarks on the fit and the data, as sentences.
    intervals
        95% profile-likelihood intervals by parameter, if they were asked for.
    rate_contrast
        How far a site's rate typically differs between the two halves of the tree; ``None`` if the
        tree is too small to have two.
    branch_lengths
        How the lengths were treated: ``"free"``, ``"scaled"`` or ``"fixed"``.
    scale
        The factor on the given lengths if they were scaled, or else ``None``.
    tree_length
        The sum of the branch lengths.
    tree_depth
        Half the longest path between two leaves.
    candidates
        If the model was chosen, those that were tried: for the whole alignment and then for each
        partition, each by rising BIC.
    superseded
        Of a loaded fit, the numbers that an older release stored and that have no field now.
    """

    tree: dendropy.Tree = field(repr=False)
