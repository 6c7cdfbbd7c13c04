"""Many genes: one row each, adjusted p-values, failures and resuming."""

from dataclasses import replace
from pathlib import Path

import pytest

import dendropy_cir as dc
from dendropy_cir.data.write import alignment_text, newick
from dendropy_cir.sites.many_genes import run as genes_module
from tests.support.running import as_json, read_tsv, refusal, run
from tests.support.twins import chars_of, random_tree

pytestmark = pytest.mark.slow

MODELS = ["JC+R2{0.5,0.5,0.5,1.5}+CIR"]  # quicker than free classes
TREE = random_tree(8, seed=4, mean_length=0.25)
GENES = {
    name: dc.simulate(TREE, f"JC+CIR{{0.3,{b}}}", 400, rng=seed)
    for seed, (name, b) in enumerate({"=still": 0, "slow": 0.3, "fast": 1}.items())
}


def compared(genes=GENES, trees=TREE, **options):
    return dc.compare_genes(trees, genes, MODELS, branch_lengths="scaled", **options)


@pytest.fixture(scope="module")
def whole():
    return compared()


def test_rows_are_single_comparisons_adjusted_by_benjamini_and_hochberg(whole):
    tests = [
        dc.compare(TREE, chars, MODELS, branch_lengths="scaled").heterotachy
        for chars in GENES.values()
    ]
    assert [row.statistic for row in whole.rows] == [test.statistic for test in tests]
    ordered = sorted(test.p_value for test in tests)
    assert len(set(ordered)) == 3
    for row in whole.rows:
        later = [p * 3 / rank for rank, p in enumerate(ordered, 1) if p >= row.p_value]
        assert row.adjusted_p_value == pytest.approx(min(later))


def test_one_tree_is_pruned_to_each_genes_taxa():
    rows = {taxon.label: str(row) for taxon, row in list(GENES["fast"].items())[2:]}
    pruned = TREE.extract_tree_with_taxa_labels(rows)
    shared, own = (
        compared([chars_of(rows)], trees).rows[0] for trees in (TREE, {"gene 1": pruned})
    )
    assert (shared.n_taxa, len(TREE.leaf_nodes())) == (6, 8)
    assert shared.log_likelihoods == pytest.approx(own.log_likelihoods, abs=1e-3)


def test_a_failed_gene_is_reported_and_does_not_count(whole):
    protein = dc.simulate(TREE, "LG", 30, rng=1)
    result = compared({"lost": "absent.fasta", **GENES, "protein": protein})
    assert result.rows[1:4] == whole.rows
    assert "absent.fasta" in result.rows[0].error and "protein data" in result.rows[4].error
    assert "2 more failed" in result.verdict and "FAILED" in str(result)


def test_an_interrupted_run_resumes_from_its_finished_rows(whole, tmp_path, monkeypatch):
    path, calls, fit_gene = tmp_path / "checkpoint", [], genes_module.fit_gene

    def counted(job):
        calls.append(job)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return fit_gene(job)

    monkeypatch.setattr(genes_module, "fit_gene", counted)
    with pytest.raises(KeyboardInterrupt):
        compared(checkpoint=path)
    with path.open("a") as stream:
        stream.write('{"key": "torn by a ki')
    resumed = compared(checkpoint=path)
    assert (resumed.rows, resumed.n_resumed, len(calls)) == (whole.rows, 2, 4)
    assert compared(checkpoint=path).n_resumed == 3


def test_rows_are_reused_only_for_the_same_inputs(tmp_path):
    path, one = tmp_path / "checkpoint", {"x": GENES["=still"]}
    first = compared(one, checkpoint=path)
    renamed = compared({"y": one["x"]}, checkpoint=path)
    assert (renamed.n_resumed, renamed.rows) == (1, (replace(first.rows[0], name="y"),))
    assert compared({"x": GENES["slow"]}, checkpoint=path).n_resumed == 0
    longer = TREE.clone(1)
    next(longer.leaf_edge_iter()).length *= 1.01
    assert compared(one, longer, checkpoint=path).n_resumed == 0
    assert compared(one, checkpoint=path, tolerance=0.01).n_resumed == 0
    assert (
        dc.compare_genes(
            TREE, one, [MODELS[0].replace("JC", "K80")], branch_lengths="scaled", checkpoint=path
        ).n_resumed
        == 0
    )


def test_a_genes_bootstrap_does_not_depend_on_the_others():
    alone = compared({"slow": GENES["slow"]}, bootstrap=6, rng=1).rows[0]
    second = compared({"a": GENES["=still"], "slow": GENES["slow"]}, bootstrap=6, rng=1).rows[1]
    assert alone.bootstrap_p_value == second.bootstrap_p_value is not None


def test_the_command_writes_a_table_and_goes_on_past_a_failure(whole, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, chars in GENES.items():
        Path(name).write_text(alignment_text(chars, "fasta"))
        Path(f"{name}.nwk").write_text(newick(TREE))
    flags = [
        "compare",
        "-m",
        MODELS[0].replace("CIR", "GC") + "," + MODELS[0],
        "--branch-lengths",
        "scaled",
        "-s",
        *GENES,
    ]
    status, _, errors = run(*flags, "absent", "-t", "slow.nwk", "-o", "out", "--threads", 2)
    assert status == 1 and "1 of the 4 genes failed" in errors
    rows = read_tsv("out.tsv")
    assert [row["name"] for row in rows] == ["'=still", "slow", "fast", "absent"]
    expected = [row.adjusted_p_value for row in whole.rows]
    assert [float(row["adjusted_p_value"]) for row in rows[:3]] == pytest.approx(expected)

    trees = [f"{name}.nwk" for name in GENES]
    again = as_json(*flags, "-t", *trees, "-o", "out", "--force")["genes"]
    assert [row["adjusted_p_value"] for row in again] == pytest.approx(expected)
    assert len(Path("out.checkpoint").read_text().splitlines()) == 4
    assert "not 2 trees" in refusal(*flags, "-t", "first.nwk", "second.nwk")
