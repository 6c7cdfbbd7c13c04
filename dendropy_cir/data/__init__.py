"""Files and DendroPy objects to frozen arrays, and back. Private: import from dendropy_cir."""
