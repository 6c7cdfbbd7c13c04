"""``gene_rates``: which gene sped up, and on which lineage."""
