"""Parsers for the alignments, trees and site sets of NEXUS files."""
