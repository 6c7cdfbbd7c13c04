"""What is assumed: substitutions, rates, the whole model and its strings."""
