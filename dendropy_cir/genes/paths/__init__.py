"""A CIR path of the rate for each gene, on a tree that all genes share."""
