"""Calibrations and roots, as users give them."""

import io
import re
import subprocess
from pathlib import Path

import dendropy
import numpy as np
import pytest
from scipy import stats

import dendropy_cir as dc
from dendropy_cir.data.encode import encode_tree
from dendropy_cir.data.trees.calibrated import labelled_calibrations, place_calibrations
from dendropy_cir.data.trees.rooting import rooted_copy
from dendropy_cir.data.write import newick
from tests.support.clocks import tree_of
from tests.support.outside import program

PLAIN = "(((a,b),c),(d,e));"
SPELLINGS = {
    ">.06<.08": "B(0.06, 0.08)",
    "<8e-2 > 6e-2": "B(0.06, 0.08)",
    "B(.06, .08)": "B(0.06, 0.08)",
    "SN(1,.2,-3)": "SN(1, 0.2, -3)",
    "ST(0.4754,0.0632,0.98,22.85)": "ST(0.4754, 0.0632, 0.98, 22.85)",
    "S2N(.7,.65,.04,-3400,.65,.14,11409)": "S2N(0.7, 0.65, 0.04, -3400, 0.65, 0.14, 11409)",
    "B{6,8,1e-300,0.1}": "B(6, 8, 1e-300, 0.1)",
    "B(6,8\x1d)": "B(6, 8)",  # a blank to str.strip, but not to float
    "B(6 8)": "B(6, 8)",
    "#1 B{6, 8}": "B(6, 8)",
    ">6": "L(6)",
    "L(6,0.2,0.5)": "L(6, 0.2, 0.5, 0.025)",
    "<8": "U(8)",
    "u(8, 0.01)": "U(8, 0.01)",
    "G(188, 2690)": "G(188, 2690)",
    "＞6＜8": "B(6, 8)",
    "Ｂ（6，8）": "B(6, 8)",
}
PLACES = [
    "((a,b) [B{6,8}],c);",
    "((a,b)[#2 B{6 8}]:1,c);",
    "((a,b)95:1['>6 <8'],c);",
    "((a,b):[>6<8]1,c);",
    "([B(6,8)](a,b),c);",
    '((a,b)[&!color=#ff0000,label="B(6,8)",hpd={1,2}]:1,c);',
    "((a,b)[&label=>6<8],c);",
    "((a,b)B{6,8},c);",
    "((a,b) B(6, 8):1,c);",
    "((a,b) > 6 < 8,c);",
    "((a,b)Apes >6<8 #1,c #1);",
    "((a,b)'>6'[<8],c);",
]
FILES = ["2\na b 8 6\nd  e\t-1 4.5\n", "# note\n'a' b 8 6\r\n\r\nd e -1.0 4.5"]

OTHER_FILES = {
    "treePL": "[Dates]\nmrca = X a b\nmrca=Y d e\nmin = X 6\nmin = Y 4.5 # a\nmax = X 8",
    "LSD2": "3 # dates\nmrca(a,b) b(-8,-6)\nc 0\nmrca(d, e)\tu(-4.5) # at least 4.5 old\n",
    "IQ-TREE": "a,b -8:-6\nd,e NA:-4.5\n",
    "tabs": '"a"\t"b"\t"8"\t"6"\n"d"\t"e"\t\t"4.5"\n',
    "commas, under a heading": "taxon 1,taxon 2,Min age,Max age\na,b,6,8\nd,e,4.5,NA\n",
    "more columns": "min,Taxon A,fossil,Taxon B,max,\n6,a,x y,b,8,\n,,,,,\n4.5,d,,e,,",
    "lined up by tabs": "a\t\tb\t\t8\t6\nd\te\t-1\t4.5\t\n",
    "semicolons, full-width": "2;;;\na;b;８;６\nd;e;−1;4.5",
}


def placed(text, listed=(), root_age=None, outgroup=None, hard=False):
    tree = tree_of(text)
    arrays = encode_tree(rooted_copy(tree, outgroup), for_fitting=True)
    distributions = place_calibrations(
        arrays, labelled_calibrations(tree), list(listed), root_age, hard
    )
    return {node: str(distribution) for node, distribution in distributions.items()}


@pytest.mark.parametrize("label", SPELLINGS)
def test_mcmctrees_labels(label):
    text = f"(((a,b)'{label}',c)0.95,(d,e)'Clade (B)')'<100';"
    assert placed(text) == {2: SPELLINGS[label], 8: "U(100)"}


@pytest.mark.parametrize("text", PLACES)
def test_a_calibration_counts_wherever_it_stands_on_its_node(text):
    assert placed(text) == {2: "B(6, 8)"}


def test_dendropys_own_comments_and_annotations_count_or_are_refused():
    def read(text):
        return labelled_calibrations(dendropy.Tree.get(data=text, schema="newick"))

    for text in ("((a,b)[B{6,8}],c);", '((a,b)[&label=">6<8"],c);'):
        assert [each.density for each in read(text)] == ["B(6, 8)"]
    with pytest.raises(dc.InputError, match="calibration"):  # DendroPy cuts it at the comma
        read('((a,b)[&label="B(6,8)"],c);')


def test_soft_bounds_may_touch():
    assert len(placed("(((a,b)'>6',c)'<6',d);")) == 2


@pytest.mark.parametrize("text", FILES)
def test_phylobayes_file(text):
    listed = dc.read_calibrations(io.StringIO(text))
    assert placed(PLAIN, listed) == {2: "B(6, 8)", 7: "L(4.5)"}
    by_default = placed(PLAIN, listed, "<100", hard=None)
    assert by_default == placed(PLAIN, listed, "<100", hard=True) | {8: "U(100)"}
    assert by_default[2] == "B(6, 8, 0, 0)"


@pytest.mark.parametrize("text", OTHER_FILES.values(), ids=list(OTHER_FILES))
def test_other_programs_files(text):
    found = placed(PLAIN, dc.read_calibrations(io.StringIO(text)))
    assert found == {2: "B(6, 8)", 7: "L(4.5)"}


def test_names_that_only_look_like_dates_or_rewritten_calibrations():
    assert placed("((a_2019,b_2020)B-20,(c|2019-05-03,d)U_2)'<9';") == {6: "U(9)"}


@pytest.mark.parametrize("text", ["2\nd\ne\n", "2\nd e", "# outgroup\nd, 'e'"])
def test_the_outgroup_can_be_in_a_file(text, tmp_path):
    (tmp_path / "out").write_text(text)
    for given in (tmp_path / "out", [str(tmp_path / "out")]):
        rooted = rooted_copy(tree_of("(a,b,(c,(d,e)));"), given)
        assert newick(rooted) == newick(rooted_copy(tree_of("(a,b,(c,(d,e)));"), ["d", "e"]))


def test_objects_name_a_clade_by_any_of_its_taxa():
    taxa = tree_of(PLAIN).taxon_namespace
    listed = [dc.Calibration(["c", "a"], 5), dc.Calibration(taxa[:3], upper=9, hard=True)]
    assert placed(PLAIN, listed, (10, 20)) == {4: "B(5, 9, 0.025, 0)", 8: "B(10, 20)"}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("((a,b)'SN(1,0,-3)',c);", "its scale must be above 0"),
        ("((a,b)'ST(1,2,3)',c);", "ST takes 4 numbers"),
        ("((a,b)'S2N(2,2,3,4,5,6,7)',c);", "is a weight"),
        ("((a,b)'N(1,2)',c);", "density 'N' is not supported"),
        ("((a,b)'@0.07',c);", "point calibration"),
        ("((a,b) @0.07,c);", "point calibration"),
        ("((a,b)'Apes B(6,8)',c);", "cannot be read"),
        ("((a,b)[ST(1,2,3,4],c);", "cannot be read"),
        ("((a,b)[#1 B{6,8}],(c,d) #1);", "#1.*cross-bracing"),
        ("((a,b)'#3 >6',(c,d)[#3])'<9';", "#3.*cross-bracing"),
        ("((a[B(6,8)],b),c);", "dated tips"),
        ("(((a,b)'L(6,0.1,1,0)',c)'U(6,0)',d);", "contradict"),
        ("((a,b)'B(1)',c);", "takes 2 to 4 numbers"),
        ("((a,b)'B(1,x)',c);", "expected a number"),
        ("((a,b)'>1>2',c);", "cannot be read"),
        ("((a,b)'G(0,1)',c);", "shape must be above 0"),
        ("((a,b)'>8<6',c);", "contradict"),
        ("((a,b)'>8',c)'<6';", "ancestor of a and b is at least 8 old"),
        ("((a,b)'>8',c)'>9';", "leaves the root unbounded"),
        ("((a,b '>8'),c);", "dated tips"),
        ("((a@1990,b@2001),c@2001);", "dated tips"),
        ("((a|2019-05-03,b|2020-01-01),c);", "dated tips"),
        ("((a|2019.3,b|2020),c);", "dated tips"),
        ("((a_2019-05-03,b_2020-01-01),c);", "dated tips"),
        ("((a,b)B-20-30-,c);", "B-20-30-.*ape or ete3"),
        ("((a,b)'L_0.5__0.1_',c);", "ape or ete3"),
        ("((a,b)'>8<8',c);", "narrow bounds"),
        ("(((a,b))'>1<2',c);", "one child"),
        ("(a,b,c);", "unrooted"),
        ("[&U]((a,b),c);", "unrooted"),
    ],
)
def test_bad_trees(text, cause):
    with pytest.raises(dc.InputError, match=cause):
        placed(text)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1\na b 6 8", "line 2: the bounds contradict each other: the maximum age comes first"),
        ("2\na b 8 6", "declares 2 calibrations, but 1 follow"),
        ("1\na b 8", "expected two taxa"),
        ("a b 8 8", "line 1: a fixed age is not supported; give narrow bounds, such as 7.92"),
        ("a,b -8", "narrow bounds"),
        ("a 1999\nb 2001", "dated tips"),
        ("mrca(a,b) b(1990,2000)", "give ages as negative numbers"),
        ("3\nmrca(a,b) b(-8,-6)", "declares 3 calibrations, but 1 follow"),
        ("mrca = X a b\nmin = Y 3", "'Y': it has an age, but no line"),
        ("mrca = X a b\nmin = X 3\nmin = X 4", "line 3: 'X' has a second min"),
        ("1\na b -1 -1", "needs a minimum or a maximum"),
        ("1\na b 8,5 6", "expected a number"),
        ("1\na a 8 6", "dated tips"),
        ("1\na cc 8 6", "names 'cc', which is not in the tree (nearest: 'c')"),
        ("a b 8 6\nb a 5 -1", "the ancestor of a and b: the bounds contradict"),
    ],
)
def test_bad_files(text, cause):
    with pytest.raises(dc.InputError, match=re.escape(cause)):
        placed(PLAIN, dc.read_calibrations(io.StringIO(text)))


@pytest.mark.parametrize("label", ["SN(1,1e-220,-3)", ">1e-320<8", "L(6,8,1e-300,0.1)"])
def test_a_scale_that_would_overflow_is_refused(label):
    with pytest.raises(dc.InputError, match="too small"):
        placed(f"((a,b)'{label}',c);")


def test_a_calibration_that_lost_its_quotes_is_not_passed_over_in_silence():
    with pytest.raises(dc.InputError, match="needs quotes"):
        placed("((a,b)B,c);")
    assert placed("((a,b)B,c)A;") == {}


@pytest.mark.parametrize(
    ("text", "outgroup", "rooted"),
    [
        ("(a,b,(c,(d,e)x));", "a", "(a,(b,(c,(d,e)x)));"),
        ("(a,b,(c,(d,e)x)y);", ["b", "a"], "((c,(d,e)x)y,(a,b));"),
        ("((a,b)w,(c,(d,e)x)y);", "e", "(e,(d,(c,(a,b)w)));"),
        ("((a,b),(c,(d,e)));", ["a", "b"], "((a,b),(c,(d,e)));"),
        ("(a,(b,c),(d,e));", ["a", "d", "e"], "((b,c),(a,(d,e)));"),
    ],
)
def test_rooting_by_an_outgroup(text, outgroup, rooted):
    assert newick(rooted_copy(tree_of(text), outgroup)) == f"[&R] {rooted}"


def test_bad_outgroups():
    for outgroup, cause in (
        ("ac", "not in the tree"),
        ([*"ac"], "no branch"),
        ([*"abcde"], "not all"),
    ):
        with pytest.raises(dc.InputError, match=cause):
            placed(PLAIN, outgroup=outgroup)
    with pytest.raises(dc.InputError, match="the outgroup splits"):
        placed("((a,b)'>1<2',c,d);", outgroup="a")


@pytest.mark.parametrize(
    "label", ["L(0.3,0.2,0.5,0.1)", "B(0.3,0.5,0.1,0.2)", "U(0.4,0.2)", "G(9,20)"]
)
def test_the_densities_are_mcmctrees(label, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = f"(((a,b),c)'{label}',d)'B(1,1.001)';"
    Path("tree").write_text(f"4 1\n{text}\n")
    Path("data").write_text("4 2\na  AC\nb  AC\nc  AG\nd  AT\n")
    settings = (
        "seed=1 seqfile=data treefile=tree usedata=0 clock=1 burnin=2000 sampfreq=30 nsample=5000"
    )
    lines = [*settings.split(), "BDparas=1 1 0", "rgene_gamma=2 2 1", "ndata=1", "print=1"]
    Path("mcmctree.ctl").write_text("\n".join(line.replace("=", " = ") for line in lines) + "\n")
    subprocess.run([program("mcmctree")], check=True, capture_output=True)
    theirs = np.loadtxt("mcmc.txt", skiprows=1)[:, 2]
    options = {"clock": "strict", "prior_only": True, "min_ess": 20_000, "rng": 1}
    ours = dc.date(tree_of(text), None, priors={"ages": "birth_death(1,1,0)"}, **options).ages
    assert stats.ks_2samp(theirs, ours[:, 1]).statistic < 0.035
