"""Files from results."""
