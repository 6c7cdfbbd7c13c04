"""The result of ``date``, its table, and the chronogram."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import dendropy
import numpy as np
from scipy.special import chdtrc

from dendropy_cir.common.decisions import SIGNIFICANCE
from dendropy_cir.common.tables import Record, Table, Tabular, for_console
from dendropy_cir.common.types import Floats
from dendropy_cir.data.encode import encode_tree
from dendropy_cir.data.pickling import Picklable
from dendropy_cir.data.trees.copies import copy_tree, label_of
from dendropy_cir.data.trees.rooting import Clades
from dendropy_cir.dating import verdict
from dendropy_cir.dating.conflicts import Conflicts, conflicts_of
from dendropy_cir.scoring.fit.result import Fit

_ENDS = (0.025, 0.975)
_MOST_LISTED = 10  # partitions whose own values are printed
OPTIONAL_COLUMNS = ("bias", "removable")


@dataclass(frozen=True, eq=False)
class Dates(Tabular, Picklable):
    """Posterior draws of a tree's node ages and branch rates, from ``date``.

    The draws of one chain follow those of another.

    Attributes
    ----------
    tree
        The chronogram at the median ages. Each node has ``age``, and annotations for FigTree.
    clock
        ``"cir"``, ``"independent"``, ``"geometric"``, ``"mixed"`` or ``"strict"``.
    ages
        The ages, as draws × ``nodes``.
    branch_rates
        The rates in substitutions per site and unit of time, as draws × ``edges``; with
        ``clock_each``, their mean over the partitions.
    parameters
        Draws by name: of the mean ``rate``, and of those that the clock has among ``sigma2``,
        ``alpha``, ``b``, ``inherited`` and the indices of dispersion. With ``clock_each``, also of
        each partition's own, such as ``rate[gene1]``.
    r_hat, ess
        The R-hat and the effective sample size of each age.
    converged
        Whether the run passed all its checks.
    notes
        Sentences on the checks that failed.
    n_chains
        The number of chains.
    calibrations
        Each node's calibration in MCMCTree's notation, or ``None``.
    priors
        The priors by name, as text.
    strict_statistic
        The likelihood-ratio statistic of free lengths against a strict clock; ``None`` without
        sequences. With ``clock_each``, each partition has its own free lengths.
    determines_b
        Whether the data at least halve the prior's standard deviation of log b, or of log turnover;
        ``None`` without data, or if b is not estimated.
    fit
        The maximum-likelihood fit with free branch lengths; ``None`` without sequences.
    bias
        An estimate of how much too old the approximate likelihood makes each mean age; ``None``
        without sequences.
    prior_ages
        Draws of the ages from the effective prior; ``None`` without data or calibrations.
    removable
        The share of each age's interval that unlimited sequence is expected to remove. It needs
        calibrations, and ``clock_each`` or a strict clock; otherwise it is ``None``.
    partition_rates
        With ``clock_each``, each partition's posterior mean rate on each of ``edges``, by its name.
    hessian
        The name of the ``in.BV`` that stood for the sequences, if one did.
    superseded
        Of a loaded result, the numbers that an older release stored and that have no field now.
    """

    tree: dendropy.Tree = field(repr=False)
    clock: str
    ages: Floats = field(repr=False)
    branch_rates: Floats = field(repr=False)
    parameters: Mapping[str, Floats] = field(repr=False)
    r_hat: Floats = field(repr=False)
    ess: Floats = field(repr=False)
    converged: bool
    n_chains: int
    calibrations: tuple[str | None, ...] = field(repr=False)
    priors: Mapping[str, str] = field(repr=False)
    strict_statistic: float | None
    determines_b: bool | None
    notes: tuple[str, ...] = field(repr=False)
    fit: Fit | None = field(repr=False)
    bias: Floats | None = field(default=None, repr=False)
    prior_ages: Floats | None = field(default=None, repr=False)
    removable: Floats | None = field(default=None, repr=False)
    partition_rates: Mapping[str, Floats] | None = field(default=None, repr=False)
    hessian: str | None = field(default=None, repr=False)
    superseded: Mapping[str, float] = field(default_factory=dict, repr=False)
    _strict_degrees: int | None = field(default=None, repr=False)

    @property
    def nodes(self) -> list[dendropy.Node]:
        """The inner nodes of ``tree``, in postorder: the root is last."""
        return list(self.tree.postorder_internal_node_iter())

    @property
    def names(self) -> list[str]:
        """The name of each of ``nodes``."""
        return [label_of(node) for node in self.nodes]

    @property
    def edges(self) -> list[dendropy.Edge]:
        """The branches of ``tree``, in postorder."""
        return [node.edge for node in self.tree.postorder_node_iter()][:-1]

    @cached_property
    def intervals(self) -> Floats:
        """The central 95% credible interval of each age, as nodes × 2."""
        return np.asarray(np.quantile(self.ages, _ENDS, axis=0).T)

    @cached_property
    def hpd(self) -> Floats:
        """The 95% interval of highest posterior density of each age, as nodes × 2.

        It is the shortest that holds 95% of the draws, as in MCMCTree and Tracer.
        """
        return shortest_intervals(self.ages)

    @property
    def _has_data(self) -> bool:
        return self.fit is not None or self.hessian is not None

    @property
    def strict_p_value(self) -> float | None:
        """The p-value of a strict clock against free lengths; ``None`` without sequences."""
        if self.strict_statistic is None:
            return None
        return float(chdtrc(self._degrees_of_freedom, self.strict_statistic))

    @property
    def rejects_strict_clock(self) -> bool | None:
        """Whether ``strict_p_value`` is at most 0.05; ``None`` without sequences."""
        return None if self.strict_p_value is None else self.strict_p_value <= SIGNIFICANCE

    @property
    def verdict(self) -> str:
        """Whether the data reject a strict clock, and what they say of inherited rates."""
        if not self._has_data:
            inherited = self.parameters.get("inherited")
            return verdict.PRIOR_ONLY + verdict.prior_odds_sentence(inherited)
        if self.strict_statistic is None or self.strict_p_value is None:
            clock_text = verdict.hessian_sentence(self.clock, str(self.hessian))
        else:
            clock_text = verdict.strict_clock_sentence(
                self.clock,
                rejected=bool(self.rejects_strict_clock),
                statistic=self.strict_statistic,
                degrees=self._degrees_of_freedom,
                p=self.strict_p_value,
            )
        duration = float(np.median([edge.length for edge in self.edges]))
        clock_text += verdict.inherited_sentence(self.parameters, duration)
        clock_text += verdict.b_sentence(self.determines_b, self.parameters.get("b"))
        return for_console(clock_text)

    @property
    def conflicts(self) -> list[str]:
        """Sentences on the calibrations that the posterior or the effective prior contradicts."""
        return self._conflicts.sentences

    @cached_property
    def _conflicts(self) -> Conflicts:
        prior = self.prior_ages if self._has_data else self.ages
        return conflicts_of(self.names, self.calibrations, self.ages, prior)

    @property
    def _degrees_of_freedom(self) -> int:
        if self._strict_degrees is not None:
            return max(self._strict_degrees, 1)
        n_lengths = self.branch_rates.shape[1]
        if len(self.tree.seed_node.child_nodes()) == 2:  # the data see only those branches' sum
            n_lengths -= 1
        return int(n_lengths - self.ages.shape[1])

    @property
    def _clades(self) -> list[str]:
        """For each inner node, the taxa that name it as their common ancestor."""
        arrays = encode_tree(self.tree, for_fitting=True)
        return list(map(Clades(arrays).name, np.unique(arrays.parents[:-1]).tolist()))

    def _records(self) -> list[Record]:
        return node_records(self)

    def _table(self) -> Table:
        """The printed table: the ages with their diagnostics, then the clock's values."""
        shares = [] if self.removable is None else [[f"{share:.0%}" for share in self.removable]]
        columns = [
            self.names,
            self._clades,
            *zip(*map(_summary, self.ages.T), strict=True),
            *shares,
            [f"{ess:.0f}" for ess in self.ess],
            [f"{r_hat:.3f}" for r_hat in self.r_hat],
            [calibration or "" for calibration in self.calibrations],
        ]
        header = ["", "ancestor of", "median", "2.5%", "97.5%", "mean", "HPD from", "to"]
        if shares:
            header.append("removable")
        header += ["ESS", "R-hat", "calibration"]
        rows = [list(row) for row in zip(*columns, strict=True)][::-1]
        meanings = verdict.meanings(self.clock)
        for name, draws in self.parameters.items():
            if name in meanings or len(self.partition_rates or ()) <= _MOST_LISTED:
                row = [name, meanings.get(name, ""), *_summary(draws)]
                rows.append(row + [""] * (len(header) - len(row)))
        run_text = verdict.convergence_sentence(self.n_chains, len(self.ages), self.converged)
        if self._has_data:
            model = self.fit.name if self.fit else None
            run_text += verdict.errors_sentence(model, self.ages, self.ess, self.bias)
            run_text += verdict.integral_sentence(self.parameters.get("alpha"))
        notes = [self.verdict, *self.notes, *self.conflicts]
        if self.removable is not None:
            notes.append(verdict.infinite_sites_sentence(self.ages, self.removable))
        notes += [verdict.priors_sentence(self.clock, self.priors, self.calibrations), run_text]
        return Table(header, rows, (0, 1, len(header) - 1), notes)


def _summary(draws: Floats) -> list[str]:
    """The median, the central interval, the mean and the HPD interval, as cells of the table."""
    numbers = [*np.quantile(draws, (0.5, *_ENDS)), draws.mean(), *shortest_intervals(draws)]
    return [f"{number:.4g}" for number in numbers]


def shortest_intervals(draws: Floats) -> Floats:
    """The shortest interval that holds 95% of the draws: of a vector, or for each column."""
    ordered = np.sort(draws, axis=0)
    span = math.ceil((_ENDS[1] - _ENDS[0]) * len(draws) - 1e-9) - 1
    starts = (ordered[span:] - ordered[: len(draws) - span]).argmin(axis=0)
    return np.take_along_axis(ordered, np.array([starts, starts + span]), axis=0).T


def chronogram(rooted: dendropy.Tree, ages: Floats, branch_rates: Floats) -> dendropy.Tree:
    """Copy the tree at its median ages, with ``age`` and FigTree's annotations on the nodes."""
    tree = copy_tree(rooted)
    nodes = list(tree.postorder_node_iter())
    for node in nodes:
        node.age = 0.0
    heights = _annotate(list(tree.postorder_internal_node_iter()), "height", ages)
    for node, height in zip(tree.postorder_internal_node_iter(), heights, strict=True):
        node.age = height
    _annotate(nodes[:-1], "rate", branch_rates)
    for node in nodes[:-1]:
        node.edge.length = node.parent_node.age - node.age
    return tree


def _annotate(nodes: list[dendropy.Node], name: str, draws: Floats) -> list[float]:
    """Put each column's median and two intervals on its node; return the medians."""
    medians: list[float] = np.median(draws, axis=0).tolist()
    summaries = {
        name: medians,
        f"{name}_95%": np.quantile(draws, _ENDS, axis=0).T.tolist(),
        f"{name}_95%_HPD": shortest_intervals(draws).tolist(),
    }
    for key, values in summaries.items():
        for node, value in zip(nodes, values, strict=True):
            node.annotations.drop(name=key)
            node.annotations.add_new(key, value)
    return medians


def node_records(dates: Dates) -> list[dict[str, Any]]:
    """A record for each inner node: its age and interval, diagnostics and calibration."""
    columns = {
        "node": dates.names,
        "ancestor_of": dates._clades,
        "median": np.median(dates.ages, axis=0).tolist(),
        "mean": dates.ages.mean(axis=0).tolist(),
        "lower": dates.intervals[:, 0].tolist(),
        "upper": dates.intervals[:, 1].tolist(),
        "ess": dates.ess.tolist(),
        "r_hat": dates.r_hat.tolist(),
        "calibration": dates.calibrations,
    }
    for name in OPTIONAL_COLUMNS:
        values = getattr(dates, name)
        if values is not None:
            columns[name] = values.tolist()
    columns |= {"hpd_lower": dates.hpd[:, 0].tolist(), "hpd_upper": dates.hpd[:, 1].tolist()}
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
