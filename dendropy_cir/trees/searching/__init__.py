"""Tree search: rearrangements, their likelihoods, and hill climbing."""
