"""Clustal and Stockholm."""

import pytest

from tests.formats.test_nexus import HALVES
from tests.support.inputs import ROWS, Files, expected, matrix

FIRST, SECOND = map(matrix, HALVES)
CLUSTAL = {
    "conservation": f"CLUSTAL W (1.83)\n\n\n{FIRST}    *: .\n\n{SECOND}       \n",
    "counts": "CLUSTAL O(1.2.4)\n\n" + f"{FIRST}\n{SECOND}".replace("T\n", "T\t12\n"),
    "muscle": f"\nMUSCLE (3.8) multiple sequence alignment\n\n{matrix().lower()}",
    "no blank line": f"CLUSTAL\n{FIRST}   **\n{SECOND}",
}
STOCKHOLM = {
    "plain": f"# STOCKHOLM 1.0\n{matrix()}//\n",
    "blocks": f"# STOCKHOLM 1.0\n#=GF ID x\0\n\n{FIRST}#=GC SS_cons <<..>>\n\n{SECOND}//",
    "markup between rows": "# STOCKHOLM 1.0\n"
    + matrix().replace("\nb", "\n#=GR a PP 999999999999\nb").replace("T", "u")
    + "//\n\n",
}


@pytest.mark.parametrize(
    "text", [*CLUSTAL.values(), *STOCKHOLM.values()], ids=[*CLUSTAL, *STOCKHOLM]
)
def test_valid_forms(tmp_path, text):
    Files(tmp_path, text).scores(expected())


def test_a_dot_in_stockholm_is_always_a_gap(tmp_path):
    rows = {"a": "ACGT", "b": "?T??", "c": "C???", "d": "???A"}
    text = f"# STOCKHOLM 1.0\n{matrix(rows).replace('?', '.')}//\n"
    Files(tmp_path, text).scores(expected(rows))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("CLUSTAL W\n", "empty"),
        (f"CLUSTAL\n\n{FIRST}\n{SECOND[:-10]}", "line 8, column 1: sequence 'd' is in only one"),
        (f"CLUSTAL\n\n{FIRST}\n{SECOND[:-2]}", "'d' has 5 sites, but 'a' has 6"),
        (f"CLUSTAL\n\n{FIRST.replace('d', 'b')}", "duplicate sequence names: 'b'"),
        (f"CLUSTAL\n\n{matrix(ROWS | {'c': 'x ' + ROWS['c']})}", "line 5, column 1: expected"),
        (STOCKHOLM["plain"][:-3], "cut off"),
        (STOCKHOLM["plain"] * 2, "line 7, column 1: the file goes on"),
    ],
    ids=lambda value: "" if "\n" in value else value,
)
def test_refusals(tmp_path, text, cause):
    Files(tmp_path, text).refuses("sequences.txt", cause)
