"""PHYLIP and PAML."""
