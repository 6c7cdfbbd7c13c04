"""``MFP``: choose the matrix and the rates by BIC, in the manner of IQ-TREE's ModelFinder.

Matrices come first, under +G4, and then the rates on the best few. With partitions, each chooses
on the lengths of one fit to all of them, at a speed of its own. Drift belongs to all partitions, so
it is tried last, on the whole alignment.
"""
