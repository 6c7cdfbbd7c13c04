"""``dendropy-cir simulate``."""

import secrets
from argparse import Namespace
from pathlib import Path

import numpy as np

from dendropy_cir.analysis.posterior import node_names
from dendropy_cir.analysis.simulate import simulate_alignment
from dendropy_cir.cli.common import check_outputs, note, only_tree, trees_from
from dendropy_cir.data.encode import encode_tree
from dendropy_cir.data.read import Source
from dendropy_cir.data.write import alignment_text
from dendropy_cir.models.model import Model
from dendropy_cir.report.files import write_atomic
from dendropy_cir.report.sites import matrix_table

_SCHEMAS = {
    ".nex": "nexus",
    ".nexus": "nexus",
    ".nxs": "nexus",
    ".phy": "phylip",
    ".phylip": "phylip",
}


def run(arguments: Namespace) -> None:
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
