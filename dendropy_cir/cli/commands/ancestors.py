"""``dendropy-cir ancestors``: reconstruct the states at the inner nodes."""

from argparse import ArgumentParser, Namespace

from dendropy_cir.cli import flags

SUMMARY = "the posterior states at the inner nodes"


def add_flags(parser: ArgumentParser) -> None:
    """Add the flags of ``ancestors``."""
    flags.add_posterior_inputs(parser)
    flags.add_outputs(
        parser, "PREFIX.states.tsv, PREFIX.fasta and the tree with node names, PREFIX.nwk"
    )
    flags.add_workers(parser)


def run(arguments: Namespace) -> None:
    """Compute the posterior ancestral states, and print or write them."""
    from dendropy_cir.cli.fitted import fitted_inputs
    from dendropy_cir.cli.outputs import Outputs
    from dendropy_cir.cli.streams import note
    from dendropy_cir.data.write import alignment_text, newick
    from dendropy_cir.saved import json_text
    from dendropy_cir.sites.nodes.ancestors import ancestral_states
    from dendropy_cir.sites.nodes.records import ancestor_table

    outputs = Outputs(arguments, ".states.tsv", ".fasta", ".nwk")
    inputs = fitted_inputs(arguments, outputs.steps)
    result = ancestral_states(inputs.tree, inputs.alignment, inputs.model)
    if outputs.wanted:
        outputs.write(".states.tsv", ancestor_table(result))
        outputs.write(".nwk", newick(result.tree))
        outputs.write(".fasta", alignment_text(result.sequences, "fasta"))
    if arguments.json:
        record = {"model": str(result.model), "tree": newick(result.tree)}
        fields = ("states", "names", "sites", "probabilities")
        print(json_text(record | {name: getattr(result, name) for name in fields}), end="")
    elif not outputs.wanted:
        print(alignment_text(result.sequences, "fasta"), end="")
        note("-o PREFIX also writes the probabilities, and the tree with these node names")
