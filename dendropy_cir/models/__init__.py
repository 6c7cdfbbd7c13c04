"""Models of sequence evolution: substitutions, rates, the whole model and its strings."""
