"""Model strings: ours, and those of IQ-TREE, RAxML-NG and ModelTest-NG."""
