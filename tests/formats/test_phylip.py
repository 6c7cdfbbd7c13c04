"""The dialects of PHYLIP and PAML."""

import io
import random

import pytest

import dendropy_cir as dc
from tests.support.inputs import NEWICK, ROWS, Files, expected, matrix


def lines(template):
    return "".join(template.format(k=k, r=r, x=r[:6], y=r[6:]) + "\n" for k, r in ROWS.items())


DIALECTS = {
    "relaxed": "4 12\n" + lines("{k} {r}"),
    "tabs": " 4\t12\n" + lines("{k}\t{x} {y}"),
    "strict": "4 12\n" + lines("{k:10}{r}"),
    "sequential": "4 12\n" + lines("{k:10}{x}\n{y}"),
    "interleaved": "4 12\n" + lines("{k:10}{x}") + "\n" + lines("          {y}"),
    "interleaved without a blank line": "4 12\n" + lines("{k} {x}") + lines("{y}"),
    "interleaved with names again": "4 12\n" + lines("{k} {x}") + lines("{k} {y}"),
    "names on their own lines": "4 12\n" + lines("{k}\n{r}"),
    "site numbers": "4 12\n" + lines("{k}\n{x}  6\n{y}  12"),
    "option I": "4 12 I\n" + lines("{k}") + "1\n" + lines("{x}") + "7\n" + lines("{y}"),
    "option G": "4 12 G\nG 2\n111111\n222222\n" + matrix(),
    "gene lengths": "4 12 G\nG 2  3 9\n" + matrix(),
    "option GC": "4 12  GC\n" + matrix(),
    "two loci": "4 6\n" + lines("{k}  {x}") + "\n 4 6\n" + lines("{k}  {y}"),
    "option P": "4 12 P\n" + matrix() + "1 1 1 1 1 1\n 1 1 1 1\n1 1\n",
    "fasta body": "4 12\n" + lines(">{k}\n{r}"),
    "dots": "4 12\na  ACGTACGTACGT\nb  ....T..A...A\nc  .G....C...T.\nd  T..A..C..GT.\n",
    "notes": f"4 12\n{matrix()}\nData of Brown et al. (1982)\nCAT\n",
    "notes after slashes": f"4 12\n{matrix()}// end\ne  ACGTACGTACGT\n",
    "a tree after": f"4 12\n{matrix()}\n4 1\n{NEWICK}\n",
}


@pytest.mark.parametrize("dialect", DIALECTS)
def test_dialects(tmp_path, dialect):
    Files(tmp_path, DIALECTS[dialect]).scores(expected())


@pytest.mark.parametrize(
    ("name", "line"),
    [
        ("Salmo_gair", "Salmo_gair{}"),
        ("H. sapiens", "H. sapiens{}"),
        ("Taxon 1", "Taxon 1   {}"),
        ("a_name_of_more_than_ten", "a_name_of_more_than_ten {}"),
        ("common tabby cat", "common tabby cat  {}"),
    ],
)
def test_where_names_end(tmp_path, name, line):
    text = "4 12\n" + lines("{k:10}{r}").replace(f"{'b':10}{ROWS['b']}", line.format(ROWS["b"]))
    Files(tmp_path, text, NEWICK.replace("b", f"'{name}'")).scores(expected())


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("5 12\n" + matrix(), "declares 5 sequences, but there are 4"),
        ("3 12\n" + matrix(), "line 5: the data go on past the 3 sequences"),
        ("3 12\n" + lines("{k:_<12}  {r}"), "the data go on"),
        ("3 12\n" + lines("{k}\n{r}"), "the data go on"),
        ("4 6\n" + lines("{k} {x}") + lines("{y}"), "the data go on"),
        ("4 4\n" + lines("{k} {r}"), "'a' has 12 sites, but the header declares 4"),
        ("4 11\n" + matrix(), "'a' has 12 sites, but the header declares 11"),
        ("4 13\n" + matrix(), "'a' has 12 sites, but the header declares 13"),
        ("4 12\n" + matrix(ROWS | {"c": "AGGTACCTACT"}), "line 4: sequence 'c' has 11 sites"),
        ("4 12\n" + matrix(ROWS | {"c": "AGGTACC%ACTT"}), "'c', column 8: unknown symbol '%'"),
        ("4 12\n" + matrix().replace("d ", "b "), "duplicate"),
        ("4 12 P\n" + matrix(), "counts of 12 patterns, but has 0"),
        ("4 12 P\n" + matrix() + "0.5 " * 12, "whole number of sites"),
        ("4 12 P\n" + matrix() + "999999 " * 12, "too many symbols"),
        ("4 12 W\n" + matrix(), "option 'W'"),
        ("4 12 G\nG 2 5 5\n" + matrix(), "add up to 12 sites"),
        ("4 12 G\nG 2\n111111\n222223\n" + matrix(), "a gene from 1 to 2"),
        ("4 12\n", "there are 0"),
        (f"4 12\n{matrix()}5 12\n{matrix()}", "declares 5 sequences, but there are 4"),
    ],
    ids=lambda value: "" if "\n" in value else value,
)
def test_refusals(tmp_path, text, cause):
    Files(tmp_path, text).refuses("sequences.txt", cause)


def test_two_readings_that_both_fit_need_a_choice(tmp_path):
    text, pair = "2 5\na AC\nc AC\ng GT\nt GT\n", "(a:0.1,{}:0.2);"
    Files(tmp_path, text, pair.format("c")).refuses("ambiguous", "phylip-sequential")
    for layout, rows in {
        "sequential": {"a": "ACCAC", "g": "GTTGT"},
        "interleaved": {"a": "ACGGT", "c": "ACTGT"},
    }.items():
        other = list(rows)[1]
        files = Files(tmp_path, text, pair.format(other), schema=f"phylip-{layout}")
        files.scores(expected(rows, [("a", 0.1), (other, 0.2)]))


def random_phylip(rng):
    states = rng.choice(["ACGT-", "ARNDCQEGHILKMFPSTWYV", "01"])
    n_sites, width, strict = rng.randint(20, 70), rng.choice([10, 25, 100]), rng.random() < 0.5
    names = rng.sample(["Cat", "Rat", "Gnat", "MACACAMULA", "t1", "10", "Homo_sapie"], 4)
    rows = {name: "".join(rng.choices(states, k=n_sites)) for name in names}
    table = [[row[at : at + width] for at in range(0, n_sites, width)] for row in rows.values()]
    for name, chunks in zip(names, table, strict=True):
        chunks[0] = (f"{name:10}" if strict else f"{name} ") + chunks[0]
    ordered = table if rng.random() < 0.5 else zip(*table, strict=True)
    return f"4 {n_sites}\n" + "".join(f"{line}\n" for group in ordered for line in group), rows


def test_random_layouts_are_read_exactly():
    rng = random.Random(1)
    for _ in range(400):
        text, rows = random_phylip(rng)
        chars = dc.read_alignment(io.StringIO(text))
        found = {taxon.label: row.symbols_as_string() for taxon, row in chars.items()}
        assert found == {name: row.replace("-", "?") for name, row in rows.items()}, text
