"""Errors, types, tables and checks that every other folder uses."""
