"""Tables, saved results and pictures. Private: import from dendropy_cir."""
