"""Compare many genes, each as a job of its own. ``cli.genes`` writes their table."""
