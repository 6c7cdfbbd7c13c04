"""The approximate likelihood of the branch lengths, from the sequences or from a Hessian."""
