"""The command. Private: import from dendropy_cir."""
