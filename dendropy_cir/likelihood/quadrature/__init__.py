"""Finite chains in place of the diffusion."""
