"""How old is each node, if the rate changes among the lineages?

``run`` has ``date``. It gets the branches' ``lengths`` from the sequences or from a ``hessian``
file, with an ``approximation`` of their likelihood. ``density`` is the compiled posterior, and
``clock`` samples it. ``summary`` turns the draws into the ``result``, which ``records`` writes and
``plots`` draws.
"""
