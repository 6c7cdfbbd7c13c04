"""Parsers for PHYLIP and PAML alignments."""
