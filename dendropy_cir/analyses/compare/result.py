"""The outcome of a comparison."""

from dataclasses import dataclass

from dendropy_cir.analyses.compare.heterotachy import HeterotachyTest
from dendropy_cir.analyses.compare.verdict import remarks, verdict
from dendropy_cir.analyses.fit.result import Fit
from dendropy_cir.common.tables import Table, Tabular, for_console
from dendropy_cir.data.pickling import Picklable
from dendropy_cir.fitting.nesting import classes_in
from dendropy_cir.models.partitioned import PartitionedModel


@dataclass(frozen=True, eq=False)
class Comparison(Tabular, Picklable):
    """Fits in the order asked for. ``heterotachy`` is ``None`` if none of them estimates b."""

    fits: tuple[Fit, ...]
    heterotachy: HeterotachyTest | None
    _stored_verdict: str | None = None  # of a result that was saved with the earlier test
    tree_found_under: str | None = None  # the model of the search, if no tree was given

    @property
    def verdict(self) -> str:
        """The conclusion, in a few sentences."""
        words = self._stored_verdict or verdict(self._all_fits(), self.heterotachy)
        if self.tree_found_under:
            words += (
                f" No tree was given, so one was found by a search under {self.tree_found_under}."
            )
        return for_console(words)

    def _all_fits(self) -> list[Fit]:
        """Those asked for, then those that only the test needed."""
        test, names = self.heterotachy, {fit.name for fit in self.fits}
        more = (test.null_fit, test.fit, *test.jump_fits) if test else ()
        return [*self.fits, *(fit for fit in more if fit and fit.name not in names)]

    def _chief_fit(self) -> Fit:
        """The fit on which the verdict rests, or else the one that AIC prefers."""
        test = self.heterotachy
        if test is None:
            return min(self.fits, key=lambda fit: fit.aic)
        return test.fit or next(fit for fit in self.fits if fit.name == test.alternative)

    def _table(self) -> Table:
        fits = self._all_fits()
        rows = [
            [
                fit.name,
                f"{fit.log_likelihood:.3f}",
                str(fit.n_parameters),
                *(f"{criterion:.2f}" for criterion in (fit.aic, fit.aicc, fit.bic)),
                _estimates(fit),
            ]
            for fit in fits
        ]
        header = ["model", "lnL", "k", "AIC", "AICc", "BIC", "estimates"]
        return Table(header, rows, (0, 6), [self.verdict, *remarks(fits, self.heterotachy)])


def _estimates(fit: Fit) -> str:
    model = fit.model
    if isinstance(model, PartitionedModel):
        values = {name: value for name, value in model.parameters.items() if "[" not in name}
    else:
        values = model.rates._estimates()
        if model.invariant or "invariant" in fit.at_bounds:
            values = {"invariant": model.invariant or 0.0} | values
    if any(classes_in(own) for own, _ in model._parts()):
        values = {name: value for name, value in values.items() if not name[-1].isdigit()}
    return " ".join(f"{name}={value:.3g}" for name, value in values.items())
