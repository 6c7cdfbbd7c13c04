"""Reversible substitution models."""
