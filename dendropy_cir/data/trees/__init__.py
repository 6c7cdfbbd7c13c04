"""DendroPy's trees: copies, roots, clades, and the matching of leaves to sequences."""
