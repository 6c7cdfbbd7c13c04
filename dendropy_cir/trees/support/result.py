"""The result of ``branch_support``, its verdict and its table."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import dendropy
import numpy as np

from dendropy_cir.common.messages import listing, shown
from dendropy_cir.common.tables import Record, Table, Tabular
from dendropy_cir.common.types import Bools, Floats
from dendropy_cir.data.pickling import Picklable
from dendropy_cir.data.trees.copies import copy_tree, label_of
from dendropy_cir.output.files import none_if_nan
from dendropy_cir.scoring.fit.result import Fit

HIGH_SH_ALRT, HIGH_ABAYES = 80.0, 0.95
# Smaller differences between models could be those of resampling, or of two fits.
_SH_ALRT_GAP, _ABAYES_GAP, _CLEAR_LEAD = 5.0, 0.05, 1.0
_BEATEN = -0.1
_FEW_SITES, _FEW_REPLICATES = 50, 1000
_MOST_NAMED = 3
RULE = f"SH-aLRT of {HIGH_SH_ALRT:g} or more and aBayes of {HIGH_ABAYES:g} or more"
_NUMBERS = ("sh_alrt", "abayes", "lead")
COLUMNS = ("clade", "model", *_NUMBERS, "supported", "depends_on_model", "old_label", "leaves")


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
    """

    models: tuple[str, ...]
    fits: tuple[Fit, ...] = field(repr=False)
    clades: tuple[tuple[str, ...], ...] = field(repr=False)
    sh_alrt: Floats = field(repr=False)
    abayes: Floats = field(repr=False)
    leads: Floats = field(repr=False)
    n_replicates: int
    _columns: tuple[int | None, ...] = field(repr=False)  # of each node, in postorder
    _notes: tuple[str, ...] = field(repr=False)

    @property
    def supported(self) -> np.ma.MaskedArray:
        """Whether SH-aLRT is at least 80 and aBayes at least 0.95, as models × clades.

        It is masked where a branch could not be tested.
        """
        high = (self.sh_alrt >= HIGH_SH_ALRT) & (self.abayes >= HIGH_ABAYES)
        return np.ma.MaskedArray(high, np.isnan(self.sh_alrt), fill_value=False)

    @property
    def depends_on_model(self) -> np.ma.MaskedArray:
        """For each clade, whether one model supports or prefers it and another clearly does not.

        It is masked where that is unknown, since the clade could not be tested under some model.
        """
        short = np.zeros(len(self.clades), dtype=bool)
        for values, high, gap in (
            (self.sh_alrt, HIGH_SH_ALRT, _SH_ALRT_GAP),
            (self.abayes, HIGH_ABAYES, _ABAYES_GAP),
        ):
            best = np.where(self.supported.filled(), values, -np.inf).max(axis=0)
            short |= ((values < high) & (values <= best - gap)).any(axis=0)
        ahead, behind = self.leads >= _CLEAR_LEAD, self.leads <= -_CLEAR_LEAD
        depends = short | (ahead.any(axis=0) & behind.any(axis=0))
        unknown = np.isnan(self.sh_alrt).any(axis=0) & ~depends
        return np.ma.MaskedArray(depends, unknown, fill_value=False)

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
            if not np.isnan(self.leads[:, column]).any():
                node.label = "/".join(self._spelled(m, column) for m in range(len(self.models)))
            for model in range(len(self.models)):
                suffix = f"_{model + 1}" if len(self.models) > 1 else ""
                node.annotations.add_new(f"sh_alrt{suffix}", float(self.sh_alrt[model, column]))
                node.annotations.add_new(f"abayes{suffix}", float(self.abayes[model, column]))
            if len(self.models) > 1 and depends[column] is not np.ma.masked:
                node.annotations.add_new("depends_on_model", int(depends[column]))
        return tree

    def _spelled(self, model: int, column: int) -> str:
        """One clade's support under one model, as "SH-aLRT/aBayes"."""
        sh_alrt, abayes = self.sh_alrt[model, column], self.abayes[model, column]
        return "-" if np.isnan(sh_alrt) else f"{sh_alrt:.1f}/{abayes:.3f}"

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
        words = [f"Supported, of {len(self.clades)} clades: {'; '.join(counts)}."]
        if len(self.models) > 1:
            words += self._on_dependence()
        words += [
            f"Under {model} an NNI beats {which}, so this is not that model's best tree."
            for model, leads in zip(self.models, self.leads, strict=True)
            if (which := _numbered(leads < _BEATEN))
        ]
        if not all(fit.converged for fit in self.fits):
            words.append("A fit did not converge, so treat this with caution.")
        return " ".join(words)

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
        """The printed table: each clade's SH-aLRT and aBayes under each model."""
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
        notes.append(
            f"Each pair is SH-aLRT in percent, from {self.n_replicates} resamples, and aBayes; "
            f"* marks {RULE}. The leaves are those on the smaller side of the "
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


def support_records(support: BranchSupport) -> list[dict[str, Any]]:
    """A record of the support for each clade and model."""
    nodes = zip(support._columns, support.fits[0].tree.postorder_node_iter(), strict=True)
    labels = {column: label_of(node) for column, node in nodes if label_of(node)}
    supported, depends = support.supported.tolist(), support.depends_on_model.tolist()
    arrays = support.sh_alrt, support.abayes, support.leads
    records = []
    for column, clade in enumerate(support.clades):
        for row, model in enumerate(support.models):
            numbers = [none_if_nan(array[row, column]) for array in arrays]
            verdicts = [supported[row][column], depends[column]]  # None where they are masked
            values = [column + 1, model, *numbers, *verdicts, labels.get(column), clade]
            records.append(dict(zip(COLUMNS, values, strict=True)))
    return records
