"""The tables of ``rates``."""

from collections import Counter
from pathlib import Path

import numpy as np
import pytest

import dendropy_cir as dc
from dendropy_cir.data.write import alignment_text, newick
from tests.support.running import as_json, printed, read_tsv, refusal
from tests.support.twins import HKY, rows_of, tree_of

MODEL = HKY + "+CIR{0.3,0.7}"


@pytest.mark.slow
def test_the_clade_on_the_screen_in_the_files_and_in_python(files, drifting):
    taxa = [leaf.taxon.label for leaf in drifting[0].seed_node.child_nodes()[-1].leaf_iter()]
    flags = ["rates", *files, "-m", MODEL, "--clade", ", ".join(taxa), "--fdr", 0.1]
    text = " ".join(printed(*flags, "-o", "out").split())
    rates, rows = dc.site_rates(*drifting, MODEL, clade=taxa), read_tsv("out.sites.tsv")
    listed = [int(row["site"]) for row in rows if row["in_clade"]]
    assert listed == sorted(rates.clade_sites(0.1)) == sorted(as_json(*flags)["clade_sites"]) != []
    faster = sum(row["in_clade"] == "faster" for row in rows)
    assert f"rate of 10% (marked *), {faster} of the 600 sites are faster" in text
    found = [float(row["clade_probability"]) for row in rows]
    np.testing.assert_allclose(found, rates.clade_probability, atol=1e-4)
    sequences = rows_of(drifting[1])
    base, count = Counter(sequences[name][6] for name in taxa).most_common(1)[0]
    assert f"{base}({count})" in rows[6]["clade_residues"]
    assert "not in the tree" in refusal("rates", *files, "-m", "JC+CIR", "--clade", "t1,mole")
    assert "below 0.5" in refusal(*flags, "--fdr", 5)


def test_sites_have_their_partition_residues_and_position(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("x.fa").write_text(">a one\nA-CNGT\n>b\nAAC-GA\n>c\nAATTG?\n>d\nACTTGA\n")
    Path("x.nwk").write_text("((a:0.1,b:0.1):0.1,c:0.1,d:0.1);")
    Path("x.part").write_text("DNA, -left = 1-3\nDNA, right = 4-6\n")
    flags = ["rates", "-s", "x.fa", "-t", "x.nwk", "-p", "x.part", "-m", "JC+CIR{1,1}"]
    text = printed(*flags, "--reference", "a", "--sites", "2-6", "-o", "out")
    rows = read_tsv("out.sites.tsv")
    assert [row["position"] for row in rows] == ["", "2", "3", "4", "5"]
    assert [row["partition"] for row in rows] == ["'-left"] * 2 + ["right"] * 3
    assert [rows[n]["residues"] for n in (0, 3)] == ["A(2) C(1) ?(1)", "G(4)"]
    assert "Node" not in text + Path("out.sites.tsv").read_text()
    key = {row["name"]: row["branch"] for row in read_tsv("out.names.tsv")}
    assert key["Node2"] == "a+b" and set(read_tsv("out.node-means.tsv")[0]) == {"site", *key}
    assert "not in the alignment" in refusal(*flags, "--reference", "mole")


@pytest.mark.filterwarnings("ignore::dendropy_cir.AccuracyWarning")
def test_a_speed_up_of_the_whole_gene_is_named(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    species = "((mole:{},shrew:0.02):0.02,(cat:0.02,dog:0.02):0.02,(cow:0.02,pig:0.02):0.02);"
    chars = dc.simulate(tree_of(species.format(0.4)), "JC+GC{2}", 500, rng=1)
    Path("x.fa").write_text(alignment_text(chars, "fasta"))
    Path("x.nwk").write_text(newick(tree_of(species.format(0.02))))
    text = " ".join(printed("rates", "-s", "x.fa", "-t", "x.nwk", "-m", "JC+CIR{2,1}+I").split())
    assert "whole gene goes into those lengths" in text
    assert "the whole gene runs fast on mole (" in text
