"""The progress of fits."""

from dendropy_cir.models.partitioned import AnyModel
from dendropy_cir.runs.progress import Progress


class Reporter(Progress):
    """Shows each step of the optimiser, and logs each finished fit."""

    def step(self, model: AnyModel, log_likelihood: float) -> None:
        """Show one step of the optimiser."""
        if self._display:
            first_model, _ = model.models_and_speeds()[0]
            invariant = "+I" if first_model.invariant != 0 else ""
            name = f"{invariant}{first_model.rates}" or "one rate"
            self.doing(f"fitting {name}: lnL {log_likelihood:.3f}")

    def finished(self, name: str, log_likelihood: float) -> None:
        """Log a finished fit."""
        self.reached(f"fitted {name}: lnL {log_likelihood:.3f}")
