"""Phylogenetic likelihoods with site rates that drift along the tree as a CIR diffusion."""

from dendropy_cir._errors import AccuracyWarning, InputError, InputWarning

__version__ = "0.1.0"
__all__ = ["AccuracyWarning", "InputError", "InputWarning"]
