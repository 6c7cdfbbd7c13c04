"""The ``dendropy-cir`` command line."""
