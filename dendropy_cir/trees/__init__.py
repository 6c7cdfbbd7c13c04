"""Which tree is best, and how sure is each of its branches?

``search`` finds a tree, ``support`` tests its branches, and ``rank`` tests whole trees against each
other. Each holds its own result, files and pictures. ``bootstrap`` gives ``support`` its third
measure, and ``outgroup`` roots the trees. ``searching`` has the moves and the partial likelihoods
that they share, which the checks of the input in other folders use too.
"""
