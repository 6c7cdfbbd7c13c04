"""Text to plain records."""
