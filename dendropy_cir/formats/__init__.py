"""Parsers that turn the text of input files into plain records."""
