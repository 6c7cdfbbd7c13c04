"""The relaxed clock that all sites share: its posterior, and the chains that sample it."""
