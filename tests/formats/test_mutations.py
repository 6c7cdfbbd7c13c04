"""Any damage to a valid file ends in a usable result or an InputError."""

import gzip
import io
import random

import numpy as np
import pytest

import dendropy_cir as dc
from dendropy_cir.data.encode import encode_alignment, encode_tree
from dendropy_cir.data.write import alignment_text, newick
from tests.data.test_trees import SAME_TREE
from tests.formats.test_aligners import CLUSTAL, STOCKHOLM
from tests.formats.test_nexus import MIXED, VALID, nexml
from tests.formats.test_phylip import DIALECTS
from tests.support.inputs import ROWS, fasta
from tests.support.twins import rows_of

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


def mutant(originals, rng):
    content = rng.choice(originals)
    for _ in range(rng.randint(1, 3)):
        at = rng.randint(0, len(content))
        copied = content[rng.randint(0, len(content)) :][: rng.randint(1, 30)]
        dropped = rng.choice([0, 0, 1, 1, 1, 4, 20, len(content)])
        content = content[:at] + rng.choice([*INSERTS, *[copied] * 8]) + content[at + dropped :]
    return content


def check_alignment(content):
    """Whether it was read."""
    try:
        chars = dc.read_alignment(io.BytesIO(content))
    except dc.InputError as error:
        assert str(error).startswith("the stream: ")
        return False
    alignment = encode_alignment(chars)
    assert len(set(alignment.labels)) == len(alignment.codes) == len(chars)
    assert alignment.state_sets[alignment.codes].any(axis=2).all()
    if not any("\r" in label or "\n" in label for label in alignment.labels):
        written = io.StringIO(alignment_text(chars, "nexus"))
        assert list(rows_of(dc.read_alignment(written)).values()) == list(rows_of(chars).values())
    return True


def check_trees(content):
    """Whether it was read."""
    try:
        trees = dc.read_trees(io.BytesIO(content))
        encoded = [encode_tree(tree) for tree in trees]
        texts = [newick(tree) for tree in trees]
    except dc.InputError as error:
        assert str(error)
        return False
    for text, arrays in zip(texts, encoded, strict=True):
        again = encode_tree(dc.read_trees(io.StringIO(text))[0])
        assert np.isfinite(arrays.lengths).all()
        assert (again.labels, again.lengths.tolist()) == (arrays.labels, arrays.lengths.tolist())
    return True


@pytest.mark.parametrize(
    ("check", "originals"), [(check_alignment, ALIGNMENTS), (check_trees, TREES)]
)
def test_mutants_are_read_soundly_or_refused(check, originals):
    rng = random.Random(1)
    n_read = sum(check(mutant(originals, rng)) for _ in range(1000))
    assert 50 < n_read < 600  # some damage is harmless, and most is not


@pytest.mark.parametrize(
    "text", [text for text in ALIGNMENTS if ROWS["b"].encode() in text and text != MIXED.encode()]
)
def test_damage_to_a_residue_changes_that_site_or_is_refused(text):
    before, rng = rows_of(dc.read_alignment(io.BytesIO(text))), random.Random(1)
    (name,) = (name for name, row in before.items() if row == ROWS["b"])
    site = rng.randrange(len(ROWS["b"]))

    def read(symbol):
        row = ROWS["b"][:site] + symbol + ROWS["b"][site + 1 :]
        return row, dc.read_alignment(io.BytesIO(text.replace(ROWS["b"].encode(), row.encode())))

    row, chars = read("A")
    assert row != ROWS["b"] and rows_of(chars) == before | {name: row}
    with pytest.raises(dc.InputError):
        read("%")
