"""The CIR likelihood in closed form, for small trees (Lepage et al., section 6)."""
