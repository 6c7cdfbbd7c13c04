"""Dots as "the same as the reference", or as missing data."""

import io
import random

import pytest

import dendropy_cir as dc
from dendropy_cir.data.alignments import dots
from tests.support.inputs import AMINO_ACIDS, ROWS, Files, expected, fasta, matrix

WRITERS = {
    "fasta": fasta,
    "phylip": lambda rows: f"{len(rows)} {len(rows['a'])}\n{matrix(rows)}",
    "clustal": lambda rows: f"CLUSTAL W\n\n{matrix(rows)}",
}


def against(reference, rows=ROWS):
    def dotted(row):
        return "".join(
            "." if a == b != "?" else a for a, b in zip(row, rows[reference], strict=True)
        )

    return {label: row if label == reference else dotted(row) for label, row in rows.items()}


def read(rows):
    chars = dc.read_alignment(io.StringIO(fasta(rows)))
    return {taxon.label: str(row) for taxon, row in chars.items()}


@pytest.mark.parametrize("schema", WRITERS)
@pytest.mark.parametrize("reference", "ad")
def test_any_row_can_be_the_reference(tmp_path, schema, reference):
    Files(tmp_path, WRITERS[schema](against(reference))).scores(expected())


@pytest.mark.parametrize("schema", WRITERS)
@pytest.mark.parametrize("padded", ["a", "c", "bcd", "abcd"])
def test_dots_are_missing_where_rows_spell_the_same_letters(tmp_path, schema, padded):
    rows = ROWS | {label: "???" + ROWS[label][3:] for label in padded}
    Files(tmp_path, WRITERS[schema](rows).replace("?", ".")).scores(expected(rows))


def test_shared_gaps_and_unknowns_and_empty_rows_are_no_evidence():
    rows = {"a": "AC-NT", "b": ".t-N.", "c": "-----"}
    assert read(rows) == {"a": "AC??T", "b": "AT??T", "c": "?????"}


def test_case_and_rna_do_not_hide_a_spelled_letter():
    assert read({"a": "ACGT", "b": "..gu"})["b"] == "??GT"


def test_the_whole_file_decides_and_not_the_chosen_sites():
    text = fasta({"a": "ACGT", "b": "..GT"})
    assert str(dc.read_alignment(io.StringIO(text), sites="1-2")["b"]) == "??"


@pytest.mark.parametrize(
    ("header", "options"), [("4 12 S", {}), ("4 12", {"schema": "phylip-paml"})]
)
def test_in_a_declared_paml_file_dots_copy_the_first_row(tmp_path, header, options):
    text = f"{header}\n{matrix(ROWS | {'b': '....TCGAACGA'})}"
    Files(tmp_path, text, **options).scores(expected())


@pytest.mark.parametrize(
    "rows",
    [
        {"a": "AAAA", "b": "CCCC", "c": "..G."},
        against("a") | {"outgroup": "ACGTACGTAAAA"},
        against("a") | {"a": ".CGTACGTACGT"},
        against("a") | {"b": "A...T..A...A"},
    ],
    ids=["two references", "a row in full", "dots in the reference", "one letter spelled"],
)
def test_a_file_that_cannot_decide(rows):
    with pytest.raises(dc.InputError, match="the dots could mean"):
        read(rows)


def test_dots_whose_reference_was_removed_bring_a_warning():
    with pytest.warns(dc.InputWarning, match="most symbols are dots"):
        read({label: row for label, row in against("a").items() if label != "a"})


@pytest.mark.filterwarnings("ignore:.*most symbols are dots")
def test_random_alignments_in_both_senses(monkeypatch):
    monkeypatch.setattr(dots, "_CELLS_AT_ONCE", 64)
    rng = random.Random(1)
    for _ in range(60):
        states, change = rng.choice(["ACGT", AMINO_ACIDS, "01"]), rng.choice([0.01, 0.1, 0.4])
        root = rng.choices(states, k=80)
        rows = {
            label: "".join(rng.choice(states) if rng.random() < change else s for s in root)
            for label in "abcdef"[: rng.randint(2, 6)]
        }
        assert read(against(rng.choice(list(rows)), rows)) == rows
        cuts = {label: rng.choice([0, 5, 50]) for label in rows}
        padded = {label: "?" * cuts[label] + row[cuts[label] :] for label, row in rows.items()}
        assert read({label: row.replace("?", ".") for label, row in padded.items()}) == padded
