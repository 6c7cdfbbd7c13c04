"""The command gives what the library gives, in the files that it promises."""

import subprocess
import sys
from pathlib import Path

import dendropy
import numpy as np
import pytest

import dendropy_cir as dc
from dendropy_cir.data.write import newick
from tests.support.running import COMMAND, as_json, printed, read_tsv, refusal, run
from tests.support.twins import HKY

MODEL = HKY + "+CIR{0.3,0.7}"


def test_help_loads_nothing_heavy():
    check = (
        "import sys; from dendropy_cir.cli.main import main; main(['--help']); "
        "main(['compare', '--help']); print(*{'numpy', 'scipy', 'dendropy'} & set(sys.modules))"
    )
    lines = subprocess.check_output([sys.executable, "-c", check], text=True).splitlines()
    assert lines[0].startswith("usage: dendropy-cir") and lines[-1] == ""


@pytest.mark.parametrize("threads", [1, 2])
def test_every_tree_is_scored_and_written_for_consel(files, drifting, threads):
    tree, chars = drifting
    longer = tree.clone(1)
    longer.scale_edges(2)
    Path("tree.nwk").write_text(newick(tree) + newick(longer))
    expected = [dc.score(each, chars, MODEL) for each in (tree, longer)]
    found = as_json("score", *files, "-m", MODEL, "--site-lh", "lh", "--threads", threads)
    assert [r["log_likelihood"] for r in found["results"]] == [s.log_likelihood for s in expected]
    head, *rows = (line.split() for line in Path("lh").read_text().splitlines())
    assert head == ["2", "600"]
    for row, score in zip(rows, expected, strict=True):
        np.testing.assert_allclose(np.array(row[1:], float), score.site_log_likelihoods, atol=1e-9)
    table = printed("score", *files, "-m", MODEL, "--tree-number", 2).splitlines()
    assert table[-1].split()[:3] == ["2", f"{expected[1].log_likelihood:.3f}", "quadrature"]


def test_monte_carlo_follows_the_seed(files, drifting):
    flags = ["-m", "JC+CIR{5,0.1}", "--method", "monte-carlo", "--n-samples", 512, "--seed", 7]
    expected = dc.score(*drifting, "JC+CIR{5,0.1}", method="monte-carlo", n_samples=512, rng=7)
    (found,) = as_json("score", *files, *flags)["results"]
    assert (found["log_likelihood"], found["error"]) == (expected.log_likelihood, expected.error)


def test_a_fit_is_written_kept_safe_and_reused(files, drifting):
    text = printed("fit", *files, "-m", "HKY+CIR", "-o", "out")
    assert all(word in text for word in ("sigma^2", "half-life", "depth", "index of dispersion"))
    fit, saved = dc.load_result("out.json"), Path("out.json").read_bytes()
    assert fit.log_likelihood == pytest.approx(
        dc.fit(*drifting, "HKY+CIR").log_likelihood, abs=1e-6
    )
    (scored,) = as_json("score", "-s", "data.fasta", "-t", "out.nwk", "-m", fit.model)["results"]
    assert scored["log_likelihood"] == pytest.approx(fit.log_likelihood, abs=2e-3)

    assert "--force" in refusal("fit", *files, "-m", "JC", "-o", "out")
    assert Path("out.json").read_bytes() == saved
    rates = as_json("rates", "-s", "data.fasta", "--fit", "out.json")
    np.testing.assert_allclose(rates["mean"], dc.site_rates(fit.tree, drifting[1], fit.model).mean)
    errors = run("ancestors", "-s", "data.fasta", "--sites", "1-9", "--fit", "out.json")[2]
    assert "fit of HKY+F+CIR" in errors and "made on 600 sites" in errors
    printed("fit", *files, "-m", "JC", "-o", "out", "--force")
    assert dc.load_result("out.json").name == "JC"


def test_compare_takes_a_list_with_commas_inside_braces(files):
    found = as_json("compare", *files, "-m", "JC+COV{1,2},JC+CIR{0.3,?}", "-m", "JC", "-o", "out")
    names = ["JC+COV{1,2}", "JC+GC{0.3}", "JC+CIR{0.3,?}", "JC"]
    assert [fit["name"] for fit in found["fits"]] == names
    assert dc.load_result("out.json").heterotachy.p_value == found["heterotachy"]["p_value"]
    assert Path("out.nwk").read_text().strip() == found["heterotachy"]["fit"]["tree"]


def test_rates_are_written_by_the_sites_numbers_in_the_file(files, drifting):
    printed("rates", *files, "-m", MODEL, "--sites", r"2-.\3", "--site", 8, "-o", "out")
    whole = dc.site_rates(*drifting, MODEL)
    sites = read_tsv("out.sites.tsv")
    assert [int(row["site"]) for row in sites] == list(range(2, 601, 3))
    np.testing.assert_allclose([float(row["gain"]) for row in sites], whole.gain[1::3], atol=1e-4)
    tables = {"branches": whole.mean, "node-means": whole.node_mean, "node-sds": whole.node_sd}
    for name, expected in tables.items():
        row = read_tsv(f"out.{name}.tsv")[2]
        found = [float(row[node]) for node in whole.names[: len(expected)]]
        np.testing.assert_allclose(found, expected[:, 7], rtol=1e-3)
    tree = dendropy.Tree.get(path="out.nex", schema="nexus")
    along = [node.annotations.get_value("rate_8") for node in tree.postorder_node_iter()][:-1]
    np.testing.assert_allclose(np.array(along, float), whole.mean[:, 7], rtol=1e-3)


def test_ancestors_are_written_under_the_names_in_the_tree(files, drifting):
    printed("ancestors", *files, "-m", MODEL, "-o", "out")
    expected = dc.ancestral_states(*drifting, MODEL)
    inner = dc.read_trees("out.nwk")[0].postorder_internal_node_iter()
    assert tuple(node.label for node in inner) == expected.names
    rows = read_tsv("out.states.tsv")
    found = np.array([[row[f"p_{state}"] for state in "ACGT"] for row in rows], float)
    np.testing.assert_allclose(found, expected.probabilities.reshape(-1, 4), atol=1e-6)
    written = {taxon.label: str(row) for taxon, row in dc.read_alignment("out.fasta").items()}
    assert "".join(written[name] for name in expected.names) == "".join(r["state"] for r in rows)


@pytest.mark.parametrize(("name", "start"), [("a.fa", ">"), ("a.nex", "#NEXUS"), ("a.phy", "12")])
def test_simulate_writes_what_the_library_draws(files, drifting, name, start):
    flags = ["-t", "tree.nwk", "-m", MODEL, "-n", 20, "--seed", 4, "--true-rates", "rates.tsv"]
    printed("simulate", *flags, "-o", name)
    chars, rates = dc.simulate(drifting[0], MODEL, 20, rng=4, return_rates=True)
    assert Path(name).read_text().lstrip().startswith(start)
    written = {taxon.label: str(row) for taxon, row in dc.read_alignment(name).items()}
    assert written == {taxon.label: str(row) for taxon, row in chars.items()}
    found = np.array([list(row.values())[1:] for row in read_tsv("rates.tsv")], float)
    np.testing.assert_allclose(found, rates.T, rtol=1e-5)


def test_an_unseeded_simulation_can_be_repeated(files):
    flags = ["simulate", "-t", "tree.nwk", "-m", "JC", "-n", 30]
    _, first, errors = run(*flags)
    assert printed(*flags, "--seed", errors.split()[2]) == first != printed(*flags)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("score -m GTR+CIR", "alpha"),
        ("score -m JC+CIR{1,1} --method exact", "quadrature"),
        ("score -m JC --tolerance nan", "tolerance"),
        ("score -m JC --threads 0", "--threads"),
        ("score -m JC --tree-number 2", "holds 1"),
        ("score -m JC --site-lh absent/lh", "does not exist"),
        ("score -m JC -t absent", "absent"),
        ("fit -m JC+XYZ", "XYZ"),
        ("fit -m JC --plot a.png", "+CIR"),
        ("rates -m JC --site 601", "1 to 600"),
        ("rates --fit out.json", "leave out -t"),
        ("score", "--model"),
        ("fit -m JC -o tree --force", "tree.nwk is an input"),
        ("ancestors -m JC -o ./data --force", "data.fasta is an input"),
        ("score -m JC --site-lh data.fasta --force", "data.fasta is an input"),
        ("score -m JC+CIR0.5 JC+CIR1", "in quotes"),
    ],
)
def test_a_mistake_gets_one_line_and_status_2(files, arguments, words):
    command, *flags = arguments.split()
    assert words in refusal(command, *files, *flags)


@pytest.mark.parametrize(
    ("command", "flag"), [("gene-rates", "--foreground"), ("date", "--outgroup")]
)
def test_a_file_of_taxa_is_an_input_and_is_never_replaced(files, command, flag):
    Path("taxa.nex").write_text("t1\n")
    errors = refusal(command, *files, "-m", "JC", flag, "taxa.nex", "-o", "taxa", "--force")
    assert "taxa.nex is an input" in errors and Path("taxa.nex").read_text() == "t1\n"


def test_a_closed_pipe_is_no_error(files):
    flags = ["simulate", "-t", "tree.nwk", "-m", "JC", "-n", "100000", "--seed", "1"]
    with subprocess.Popen([*COMMAND, *flags], stdout=-1, stderr=-1) as process:
        process.stdout.close()
        assert process.stderr.read() == b""
    assert process.returncode == 141
