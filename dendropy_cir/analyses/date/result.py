"""The result of ``date``, its table, and the chronogram."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import dendropy
import numpy as np
from scipy.special import chdtrc, polygamma

from dendropy_cir.analyses.compare.heterotachy import SIGNIFICANCE
from dendropy_cir.analyses.date import verdict
from dendropy_cir.analyses.date.lengths import Lengths
from dendropy_cir.analyses.fit.result import Fit
from dendropy_cir.analyses.nodes.posteriors import node_names
from dendropy_cir.clock.chains import Plan, Sample
from dendropy_cir.common.tables import Table, Tabular, for_console
from dendropy_cir.common.types import Floats
from dendropy_cir.data.arrays import TreeArrays
from dendropy_cir.data.encode import encode_tree
from dendropy_cir.data.pickling import Picklable
from dendropy_cir.data.trees.copies import copy_tree, label_of
from dendropy_cir.data.trees.rooting import Clades
from dendropy_cir.formats.calibrations import is_calibration
from dendropy_cir.models.clock_priors import FIXED, GAMMA, AgeDensity, Prior

_ENDS = (0.025, 0.975)
_NARROWED = 0.5  # the share of the prior's spread that is left, if the data determine a value


@dataclass(frozen=True, eq=False)
class Dates(Tabular, Picklable):
    """Posterior draws of a tree's node ages and branch rates, from ``date``.

    The draws of one chain follow those of another.

    Attributes
    ----------
    tree
        The chronogram at the median ages. Each node has ``age``, and annotations for FigTree.
    clock
        ``"cir"`` or ``"strict"``.
    ages
        The ages, as draws × ``nodes``.
    branch_rates
        The rates in substitutions per site and unit of time, as draws × ``edges``.
    parameters
        Draws by name: of the mean ``rate`` and, under the CIR clock, of ``alpha``, ``b`` and the
        indices of dispersion.
    r_hat, ess
        The R-hat and the effective sample size of each age.
    converged
        Whether the run passed all its checks.
    notes
        Sentences on the checks that failed.
    n_chains
        The number of chains.
    weight_efficiency
        The efficiency, from 0 to 1, of the importance weights that correct the sampler's
        approximate likelihood to the true one.
    calibrations
        Each node's calibration in MCMCTree's notation, or ``None``.
    priors
        The priors by name, as text.
    strict_statistic
        The likelihood-ratio statistic of free lengths against a strict clock; ``None`` without
        data.
    determines_b
        Whether the data at least halve the prior's standard deviation of log b, or of log turnover;
        ``None`` without data, or if b is not estimated.
    fit
        The maximum-likelihood fit with free branch lengths; ``None`` without data.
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
    weight_efficiency: float
    calibrations: tuple[str | None, ...] = field(repr=False)
    priors: Mapping[str, str] = field(repr=False)
    strict_statistic: float | None
    determines_b: bool | None
    notes: tuple[str, ...] = field(repr=False)
    fit: Fit | None = field(repr=False)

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

    @property
    def strict_p_value(self) -> float | None:
        """The p-value of a strict clock against free lengths; ``None`` without data."""
        if self.strict_statistic is None:
            return None
        return float(chdtrc(self._degrees_of_freedom, self.strict_statistic))

    @property
    def rejects_strict_clock(self) -> bool | None:
        """Whether ``strict_p_value`` is at most 0.05; ``None`` without data."""
        return None if self.strict_p_value is None else self.strict_p_value <= SIGNIFICANCE

    @property
    def verdict(self) -> str:
        """Whether the data reject a strict clock, and whether they determine b."""
        if self.strict_statistic is None or self.strict_p_value is None:
            return verdict.PRIOR_ONLY
        test = (self.strict_statistic, self._degrees_of_freedom, self.strict_p_value)
        clock_text = verdict.strict_clock_sentence(
            self.clock, bool(self.rejects_strict_clock), *test
        )
        return for_console(
            clock_text + verdict.b_sentence(self.determines_b, self.parameters.get("b"))
        )

    @property
    def _degrees_of_freedom(self) -> int:
        joined = len(self.tree.seed_node.child_nodes()) == 2
        return int(self.branch_rates.shape[1] - joined - self.ages.shape[1])

    @property
    def _clades(self) -> list[str]:
        """For each inner node, the taxa that name it as their common ancestor."""
        arrays = encode_tree(self.tree, for_fitting=True)
        return list(map(Clades(arrays).name, np.unique(arrays.parents[:-1]).tolist()))

    def _table(self) -> Table:
        columns = (self.names, self._clades, self.ages.T, self.ess, self.r_hat, self.calibrations)
        rows = [
            [name, clade, *_summary(ages), f"{ess:.0f}", f"{r_hat:.3f}", calibration or ""]
            for name, clade, ages, ess, r_hat, calibration in zip(*columns, strict=True)
        ][::-1]
        rows += [
            [name, verdict.MEANINGS[name], *_summary(draws), "", "", ""]
            for name, draws in self.parameters.items()
        ]
        header = ["", "ancestor of", "median", "2.5%", "97.5%", "ESS", "R-hat", "calibration"]
        run_text = verdict.convergence_sentence(self.n_chains, len(self.ages), self.converged)
        if self.fit:
            run_text += verdict.weights_sentence(self.fit.name, self.weight_efficiency)
        priors_text = verdict.priors_sentence(self.priors, self.calibrations)
        conflicts = verdict.conflict_notes(self.names, self.ages, self.calibrations)
        notes = [self.verdict, *self.notes, *conflicts, priors_text, run_text]
        return Table(header, rows, (0, 1, 7), notes)


def _summary(draws: Floats) -> list[str]:
    """The median and the 95% interval of some draws, as cells of the table."""
    return [f"{value:.4g}" for value in np.quantile(draws, (0.5, *_ENDS))]


def chronogram(rooted: dendropy.Tree, ages: Floats, branch_rates: Floats) -> dendropy.Tree:
    """Copy the tree at its median ages, with ``age`` and FigTree's annotations on the nodes."""
    tree = copy_tree(rooted)
    nodes, ends = list(tree.postorder_node_iter()), np.quantile(ages, (0.5, *_ENDS), axis=0)
    for node in nodes:
        node.age = 0.0
    for node, (median, *interval) in zip(
        tree.postorder_internal_node_iter(), ends.T.tolist(), strict=True
    ):
        node.age = median
        _annotate(node, "height", median, interval)
    rates = np.quantile(branch_rates, (0.5, *_ENDS), axis=0).T.tolist()
    for node, (median, *interval) in zip(nodes[:-1], rates, strict=True):
        node.edge.length = node.parent_node.age - node.age
        _annotate(node, "rate", median, interval)
    return tree


def _annotate(node: dendropy.Node, name: str, median: float, interval: list[float]) -> None:
    for key, value in ((name, median), (f"{name}_95%", interval)):
        node.annotations.drop(name=key)
        node.annotations.add_new(key, value)


def dates_from(
    rooted: dendropy.Tree,
    arrays: TreeArrays,
    found: Sample,
    plan: Plan,
    calibrations: Mapping[int, AgeDensity],
    distributions: Mapping[str, Prior],
    fit: Fit | None,
    lengths: Lengths,
) -> Dates:
    """Summarise the chains' draws as ``Dates``."""
    ages, values, rates = (np.vstack([*each]) for each in (found.ages, found.values, found.rates))
    parameters = {"rate": values[:, 0]}
    if "alpha" in distributions:
        excess_dispersion = 2 * values[:, 0] / (values[:, 1] * values[:, 2])
        parameters |= {
            "alpha": values[:, 1],
            "b": values[:, 2],
            "index_of_dispersion": 1 + excess_dispersion,
        }
        parameters |= {"alignment_dispersion": 1 + excess_dispersion * fit.n_sites} if fit else {}
    tree = chronogram(rooted, ages, rates)
    for node in tree.preorder_internal_node_iter():
        if is_calibration(label_of(node)):
            node.label = node.taxon = None
    for node, name in zip(tree.postorder_node_iter(), node_names(tree, arrays.labels), strict=True):
        if not node.is_leaf():
            node.label, node.taxon = name, None
    notes = verdict.failure_notes(found, plan, lengths.strict_converged, fit)
    count, inner = ages.shape[1], np.unique(arrays.parents[:-1]).tolist()
    return Dates(
        tree=tree,
        clock="cir" if "alpha" in distributions else "strict",
        ages=ages,
        branch_rates=rates,
        parameters=parameters,
        r_hat=found.r_hat[:count],
        ess=found.ess[:count],
        converged=not notes,
        n_chains=plan.n_chains,
        weight_efficiency=found.efficiency,
        calibrations=tuple(str(calibrations[n]) if n in calibrations else None for n in inner),
        priors={name: str(distribution) for name, distribution in distributions.items()},
        strict_statistic=lengths.strict_statistic,
        determines_b=_determines_b(distributions, values[:, 2], ages[:, -1]) if fit else None,
        notes=tuple(notes),
        fit=fit,
    )


def _determines_b(distributions: Mapping[str, Prior], b: Floats, root: Floats) -> bool | None:
    """Whether the data at least halve the prior's spread of log b; ``None`` if b is fixed."""
    distribution = distributions.get("b") or distributions.get("turnover")
    if distribution is None or distribution.kind == FIXED:
        return None
    spread = (
        np.sqrt(polygamma(1, distribution.first))
        if distribution.kind == GAMMA
        else distribution.second
    )
    return bool(np.log(b if "b" in distributions else b * root).std() <= _NARROWED * spread)
