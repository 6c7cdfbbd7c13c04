"""The compiled log posterior density of the clock, term by term."""
