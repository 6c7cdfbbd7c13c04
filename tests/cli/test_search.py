"""``search``, and ``compare`` without a tree."""

import re
from pathlib import Path

import dendropy
import pytest

import dendropy_cir as dc
from dendropy_cir.data.write import alignment_text, newick
from dendropy_cir.fitting.multistart import Multistart
from dendropy_cir.runs import progress
from dendropy_cir.trees.searching.evaluator import MoveEvaluator
from dendropy_cir.trees.support import run as support_run
from tests.support.running import as_json, printed, read_tsv, refusal, run
from tests.support.twins import chars_of, labels_of, rows_of, splits_of, tree_of

DATA = ["-s", "data.fasta"]


def test_it_prints_and_saves_what_the_function_finds(files, drifting):
    output = printed("search", *DATA, "-m", "JC+G4", "-o", "out")
    expected, saved = dc.search(None, drifting[1], "JC+G4", rng=1), dc.load_result("out.json")
    assert saved.log_likelihood == expected.log_likelihood and saved.gain is None
    assert Path("out.nwk").read_text() == newick(expected.tree)
    assert splits_of(tree_of(output.strip().splitlines()[-1])) == splits_of(expected.tree)
    assert sorted(path.name for path in Path().glob("out*")) == ["out.json", "out.nwk"]


def test_support_comes_as_a_table_and_as_labels_and_names_stay_text(files, drifting):
    names = {"t0": "=a,b", "t1": "it's"}
    rows = {names.get(label, label): row for label, row in rows_of(drifting[1]).items()}
    Path("odd.fasta").write_text(alignment_text(chars_of(rows), "fasta"))
    result = as_json("search", "-s", "odd.fasta", "-m", "JC,JC+G4", "--support", "-o", "out")
    table = read_tsv("out.tsv")
    assert [float(row["sh_alrt"]) for row in table] == [r["sh_alrt"] for r in result["support"]]
    assert len(table) == 18 and any("'=a,b'" in row["leaves"] for row in table)
    labelled = dendropy.Tree.get(path="out.nwk", schema="newick")
    assert sorted(labels_of(labelled)) == sorted(rows)
    for node in labelled.internal_nodes(exclude_seed_node=True):
        assert re.fullmatch(r"([\d.]+/){3}[\d.]+", node.label)
    for node in dendropy.Tree.get(path="out.nex", schema="nexus").internal_nodes(True):
        row = table[2 * int(node.annotations.get_value("clade")) - 1]
        assert float(node.annotations.get_value("abayes_2")) == pytest.approx(float(row["abayes"]))


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags", [["-p", "codons"], ["-p", "codons", "--outgroup", "t5"], ["-t", "tree.nwk"]]
)
def test_support_is_measured_at_the_maximum_that_the_search_found(files, flags):
    saved = as_json("search", *DATA, "-m", "JC+R2+CIR", "--support", "-o", "out", *flags)
    trees = dc.read_trees("out.nwk")[0], dc.load_result("out.json").tree
    labelled, fitted = ([edge.length for edge in tree.edges()[1:]] for tree in trees)
    assert labelled == pytest.approx(fitted, rel=1e-9)
    assert as_json("search", *DATA, "-m", "JC+R2+CIR", "--support", *flags) == saved


def test_the_support_does_not_explore_the_optima_of_the_search_again(files, monkeypatch):
    tested = support_run.branch_support

    def without_multistart(*given, **options):
        monkeypatch.delattr(Multistart, "_explore")
        return tested(*given, **options)

    monkeypatch.setattr(support_run, "branch_support", without_multistart)
    assert "Supported, of 9 clades" in printed("search", *DATA, "-m", "JC+CIR", "--support")


def test_one_command_gives_a_rooted_tree_its_bootstrap_and_the_replicates(files, drifting):
    names = {"t0": "a (b)", "t1": "it's"}
    rows = {names.get(label, label): row for label, row in rows_of(drifting[1]).items()}
    Path("odd.fasta").write_text(alignment_text(chars_of(rows), "fasta"))
    printed("search", "-s", "odd.fasta", "-B", 50, "--outgroup", "it's", "-o", "out")
    table = read_tsv("out.tsv")
    for path, count in (("out.nwk", 1), ("out.contree", 1), ("out.ufboot", 50)):
        trees = dendropy.TreeList.get(path=path, schema="newick")
        assert len(trees) == count and sorted(labels_of(trees[-1])) == sorted(rows)
        assert "it's" in [
            node.taxon and node.taxon.label for node in trees[-1].seed_node.child_nodes()
        ]
    labels = {node.label for node in dc.read_trees("out.nwk")[0].internal_nodes()} - {None}
    wanted = {tuple(float(row[key]) for key in ("sh_alrt", "bootstrap")) for row in table}
    assert {tuple(map(float, label.split("/")[::2])) for label in labels} == wanted
    printed("search", *files, "--keep-topology", "-m", "JC,K80", "-B", 5, "-o", "two")
    assert len(dc.read_trees("two.2.ufboot")) == 5 and Path("two.2.contree").exists()


def test_the_topology_can_be_kept(files):
    Path("own.nwk").write_text("(t0,t1,(t2,(t3,(t4,(t5,(t6,(t7,(t8,(t9,(t10,t11)77)))))))));")
    flags = ["search", *DATA, "-t", "own.nwk", "-m", "JC", "--support", "--keep-topology"]
    assert "not that model's best tree" in " ".join(printed(*flags, "-o", "out").split())
    assert splits_of(dc.read_trees("out.nwk")[0]) == splits_of(dc.read_trees("own.nwk")[0])
    assert read_tsv("out.tsv")[0]["old_label"] == "77"


@pytest.mark.slow
def test_the_same_command_resumes_and_workers_change_nothing(files, monkeypatch):
    flags = ["search", *files, "-m", "JC+CIR,JC", "-B", 100, "--json"]
    whole = printed(*flags)
    assert printed(*flags, "--threads", 2) == whole

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patched:
        patched.setattr(MoveEvaluator, "gains_by_pattern", interrupt)
        assert run(*flags, "-o", "out")[0] == 130
    monkeypatch.setattr("dendropy_cir.trees.search.explore.attempted", interrupt)
    status, output, errors = run(*flags, "-o", "out")
    assert (status, output, "resuming" in errors) == (0, whole, True)


@pytest.mark.slow
def test_a_cluster_finds_the_same(files):
    distributed = pytest.importorskip("distributed")
    flags = ["search", *DATA, "-m", "JC+G4", "-B", 100, "--patience", 1]
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 60}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        assert as_json(*flags, "--scheduler", cluster.scheduler_address) == as_json(*flags)


def test_a_long_search_logs_each_round(files, monkeypatch):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    assert "round 3: lnL -" in run("search", *DATA, "-m", "JC")[2]
    assert run("search", *DATA, "-m", "JC", "--quiet")[2] == ""


def test_compare_says_that_it_searched(files):
    status, output, errors = run("compare", *DATA, "-m", "JC,JC+G4", "-o", "out")
    assert status == 0 and "a search will find one" in errors and "No tree was given" in output
    assert dc.load_result("out.json").tree_found_under == "JC+G4"
    Path("copy.fasta").write_text(Path("data.fasta").read_text())
    status, _, errors = run("compare", *DATA, "copy.fasta", "-m", "JC", "--tree-number", 2)
    assert status == 1 and "no other tree was given" in errors


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["-m", "JC,K80"], "add --support"),
        (["-m", "JC", "--plot", "x.png"], "add --support"),
        (["-m", "JC", "--support", "--keep-topology"], "-t"),
        (["-m", "JC,LG", "--support"], "LG"),
        (["-m", "JC", "--tree-number", 1], "-t"),
    ],
)
def test_mistakes_are_named_before_any_search(files, flags, message, monkeypatch):
    monkeypatch.delattr("dendropy_cir.trees.search.run.Searcher")
    assert message in refusal("search", *DATA, *flags)


def test_a_command_that_needs_a_tree_points_to_the_search(files):
    assert "-t, or first find a tree with dendropy-cir search" in refusal("fit", *DATA, "-m", "JC")
