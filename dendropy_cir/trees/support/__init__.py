"""``branch_support``: SH-aLRT and aBayes under one model or several."""
