"""Fuzzing of the parsers with atheris."""
