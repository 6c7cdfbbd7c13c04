"""Ranking trees."""
