"""Pruning over states and rates, and its reverse."""
