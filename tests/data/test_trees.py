"""Tree files, branch lengths, and the matching of leaves to sequences."""

import io
import math

import dendropy
import numpy as np
import pytest

import dendropy_cir as dc
from dendropy_cir.data.encode import encode_tree
from dendropy_cir.data.trees.copies import copy_tree, prune_to
from dendropy_cir.data.write import newick, nexus_trees
from tests.support.inputs import NEWICK, ROWS, SHAPE, Files, expected, fasta, matrix, nexus

NUMBERED = "((4:0.1,3:0.2):0.05,2:0.3,1:0.4);"
TAXA = "#NEXUS begin taxa; dimensions ntax=4; taxlabels d c b a; end;"
TRANSLATE = "#NEXUS begin trees; translate 1 d, 2 c, 3 'b', 4 a;"

SAME_TREE = {
    "support": "((a:0.1,b:0.2)95/100:0.05,c:0.3,d:0.4);",
    "beast": "[&lnP=-1] [&R] ((a[&r={1,2}]:[&s=1]0.1,b:0.2[x'y]):0.05,c:0.3,d:0.4)[&h=1];",
    "root length": NEWICK.replace(";", "root:7.5;"),
    "negative root length": NEWICK.replace(";", ":-1;"),
    "no semicolon": NEWICK[:-1],
    "paml count": f" 4  1\n{NEWICK} // best\n\n// end of file\nnotes (1,2",
    "named before a tab": "gene 1\t((a:0.1,b:0.2):0.05,c:0.3,d:0.4);",
    "paml marks": "1\n((a #1: 0.1, b: 0.2 #2) $1 : 0.05, c: 0.3, d: 0.4);",
    "hyphy tags": "((a{Test}:0.1,'b'{Set 1}:0.2{x}){Test}:0.05,c {a}{b}:0.3,d:0.4 {y})N1{z};",
    "nul in a comment": NEWICK.replace("c", "c[\0]"),
    "wrapped": "(\n  (a:1e-1,\n   b:.2\n  ):5E-2,\n  'c':+0.3,\n  \"d\":0.40\n)\n;\n",
    "rooted": "((a:0.1,b:0.2):0.02,(c:0.3,d:0.4):0.03);",
    "unifurcations": "((((a:0.04):0.06,b:0.2):0.05,c:0.3,d:0.4):0.7);",
    "zero length": "((a:0.1,b:0.2):0.05,(c:0.3,d:0.4):0);",
    "translate": f"{TRANSLATE} tree * 't 1' [&p=1] = [&U] {NUMBERED} end;",
    "translate, still running": f"{TRANSLATE} tree gen.1 = {NUMBERED}",
    "numbered taxa": f"{TAXA} begin trees; utree t={NUMBERED} end;",
    "numbered rows": nexus(after="begin trees; tree t=((1:0.1,2:0.2):0.05,3:0.3,4:0.4); end;"),
    "translate over taxa": f"{TAXA} begin trees; translate 1 a, 2 b, 3 c, 4 d;"
    "tree t=((1:0.1,2:0.2):0.05,3:0.3,4:0.4); end;",
}


def parse(text):
    return dc.read_trees(io.StringIO(text))[0]


@pytest.mark.parametrize("form", SAME_TREE)
def test_forms_of_one_tree(tmp_path, form):
    Files(tmp_path, trees=SAME_TREE[form]).scores(expected())


def test_labels_names_and_rooting_are_kept():
    assert parse(SAME_TREE["support"]).seed_node.child_nodes()[0].label == "95/100"
    named = parse(SAME_TREE["translate"])
    assert (named.label, named.is_rooted) == ("t 1", False)
    assert (parse(SAME_TREE["beast"]).is_rooted, parse(NEWICK).is_rooted) == (True, None)


def test_data_and_trees_in_one_file(tmp_path):
    Files(tmp_path, SAME_TREE["numbered rows"], SAME_TREE["numbered rows"]).scores(expected())


def test_taxa_named_by_numbers_are_not_renumbered(tmp_path):
    trees = f"#NEXUS begin taxa; taxlabels 4 3 2 1; end; begin trees; tree t={NUMBERED} end;"
    Files(tmp_path, fasta(dict(zip("4321", ROWS.values(), strict=True))), trees).scores(expected())


def test_a_polytomy_and_a_pair(tmp_path):
    star = [("a", 0.1), ("b", 0.2), ("c", 0.3), ("d", 0.4)]
    Files(tmp_path, trees="(a:0.1,b:0.2,c:0.3,d:0.4);").scores(expected(shape=star))
    pair = {"a": ROWS["a"], "b": ROWS["b"]}
    Files(tmp_path, fasta(pair), "(a:0.1,b:0.2);").scores(expected(pair, star[:2]))


@pytest.mark.parametrize(
    "template",
    [
        "{};{};",
        "{}\n{}\n",
        "4 2\n{};  /* first */\n{};",
        "#NEXUS begin trees; tree x={}; end; begin trees; tree y={}; end;",
    ],
)
def test_every_tree_is_scored(tmp_path, template):
    trees = template.format(NEWICK[:-1], "((c:0.1,b:0.2):0.05,a:0.3,d:0.4)")
    swapped = ROWS | {"a": ROWS["c"], "c": ROWS["a"]}
    Files(tmp_path, trees=trees).scores(expected(), expected(swapped))


def test_trees_past_pamls_count_are_not_dropped_in_silence(tmp_path):
    Files(tmp_path, trees=f"4 1\n{NEWICK}\n{NEWICK}").scores(expected(), warning="declares 1 tree")


@pytest.mark.parametrize(
    ("trees", "fragments"),
    [
        (NEWICK.replace("0.", "0,"), ["topology.txt", "line 1, column 5", "decimal comma"]),
        (NEWICK.replace("0.4", "4,1E-2"), ["decimal comma"]),
        (NEWICK[:-9], ["cut off"]),
        (NEWICK.replace(";", ");"), ["unbalanced"]),
        (NEWICK[1:], ["unbalanced"]),
        (NEWICK.replace(",c", " c"), ["unexpected 'c'"]),
        (NEWICK.replace("0.2", "0.2.1"), ["'0.2.1'"]),
        (NEWICK.replace("0.2", "1_0"), ["'1_0'"]),
        (NEWICK.replace("0.2", "0.2:90"), ["unexpected ':'"]),
        (NEWICK.replace("b", "'b"), ["quote"]),
        (NEWICK + NEWICK.replace("d", "a"), ["tree 2", "duplicate leaf names: 'a'"]),
        (f"4 2\n{NEWICK}", ["declares 2 trees"]),
        (TAXA, ["no trees"]),
        (f"{TRANSLATE[:-1]}, 1 e; tree t={NUMBERED}", ["duplicate TRANSLATE"]),
        (f"{TRANSLATE.replace('4 a', '5 a')} tree t={NUMBERED}", ["no sequence: '4'"]),
        (f"{TRANSLATE} tre t={NUMBERED}", ["unknown command 'tre'"]),
        (f"{TAXA} begin taxa; taxlabels a b; end; begin trees; tree t={NUMBERED}", ["several"]),
        (NEWICK.replace("0.2", "-0.2"), ["'b'", "negative"]),
        (NEWICK.replace("0.05", "nan"), ["ancestor of 'a' and 'b'", "nan"]),
        (NEWICK.replace("0.3", "inf"), ["'c'", "inf"]),
        (NEWICK.replace("0.3", "1e999"), ["'c'", "inf"]),
        ("((a,b),c,d);", ["no branch lengths", "fit"]),
        (NEWICK.replace(":0.3", ""), ["'c' has no length", "fit"]),
        ("(a:0.1);", ["two leaves"]),
        (NEWICK.replace("c", ""), ["no name", "number 3", "'b', 'd'"]),
        (NEWICK.replace("c", "cc"), ["no sequence", "'cc' (nearest: 'c')"]),
        (NEWICK.replace("c", "C"), ["no sequence", "'C' (nearest: 'c')"]),
        (NUMBERED, ["leaves are numbers"]),
    ],
)
def test_refusals(tmp_path, trees, fragments):
    Files(tmp_path, trees=trees).refuses(*fragments)


def test_a_fit_can_start_from_missing_and_negative_lengths_but_not_nan():
    tree = parse("((a:-0.1,b):0.5,c:300);")
    with pytest.warns(dc.InputWarning, match="'a' has the negative length -0.1"):
        lengths = encode_tree(tree, for_fitting=True).lengths
    np.testing.assert_array_equal(lengths, [1e-6, np.nan, 0.5, 300, 0])
    assert tree.leaf_nodes()[0].edge.length == -0.1
    with pytest.raises(dc.InputError, match="not finite"):
        encode_tree(parse("(a:nan,b:1);"), for_fitting=True)


@pytest.mark.parametrize(
    ("lengths", "warning"),
    [
        ((6e6, 6e6, 2e6, 8e6, 8e6), "scale"),
        ((6, 5, 2, 9, 14), "scale"),
        ((0.5, 0.5, 11.5, 12, 12), "scale"),
        ((0.1, 0.2, 0.05, 0.3, 10), None),
    ],
)
def test_lengths_that_look_like_time(tmp_path, lengths, warning):
    a, b, inner, c, d = lengths
    value = expected(shape=[([("a", a), ("b", b)], inner), ("c", c), ("d", d)])
    Files(tmp_path, trees=f"((a:{a},b:{b}):{inner},c:{c},d:{d});").scores(value, warning=warning)


def test_a_site_that_is_impossible_on_the_tree(tmp_path):
    Files(tmp_path, ">a\nAAAAAAC\n>b\nAAAAAAG\n", "(a:0,b:0);").scores(-math.inf, warning="7")


@pytest.mark.parametrize(
    ("sequences", "leaves"),
    [
        (("a_1", "b"), ("a_1", "b")),
        (("a_1", "b"), ("'a 1'", "b")),
        (("a 1", "b 2"), ("a_1", "b 2")),
        (("a_1 some description", "b\tmore"), ("'a 1'", "b")),
        (("x", "X"), ("x", "X")),
        (("a_1", "a 1"), ("a_1", "'a 1'")),
        (("x y", "x"), ("x_y", "x")),
        (("gi:1(x)", "O'Brien"), ("gi_1_x_", "O'Brien")),
        (("e\u0301", "b"), ("\xe9", "b")),
        (("G one v1", "G two v2"), ("G_one", "G_two")),
        (("G s (1) x", "G s (2) x"), ("G_s__1_", "G_s__2_")),
        (("G s", "G s minor x"), ("G_s", "G_s_minor")),
        (("Caña x", "日本"), ("Ca__a", "______")),
        (("Can\u0303a", "Åsa"), ("Can__a", "_sa")),
        (("Homo sapiens", "Pan_troglodytes"), ("Homo_sapie", "Pan_troglo")),
        (("x{1}", "x{2}"), ("x{1}", "x{2}")),
        (("x{1}", "y{2}"), ("x{1}", "'y{2}'")),
    ],
)
def test_labels_that_match(tmp_path, sequences, leaves):
    rows = dict(zip([*sequences, "c", "d"], ROWS.values(), strict=True))
    trees = "(({}:0.1,{}:0.2):0.05,c:0.3,d:0.4);".format(*leaves)
    Files(tmp_path, fasta(dict(reversed(rows.items()))), trees).scores(expected())


@pytest.mark.parametrize(
    ("sequences", "leaves", "cause"),
    [
        (("x one", "x two"), "x:1,x_two:1", "'x' is ambiguous"),
        (("x y", "z"), "x:1,x_y:1", "'x y' is ambiguous"),
        (("CD4+", "z"), "CD4*:1,z:1", "no sequence"),
        (("G s one", "G s two"), "G_s:1,G_s_two:1", "'G_s' is ambiguous"),
        (("Caña", "Caça"), "Ca__a:1,Caça_:1", "'Ca__a' is ambiguous"),
        (("Homo_sapiens", "Homo_sapient", "z"), "Homo_sapie:1,z:1", "is ambiguous"),
        (("Homo_sapiens", "Pan_troglodytes"), "Homo_sapie:1,Pan_troglodytes:1", "no sequence"),
        (("Homo_sapiens", "z"), "Homo_sap:1,z:1", "no sequence"),
    ],
)
def test_labels_that_do_not(tmp_path, sequences, leaves, cause):
    Files(tmp_path, fasta(dict.fromkeys(sequences, "ACGT")), f"({leaves});").refuses(cause)


def test_a_name_cut_within_a_number_could_be_another_taxon(tmp_path):
    files = Files(
        tmp_path, fasta().replace(">a", ">Sequence_12"), NEWICK.replace("a", "Sequence_1")
    )
    files.scores(expected(), warning="Sequence_1 as Sequence_12")


def test_a_cut_name_does_not_compete_with_the_whole_one():
    tree = parse("(G_s:1,G_s_minor:2,c:3);")
    assert newick(prune_to(tree, ["G s minor", "c"])) == "(G_s_minor:2.0,c:3.0);"


@pytest.mark.parametrize(
    "text",
    [
        f"{fasta()}\n{NEWICK}\n",
        f"{fasta()}[&U] {NEWICK[:-1]}".replace(",c", ",\nc"),
        f"4 12\n{matrix()}{NEWICK}",
        f"4 12\n{matrix()}\n1\n{NEWICK}",
    ],
)
def test_a_tree_after_the_sequences(tmp_path, text):
    Files(tmp_path, text, text).scores(expected())


def test_a_fault_in_such_a_tree_has_its_line_in_the_file(tmp_path):
    text = fasta() + NEWICK.replace("0.2", "x")
    Files(tmp_path, text, text).refuses("line 9, column 11")


def test_a_sequence_with_no_leaf(tmp_path):
    Files(tmp_path, fasta({"spare": "T" * 12} | ROWS)).scores(expected(), warning="'spare'")


def test_the_callers_own_objects_match_by_label_and_stay_unchanged():
    tree = dendropy.Tree.get(
        data="[&R] ((a_1:0.1,b:0.2):0.02,(c:0.3,d:0.4):0.03);", schema="newick"
    )
    chars = dendropy.DnaCharacterMatrix.get(data=fasta().replace(">a", ">a_1"), schema="fasta")
    before = tree.as_string("nexus"), chars.as_string("nexus")
    assert dc.score(tree, chars, "JC").log_likelihood == pytest.approx(expected(ROWS, SHAPE))
    assert (tree.as_string("nexus"), chars.as_string("nexus")) == before


@pytest.mark.slow
def test_a_ladder_of_5000_leaves(tmp_path):
    n = 5000
    ladder = "(" * (n - 1) + "t0:0.25" + "".join(f",t{i}:0.25):0.0" for i in range(1, n))
    ladder = ladder.removesuffix(":0.0") + ";"
    # With inner branches of no length it is a star, whose likelihood has a closed form.
    stay = (1 + 3 * math.exp(-1 / 3)) / 4
    value = math.log(0.25) + n * math.log(stay)
    Files(tmp_path, fasta({f"t{i}": "A" for i in range(n)}), ladder).scores(value)
    tree = parse(ladder)
    assert newick(copy_tree(tree)) == newick(parse(nexus_trees([tree]))) == ladder
    assert newick(prune_to(tree, ["t0", "t4999"])) == "(t0:0.25,t4999:0.25);"


def test_copies_keep_labels_and_take_new_lengths_in_postorder():
    tree = parse("#NEXUS begin trees; tree best = [&R] ((a:1,b:2)90:3,c:4);")
    copy = copy_tree(tree, np.array([0.1, 0.2, 0.3, np.nan, 0]))
    assert newick(copy) == "[&R] ((a:0.1,b:0.2)90:0.3,c);"
    assert (copy.label, copy.taxon_namespace) == ("best", tree.taxon_namespace)
    assert newick(tree) == "[&R] ((a:1.0,b:2.0)90:3.0,c:4.0);"


def test_pruning_merges_branches_and_matches_labels_by_the_usual_rule():
    tree = parse("(((a_1:1,b:2)x:3,c:4)y:5,d:6);")
    assert newick(prune_to(tree, ["a 1", "c note", "other"])) == "(a_1:4.0,c:4.0)y;"
    assert len(tree.leaf_nodes()) == 4
    with pytest.raises(dc.InputError, match="only 1"):
        prune_to(tree, ["d"])
