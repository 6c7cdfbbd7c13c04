"""Rate models, and the chains that they reduce to."""
