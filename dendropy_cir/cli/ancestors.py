"""``dendropy-cir ancestors``."""

from argparse import Namespace

from dendropy_cir.analysis.ancestors import ancestral_states
from dendropy_cir.cli.common import Outputs, note
from dendropy_cir.cli.fitted import fitted_inputs
from dendropy_cir.data.write import alignment_text, newick
from dendropy_cir.report.results import json_text
from dendropy_cir.report.sites import ancestor_table


def run(arguments: Namespace) -> None:
    outputs = Outputs(arguments, ".states.tsv", ".fasta", ".nwk")
    result = ancestral_states(*fitted_inputs(arguments))
    if outputs.wanted:
        outputs.write(".states.tsv", ancestor_table(result))
        outputs.write(".nwk", newick(result.tree))
        outputs.write(".fasta", alignment_text(result.sequences, "fasta"))
    if arguments.json:
        fields = {
            name: getattr(result, name) for name in ("states", "names", "sites", "probabilities")
        }
        tree = newick(result.tree).strip()
        print(json_text({"model": str(result.model), "tree": tree} | fields), end="")
    elif not outputs.wanted:
        print(alignment_text(result.sequences, "fasta"), end="")
        note("-o PREFIX also writes the probabilities, and the tree with these node names")
