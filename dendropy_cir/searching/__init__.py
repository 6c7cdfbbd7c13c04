"""Rearranging trees: moves, their likelihoods, and the climbs that are made of them."""
