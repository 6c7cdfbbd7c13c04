"""The published numbers, with their citations: a TOML file for each matrix or mixture."""
