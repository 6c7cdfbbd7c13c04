"""Any damage to a valid file ends in a usable result or an InputError."""

import gzip
import io

import numpy as np
import pytest
from hypothesis import given, seed, settings
from hypothesis import strategies as st

import dendropy_cir as dc
from dendropy_cir.data.encode import encode_alignment, encode_tree
from dendropy_cir.data.write import newick
from tests.data.test_trees import SAME_TREE
from tests.formats.test_aligners import CLUSTAL, STOCKHOLM
from tests.formats.test_nexus import MIXED, VALID, nexml
from tests.formats.test_phylip import DIALECTS
from tests.support.inputs import fasta

pytestmark = pytest.mark.filterwarnings("ignore::dendropy_cir.InputWarning")

NEXML = [nexml(), nexml(markup_as_sequences=True)]
ALIGNMENTS = [
    text.encode() for text in (fasta(), MIXED, *NEXML, *VALID.values(), *DIALECTS.values())
]
ALIGNMENTS += [text.encode() for text in (*CLUSTAL.values(), *STOCKHOLM.values())]
ALIGNMENTS += [gzip.compress(fasta().encode(), mtime=0), fasta().encode("utf-16")]
TREES = [text.encode() for text in (*NEXML, *SAME_TREE.values())]
INSERTS = [bytes([byte]) for byte in b"()[]{}'\";:,=.*-\\/<>#&? \t\n\r\x0c\x1c\x00\xff019aAeG"]
INSERTS += [word.encode() for word in ("", "end;", "matrix", "nan", "9" * 30, "²", "٣", "\u2028")]


@st.composite
def mutants(draw, originals):
    content = draw(st.sampled_from(originals))
    rng = draw(st.randoms(use_true_random=True))
    for _ in range(rng.randint(1, 3)):
        at = rng.randint(0, len(content))
        copied = content[rng.randint(0, len(content)) :][: rng.randint(1, 30)]
        dropped = rng.choice([0, 0, 1, 1, 1, 4, 20, len(content)])
        content = content[:at] + rng.choice([*INSERTS, *[copied] * 8]) + content[at + dropped :]
    return content


def check_alignment(content):
    try:
        chars = dc.read_alignment(io.BytesIO(content))
    except dc.InputError as error:
        assert str(error).startswith("the stream: ")
        return
    alignment = encode_alignment(chars)
    assert len(set(alignment.labels)) == len(alignment.codes) == len(chars)
    assert alignment.state_sets[alignment.codes].any(axis=2).all()


def check_trees(content):
    try:
        trees = dc.read_trees(io.BytesIO(content))
        encoded = [encode_tree(tree) for tree in trees]
        texts = [newick(tree) for tree in trees]
    except dc.InputError as error:
        assert str(error)
        return
    for text, arrays in zip(texts, encoded, strict=True):
        again = encode_tree(dc.read_trees(io.StringIO(text))[0])
        assert np.isfinite(arrays.lengths).all()
        assert (again.labels, again.lengths.tolist()) == (arrays.labels, arrays.lengths.tolist())


@seed(1)
@settings(max_examples=1000, deadline=None, database=None)
@given(mutants(ALIGNMENTS))
def test_mutant_alignments(content):
    check_alignment(content)


@seed(2)
@settings(max_examples=1000, deadline=None, database=None)
@given(mutants(TREES))
def test_mutant_trees(content):
    check_trees(content)
