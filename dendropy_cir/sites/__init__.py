"""Do the rates of single sites change along the tree, and where?

``compare`` gives the verdict for one alignment, and ``many_genes`` runs it for each of many. Once a
model is fitted, ``nodes`` gives each site's rate on every branch, and the ancestral states. Each of
the three holds its own result, files and pictures.
"""
