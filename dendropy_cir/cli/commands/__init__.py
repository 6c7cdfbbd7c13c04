"""A module for each command. Runners import what is slow, so that ``--help`` does not."""
