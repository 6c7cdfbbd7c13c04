"""The result of ``branch_support``, its verdict and its table."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import dendropy
import numpy as np

from dendropy_cir.common.messages import listing, shown
from dendropy_cir.common.tables import Record, Table, Tabular
from dendropy_cir.common.types import Bools, Floats
from dendropy_cir.data.pickling import Picklable
from dendropy_cir.data.trees.copies import copy_tree, label_of
from dendropy_cir.output.files import none_if_nan
from dendropy_cir.scoring.fit.result import Fit
from dendropy_cir.trees.bootstrap.replicates import Replicates, percent

HIGH_SH_ALRT, HIGH_ABAYES, HIGH_BOOTSTRAP = 80.0, 0.95, 95.0
# Smaller differences between models could be those of resampling, or of two fits.
_SH_ALRT_GAP, _ABAYES_GAP, _CLEAR_LEAD = 5.0, 0.05, 1.0
_BOOTSTRAP_GAP, _WIDE_BOOTSTRAP_GAP = 5.0, 30.0
_BEATEN = -0.1
_FEW_SITES, _FEW_REPLICATES = 50, 1000
_MOST_NAMED = 3


class _Measure(NamedTuple):
    """One measure of support."""

    name: str  # in files
    title: str
    values: Floats  # models × clades
    high: float  # what a supported clade needs
    gap: float  # the least difference between two models that counts
    spell: Callable[[float], str]


@dataclass(frozen=True, eq=False)
class BranchSupport(Tabular, Picklable):
    """The support of a tree's inner branches under one or more models, from ``branch_support``.

    The arrays are models × clades, with NaN where a branch could not be tested. The printed table
    numbers the clades from 1.

    Attributes
    ----------
    models
        The models, as strings.
    fits
        The fit of the tree under each.
    clades
        For each inner branch, the leaves on its smaller side.
    sh_alrt
        The SH-like approximate likelihood-ratio support, in percent.
    abayes
        The approximate posterior probability of each branch, against its two NNI neighbours.
    leads
        The tree's lead in log-likelihood over the better of those neighbours.
    n_replicates
        The number of resamples behind ``sh_alrt``.
    bootstrap
        The ultrafast bootstrap's support, in percent; ``None`` if there was no bootstrap.
    replicates
        For each model, the bootstrap's trees and their consensus.
    outgroup
        The taxa that the trees were rooted on, if any.
    """

    models: tuple[str, ...]
    fits: tuple[Fit, ...] = field(repr=False)
    clades: tuple[tuple[str, ...], ...] = field(repr=False)
    sh_alrt: Floats = field(repr=False)
    abayes: Floats = field(repr=False)
    leads: Floats = field(repr=False)
    n_replicates: int
    bootstrap: Floats | None = field(repr=False)
    replicates: tuple[Replicates, ...] = field(repr=False)
    outgroup: tuple[str, ...] = field(repr=False)
    _columns: tuple[int | None, ...] = field(repr=False)  # of each node, in postorder
    _notes: tuple[str, ...] = field(repr=False)

    @property
    def supported(self) -> np.ma.MaskedArray:
        """Whether SH-aLRT is at least 80, aBayes 0.95 and any bootstrap 95, as models × clades.

        It is masked where that is unknown, since a branch could not be tested.
        """
        measures = self._measures
        high = np.all([each.values >= each.high for each in measures], axis=0)
        low = np.any([each.values < each.high for each in measures], axis=0)
        return np.ma.MaskedArray(high, ~(high | low), fill_value=False)

    @property
    def _measures(self) -> list[_Measure]:
        """The measures of support that were computed, in the order of IQ-TREE's labels."""
        measures = [
            _Measure(
                "sh_alrt", "SH-aLRT", self.sh_alrt, HIGH_SH_ALRT, _SH_ALRT_GAP, "{:.1f}".format
            ),
            _Measure("abayes", "aBayes", self.abayes, HIGH_ABAYES, _ABAYES_GAP, "{:.3f}".format),
        ]
        if self.bootstrap is not None:
            measures.append(
                _Measure(
                    "bootstrap",
                    "bootstrap",
                    self.bootstrap,
                    HIGH_BOOTSTRAP,
                    _BOOTSTRAP_GAP,
                    percent,
                )
            )
        return measures

    @property
    def _rule(self) -> str:
        """What it takes for a clade to be supported, in words."""
        *others, last = (f"{each.title} of {each.high:g} or more" for each in self._measures)
        return f"{', '.join(others)} and {last}"

    @property
    def depends_on_model(self) -> np.ma.MaskedArray:
        """For each clade, whether one model supports or prefers it and another clearly does not.

        It is masked where that is unknown, since the clade could not be tested under some model.
        """
        short = np.zeros(len(self.clades), dtype=bool)
        untested = short.copy()
        for measure in self._measures:
            values = measure.values
            best = np.where(self.supported.filled(), values, -np.inf).max(axis=0)
            short |= ((values < measure.high) & (values <= best - measure.gap)).any(axis=0)
            untested |= np.isnan(values).any(axis=0)
        ahead, behind = self.leads >= _CLEAR_LEAD, self.leads <= -_CLEAR_LEAD
        depends = short | (ahead.any(axis=0) & behind.any(axis=0))
        if self.bootstrap is not None:
            depends |= np.ptp(self.bootstrap, axis=0) >= _WIDE_BOOTSTRAP_GAP
        return np.ma.MaskedArray(depends, untested & ~depends, fill_value=False)

    @cached_property
    def tree(self) -> dendropy.Tree:
        """The first model's fitted tree, with the support as its labels and annotations."""
        tree = copy_tree(self.fits[0].tree)
        depends = self.depends_on_model
        for node, column in zip(tree.postorder_node_iter(), self._columns, strict=True):
            if node.is_leaf():
                continue
            node.taxon = node.label = None  # an earlier label would pass for ours
            node.annotations.clear()
            if column is None:
                continue
            node.annotations.add_new("clade", column + 1)
            if self.bootstrap is not None or not np.isnan(self.leads[:, column]).any():
                node.label = "/".join(self._spelled(m, column) for m in range(len(self.models)))
            for model in range(len(self.models)):
                suffix = f"_{model + 1}" if len(self.models) > 1 else ""
                for each in self._measures:
                    node.annotations.add_new(each.name + suffix, float(each.values[model, column]))
            if len(self.models) > 1 and depends[column] is not np.ma.masked:
                node.annotations.add_new("depends_on_model", int(depends[column]))
        return tree

    def _spelled(self, model: int, column: int) -> str:
        """One clade's support under one model, as "SH-aLRT/aBayes", with any "/bootstrap"."""
        values = [(each.spell, each.values[model, column]) for each in self._measures]
        if self.bootstrap is None and np.isnan(self.sh_alrt[model, column]):
            return "-"
        return "/".join("-" if np.isnan(value) else spell(value) for spell, value in values)

    @property
    def verdict(self) -> str:
        """How many clades are supported, and which depend on the model."""
        if not self.clades:
            return "The tree has no inner branch, so there is nothing to support."
        counts = []
        for supported, model in zip(self.supported, self.models, strict=True):
            counts.append(f"{supported.filled().sum()} under {model}")
            if untested := supported.mask.sum():
                counts[-1] += f", where {untested} could not be tested"
        total = f"{len(self.clades)} clades" if len(self.clades) > 1 else "1 clade"
        words = [f"Supported, of {total}: {'; '.join(counts)}."]
        if len(self.models) > 1:
            words += self._on_dependence()
        words += [
            f"Under {model} an NNI beats {which}, so this is not that model's best tree."
            for model, leads in zip(self.models, self.leads, strict=True)
            if (which := _numbered(leads < _BEATEN))
        ]
        words += self._on_the_bootstrap()
        if not all(fit.converged for fit in self.fits):
            words.append("A fit did not converge, so treat this with caution.")
        return " ".join(words)

    def _on_the_bootstrap(self) -> list[str]:
        """Sentences on a better tree that the bootstrap met, and on unsettled supports."""
        sentences = [
            f"Under {model} the bootstrap met a tree that is at least {replicates.gain:.1f} log "
            "units better than this one."
            for model, leads, replicates in zip(
                self.models, self.leads, self.replicates, strict=False
            )
            if replicates.gain > np.nanmax(-leads, initial=0) + _CLEAR_LEAD
        ]
        if not all(replicates.settled for replicates in self.replicates):
            sentences.append("The bootstrap had not settled, so its supports may be too high.")
        return sentences

    def _on_dependence(self) -> list[str]:
        """Sentences on the clades whose support depends on the model, or may do so."""
        depends = self.depends_on_model
        sentences = []
        if which := _numbered(depends.filled()):
            sentences.append(f"Support depends on the model for {which}.")
        elif not depends.mask.any():
            sentences.append("No clade's support depends on the model.")
        elif not depends.mask.all():
            sentences.append(
                "Where it was tested under every model, support does not depend on it."
            )
        if which := _numbered(np.ma.getmaskarray(depends)):
            sentences.append(f"Whether it depends on the model is unknown for {which}.")
        return sentences

    def _records(self) -> list[Record]:
        return support_records(self)

    def _table(self) -> Table:
        """The printed table: each clade's measures of support under each model."""
        if not self.clades:
            return Table([], [], notes=[self.verdict, *self._notes])
        depends, supported = self.depends_on_model.filled(), self.supported.filled()
        header = ["clade", *(f"{model} " for model in self.models), "", "leaves"]
        rows = [
            [
                str(column + 1),
                *(
                    self._spelled(model, column) + ("*" if supported[model, column] else " ")
                    for model in range(len(self.models))
                ),
                "depends" if depends[column] else "",
                _spanned(clade),
            ]
            for column, clade in enumerate(self.clades)
        ]
        notes = [self.verdict, *self._notes]
        if self.fits[0].n_sites < _FEW_SITES:
            notes.append("With so few sites, resampling them gives unreliable support.")
        if self.n_replicates < _FEW_REPLICATES:
            notes.append("With so few resamples, SH-aLRT is rough.")
        key = f"Each pair is SH-aLRT in percent, from {self.n_replicates} resamples, and aBayes"
        if self.replicates:
            count = len(self.replicates[0].newicks)
            if count < _FEW_REPLICATES:
                notes.append("With so few replicates, the bootstrap is rough.")
            key = (
                f"Each triple is SH-aLRT in percent, from {self.n_replicates} resamples; aBayes; "
                f"and the ultrafast bootstrap in percent, from {count} replicates"
            )
        notes.append(
            f"{key}; * marks {self._rule}. The leaves are those on the smaller side of the "
            "branch, in the order of the tree."
        )
        return Table(header, rows, (len(header) - 2, len(header) - 1), notes)


def _spanned(clade: tuple[str, ...]) -> str:
    """Name a clade by its leaves, or if there are many by their count and the outer two."""
    if len(clade) <= _MOST_NAMED:
        return listing(clade)
    return f"{len(clade)} from {shown(clade[0])} to {shown(clade[-1])}"


def _numbered(chosen: Bools) -> str:
    """Name the chosen clades by their numbers from 1; empty if there are none."""
    numbers = ", ".join(str(column + 1) for column in np.flatnonzero(chosen))
    if not numbers:
        return ""
    return f"clades {numbers}" if chosen.sum() > 1 else f"clade {numbers}"


def support_columns(support: BranchSupport) -> list[str]:
    """The keys of ``support_records``."""
    numbers = [*(measure.name for measure in support._measures), "lead"]
    return ["clade", "model", *numbers, "supported", "depends_on_model", "old_label", "leaves"]


def support_records(support: BranchSupport) -> list[dict[str, Any]]:
    """A record of the support for each clade and model."""
    nodes = zip(support._columns, support.fits[0].tree.postorder_node_iter(), strict=True)
    labels = {column: label_of(node) for column, node in nodes if label_of(node)}
    supported, depends = support.supported.tolist(), support.depends_on_model.tolist()
    arrays = [*(measure.values for measure in support._measures), support.leads]
    keys = support_columns(support)
    records = []
    for column, clade in enumerate(support.clades):
        for row, model in enumerate(support.models):
            numbers = [none_if_nan(array[row, column]) for array in arrays]
            verdicts = [supported[row][column], depends[column]]  # None where they are masked
            values = [column + 1, model, *numbers, *verdicts, labels.get(column), clade]
            records.append(dict(zip(keys, values, strict=True)))
    return records
