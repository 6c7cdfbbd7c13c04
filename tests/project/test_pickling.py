"""Every result survives pickle, with the DendroPy objects that it holds."""

import copy
import dataclasses
import io
import pickle
import subprocess
import sys

import dendropy
import numpy as np
import pytest

import dendropy_cir as dc
from dendropy_cir.data.encode import encode_alignment
from dendropy_cir.data.pickling import Picklable
from dendropy_cir.data.write import alignment_text, newick
from tests.support.inputs import NEWICK, nexus
from tests.support.outside import ROOT

FIXED = {"branch_lengths": "fixed"}
ANALYSES = {
    "fit": lambda tree, chars: dc.fit(tree, chars, "JC", **FIXED),
    "rank": lambda tree, chars: dc.rank_trees([tree] * 2, chars, "JC", n_replicates=9, **FIXED),
    "score": lambda tree, chars: dc.score(tree, chars, "JC"),
    "rates": lambda tree, chars: dc.site_rates(tree, chars, "JC+G4{1}"),
    "ancestors": lambda tree, chars: dc.ancestral_states(tree, chars, "JC"),
}


@dataclasses.dataclass(frozen=True, eq=False)
class Holder(Picklable):
    content: object


def again(result):
    return pickle.loads(pickle.dumps(result))


def plain(value):
    """The content, in a form that compares by value."""
    if isinstance(value, dendropy.Tree):
        return newick(value)
    if isinstance(value, dendropy.CharacterMatrix):
        return alignment_text(value, "nexus")
    if isinstance(value, dendropy.Node | dendropy.Edge):
        return value.label, getattr(value, "edge", value).length
    if isinstance(value, np.ndarray):
        return value.tolist()
    if isinstance(value, tuple):
        return [plain(item) for item in value]
    if dataclasses.is_dataclass(value) and not isinstance(value, dc.Model):
        return {
            field.name: plain(getattr(value, field.name)) for field in dataclasses.fields(value)
        }
    return value


@pytest.fixture(scope="module")
def ladder():
    text = "(" * 599 + "t0:0.1" + "".join(f",t{i}:0.1):0.01" for i in range(1, 600))
    tree = dc.read_trees(io.StringIO(text))[0]
    return tree, dc.simulate(tree, "JC+I{0.5}", 8, rng=1)


@pytest.mark.parametrize("analysis", ANALYSES)
def test_results_on_a_deep_ladder(ladder, analysis):
    result = ANALYSES[analysis](*ladder)
    assert plain(again(result)) == plain(copy.deepcopy(result)) == plain(result)


@pytest.mark.slow
def test_comparisons(drifting):
    comparison = dc.compare(*drifting, "JC", **FIXED)
    loaded = again(comparison)
    assert plain(loaded) == plain(comparison)
    assert loaded.fits[0].tree.taxon_namespace is loaded.fits[1].tree.taxon_namespace
    genes = dc.compare_genes(drifting[0], [drifting[1]], "JC", **FIXED)
    assert plain(again(genes)) == plain(genes)


def test_nodes_and_edges_stay_linked(drifting):
    rates = again(dc.site_rates(*drifting, "JC+G4{1}"))
    assert list(rates.nodes[-1].postorder_iter()) == list(rates.nodes)
    assert [edge.head_node for edge in rates.edges] == list(rates.nodes[:-1])


def test_a_tree_with_annotations_and_bipartitions():
    tree = dendropy.Tree.get(data=NEWICK.replace("):", ")[&posterior=0.9]:"), schema="newick")
    tree.encode_bipartitions()
    assert len(tree.bipartition_edge_map) == 6
    loaded = again(Holder(tree)).content
    assert loaded.as_string("nexus") == tree.as_string("nexus")
    assert set(loaded.bipartition_edge_map.values()) == set(loaded.edges())


@pytest.mark.parametrize(
    ("kind", "row"), [("dna", "AR?"), ("protein", "J(AR)B"), ("standard", "01?")]
)
def test_matrices_keep_their_states_and_subsets_in_a_new_process(kind, row):
    text = nexus(f"a {row}\n", f"datatype={kind}", "begin sets; charset X = 2; end;", "nchar=3")
    chars = dc.read_alignment(io.StringIO(text))
    echo = (
        "import pickle, sys; sys.stdout.buffer.write(pickle.dumps(pickle.load(sys.stdin.buffer)))"
    )
    sent = pickle.dumps(Holder(chars))
    echoed = subprocess.check_output([sys.executable, "-c", echo], input=sent, cwd=ROOT)
    loaded = pickle.loads(echoed).content
    assert plain(encode_alignment(loaded)) == plain(encode_alignment(chars))
    assert set(loaded["a"]) <= set(loaded.default_state_alphabet)
    assert loaded.character_subsets["x"].character_indices == {1}
    assert "<cell" in loaded.as_string("nexml")


def test_a_shallow_copy_stays_shallow(drifting):
    assert copy.copy(Holder(drifting[0])).content is drifting[0]
