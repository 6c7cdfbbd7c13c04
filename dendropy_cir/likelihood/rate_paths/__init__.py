"""Posteriors that depend on a site's whole path of rates, from a chain of states and rates."""
