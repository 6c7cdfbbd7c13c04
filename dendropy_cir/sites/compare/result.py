"""The result of ``compare``, and its table."""

from dataclasses import dataclass, field
from typing import cast

import dendropy

from dendropy_cir.common.tables import Record, Table, Tabular, for_console
from dendropy_cir.data.pickling import Picklable
from dendropy_cir.fitting.nesting import classes_in
from dendropy_cir.fitting.selection.contest import ModelCandidate
from dendropy_cir.models.partitioned import PartitionedModel
from dendropy_cir.scoring.fit.result import Estimate, Fit
from dendropy_cir.sites.compare.checks import InputChecks
from dendropy_cir.sites.compare.heterotachy import HeterotachyTest, Outcome
from dendropy_cir.sites.compare.verdict import Verdict, remarks, verdict_of


@dataclass(frozen=True, eq=False)
class Comparison(Tabular, Picklable):
    """Several models fitted on one tree, with the test of heterotachy, from ``compare``.

    Attributes
    ----------
    fits
        The fits, in the order asked for.
    heterotachy
        The test of whether rates change, or ``None`` if no model estimates b.
    tree_found_under
        The model of the search that found the tree, or ``None`` if a tree was given.
    checks
        What was found in the tree and the sequences, and done about it; ``None`` without a test.
    candidates
        If the matrix was chosen, the models that were tried for it, as in a ``Fit``.
    """

    fits: tuple[Fit, ...]
    heterotachy: HeterotachyTest | None
    _stored_verdict: Verdict | None = None  # a saved result keeps the one that it had
    tree_found_under: str | None = None
    checks: InputChecks | None = None
    candidates: tuple[ModelCandidate, ...] = field(default=(), repr=False)

    @property
    def tree(self) -> dendropy.Tree:
        """The tree that was tested, with the lengths of the fit on which the verdict rests."""
        return self._main_fit().tree

    @property
    def verdict(self) -> str:
        """The conclusion and the evidence for it, in a few sentences."""
        return for_console(self._verdict().text)

    @property
    def conclusion(self) -> str:
        """The verdict in short: "change", "weak", "inconclusive", "no evidence" or "no verdict"."""
        return self._verdict().conclusion

    @property
    def borderline(self) -> bool:
        """Whether the p-value or the rate contrast is near the threshold of another conclusion."""
        return self._verdict().borderline

    def _verdict(self) -> Verdict:
        if self._stored_verdict:
            return self._stored_verdict
        verdict = verdict_of(self._outcome())
        if not self.tree_found_under:
            return verdict
        search = f"No tree was given, so one was found by a search under {self.tree_found_under}."
        return verdict._replace(text=f"{verdict.text} {search}")

    def _outcome(self) -> Outcome:
        test = self.heterotachy
        tested = (test.null_fit, test.fit, *test.jump_fits) if test else ()
        return Outcome(list(self.fits), test, [fit for fit in tested if fit], self.checks)

    def _main_fit(self) -> Fit:
        """The fit on which the verdict rests, or else the one that AIC prefers."""
        if self.heterotachy is None:
            return min(self.fits, key=lambda fit: fit.aic)
        return cast(Fit, self._outcome().named(self.heterotachy.alternative))

    def _records(self) -> list[Record]:
        """A row for each model."""
        return [
            {
                "model": fit.name,
                "log_likelihood": fit.log_likelihood,
                "n_parameters": fit.n_parameters,
                "aic": fit.aic,
                "aicc": fit.aicc if fit._has_aicc else None,
                "bic": fit.bic,
                "converged": fit.converged,
                "fitted_model": str(fit.model),
            }
            for fit in self._outcome().fits
        ]

    def _table(self) -> Table:
        """The printed table: each model's likelihood, information criteria and estimates."""
        outcome = self._outcome()
        rows = [
            [
                fit.name,
                f"{fit.log_likelihood:.3f}",
                str(fit.n_parameters),
                *fit._criteria(),
                _estimates(fit),
            ]
            for fit in outcome.fits
        ]
        header = ["model", "lnL", "k", "AIC", "AICc", "BIC", "estimates"]
        notes = [self.verdict, *self._on_the_matrix(), *remarks(outcome)]
        return Table(header, rows, left=(0, 6), notes=notes)

    def _on_the_matrix(self) -> list[str]:
        """A sentence on the choice of the matrix, if one was made."""
        if not self.candidates:
            return []
        whose = "Each partition's" if self.candidates[-1].partition else "The"
        return [
            f"{whose} matrix was chosen by BIC under +G4, from {len(self.candidates)} candidates, "
            "which the JSON lists."
        ]


def _estimates(fit: Estimate) -> str:
    """A fit's main rate parameters, as one cell of the table."""
    model = fit.model
    if isinstance(model, PartitionedModel):
        values = {name: value for name, value in model.parameters.items() if "[" not in name}
    else:
        values = model.rates.known_values()
        if model.substitution.burst_values:
            values |= {"burst": model.parameters["burst"]}
        if model.invariant or "invariant" in fit.at_bounds:
            values = {"invariant": model.invariant or 0.0} | values
    if any(classes_in(partition_model) for partition_model, _ in model.models_and_speeds()):
        # Leave out the classes' rates and weights, whose names are numbered.
        values = {name: value for name, value in values.items() if not name[-1].isdigit()}
    return " ".join(f"{name}={value:.3g}" for name, value in values.items())
