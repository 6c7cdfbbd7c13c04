"""``gene_rates`` and its command, from the genes' files to the results' files."""

import io
import math
import pickle
import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import special

import dendropy_cir as dc
from dendropy_cir.data.encode import encode_alignment, encode_tree
from dendropy_cir.data.trees.copies import copy_tree, prune_to
from dendropy_cir.data.write import alignment_text, newick
from dendropy_cir.genes import stages
from dendropy_cir.saved import result_text
from tests.support.running import as_json, read_tsv, refusal, run
from tests.support.twins import HKY, chars_of, labels_of, random_tree, rows_of, tree_of

NEWICK = "(((a:.1,b:.12):.05,(c:.08,d:.1):.06):.04,((e:.1,f:.07):.05,(g:.1,h:.1):.08):.05);"
PROCESS = dc.CIRProcess(4, 10)


def faster(tree, factors):
    nodes = tree.postorder_node_iter()
    scale = [factors.get(node.taxon and node.taxon.label, 1) for node in nodes]
    return copy_tree(tree, encode_tree(tree).lengths * scale)


@pytest.fixture(scope="module")
def data():
    """Genes that follow the tree, but for a speed-up, a misaligned stretch and missing taxa."""
    tree = tree_of(NEWICK)
    genes = {
        "usual": dc.simulate(tree, HKY, 400, rng=1),
        "=fast 'one'": dc.simulate(faster(tree, {"a": 6, "e": 6}), HKY, 400, rng=2),
        "short of taxa": dc.simulate(prune_to(faster(tree, {"c": 6}), "abcgh"), HKY, 400, rng=3),
    }
    whole = encode_alignment(dc.simulate(tree, HKY, 400, rng=4))
    codes = whole.codes.copy()
    codes[whole.labels.index("g"), 100:230] = np.roll(codes[0], 7)[100:230]
    genes["misaligned"] = replace(whole, codes=codes)
    genes["two taxa"] = chars_of({"a": "ACGT", "b": "ACGA", "c": "????"})
    genes["constant"] = chars_of({"a": "ACGT", "b": "ACGT", "c": "AC-T"})
    return tree, genes


@pytest.fixture(scope="module")
def rates(data):
    return dc.gene_rates(*data, "HKY", foreground=["a", "e"])


@pytest.fixture
def folder(data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("genes").mkdir()
    Path("tree.nwk").write_text(NEWICK)
    for name, chars in data[1].items():
        Path(f"genes/{name}.fasta").write_text(alignment_text(chars, "fasta"))
    return ["gene-rates", "-s", "genes", "-t", "tree.nwk", "-m", "HKY"]


def test_the_speed_ups_are_found_and_the_misaligned_one_is_told_apart(rates):
    found = {(each.gene, each.branch): each for each in rates.shifts() if each.rate > 1}
    assert set(found) == {
        *(("=fast 'one'", leaf) for leaf in "ae"),
        ("short of taxa", "c"),
        ("misaligned", "g"),
    }
    wrong = found.pop(("misaligned", "g"))
    assert wrong.stretch == pytest.approx((101, 230), abs=30)
    assert wrong.rate_outside < 1.3 < wrong.lower and wrong.stretch_share > 0.6
    assert [each.stretch for each in found.values()] == [None] * 3
    assert np.nanargmin(rates.variation) == 0 and np.nanargmax(rates.statistics) == 1
    assert rates.factors[1] == pytest.approx(6, rel=0.35)
    assert rates.branch_lengths == "fixed" and "kept as given" in str(rates)


def test_a_test_is_marked_only_if_a_stretch_makes_much_of_the_speed_up(rates):
    assert "stretch on" not in str(rates)
    test = dc.gene_test(rates, foreground="g")
    assert "from one stretch on" in str(test) and re.search(r"^misaligned .* g$", str(test), re.M)
    everywhere = np.where(np.isin(rates.branch_names, list("abc")), 9, rates.relative)
    test = dc.gene_test(replace(rates, relative=everywhere), foreground=list("abcg"))
    assert not any(test.stretches)


def test_a_stretch_that_two_taxa_share_is_found_in_both():
    tree = copy_tree(tree_of(NEWICK), encode_tree(tree_of(NEWICK)).lengths / 2)
    rows = rows_of(dc.simulate(tree, "LG+G4{1}", 240, rng=1))
    rng = np.random.default_rng(1)
    for taxon in "ag":  # each has a paralogue's exon, which differs at half of its sites
        letters = np.where(rng.random(80) < 0.5, list(rows[taxon][:80]), list(rows[taxon][-80:]))
        rows[taxon] = "".join(letters) + rows[taxon][80:]
    shifts = dc.gene_rates(
        tree, {"g": chars_of(rows, "protein")}, process=dc.CIRProcess(1, 60)
    ).shifts(0.3)
    found = {each.branch: each.stretch for each in shifts if each.rate > 1}
    assert found == {taxon: pytest.approx((1, 80), abs=20) for taxon in "ag"}


def test_a_gene_that_cannot_be_used_has_a_row_that_says_why(rates):
    assert list(rates.left_out) == ["two taxa", "constant"] == list(rates.names[4:])
    assert "2 of the tree's taxa" in rates.left_out["two taxa"]
    assert "'constant' is left out: it has no variable site" in str(rates)
    assert np.isnan(rates.mean[4:]).all() and np.isnan(rates.p_values[4:]).all()
    with pytest.raises(dc.InputError, match="was left out"):
        rates.gene_tree("constant")


def test_a_species_branch_has_the_rate_of_the_genes_branch_that_it_lies_on(rates):
    row = dict(zip(rates.branch_names, rates.mean[2], strict=True))
    assert [name for name, rate in row.items() if math.isnan(rate)] == ["d", "e", "f", "e+f"]
    assert row["c"] == row["c+d"] != row["a"] and row["a+d"] == row["e+h"] == row["g+h"]
    own = rates.gene_tree("short of taxa")
    assert labels_of(own) == list("abcgh")
    length = own.find_node_with_taxon_label("c").edge.length
    assert length == pytest.approx(rates.speeds[2] * row["c"] * (0.08 + 0.06))
    assert [edge.length for edge in rates.edges][:3] == [0.1, 0.12, 0.05]


def test_proportional_and_free_lengths_have_the_likelihoods_that_score_and_fit_give(data, rates):
    totals, counts = np.zeros(2), np.array([4 * 5, 4 * 4])
    for name, model in zip(rates.names[:4], rates.models, strict=False):
        own = prune_to(data[0], encode_alignment(data[1][name]).labels)
        fits = [dc.fit(own, data[1][name], model, branch_lengths=m) for m in ("scaled", "free")]
        totals += [fit.log_likelihood for fit in fits]
        counts[1] += fits[1].n_parameters
    for name, value, count in zip(("proportional", "free"), totals, counts, strict=True):
        row = rates.comparison[name]
        assert (row["log_likelihood"], row["n_parameters"]) == pytest.approx(
            (value, count), abs=0.05
        )
        assert row["bic"] == pytest.approx(count * math.log(1600) - 2 * value, abs=0.1)
    assert rates.comparison["paths"]["n_parameters"] == counts[0] + 4


@pytest.mark.slow
def test_the_marginal_likelihood_and_the_rates_are_those_of_brute_force():
    tree, rng = tree_of("((a:0.1,b:0.2):0.1,c:0.3,d:0.05);"), np.random.default_rng(1)
    chars, process = (
        dc.simulate(faster(tree, {"a": 2}), "JC+G4{1}", 60, rng=1),
        dc.CIRProcess(1.5, 4),
    )
    drawn = [dc.simulate_clock(tree, process, rng=rng) for _ in range(1500)]
    logs = [each.log_likelihood for each in dc.score_trees(drawn, chars, "JC+G4{1}")]
    lengths = np.array([encode_tree(each).lengths[:-1] for each in drawn])
    found = dc.gene_rates(tree, chars, "JC+G4{1}", process=process, speeds=[1])
    assert found.log_likelihood == pytest.approx(special.logsumexp(logs, b=1 / 1500), abs=0.12)
    means = special.softmax(logs) @ lengths / encode_tree(tree).lengths[:-1]
    assert found.mean[0] == pytest.approx(means, rel=0.07)
    assert found.process is process and found.speeds.tolist() == [1] and not found.intervals


def test_the_root_missing_leaves_and_the_unit_of_time_change_nothing(data):
    genes = {"short of taxa": data[1]["short of taxa"]}
    same = [
        (NEWICK, 1, False),
        (NEWICK, 1, True),
        ("((a:.1,b:.12):.05,c:.14,(g:.1,h:.1):.17);", 1, False),
        ("((g:10,h:10):1,((a:10,b:12):5,c:14):16);", 100, False),
    ]
    found = []
    for text, unit, prune in same:
        process = dc.CIRProcess(4, 10 / unit)
        own = dc.gene_rates(tree_of(text), genes, HKY, process=process, prune=prune)
        found.append((own.log_likelihood, own.relative[0, own.branch_names.index("c")]))
        assert len(own.tree.leaf_nodes()) == (8 if text == NEWICK and not prune else 5)
    assert np.ptp(found, axis=0) == pytest.approx(0, abs=0.08)


@pytest.mark.slow
@pytest.mark.parametrize("genes_in_a_job", [256, 14])
def test_the_process_the_tree_and_the_rates_are_recovered(genes_in_a_job, monkeypatch):
    monkeypatch.setattr(stages, "_GENES_IN_A_JOB", genes_in_a_job)
    monkeypatch.setattr(stages, "_WEIGHTED", (0, 20, 20))
    tree = random_tree(12, seed=4, mean_length=0.15)
    speeds = np.exp(np.linspace(-0.5, 0.5, 40))
    genes, truth = dc.simulate_genes(tree, "JC", 400, dc.CIRProcess(2, 8), 40, speeds=speeds, rng=1)
    found = dc.gene_rates(copy_tree(tree, np.full(len(tree.nodes()), np.nan)), genes, "JC")
    assert found.branch_lengths == "free" and found.converged
    assert found.speeds.mean() == pytest.approx(1) and np.corrcoef(found.speeds, speeds)[0, 1] > 0.7
    scale = found.tree.length() / tree.length()
    assert scale == pytest.approx(speeds.mean(), rel=0.1)
    assert found.intervals["alpha"].lower < 2 < found.intervals["alpha"].upper
    assert found.intervals["b"].lower < 8 / scale < found.intervals["b"].upper
    arrays = encode_tree(tree)
    lengths = np.array([encode_tree(own).lengths for own in truth.values()])
    true = (lengths / lengths.sum(axis=1)[:, None])[:, arrays.leaves]
    true /= arrays.lengths[arrays.leaves] / arrays.lengths.sum()
    covered = (found.lower[:, arrays.leaves] < true) & (true < found.upper[:, arrays.leaves])
    assert 0.9 < covered.mean() < 0.98
    values = [row["log_likelihood"] for row in found.comparison.values()]
    assert values == sorted(values)


def test_genes_without_rates_of_their_own_are_said_to_have_none():
    tree = tree_of(NEWICK)
    found = dc.gene_rates(tree, [dc.simulate(tree, "JC", 300, rng=n) for n in range(3)], "JC")
    assert "no rates of their own" in str(found) and not found.shifts()
    assert -0.2 < found.gains.sum() < 3  # half the 95% point of χ² with two degrees


def test_partitions_are_genes_and_may_differ_in_type(tmp_path):
    tree = tree_of(NEWICK)
    for name, model in (("dna", HKY), ("protein", "LG")):
        chars = dc.simulate(tree, model, 90, rng=1)
        (tmp_path / f"{name}.fasta").write_text(alignment_text(chars, "fasta"))
    options = {"process": PROCESS}
    files = dc.gene_rates(tree, tmp_path, **options)
    joined = dc.gene_rates(tree, None, partitions=dc.read_partitions(tmp_path), **options)
    assert files.names == joined.names == ("dna", "protein")
    assert [str(model)[:2] for model in files.models] == ["GT", "LG"]
    assert joined.relative == pytest.approx(files.relative, rel=0.01)
    (tmp_path / "more").mkdir()
    (tmp_path / "more" / "third.fasta").write_text((tmp_path / "dna.fasta").read_text())
    with pytest.warns(dc.InputWarning, match="left out: 'more'"):
        assert len(dc.gene_rates(tree, [tmp_path, tmp_path / "more"], **options).names) == 3
    codons = dc.gene_rates(tree, tmp_path / "dna.fasta", "JC", partitions="codons", **options)
    assert codons.n_sites.tolist() == [30] * 3


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("((a,b),(c,d),(e,(f,(g,h))));", {}, "fewer than three genes"),
        ("((a,b),(c,d),(e,(f,(g,h))));", {"branch_lengths": "fixed"}, "lacks branch lengths"),
        ("((x:1,y:1):1,z:1,w:1);", {}, "no gene can be used.*sequences with no leaf"),
        (NEWICK, {"branch_lengths": "scaled"}, "one of free, fixed"),
        (NEWICK, {"speeds": [1, 2]}, "1 genes, and 2 speeds"),
        (NEWICK, {"speeds": [0]}, "each speed must be"),
        (NEWICK, {"speeds": [1], "branch_lengths": "free"}, "tree's own lengths"),
        (NEWICK, {"process": dc.CIR(1, 1)}, "must be a CIRProcess"),
        (NEWICK, {"process": dc.CIRProcess(1, 0)}, "b above 0"),
        (NEWICK, {"model": "LG"}, "no gene can be used.*protein model"),
        (NEWICK.replace("h:.1", "(h:.1,i:.1):0"), {"foreground": "i"}, "no gene has data on"),
        (NEWICK, {"partitions": "codons"}, "cannot take several"),
    ],
)
def test_what_cannot_be_done_is_refused(data, text, options, message):
    with pytest.raises(dc.InputError, match=message):
        dc.gene_rates(tree_of(text), {"usual": data[1]["usual"]}, **options)


@pytest.mark.parametrize("length", [0, 1000])
def test_a_kept_length_that_the_genes_contradict_is_named(data, length):
    tree, genes = tree_of(NEWICK.replace("d:.1", f"d:{length}")), {"usual": data[1]["usual"]}
    with pytest.raises(dc.InputError, match=r"length of 'd' is far from.*--branch-lengths fixed"):
        dc.gene_rates(tree, genes, HKY, process=PROCESS)
    with pytest.warns(dc.AccuracyWarning, match="length of 'd' is far from"):
        found = dc.gene_rates(tree, genes, HKY, process=PROCESS, branch_lengths="fixed")
    free = dc.fit(data[0], genes["usual"], HKY).log_likelihood
    assert found.comparison["free"]["log_likelihood"] == pytest.approx(free, abs=0.1)
    with pytest.warns(dc.InputWarning), pytest.raises(dc.InputError, match="negative length"):
        dc.gene_rates(tree_of(NEWICK.replace("d:.1", "d:-1")), genes, HKY)


def test_a_speed_up_at_every_site_is_not_put_down_to_a_fast_domain():
    tree, genes = tree_of(NEWICK), {}
    for seed in range(4):
        lengths = encode_tree(faster(tree, {"a": 5})).lengths
        slow, fast = (
            rows_of(dc.simulate(copy_tree(tree, lengths * speed), "JC", n_sites, rng=seed))
            for speed, n_sites in ((0.1, 600), (0.8, 300))
        )
        genes[f"gene{seed}"] = chars_of({leaf: slow[leaf] + fast[leaf] for leaf in slow})
    shifts = dc.gene_rates(tree, genes, "JC+G4{1}", process=PROCESS).shifts()
    assert [(each.branch, each.stretch) for each in shifts if each.rate > 1] == [("a", None)] * 4


def test_pruning_keeps_a_mark_on_a_branch_that_is_joined(data):
    tree = tree_of(NEWICK.replace("d:.1):.06", "d:.1){Test}:.06"))
    genes = {"short of taxa": data[1]["short of taxa"]}
    options = {"process": PROCESS, "foreground": True}
    whole, pruned = (dc.gene_rates(tree, genes, HKY, prune=p, **options) for p in (False, True))
    assert pruned.factors == pytest.approx(whole.factors) and whole.factors[0] > 3


def test_the_callers_tree_is_left_alone_and_stray_sequences_are_named(data):
    tree = tree_of("((a:.1,b:.1):.1,c:.1,(d:.1,e:.1):.1);")
    before = newick(tree)
    with pytest.warns(dc.InputWarning, match="no leaf in the tree are left out: 'f', 'g', 'h'"):
        found = dc.gene_rates(tree, {"usual": data[1]["usual"]}, HKY, process=PROCESS)
    found.annotated_tree(["usual"])
    assert newick(tree) == before == newick(found.tree)
    assert not any(node.has_annotations for node in (*tree, *found.tree))


def test_the_result_comes_back_whole_from_json_and_pickle(rates, tmp_path):
    dc.save_result(rates, tmp_path / "rates.json")
    for again in (dc.load_result(tmp_path / "rates.json"), pickle.loads(pickle.dumps(rates))):
        assert (result_text(again), str(again)) == (result_text(rates), str(rates))
        assert (again.shifts(0.3), again.models) == (rates.shifts(0.3), rates.models)
        assert np.array_equal(again.mean, rates.mean, equal_nan=True)
    assert "&#x27;one&#x27;" in rates._repr_html_()


@pytest.mark.slow
@pytest.mark.parametrize("stage", ["renewed", "summarise"])
def test_threads_an_executor_and_a_resume_give_the_same(data, rates, stage, tmp_path, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    options = {"foreground": ["a", "e"], "checkpoint": tmp_path / "kept", "threads": 2}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(stages.SharedFit if stage == "renewed" else stages, stage, interrupt)
        dc.gene_rates(*data, "HKY", **options)
    monkeypatch.setattr(stages, "fit_models", interrupt)
    if stage == "summarise":
        monkeypatch.setattr(stages.Stages, "_fit_paths", interrupt)
    with ThreadPoolExecutor(2) as executor:
        again = dc.gene_rates(*data, "HKY", executor=executor, **options)
    assert result_text(again) == result_text(rates)


@pytest.mark.slow
def test_the_command_writes_tables_trees_and_a_result(folder):
    Path("genes/foreground.txt").write_text("a\ne\n")
    Path("genes/broken.fasta").write_text(">a\nACGT\n>b\nAC\n")
    status, output, errors = run(*folder, "--foreground", "genes/foreground.txt", "-o", "out")
    assert status == 1 and "1 of the 7 genes failed; the first is broken" in errors
    saved = dc.load_result("out.json")
    assert output.strip() == str(saved) and not Path("out.fits.checkpoint").exists()
    genes = {row["gene"]: row for row in read_tsv("out.genes.tsv")}
    assert float(genes["'=fast 'one'"]["p_value"]) == saved.p_values[0]
    assert (genes["misaligned"]["n_from_a_stretch"], genes["constant"]["speed"]) == ("1", "")
    rows = read_tsv("out.rates.tsv")
    assert [float(row["relative"]) for row in rows] == saved.relative[saved.relative > 0].tolist()
    assert {row["branch"] for row in rows if row["foreground"] == "True"} == {"a", "e"}
    assert len(read_tsv("out.shifts.tsv")) == len(saved.shifts())
    trees = dict(line.split("\t") for line in Path("out.trees").read_text().splitlines())
    assert list(trees) == ["_fast__one_", "misaligned", "short_of_taxa", "usual"]
    total = sum(float(row["length"]) for row in rows if row["gene"] == "short of taxa")
    assert dc.read_trees(io.StringIO(trees["short_of_taxa"]))[0].length() == pytest.approx(
        total, 1e-4
    )
    assert "[&foreground=1,rate__fast__one_=" in Path("out.nex").read_text()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--gene", "unusual"], "no usable gene 'unusual'"),
        (["--foreground", "zz", "--foreground", "a,b"], "names 'zz'"),
        (["--foreground", "Test"], "nor is it a file, or a mark"),
        (["--foreground"], "no branch marked"),
        (["--fdr", "0.7"], "below 0.5"),
        (["-s", "genes/usual.fasta", "-p", "codons"], "cannot take several"),
    ],
)
def test_the_command_refuses_before_it_fits(folder, flags, message, monkeypatch):
    monkeypatch.delattr(stages, "fit_models")
    assert message in refusal(*folder, *flags)


def test_the_command_simulates_the_genes_of_the_function(folder):
    flags = ["simulate", "-t", "tree.nwk", "-m", "JC", "-n", 40, "--seed", 3, "--genes", 2]
    assert "go together" in refusal(*flags)
    assert "as in 2,20" in refusal(*flags, "--gene-process", "4", "-o", "new")
    assert run(*flags, "--gene-process", "4,10", "-o", "new", "--true-rates", "true.tsv")[0] == 0
    genes, truth = dc.simulate_genes(tree_of(NEWICK), "JC", 40, PROCESS, 2, rng=3)
    assert Path("new/gene2.fasta").read_text() == alignment_text(genes["gene2"], "fasta")
    length = truth["gene1"].find_node_with_taxon_label("a").edge.length
    assert float(read_tsv("true.tsv")[0]["rate"]) == pytest.approx(length / 0.1)
    found = as_json("gene-rates", "-p", "new", "-t", "tree.nwk", "-m", "JC")
    assert [gene["gene"] for gene in found["genes"]] == ["gene1", "gene2"]


def test_the_pictures_show_the_relative_rates(rates):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    ax = dc.plot_gene_map(rates, ["misaligned", "short of taxa"])
    cells = next(each for each in ax.collections if type(each).__name__ == "QuadMesh").get_array()
    assert np.sort(cells[:, 0]).tolist() == np.sort(rates.relative[3]).tolist()
    assert np.ma.getmaskarray(cells[:, 1]).sum() == 4 and "from one stretch" in ax.get_title("left")
    unlisted = replace(rates, p_faster=np.minimum(rates.p_faster, 0.6))  # and so in no table
    assert "from one stretch" not in dc.plot_gene_map(unlisted).get_title("left")
    ax = dc.plot_gene(rates, "short of taxa")
    ax.figure.savefig(io.BytesIO())
    assert ax.collections[-1].get_array().max() == np.nanmax(rates.relative[2])
    assert [text.get_text() for text in ax.texts if text.get_weight() == "bold"] == ["a"]
    with pytest.raises(dc.InputError, match="no gene 'other'"):
        dc.plot_gene(rates, "other")
    pyplot.close("all")
