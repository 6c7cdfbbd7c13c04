"""Sequences: checked, joined, cut into partitions, and turned into codes."""
