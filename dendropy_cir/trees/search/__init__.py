"""``search``: the tree of the highest likelihood."""
