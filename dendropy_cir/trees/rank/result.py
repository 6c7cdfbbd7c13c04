"""The result of ``rank_trees``, with its verdict, its table and its named trees."""

from dataclasses import dataclass, field
from typing import Any

import dendropy
import numpy as np

from dendropy_cir.common.decisions import SIGNIFICANCE
from dendropy_cir.common.tables import Record, Table, Tabular
from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.data.pickling import Picklable
from dendropy_cir.data.trees.copies import copy_tree
from dendropy_cir.scoring.fit.result import Fit

_FEW_SITES, _FEW_REPLICATES = 50, 1000
_MOST_LISTED, _LISTED_OF_MANY = 12, 10  # trees in one phrase
_LEGEND = (
    "bp: RELL bootstrap proportion. ELW: expected likelihood weight. KH, SH, AU: p-values from "
    "{} resamples; * marks a tree that the test rejects at the 5% level."
)


@dataclass(frozen=True, eq=False)
class TreeRanking(Tabular, Picklable):
    """Candidate trees compared under one or more models, from ``rank_trees``.

    Each array is models × trees, in the orders given, and so is ``fits``. Indices start at 0; the
    printed table numbers the trees from 1.

    Attributes
    ----------
    models
        The models, as strings.
    fits
        The fit of each tree under each model.
    bootstrap_proportions
        The share of RELL resamples in which each tree is the best.
    likelihood_weights
        The expected likelihood weights.
    kh_p_values, sh_p_values, au_p_values
        Those of the Kishino–Hasegawa, Shimodaira–Hasegawa and approximately unbiased tests.
    n_replicates
        The number of resamples.
    """

    models: tuple[str, ...]
    fits: tuple[tuple[Fit, ...], ...] = field(repr=False)
    bootstrap_proportions: Floats = field(repr=False)
    likelihood_weights: Floats = field(repr=False)
    kh_p_values: Floats = field(repr=False)
    sh_p_values: Floats = field(repr=False)
    au_p_values: Floats = field(repr=False)
    n_replicates: int
    _leaders: Ints = field(repr=False)  # the best tree of those that each one ties with
    _noise: float = field(repr=False)

    @property
    def log_likelihoods(self) -> Floats:
        """The maximum log-likelihoods, as models × trees."""
        return np.array([[fit.log_likelihood for fit in fits] for fits in self.fits])

    @property
    def delta_log_likelihoods(self) -> Floats:
        """How far each tree lies below the best one under the same model."""
        values = self.log_likelihoods
        return np.asarray(values.max(axis=1, keepdims=True) - values)

    @property
    def best(self) -> tuple[tuple[int, ...], ...]:
        """For each model, the index of the best tree, or those of the trees that tie for best."""
        behind = np.take_along_axis(self.delta_log_likelihoods, self._leaders, axis=1)
        return tuple(tuple(np.flatnonzero(row <= self._noise).tolist()) for row in behind)

    @property
    def verdict(self) -> str:
        """Which tree wins, and whether that depends on the model."""
        if len(self.fits[0]) == 1:
            return "There is only one tree, so there is nothing to test it against."
        best = self.best
        winners = [
            f"{_trees(trees)} {'tie for best' if len(trees) > 1 else 'is best'} under {model}"
            for model, trees in zip(self.models, best, strict=True)
        ]
        if len(best) == 1:
            opening = winners[0][0].upper() + winners[0][1:]
        elif set(best[0]).intersection(*best):
            opening = f"The winner does not change with the model: {'; '.join(winners)}"
        else:
            opening = f"The winner changes with the model: {'; '.join(winners)}"
        kept = [
            f"{'all trees' if keeps.all() else _trees(tuple(np.flatnonzero(keeps)))} under {model}"
            for model, keeps in zip(self.models, self.au_p_values >= SIGNIFICANCE, strict=True)
        ]
        converged = all(fit.converged for fits in self.fits for fit in fits)
        caution = "" if converged else " A fit did not converge, so treat this with caution."
        return f"{opening}. At the 5% level, the AU test keeps {'; '.join(kept)}.{caution}"

    def _records(self) -> list[Record]:
        return ranking_records(self)

    def _table(self) -> Table:
        """The printed table: each tree's likelihood and topology tests under each model."""
        values, deltas = self.log_likelihoods, self.delta_log_likelihoods
        order = np.argsort(deltas[0], kind="stable").tolist()
        tests = {"KH": self.kh_p_values, "SH": self.sh_p_values, "AU": self.au_p_values}
        header = ["tree"]
        rows = [[self._name(tree)] for tree in order]
        notes = [self.verdict]
        for index, model in enumerate(self.models):
            # Several models share the width, so each is named once, above its first column.
            header += ["lnL" if len(self.models) == 1 else f"lnL {model}", "ΔlnL", "bp", "ELW"]
            header += [f"{name} " for name in tests]
            for row, tree in zip(rows, order, strict=True):
                row += [f"{values[index, tree]:.3f}", f"{deltas[index, tree]:.3f}"]
                row += [f"{self.bootstrap_proportions[index, tree]:.3f}"]
                row += [f"{self.likelihood_weights[index, tree]:.3f}"]
                row += [_marked(p_values[index, tree]) for p_values in tests.values()]
            notes += self._tie_notes(index)
        if self.fits[0][0].n_sites < _FEW_SITES:
            notes.append("With so few sites, resampling them gives unreliable p-values.")
        if self.n_replicates < _FEW_REPLICATES:
            notes.append("With so few resamples, the proportions and p-values are rough.")
        return Table(header, rows, notes=[*notes, _LEGEND.format(self.n_replicates)])

    def _name(self, tree: int) -> str:
        return f"{tree + 1} {self.fits[0][tree].tree.label or ''}".rstrip()

    def _tie_notes(self, index: int) -> list[str]:
        """A note on the trees that tie under the model with this index, if any do."""
        leaders, sizes = np.unique(self._leaders[index], return_counts=True)
        groups = [
            _trees(tuple(np.flatnonzero(self._leaders[index] == leader).tolist()))
            for leader in leaders[sizes > 1]
        ]
        opening = f"Under {self.models[index]}, these tie, are tested as one and share its support"
        return [f"{opening}: {'; '.join(groups)}."] if groups else []


def _marked(p_value: float) -> str:
    return f"{p_value:.3f}{'*' if p_value < SIGNIFICANCE else ' '}"


def _trees(indices: tuple[int, ...]) -> str:
    """Name trees by their numbers from 1, as in "trees 1, 2 and 5"."""
    numbers = [str(index + 1) for index in indices]
    if len(numbers) > _MOST_LISTED:
        numbers[_LISTED_OF_MANY:] = [f"{len(numbers) - _LISTED_OF_MANY} more"]
    if len(numbers) == 1:
        return f"tree {numbers[0]}"
    return f"trees {', '.join(numbers[:-1])} and {numbers[-1]}"


def ranking_records(ranking: TreeRanking) -> list[dict[str, Any]]:
    """A record for each model and tree, with its log-likelihood, support and p-values."""
    columns = {
        "log_likelihood": ranking.log_likelihoods,
        "delta_log_likelihood": ranking.delta_log_likelihoods,
        "bootstrap_proportion": ranking.bootstrap_proportions,
        "likelihood_weight": ranking.likelihood_weights,
        "kh_p_value": ranking.kh_p_values,
        "sh_p_value": ranking.sh_p_values,
        "au_p_value": ranking.au_p_values,
    }
    return [
        {"model": fit.name, "tree": tree + 1, "label": fit.tree.label, "best": tree in best}
        | {name: float(values[model, tree]) for name, values in columns.items()}
        | {"converged": fit.converged, "fitted_model": str(fit.model)}
        for model, best in enumerate(ranking.best)
        for tree, fit in enumerate(ranking.fits[model])
    ]


def named_trees(ranking: TreeRanking) -> list[dendropy.Tree]:
    """Copies of all the fitted trees, each labelled with its number and its model."""
    trees = []
    for fits in ranking.fits:
        for number, fit in enumerate(fits, 1):
            trees.append(copy_tree(fit.tree))
            trees[-1].label = " ".join(filter(None, [f"tree{number}", fit.tree.label, fit.name]))
    return trees
