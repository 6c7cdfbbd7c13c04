"""Substitution models, rate models and model strings. Private: import from dendropy_cir."""
