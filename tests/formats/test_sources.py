"""Encodings, streams, format detection and limits."""

import bz2
import gzip
import io
import lzma
import math
import random
import sys

import pytest

import dendropy_cir as dc
from dendropy_cir.formats import limits
from dendropy_cir.formats.source import Source
from tests.support.inputs import NEWICK, ROWS, Files, expected, fasta, matrix, nexus, run_score

FORMATS = {"fasta": fasta(), "phylip": "4 12\n" + matrix(), "nexus": nexus()}
SAVED_AS = {
    "utf-8": str.encode,
    "utf-8 with BOM": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16-be without BOM": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "cp1252": lambda text: text.encode("cp1252"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode("utf-16")),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", " \n\n")).encode(),
}


@pytest.mark.parametrize("saved_as", SAVED_AS)
@pytest.mark.parametrize("schema", FORMATS)
def test_any_encoding_gives_the_same_text(tmp_path, schema, saved_as):
    text = FORMATS[schema].replace("\nb ", "\nŠé ").replace(">b", ">Šé")
    Files(tmp_path, SAVED_AS[saved_as](text), NEWICK.replace("b", "Šé")).scores(expected())


@pytest.mark.parametrize("saved_as", SAVED_AS)
def test_trees_are_decoded_too(tmp_path, saved_as):
    Files(tmp_path, trees=SAVED_AS[saved_as](f"{NEWICK}\n{NEWICK}\n")).scores(*[expected()] * 2)


@pytest.mark.parametrize("stream", [io.StringIO(fasta()), io.BytesIO(fasta().encode("utf-16"))])
def test_open_files(stream):
    assert {t.label: str(row) for t, row in dc.read_alignment(stream).items()} == ROWS


def test_standard_input_gives_both_data_and_trees(monkeypatch):
    content = gzip.compress(nexus(after=f"begin trees; tree t = {NEWICK} end;").encode())
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
    assert run_score("-s", "-", "-t", "-", "-m", "JC") == (0, [pytest.approx(expected())], "")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        (" \n\n", "empty"),
        (gzip.compress(b"", mtime=0), "empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0", "not a text file"),
        (b"PK\x03\x04", "zip archive"),
        (gzip.compress(fasta().encode(), mtime=0)[:-12], "damaged or cut off"),
        (lzma.compress(fasta().encode())[:-12], "damaged or cut off"),
        (b"BZh9 and no more of that", "damaged or cut off"),
        ("#mega\n!Title x;\n#a ACGT\n", "MEGA, which is not supported; in MEGA"),
        ("PileUp\n\n MSF: 4 Type: N Check: 0 ..\n", "seqret"),
        ("My title\n\n x.msf  MSF: 4 Type: N Check: 0 ..\n", "this is MSF"),
        (fasta() + "\0" * 9, "line 9, column 1: a NUL byte"),
        ("taxon,sequence\na,ACGT\n", "starts with 'taxon,sequence'"),
        (NEWICK, "Newick tree file"),
        ("<html></html>", "not NeXML"),
    ],
)
def test_what_is_no_alignment_is_named(tmp_path, content, cause):
    Files(tmp_path, content).refuses("sequences.txt", cause)


def test_an_alignment_given_as_the_trees(tmp_path):
    Files(tmp_path, trees=fasta()).refuses("topology.txt", "FASTA alignment")


def test_unreadable_sources(tmp_path):
    with pytest.raises(dc.InputError, match=r"absent\.fa: cannot be read"):
        dc.read_alignment(tmp_path / "absent.fa")
    with pytest.raises(dc.InputError, match="cannot be read"):
        dc.read_trees(tmp_path)
    with pytest.raises(dc.InputError, match="a path or an open file, not int"):
        dc.read_trees(3)


def test_the_schema_overrides_detection(tmp_path):
    Files(tmp_path, schema="fasta").scores(expected())
    Files(tmp_path, schema="phylip").refuses("PHYLIP must start with")
    Files(tmp_path, ">\n>", schema="phylip").refuses("PHYLIP must start with")
    Files(tmp_path, nexus(), schema="fasta").refuses("FASTA must start with")
    with pytest.raises(dc.InputError, match="choose from fasta, nexus"):
        dc.read_alignment(io.StringIO(fasta()), schema="mega")


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16", "utf-16-le", "utf-16-be"])
def test_accents_anywhere_in_a_short_file_are_decoded(encoding):
    rng = random.Random(1)
    for _ in range(200):
        letters = (
            "abcXY_éüñøŠßÅ" if encoding == "cp1252" else rng.choice(["aüé_Š", "Рыба", "日本猿"])
        )
        names = ["".join(rng.choices(letters, k=rng.randint(1, 9))) for _ in range(3)]
        text = rng.choice(["({},{},{});", ">{}\nACGT\n>{}\nAC-T\n>{}\nNNNN\n"]).format(*names)
        assert Source(io.BytesIO(text.encode(encoding))).text == text


@pytest.mark.parametrize("library", [gzip, bz2, lzma])
def test_a_compressed_file_that_expands_without_end(tmp_path, library):
    endless = library.compress(b">a\n") + library.compress(b"A" * 2**22) * 400
    Files(tmp_path, endless).refuses("expands past the limit")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("4 1000000000\n" + matrix(), "too many sites (1,000,000,000)"),
        ("1000000000 12\n" + matrix(), "too many sequences"),
        ("900000 90000000\n" + matrix(), "header declares"),
        (nexus(size="ntax=4 nchar=1000000000"), "too many sites"),
        (nexus(size=f"ntax=4 nchar={'9' * 5000}"), "NCHAR must be"),
        (">a\n" * 1_000_001, "too many sequences"),
        ("#NEXUS " + "[" * 100_000, "too many nested comments"),
        ('<!DOCTYPE x [<!ENTITY a "aa">]><nexml>&a;</nexml>', "entity"),
    ],
    ids=lambda value: value[:24],
)
def test_outsize_alignments(tmp_path, content, cause):
    Files(tmp_path, content).refuses(cause)


def test_outsize_trees(tmp_path):
    Files(tmp_path, trees="(" * 200_000).refuses("too many nested clades", "100,000")
    Files(tmp_path, trees="(" + "," * limits.MAX_NODES + ");").refuses("too many tree nodes")


def test_the_size_of_a_file_is_limited(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_BYTES", 50)
    Files(tmp_path).refuses("too many bytes")


def test_text_in_place_of_a_path_is_named():
    with pytest.raises(dc.InputError, match="StringIO"):
        dc.read_trees(NEWICK)


def test_the_independent_likelihood_matches_the_closed_form_for_a_pair():
    decay = math.exp(-4 / 3 * 0.3)
    closed_form = math.log((1 + 3 * decay) / 16) + math.log((1 - decay) / 16)
    assert expected({"a": "AA", "b": "AC"}, [("a", 0.1), ("b", 0.2)]) == pytest.approx(closed_form)
