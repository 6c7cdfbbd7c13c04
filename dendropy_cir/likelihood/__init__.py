"""Pruning, gradients and the three methods, on arrays alone. Private: import from dendropy_cir."""
