"""The CIR likelihood in closed form, for small trees."""
