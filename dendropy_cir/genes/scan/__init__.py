"""Which genes follow a foreground or a trait?

``run`` has ``gene_test``. A question is a value on each of the ``branches``, from the ``lineages``
of a foreground or from ``traits``. ``statistics`` sets each gene's answer beside its answers to
random questions, ``factors`` gives the size of the effect, and ``gene_sets`` pools genes.
"""
