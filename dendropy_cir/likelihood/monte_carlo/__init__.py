"""Sampling the rates at the inner nodes."""
