"""The closed form, for small trees."""
