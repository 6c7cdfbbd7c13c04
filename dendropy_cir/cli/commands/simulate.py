"""``dendropy-cir simulate``: evolve an alignment down a tree."""

import secrets
from argparse import ArgumentParser, Namespace
from pathlib import Path

from dendropy_cir.cli.flags import MODEL_HELP, add_force, add_trees, at_least

_SCHEMAS = {
    ".nex": "nexus",
    ".nexus": "nexus",
    ".nxs": "nexus",
    ".phy": "phylip",
    ".phylip": "phylip",
}


SUMMARY = "evolve an alignment down a tree"


def add_flags(parser: ArgumentParser) -> None:
    """Add the flags of ``simulate``."""
    add_trees(parser, required=True)
    parser.add_argument("-m", "--model", required=True, help=f"{MODEL_HELP}; give every value")
    parser.add_argument("-n", "--n-sites", type=at_least(1), required=True, metavar="N")
    parser.add_argument(
        "--seed", type=at_least(0), help="seed of the random draws (default: a new one, printed)"
    )
    parser.add_argument(
        "--schema",
        choices=("fasta", "phylip", "nexus"),
        help="format to write (default: by the file's extension, else fasta)",
    )
    parser.add_argument("-o", "--output", metavar="FILE", help="write here, not to standard output")
    parser.add_argument("--true-rates", metavar="FILE", help="write each node's true rates as TSV")
    add_force(parser)


def run(arguments: Namespace) -> None:
    """Simulate an alignment, and print or write it, with the true rates if asked."""
    import numpy as np

    from dendropy_cir.analyses.nodes.posteriors import node_names
    from dendropy_cir.analyses.simulate import simulate_alignment
    from dendropy_cir.cli.files import check_outputs, only_tree, trees_from
    from dendropy_cir.cli.streams import note
    from dendropy_cir.data.encode import encode_tree
    from dendropy_cir.data.write import alignment_text
    from dendropy_cir.formats.source import Source
    from dendropy_cir.models.model import Model
    from dendropy_cir.report.files import write_atomic
    from dendropy_cir.report.sites import matrix_table

    model, force = Model.parse(arguments.model), arguments.force
    check_outputs(arguments, arguments.output, arguments.true_rates)
    tree = only_tree(trees_from(Source(arguments.trees), arguments))
    seed = secrets.randbits(32) if arguments.seed is None else arguments.seed
    alignment, rates = simulate_alignment(
        encode_tree(tree),
        model,
        arguments.n_sites,
        np.random.default_rng(seed),
        keep_rates=bool(arguments.true_rates),
    )
    if arguments.seed is None:
        note(f"--seed {seed} repeats this run")
    by_extension = _SCHEMAS.get(Path(arguments.output or "").suffix.lower(), "fasta")
    text = alignment_text(alignment, arguments.schema or by_extension)
    if rates is not None:
        table = matrix_table(node_names(tree, alignment.labels), alignment.site_numbers, rates)
        write_atomic(arguments.true_rates, table, force=force)
    if arguments.output:
        write_atomic(arguments.output, text, force=force)
    else:
        print(text, end="")
