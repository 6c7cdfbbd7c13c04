"""The CIR likelihood by Monte Carlo, over the rates at the inner nodes."""
