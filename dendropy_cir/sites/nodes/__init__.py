"""Posterior rates and states at the nodes."""
