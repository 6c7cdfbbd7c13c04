"""Gene trees and coding DNA in place of plain alignments, and the fit of very many genes."""

import io
from pathlib import Path

import dendropy
import numpy as np
import pytest
from scipy import stats

import dendropy_cir as dc
from dendropy_cir.data.alignments.translation import translated
from dendropy_cir.data.encode import encode_alignment, encode_tree, to_matrix
from dendropy_cir.data.trees.copies import prune_to
from dendropy_cir.data.write import alignment_text, newick, nexus_trees
from dendropy_cir.genes.gene_trees import estimated_sites
from dendropy_cir.genes.paths import others
from tests.support.gene_trees import N_SITES, counted_trees, on_leaves
from tests.support.running import as_json, refusal, run
from tests.support.twins import chars_of, labels_of, random_tree, rows_of, splits_of, tree_of

PROCESS = {"process": dc.CIRProcess(4, 10)}
SPECIES = "(((a:.1,b:.1):.1,c:.1):.1,(d:.1,e:.1):.1,(f:.1,g:.1):.1);"


def fitted(*texts, species=SPECIES):
    return dc.gene_rates(tree_of(species), list(map(tree_of, texts)), **PROCESS)


def test_every_form_of_gene_trees_gives_the_same(tmp_path):
    tree = random_tree(8, seed=1, mean_length=0.05)
    genes = counted_trees(tree, 4, seed=1)
    genes["g2"] = prune_to(genes["g2"], labels_of(tree)[2:])
    (tmp_path / "folder").mkdir()
    for name, gene in genes.items():
        gene.label = name
        (tmp_path / "folder" / f"{name}.treefile").write_text(newick(gene))
        (tmp_path / "folder" / f"{name}.log").write_text("a log")
    named = "".join(f"{name}\t{newick(gene)}\r\n" for name, gene in genes.items())
    (tmp_path / "named.trees").write_text(named.replace(":", ": "), encoding="utf-8-sig")
    (tmp_path / "trees.nex").write_text(nexus_trees(genes.values()))
    listed = dc.read_trees(tmp_path / "trees.nex")
    data_set = dendropy.DataSet()
    data_set.add_tree_list(listed)
    before = list(map(newick, listed))
    forms = [listed, data_set, sorted(tmp_path.glob("folder/*.treefile")), tmp_path / "folder"]
    wanted = dc.gene_rates(tree, genes, **PROCESS)
    for form in (*forms, tmp_path / "named.trees", str(tmp_path / "trees.nex")):
        found = dc.gene_rates(tree, form, **PROCESS)
        assert found.names == wanted.names and found.n_taxa.tolist() == [8, 8, 6, 8]
        assert found.relative == pytest.approx(wanted.relative, nan_ok=True)
    assert list(map(newick, listed)) == before and wanted.models == (None,) * 4


def test_the_likelihoods_of_proportional_and_free_lengths_are_poisson():
    tree = tree_of("((a:.01,b:.02):.01,c:.03,d:.02);")
    counts = np.array([1, 7, 0, 9, 4])
    gene = tree_of("((a:{},b:{}):{},c:{},d:{});".format(*counts / 400))
    found = dc.gene_rates(tree, [gene], **PROCESS)
    sites = 400 / (1 + counts / 400)
    changes, times = sites * counts / 400, encode_tree(tree).lengths[:-1]
    means = {"free": changes, "proportional": sites * times * changes.sum() / (sites @ times)}
    for name, mean in means.items():
        wanted = stats.gamma.logpdf(mean + 1e-300, changes + 1).sum()  # Poisson's, for any count
        assert found.comparison[name]["log_likelihood"] == pytest.approx(wanted, abs=1e-6)
    assert found.n_sites.tolist() == [400] and found.error == 0 and "standard err" not in str(found)


def test_the_number_of_sites_is_found_from_fitted_lengths():
    tree = random_tree(30, seed=1, mean_length=0.01)
    for n_sites in (200, 1000):
        lengths = encode_tree(
            dc.fit(tree, dc.simulate(tree, "JC", n_sites, rng=1), "JC").tree
        ).lengths
        assert estimated_sites(lengths * (lengths > 2e-5)) == pytest.approx(n_sites, rel=0.25)


def test_another_root_a_polytomy_and_a_stray_leaf_change_no_rate():
    wanted = fitted("(((a:.1,b:.3):0,c:.02):.1,(d:.1,e:.05):.2,(f:.1,g:.1):.04);")
    same = fitted("(((g:.1,f:.1):.04,(c:.02,b:.3,a:.1):.1):.15,(e:.05,d:.1):.05);")
    assert same.relative == pytest.approx(wanted.relative)
    with pytest.warns(dc.InputWarning, match="no leaf in the tree are left out: 'x'"):
        same = fitted("((((a:.06,x:1):.04,b:.3):0,c:.02):.1,(d:.1,e:.05):.2,(f:.1,g:.1):.04);")
    assert same.relative == pytest.approx(wanted.relative)


@pytest.mark.parametrize(
    ("text", "warning", "branch"),
    [
        (SPECIES.replace("b", "x").replace("c", "b").replace("x", "c"), "conflict", "a+b"),
        (SPECIES.replace("e:.1", "e:50"), "saturated", "e"),
    ],
)
def test_a_branch_that_conflicts_or_is_saturated_has_no_data(text, warning, branch):
    with pytest.warns(dc.InputWarning, match=warning):
        found = dc.gene_rates(tree_of(SPECIES), [tree_of(text)], branch_lengths="fixed", **PROCESS)
    for values in (found.relative, found.lower, found.p_faster):
        assert np.compress(np.isnan(values[0]), found.branch_names).tolist() == [branch]
    assert not found.shifts() and "no rate in 'gene1'" in " ".join(found.notes)
    assert len(found.gene_tree("gene1").leaf_nodes()) == 7


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("(((a,b),c),(d,e),(f,g));", "lacks branch lengths"),
        (SPECIES.replace(".1", "40"), "too long to be substitutions"),
        (SPECIES.replace(".1", "0.000004"), "shows no change"),
        ("(((a:.1,g:.1):.1,d:.1):.1,(c:.1,f:.1):.1,(e:.1,b:.1):.1);", "conflicts with 4 of"),
        ("(a:.1,b:.1);", "data for 2 of the tree's taxa"),
    ],
)
def test_a_tree_that_cannot_be_used_is_left_out(text, reason):
    assert reason in fitted(SPECIES, text).left_out["gene2"]


def test_the_species_tree_may_come_from_the_gene_trees(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tree = random_tree(7, seed=2)
    genes = counted_trees(tree, 5, seed=2)
    Path("genes.trees").write_text("".join(f"{n}\t{newick(g)}\n" for n, g in genes.items()))
    assert run("gene-rates", "-s", "genes.trees", "-o", "out")[0] == 0
    found = dc.load_result("out.json")
    assert splits_of(found.tree) == splits_of(tree) and found.branch_lengths == "free"
    assert len(dc.read_trees("out.trees")) == 5
    Path("few.trees").write_text("(a:1,b:1,c:1);(a:1,b:1,d:1);")
    assert "no gene tree has all 4 taxa" in refusal("gene-rates", "-s", "few.trees")
    Path("twice.trees").write_text("x\t(a:1,b:1,c:1);\nx\t(a:1,b:1,c:1);")
    assert "duplicate gene names: 'x'" in refusal("gene-rates", "-s", "twice.trees")
    Path("one.fasta").write_text(">a\nAC\n>b\nAG\n>c\nAT\n")
    assert "need a species tree" in refusal("gene-rates", "-s", "one.fasta")


@pytest.mark.slow
def test_the_variation_is_recovered_and_erratic_genes_are_known():
    tree, truth = random_tree(24, seed=3, mean_length=0.05), (4, 10, 0.15, 3)
    found = dc.gene_rates(tree, counted_trees(tree, 120, seed=3, variation=truth))
    scale = found.tree.length() / tree.length()
    for value, interval in zip((4, 10 / scale, 0.15, 3), found.intervals.values(), strict=True):
        assert interval.lower < value < interval.upper < 6 * interval.lower
    assert stats.spearmanr(found.volatility, found.variation).statistic > 0.8
    assert np.median(found.n_sites) == pytest.approx(N_SITES, rel=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("aligned", [False, True])
def test_genes_outside_the_sample_get_the_same_rates(aligned, monkeypatch):
    tree = random_tree(10, seed=4, mean_length=0.04)
    genes = counted_trees(tree, 24, seed=4, factors={5: on_leaves(tree, ["t1"], 8)})
    rare = labels_of(tree)[0]
    for name in list(genes)[2:]:
        genes[name] = prune_to(genes[name], labels_of(tree)[1:])
    options = {"process": dc.CIRProcess(3, 8), "branch_lengths": "fixed"}
    if aligned:
        genes = {name: dc.simulate(gene, "JC", 300, rng=1) for name, gene in genes.items()}
        options["model"] = "JC"
    wanted = dc.gene_rates(tree, genes, **options)
    monkeypatch.setattr(others, "MOST_SAMPLED", 6)
    monkeypatch.setattr(others, "_LEAST_ON_A_BRANCH", 2)
    found = dc.gene_rates(tree, genes, **options)
    assert found.speeds == pytest.approx(wanted.speeds, rel=0.04)
    assert found.relative == pytest.approx(wanted.relative, rel=0.06, nan_ok=True)
    free = dc.gene_rates(tree, genes, **options | {"branch_lengths": "free"})
    assert np.isfinite(free.relative[:2, free.branch_names.index(rare)]).all()


def protein_of(rows, code=1):
    return rows_of(to_matrix(translated(encode_alignment(chars_of(rows)), code)))


def test_codons_are_translated_as_far_as_they_are_known():
    rows = {"a": "ATGGGNTTYA-TAGATAA", "b": "AUGNNNMGAATAAGRTGA"}
    assert protein_of(rows) == {"a": "MGF?R?", "b": "M?RIR?"}
    assert protein_of({"a": "ATATGAAAA", "b": "ATATGAAGA"}, 2) == {"a": "MWK", "b": "MW?"}
    with pytest.warns(dc.InputWarning, match="stop codons within 'b'"):
        assert protein_of({"a": "TGGAAA", "b": "TGAAAA"})["b"] == "?K"
    with pytest.raises(dc.InputError, match=r"2 of its 2 .* under genetic code 1"):
        protein_of({"a": "TGAAAA", "b": "TGAAAA"})
    with pytest.raises(dc.InputError, match="4 sites are not whole codons"):
        protein_of({"a": "ACGT", "b": "ACGT"})


def test_translated_genes_have_the_rates_of_their_proteins(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("tree.nwk").write_text(SPECIES)
    codons = "GCT CGT AAT GAT TGT CAA GAA GGT CAT ATT TTA AAA ATA TTT CCT TCT ACT TGA TAT GTT"
    in_mitochondria = str.maketrans(dict(zip("ARNDCQEGHILKMFPSTWYV", codons.split(), strict=True)))
    protein = dc.simulate(tree_of(SPECIES), "LG", 150, rng=1)
    dna = {name: row.translate(in_mitochondria) for name, row in rows_of(protein).items()}
    Path("aa.fasta").write_text(alignment_text(protein, "fasta"))
    Path("dna.fasta").write_text(alignment_text(chars_of(dna), "fasta"))
    flags = ["gene-rates", "-t", "tree.nwk", "-s"]
    wanted, found = as_json(*flags, "aa.fasta"), as_json(*flags, "dna.fasta", "--translate", 2)
    assert found["comparison"]["free"] == pytest.approx(wanted["comparison"]["free"], abs=0.05)
    assert "check that code" in refusal(*flags, "dna.fasta", "--translate")
    assert "no genetic code 7" in refusal(*flags, "dna.fasta", "--translate", 7)
    assert "not neighbours" in refusal(*flags, "dna.fasta", "--translate", 2, "-p", "codons")
    halves = dc.read_partitions(io.StringIO("GTR+G, x = 1-225\nGTR+G, y = 226-450\n"))
    divided = dc.gene_rates(
        tree_of(SPECIES), "dna.fasta", partitions=halves, translate=2, **PROCESS
    )
    assert divided.n_sites.tolist() == [75, 75] and str(divided.models[0]).startswith("LG")
