"""Comparing many genes."""
