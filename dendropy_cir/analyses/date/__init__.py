"""Dates for the nodes of a rooted tree, under a clock that all sites share."""
