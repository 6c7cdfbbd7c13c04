"""Errors, types, tables and checks that every component uses."""
