"""The CIR process and the paper's formulas.

"Lepage et al." is T. Lepage, S. Lawi, P. Tupper and D. Bryant, "Continuous and tractable models for
the variation of evolutionary rates" (arXiv math/0506145). Their stationary mean a is 1 here, and
our alpha is their 2b/σ². docs/model.md lists the five places where we depart from the printed text.
"""
