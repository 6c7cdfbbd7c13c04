"""Score, fit and simulate under one model, on which every other analysis builds.

``inputs`` and ``gene_inputs`` check what the caller gave. ``score`` takes a model whose values are
all given, and ``fit`` estimates the others. ``records`` writes a fit, and the ``plot_`` modules
draw its profile and a model's paths.
"""
