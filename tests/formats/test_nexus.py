"""NEXUS and NeXML alignments, and the choice of sites."""

import io

import dendropy
import pytest

import dendropy_cir as dc
from dendropy_cir.data.read import load_alignment
from tests.support.inputs import NEWICK, ROWS, Files, at_sites, expected, matrix, nexus

HALVES = [{label: row[half : half + 6] for label, row in ROWS.items()} for half in (0, 6)]
MATCHED = {"a": "ACGTACGTACGT", "b": "....T..A...A", "c": ".G....C...T.", "d": "T..A..C..GT."}
SETS = "begin sets; charset x = 1-3 7; charset y = x; charset 'third pos' = 3-.\\3; end;"
TAXA = "#NEXUS\nbegin taxa; dimensions ntax=4; taxlabels a b c d; end;\n"
CHARACTERS = "begin characters; link foo=x; dimensions nchar=12; format datatype=dna; matrix\n"
MIXED = nexus(
    matrix({label: "0{01}2" + row for label, row in ROWS.items()}),
    "datatype=mixed(Standard:1-3,DNA:4-15)",
    "begin mrbayes; charset shape = 1-3; charset gene = 4-15; end;",
    "ntax=4 nchar=15",
)

BARE = "".join(f"{row}\n" for row in ROWS.values())
BARE_BLOCKS = "\n\n".join("\n".join(half.values()) for half in HALVES)
OURS, THEIRS = "exset * x (CHARACTERS='my (1) vector')", "exset * y (characters = other)"
TITLED = nexus().replace("dimensions", "title 'My (1) vector'; dimensions")


def unnamed(body, form="nolabels"):
    return f"{TAXA}{CHARACTERS.replace('dna', 'dna ' + form)}{body};end;"


VALID = {
    "nolabels": unnamed(BARE),
    "nolabels, wrapped": unnamed(BARE.replace("AC", "A\nC"), "labels=no"),
    "nolabels, interleaved": unnamed(BARE_BLOCKS, "nolabels interleave"),
    "long comment in a row": nexus(
        "\n".join(map(matrix, HALVES)).replace("CG", "C[one\ntwo]G"), "datatype=dna interleave"
    ),
    "long comment between rows": nexus(
        "".join(map(matrix, HALVES)).replace("\nb", "[one\ntwo] b"), "datatype=dna interleave"
    ),
    "nul in a comment": nexus().replace("matrix", "[a [b] \0] matrix"),
    "sets in an unknown block": nexus(after="begin old; exset * x = 1-3; exset; end;"),
    "hyphy block": nexus(after='BEGIN HYPHY; x = {{1,2}}; y[0] = "a;["; END;'),
    "nucleotide": nexus(form="DataType = Nucleotide"),
    "rna": nexus(matrix().replace("T", "U"), "datatype=rna"),
    "undeclared type": nexus(form="gap=-"),
    "standard bases": nexus(form='datatype=standard symbols="A C G T"'),
    "matchchar": nexus(matrix(MATCHED), "datatype=dna matchchar=."),
    "interleave": nexus("\n".join(map(matrix, HALVES)), "datatype=dna interleave=yes"),
    "undeclared interleave": nexus("\n".join(map(matrix, HALVES))),
    "names in the first block": nexus(matrix(HALVES[0]) + "\n".join(HALVES[1].values())),
    "wrapped": nexus("".join(f"{k}\n{r[:5]}\n{r[5:]}\n" for k, r in ROWS.items())),
    "one line": nexus().replace("\n", " "),
    "comments": nexus("[it's; [nested]\n]" + matrix().replace("CG", "C[1]G")),
    "equate": nexus(matrix().replace("T", "Z"), 'datatype=dna equate="Z=T"'),
    "mrbayes block": nexus(after="begin mrbayes; lset nst=6; prset x=fixed(1); mcmc; end;"),
    "charset of a charset": nexus(after=SETS),
    "link": f"{TAXA}{CHARACTERS}{matrix()};end;",
    "numbered rows": f"{TAXA}{CHARACTERS}{matrix(dict(enumerate(ROWS.values(), 1)))};end;",
    "free text": nexus().replace("begin", "Darwin's finches\nbegin"),
    "empty exset": nexus(after="begin assumptions; exset * untitled = ; end;"),
    "no last end": nexus().removesuffix("end;\n"),
}


@pytest.mark.parametrize("form", VALID)
def test_valid_forms(tmp_path, form):
    Files(tmp_path, VALID[form]).scores(expected())


@pytest.mark.parametrize("written", ["(AG)", "{AG}", "{A,G}", "( a g )"])
def test_a_set_of_states_takes_one_column(tmp_path, written):
    text = nexus(matrix(ROWS | {"b": f"AC{written}TTCGAACGA"}))
    Files(tmp_path, text).scores(expected(ROWS | {"b": ["A", "C", "AG", *"TTCGAACGA"]}))


@pytest.mark.parametrize(
    ("written", "form", "states"),
    [
        ("{A~G}", "datatype=dna", "ACG"),
        ("(c ~ u)", "datatype=rna", "CGT"),
        ("{A G~T}", "datatype=dna", "AGT"),
        ("{T~A}", 'datatype=standard symbols="TCAG"', "TCA"),
        ("Z", 'datatype=dna equate="Z={A~G}"', "ACG"),
    ],
)
def test_a_range_of_states(tmp_path, written, form, states):
    text = nexus(matrix(ROWS | {"b": f"ACG{written}TCGAACGA"}), form)
    Files(tmp_path, text).scores(expected(ROWS | {"b": [*"ACG", states, *"TCGAACGA"]}))


def test_a_range_of_amino_acids_is_alphabetical():
    text = nexus("a {A~E}\nb C\n", "datatype=protein", size="ntax=2 nchar=1")
    assert set(dc.read_alignment(io.StringIO(text))["a"][0].fundamental_symbols) == set("ACDE")


@pytest.mark.parametrize(
    "commands", [f"{OURS} = 2-4; {THEIRS} = 5", f"{OURS} = 2-4; link characters=b; exset * z = 5"]
)
def test_an_exset_for_another_matrix(tmp_path, commands):
    files = Files(tmp_path, f"{TITLED}begin assumptions; {commands}; end;")
    files.scores(expected(at_sites([1, *range(5, 13)])), warning="is for the matrix")


@pytest.mark.parametrize("declared", ["gap=.", "missing=N", "missing=R", "gap='0'"])
def test_declared_gap_and_missing_symbols(tmp_path, declared):
    rows = ROWS | {"b": "??GTTCGAACG?"}
    body = matrix(rows).replace("?", declared.rstrip("'")[-1].lower())
    Files(tmp_path, nexus(body, f"datatype=dna {declared}")).scores(expected(rows))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (nexus(form="datatype=dna transpose"), "TRANSPOSE"),
        (nexus(form="datatype=dna labels=no"), "NOLABELS needs TAXLABELS"),
        (unnamed(BARE[:-13]), "3 rows, for 4 TAXLABELS"),
        (unnamed(BARE.replace("T\nA", "\nTA", 1)), "'a' has 11 sites"),
        (unnamed(BARE_BLOCKS), "declare INTERLEAVE"),
        (nexus(matrix().replace("AGG", "{G~A}GG")), "'G~A' is not a rising range"),
        (nexus(matrix().replace("AGG", "{A~}GG")), "between two states"),
        (nexus(matrix().replace("AGG", "{A~G}GG"), "gap=-"), "DATATYPE or SYMBOLS"),
        (nexus(after=f"begin sets; {OURS} = 1; {THEIRS} = 2; end;"), "several matrices"),
        (nexus().replace("matrix", "\0matrix"), "line 5, column 1: a NUL byte"),
        (nexus(form="datatype=continuous"), "CONTINUOUS"),
        (nexus(form="gap=. matchchar=."), "both MATCHCHAR and GAP"),
        (nexus(matrix(MATCHED)), "declare GAP=. or MATCHCHAR=."),
        (nexus(matrix(ROWS | {"a": "." * 12}), "matchchar=."), "this is the first sequence"),
        (nexus(matrix(ROWS | {"c": "{AJ}" + "A" * 11})), "'c', column 1: unknown symbol '{AJ}'"),
        (nexus(size="ntax=5 nchar=12"), "4 sequences, but NTAX=5"),
        (nexus(size="ntax=3 nchar=12"), "4 sequences, but NTAX=3"),
        (nexus(size="ntax=4 nchar=13"), "'a' has 12 sites, but NCHAR=13"),
        (nexus(size="ntax=4"), "NCHAR"),
        (nexus(matrix(ROWS | {"b": "ACGTTCGAACG"})), "'b' has 11 sites"),
        (nexus(matrix().replace("d ", "b ")), "duplicate sequence names: 'b'"),
        (nexus("".join(map(matrix, HALVES)).replace("d ", "b "), "interleave"), "duplicate"),
        (TAXA.removesuffix("; end;\n"), "cut off: TAXLABELS"),
        (TAXA.removesuffix(" end;\n"), "no MATRIX"),
        (nexus()[:-15], "cut off: MATRIX"),
        (nexus(after="[oops"), "never closed"),
        (nexus() + nexus(), "second MATRIX"),
        (MIXED, "DATATYPE=MIXED"),
    ],
    ids=lambda value: value if len(value) < 45 else "",
)
def test_refusals(tmp_path, text, cause):
    Files(tmp_path, text).refuses("sequences.txt", cause)


@pytest.mark.parametrize(
    "text",
    [
        nexus().replace("matrix", "eliminate 2-4; matrix"),
        nexus(after="begin assumptions; exset * bad = 2 - 4; end;"),
        nexus(after="begin assumptions; charset x = 3 4; exset *bad = 2 x; end;"),
        nexus(after="begin assumptions; exset * bad (vector) = 011100000000; end;"),
        nexus(after=f"begin assumptions; {OURS} = 2-4; end;"),
        nexus(after="begin paup; exset * x (characters=m) (vector) = 011100000000; end;"),
        nexus(after="begin mrbayes; charset bad = 2 - 3; exclude bad 4; mcmc ngen=10; end;"),
        nexus(after="begin mrbayes; exclude all; include 1 5-.; end;"),
        nexus(after="begin paup; exclude 7; exclude 2-4 /only; end;"),
        nexus(after="begin paup; exset * x = 1; include 1 5-12 / only; end;"),
    ],
)
def test_exclusions_are_honoured(tmp_path, text):
    Files(tmp_path, text).scores(expected(at_sites([1, *range(5, 13)])))


WITH_X = "x ACGTACGTACGT\n" + "\n".join(f"{name} {row}" for name, row in ROWS.items())
DELETIONS = {
    commands: nexus(
        WITH_X.replace(f"a {ROWS['a']}", "a ............"),
        "datatype=dna matchchar=.",
        f"begin {commands}; end;",
        "ntax=5 nchar=12",
    )
    for commands in (
        "mrbayes; delete X",
        "mrbayes; taxset out = 1 - 2; delete out; restore a; exclude 1; include 1; mcmc",
        "paup; delete all; undelete 2-.",
        "paup; delete b; delete 1 /only prune=yes",
        "sets; taxset odd = 'x'; taxset unused = nobody; end; begin paup; delete odd",
    )
}


@pytest.mark.parametrize("commands", DELETIONS)
def test_deleted_taxa_are_left_out(tmp_path, commands):
    Files(tmp_path, DELETIONS[commands]).scores(expected())


@pytest.mark.parametrize(
    ("listed", "cause"), [("all", "all the taxa"), ("e", "neither a taxon"), ("2-9", "no taxa")]
)
def test_a_deletion_that_its_program_would_refuse_is_refused(listed, cause):
    with pytest.raises(dc.InputError, match=cause):
        dc.read_alignment(io.StringIO(nexus(after=f"begin mrbayes; delete {listed}; end;")))


@pytest.mark.parametrize(
    ("block", "name"),
    [
        ("assumptions; exset spare = 1-3", "EXSET"),
        ("assumptions; wtset * w = 2: 1-3", "WTSET"),
        ("paup; exclude uninf", "EXCLUDE UNINF"),
        ("mrbayes; mcmc; exclude 1-3; mcmc", "several analyses"),
    ],
)
def test_commands_that_are_not_applied_are_named(tmp_path, block, name):
    Files(tmp_path, nexus(after=f"begin {block}; end;")).scores(expected(), warning=name)


@pytest.mark.parametrize(
    ("options", "numbers"),
    [
        ({"charset": "Y"}, [1, 2, 3, 7]),
        ({"charset": "third_pos"}, [3, 6, 9, 12]),
        ({"sites": "1-9\\3"}, [1, 4, 7]),
        ({"sites": "11-., 2 2 x"}, [1, 2, 3, 7, 11, 12]),
        ({"charset": "x", "sites": "3-12"}, [3, 7]),
    ],
)
def test_chosen_sites(tmp_path, options, numbers):
    files = Files(tmp_path, nexus(after=SETS), **options)
    files.scores(expected(at_sites(numbers)))
    assert load_alignment(files.alignment, **options).site_numbers.tolist() == numbers


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"charset": "z"}, "'x', 'y', 'third pos'"),
        ({"charset": "loop"}, "in terms of itself"),
        ({"sites": "0-3"}, "within 1-12"),
        ({"sites": "5-13"}, "within 1-12"),
        ({"sites": "1-123"}, "in a shell"),
        ({"sites": "5-2"}, "rising"),
        ({"sites": "1-9\\0"}, "rising"),
        ({"sites": "1\\3"}, "needs a range"),
        ({"sites": "1:5"}, "'1:5'"),
        ({"sites": "12", "charset": "x"}, "no sites"),
    ],
)
def test_bad_choices(tmp_path, options, cause):
    text = nexus(after=SETS + "begin sets; charset loop = 1 loop; end;")
    Files(tmp_path, text, **options).refuses(cause)


def test_the_dna_of_a_mixed_file(tmp_path):
    Files(tmp_path, MIXED, charset="gene").scores(expected())
    Files(tmp_path, MIXED, sites="4-.").scores(expected())
    Files(tmp_path, MIXED, sites="3-15").refuses("MIXED", "'gene'")
    Files(tmp_path, MIXED, charset="shape").refuses("column 3", "more than two states")


def nexml(rows=ROWS, newick=NEWICK, **options):
    data = dendropy.DataSet()
    namespace = data.new_taxon_namespace()
    data.add(dendropy.DnaCharacterMatrix.from_dict(rows, taxon_namespace=namespace))
    data.add(dendropy.TreeList.get(data=newick, schema="newick", taxon_namespace=namespace))
    return data.as_string("nexml", **options)


@pytest.mark.parametrize("as_sequences", [False, True])
def test_nexml(tmp_path, as_sequences):
    text = nexml(ROWS | {"b": "R-?TTCGAACGA"}, markup_as_sequences=as_sequences)
    Files(tmp_path, text, text).scores(expected(ROWS | {"b": ["AG", *"??TTCGAACGA"]}))


def test_nexml_cells_go_by_their_char_and_may_be_absent():
    text = """<nexml xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance">
    <otus><otu id="a"/><otu id="o" label="A"/></otus>
    <characters xsi:type="nex:StandardCells"><format>
    <states><state id="s" symbol="0"/><state id="t" symbol="1"/></states>
    <char id="x"/><char id="y"/></format><matrix>
    <row otu="a"><cell char="y" state="s"/><cell char="x" state="t"/></row>
    <row otu="o"><cell char="y" state="t"/></row></matrix></characters></nexml>"""
    chars = dc.read_alignment(io.StringIO(text))
    assert {t.label: row.symbols_as_string() for t, row in chars.items()} == {"a": "10", "A": "?1"}


def test_broken_nexml(tmp_path):
    Files(tmp_path, trees=nexml(newick="((a,b),c,d);")).refuses("no branch lengths")
    Files(tmp_path, nexml()[:-40]).refuses("XML is broken")
    Files(tmp_path, nexml(ROWS | {"c": "ACG"})).refuses("'c' has 3 sites")
    Files(tmp_path, trees=nexml().replace("<edge ", "<no ", 1)).refuses("form no tree")
