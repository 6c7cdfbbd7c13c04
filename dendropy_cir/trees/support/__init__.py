"""``branch_support``: SH-aLRT, aBayes and the bootstrap, under one model or several."""
