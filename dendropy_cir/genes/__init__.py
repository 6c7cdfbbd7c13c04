"""Which genes sped up, and on which branches?

``run`` has ``gene_rates``. It takes the genes from ``inputs`` or ``gene_trees``, sets broken
sequences aside in ``screening``, and goes through the ``stages``, whose numerical work is in
``paths``. ``assemble`` makes the ``result``, which ``records`` and ``rerconverge`` write and
``plots`` draws. ``scan`` has ``gene_test``, which needs only that result.
"""
