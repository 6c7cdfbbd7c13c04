"""Errors, types, tables and checks that every layer uses."""
