"""The analyses that users call: a module or a folder for each command."""
