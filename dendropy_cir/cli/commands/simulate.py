"""``dendropy-cir simulate``: evolve an alignment down a tree."""

import secrets
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from dendropy_cir.cli import flags
from dendropy_cir.common.errors import InputError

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
    flags.add_trees(parser, required=True)
    parser.add_argument(
        "-m", "--model", required=True, help=f"{flags.MODEL_HELP}; give every value"
    )
    parser.add_argument("-n", "--n-sites", type=flags.at_least(1), required=True, metavar="N")
    parser.add_argument(
        "--seed",
        type=flags.at_least(0),
        help="seed of the random draws (default: a new one, printed)",
    )
    parser.add_argument(
        "--schema",
        choices=("fasta", "phylip", "nexus"),
        help="format to write (default: by the file's extension, else fasta)",
    )
    parser.add_argument("-o", "--output", metavar="FILE", help="write here, not to standard output")
    parser.add_argument("--true-rates", metavar="FILE", help="write each node's true rates as TSV")
    flags.add_count(
        parser,
        "--genes",
        "make so many genes, each with its own rate path, as files in the folder of -o. "
        "--true-rates then has each one's mean rate on each branch",
    )
    parser.add_argument(
        "--gene-process",
        metavar="ALPHA,B",
        help="the CIR process of those paths, as in 2,20; and optionally the variance of each "
        "branch's own factor and the ratio of the genes' volatilities, as in 4,20,0.1,3",
    )
    flags.add_force(parser)


def run(arguments: Namespace) -> None:
    """Simulate an alignment, and print or write it, with the true rates if asked."""
    import numpy as np

    from dendropy_cir.cli.files import only_tree, trees_from
    from dendropy_cir.cli.outputs import check_outputs
    from dendropy_cir.cli.streams import note
    from dendropy_cir.data.encode import encode_tree
    from dendropy_cir.data.trees.names import node_names
    from dendropy_cir.data.write import alignment_text
    from dendropy_cir.formats.source import Source
    from dendropy_cir.models.model import Model
    from dendropy_cir.output.files import write_atomic
    from dendropy_cir.scoring.simulate import simulate_alignment
    from dendropy_cir.sites.nodes.records import matrix_table

    model = Model.parse(arguments.model)
    makes_genes = arguments.genes or arguments.gene_process
    check_outputs(arguments, None if makes_genes else arguments.output, arguments.true_rates)
    tree = only_tree(trees_from(Source(arguments.trees), arguments))
    seed = secrets.randbits(32) if arguments.seed is None else arguments.seed
    if makes_genes:
        _write_genes(arguments, tree, model, seed)
        return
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
        write_atomic(arguments.true_rates, table, force=arguments.force)
    if arguments.output:
        write_atomic(arguments.output, text, force=arguments.force)
    else:
        print(text, end="")


def _write_genes(arguments: Namespace, tree: Any, model: Any, seed: int) -> None:
    """Simulate genes with their own rate paths, and write each to the folder of ``-o``."""
    from dendropy_cir.cli.outputs import check_outputs
    from dendropy_cir.cli.streams import note
    from dendropy_cir.data.encode import encode_tree
    from dendropy_cir.data.trees.names import branch_names
    from dendropy_cir.data.write import alignment_text
    from dendropy_cir.genes.simulate import gene_trees
    from dendropy_cir.models.cir.process import CIRProcess
    from dendropy_cir.output.files import tsv, write_atomic
    from dendropy_cir.scoring.simulate import simulate_alignment

    if not (arguments.genes and arguments.gene_process and arguments.output):
        raise InputError("--genes, --gene-process and a folder as -o go together")
    try:
        alpha, b, *others = map(float, arguments.gene_process.split(",", 3))
    except ValueError:
        raise InputError(
            "--gene-process takes alpha and b, as in 2,20, and up to two more"
        ) from None
    process = CIRProcess(alpha, b)
    shared_tree = encode_tree(tree)
    schema = arguments.schema or "fasta"
    model.require_values()
    folder = Path(arguments.output)
    try:
        folder.mkdir(exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {arguments.output}: {error.strerror}") from None
    paths = [str(folder / f"gene{n}.{schema}") for n in range(1, arguments.genes + 1)]
    check_outputs(arguments, *paths)
    rows: list[Any] = [("gene", "branch", "rate")]
    names = branch_names(shared_tree)
    genes = gene_trees(tree, process, len(paths), None, seed, *others)
    for path, (gene, gene_tree, rng) in zip(paths, genes, strict=True):
        arrays = encode_tree(gene_tree)
        alignment, _ = simulate_alignment(arrays, model, arguments.n_sites, rng, keep_rates=False)
        write_atomic(path, alignment_text(alignment, schema), force=arguments.force)
        branches = zip(names, arrays.lengths.tolist(), shared_tree.lengths.tolist(), strict=True)
        rows += [(gene, name, length / time) for name, length, time in branches if time]
    if arguments.true_rates:
        write_atomic(arguments.true_rates, tsv(rows), force=arguments.force)
    if arguments.seed is None:
        note(f"--seed {seed} repeats this run")
