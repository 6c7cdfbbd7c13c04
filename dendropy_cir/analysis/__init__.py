"""Scoring, fitting, comparing and what follows from a fit. Private: import from dendropy_cir."""
