"""What is written reads back the same, and no output file is harmed."""

import csv
import io
import os
import stat

import dendropy
import numpy as np
import pytest

import dendropy_cir as dc
from dendropy_cir.data.read import load_alignment
from dendropy_cir.data.write import alignment_text, newick, nexus_trees
from dendropy_cir.output.files import check_writable, tsv, write_atomic
from tests.support.inputs import NEWICK, fasta, nexus

LABELS = ["it's", 'a "b"', "x[1]", "(y);", "=1+1", "a\tb", "Ærø 猫", "a_b", "a b", "A b", "#1", "7"]


def star(labels):
    tree = dendropy.Tree(taxon_namespace=dendropy.TaxonNamespace(is_case_sensitive=True))
    for number, label in enumerate(labels, start=1):
        taxon = tree.taxon_namespace.new_taxon(label)
        tree.seed_node.new_child(taxon=taxon, edge_length=np.float64(number) / 7e5)
    return tree


def leaves(tree):
    return [(leaf.taxon.label, leaf.edge.length) for leaf in tree.leaf_node_iter()]


@pytest.mark.parametrize("schema", ["newick", "nexus"])
def test_labels_and_lengths_survive_in_trees(schema):
    tree = star(LABELS)
    tree.is_rooted, tree.seed_node.label = True, "95/100 [x]"
    text = newick(tree) if schema == "newick" else nexus_trees([tree])
    by_dendropy = dendropy.Tree.get(
        data=text,
        schema=schema,
        case_sensitive_taxon_labels=True,
        taxon_namespace=dendropy.TaxonNamespace(is_case_sensitive=True),
    )
    for again in (dc.read_trees(io.StringIO(text))[0], by_dendropy):
        assert leaves(again) == leaves(tree)
        assert (again.is_rooted, again.seed_node.label) == (True, "95/100 [x]")


def test_ordinary_labels_get_no_quotes():
    text = "((Homo_sapiens:0.1,b.2:0.2)95/100:0.05,c-3:1e-08);"
    assert newick(dc.read_trees(io.StringIO(text))[0]) == text


def test_a_line_break_in_a_label_is_refused():
    with pytest.raises(dc.InputError, match="line break"):
        newick(star(["a\nb", "c"]))


def test_only_numbers_are_written_as_annotations():
    tree = dc.read_trees(io.StringIO(NEWICK))[0]
    annotations = tree.leaf_nodes()[0].annotations
    for key, value in {"rate": np.float64(1.5), "range": [1, 2.5], "note": "];", "a]": 1}.items():
        annotations.add_new(key, value)
    text = nexus_trees([tree])
    assert "(a[&rate=1.5,range={1,2.5}]:0.1,b:0.2)" in text
    again = dendropy.Tree.get(data=text, schema="nexus").leaf_nodes()[0]
    assert again.annotations.get_value("range") == ["1", "2.5"]


@pytest.mark.parametrize("row", ["ACGTRYN-", "MKLEJBZ*", "0110?1-0"])
@pytest.mark.parametrize("schema", ["fasta", "phylip", "nexus"])
def test_alignments_survive(schema, row):
    labels = [name for name in LABELS if schema != "phylip" or len(name.split()) == 1]
    text = fasta({label: row[n % 8 :] + row[: n % 8] for n, label in enumerate(labels)})
    original = load_alignment(io.StringIO(text))
    written = alignment_text(dc.read_alignment(io.StringIO(text)), schema)
    again = load_alignment(io.StringIO(written))
    assert (again.labels, again.data_type) == (tuple(labels), original.data_type)
    assert (again.state_sets[again.codes] == original.state_sets[original.codes]).all()


def test_what_a_format_cannot_hold_is_refused():
    chars = dc.read_alignment(
        io.StringIO(nexus("'a b ' M{KL}", "", size="ntax=1 nchar=2")), data_type="protein"
    )
    assert "'a b '    M{LK}" in alignment_text(chars, "nexus")
    with pytest.raises(dc.InputError, match="no symbol for"):
        alignment_text(chars, "fasta")
    for schema in ("fasta", "phylip"):
        with pytest.raises(dc.InputError, match="cannot hold the name 'a b '"):
            alignment_text(dendropy.DnaCharacterMatrix.from_dict({"a b ": "AC"}), schema)


def test_table_cells_stay_text_and_numbers():
    texts = ["a\tb", 'say "x"', "two\nlines", "cr\rhere", "é"]
    formulas = ["=1+1", "+x", "-1", "@a", "\t=x"]
    table = tsv([texts, formulas, [-1.5, np.float64(-2e-9), np.int64(3), None]])
    assert list(csv.reader(io.StringIO(table, newline=""), delimiter="\t")) == [
        texts,
        ["'" + formula for formula in formulas],
        ["-1.5", "-2e-09", "3", ""],
    ]


def test_outputs_are_checked_before_any_work(tmp_path):
    (tmp_path / "old").write_text("kept")
    for names, cause in {
        ("old",): "--force",
        (".",): "is a directory",
        ("absent/new",): "does not exist",
        ("new", "./new"): "two outputs",
    }.items():
        with pytest.raises(dc.InputError, match=cause):
            check_writable([tmp_path / name for name in names], force=False)


def test_files_are_replaced_only_by_force_and_keep_their_mode_and_links(tmp_path):
    path, link, plain = tmp_path / "out", tmp_path / "link", tmp_path / "plain"
    plain.touch()
    write_atomic(path, "é", force=False)
    assert path.stat().st_mode == plain.stat().st_mode
    with pytest.raises(dc.InputError, match="--force"):
        write_atomic(path, "new", force=False)
    assert path.read_bytes() == "é".encode()
    path.chmod(0o600)
    link.symlink_to(path)
    write_atomic(link, b"new", force=True)
    assert (path.read_text(), stat.S_IMODE(path.stat().st_mode)) == ("new", 0o600)
    assert link.is_symlink()


def test_a_failed_write_leaves_the_old_file_and_no_other(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "out").write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(dc.InputError, match="No space left"):
        write_atomic(tmp_path / "out", "new", force=True)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.skipif(os.name != "posix", reason="needs named pipes and /dev")
def test_pipes_and_standard_output_are_written_in_place(tmp_path, capfd):
    os.mkfifo(tmp_path / "pipe")
    with open(os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        write_atomic(tmp_path / "pipe", "through", force=False)
        assert reader.read() == b"through"
    assert (tmp_path / "pipe").is_fifo()
    print("before")
    write_atomic("/dev/stdout", "after", force=False)
    assert capfd.readouterr().out == "before\nafter"
