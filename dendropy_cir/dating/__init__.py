"""How old is each node, if the rate changes among the lineages?

``run`` has ``date``. It gets the branches' ``lengths`` from the sequences or from a ``hessian``
file, and hands them to ``clock``, which has the posterior and its sampler. ``summary`` turns the
draws into the ``result``, which ``records`` writes and ``plots`` draws.
"""
