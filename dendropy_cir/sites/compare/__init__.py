"""Comparing models, and the test of heterotachy."""
