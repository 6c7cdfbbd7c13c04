"""Dating as users call it, and its files."""

import io
import json
import pickle
from dataclasses import replace
from pathlib import Path

import dendropy
import numpy as np
import pytest
from scipy import stats

import dendropy_cir as dc
from dendropy_cir.data.write import alignment_text, newick
from dendropy_cir.dating.clock import sampler
from tests.support.clocks import DATED, QUICK, clock_data, tree_of
from tests.support.outside import ROOT
from tests.support.running import printed, read_tsv, refusal, run

pytestmark = pytest.mark.slow

TRUE_AGES = [20, 30, 45, 60, 100]
QUANTILES = (np.arange(20_000) + 0.5) / 20_000
BRIEF = {"n_chains": 2, "max_draws": 20, "rng": 1, "progress": False}


@pytest.fixture(scope="module")
def dates():
    tree = tree_of("(((a,b)'>18<22',(c,d)Rodents)100,(e,f))'B(90,110)';")
    before = newick(tree)
    found = dc.date(tree, clock_data(2, 4000, 5), "HKY", **QUICK)
    assert newick(tree) == before
    return found


def unconverged(*arguments, **options):
    with pytest.warns(dc.AccuracyWarning, match="did not converge in 20 draws"):
        found = dc.date(*arguments, **BRIEF | options)
    assert not found.converged and "NOT converge" in str(found)
    return found


def test_the_ages_are_found_and_the_strict_clock_rejected(dates):
    assert dates.converged and dates.r_hat.max() <= 1.01 and dates.ess.min() >= 100
    assert ((dates.intervals[:, 0] < TRUE_AGES) & (dates.intervals[:, 1] > TRUE_AGES)).all()
    assert dates.rejects_strict_clock and dates.verdict.startswith("The data reject a strict")
    assert dates.determines_b is False and "do not determine b" in dates.verdict
    assert dates.names == ["Node3", "Rodents", "Node2", "Node5", "Node1"]
    assert dates.calibrations == ("B(18, 22)", None, None, None, "B(90, 110)")
    rate, alpha, b = (dates.parameters[name][7] for name in ("rate", "alpha", "b"))
    index = dc.CIRProcess(alpha, b / rate).index_of_dispersion()
    assert dates.parameters["index_of_dispersion"][7] == pytest.approx(index)


def test_the_chronogram_has_the_median_ages_and_the_rates_give_the_lengths(dates):
    tree = dates.tree.clone(1)
    tree.calc_node_ages()
    ages = [node.age for node in tree.postorder_internal_node_iter()]
    assert ages == pytest.approx(np.median(dates.ages, axis=0)) and tree.is_rooted
    to_a = dates.branch_rates[:, 0] * dates.ages[:, 0]
    assert to_a.mean() == pytest.approx(next(dates.fit.tree.leaf_edge_iter()).length, rel=0.1)
    assert dates.edges[0].head_node.taxon.label == "a"


def assert_same(first, second):
    assert (str(first), newick(first.tree)) == (str(second), newick(second.tree))
    assert (first.ages == second.ages).all() and (first.branch_rates == second.branch_rates).all()


def test_dates_survive_json_and_pickle(dates, tmp_path):
    dc.save_result(dates, tmp_path / "dates.json")
    assert_same(dates, dc.load_result(tmp_path / "dates.json"))
    assert_same(dates, pickle.loads(pickle.dumps(dates)))


@pytest.mark.parametrize("version", [2, 3, "3-loci", 4, 5])
def test_stored_dates_open(version):
    path = ROOT / "tests" / "stored" / f"dates-{version}.json"
    loaded, record = dc.load_result(path), json.loads(path.read_text())
    assert loaded.intervals[:, 1].tolist() == [node["upper"] for node in record["nodes"]]
    assert (loaded.verdict, loaded.fit.name) == (record["verdict"], record["fit"]["name"])
    assert loaded.superseded.get("weight_efficiency") == record.get("weight_efficiency")


def test_the_picture(dates):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    ax = dc.plot_chronogram(dates)
    bars, branches, *_ = ax.collections
    assert np.array(bars.get_segments())[:, :, 0] == pytest.approx(dates.intervals)
    assert branches.get_array().argmax() == np.median(dates.branch_rates, axis=0).argmax()
    assert [line.get_xdata().tolist() for line in ax.lines] == [[18, 90], [22, 110]]
    pyplot.close("all")


def test_clock_like_data_without_calibrations():
    found = dc.date(tree_of(DATED), clock_data(1e6, 4000, 1), "HKY", clock="strict", **QUICK)
    assert (found.ages[:, -1] == 1).all() and list(found.parameters) == ["rate"]
    assert found.ages.mean(axis=0) == pytest.approx(np.divide(TRUE_AGES, 100), rel=0.12)
    assert not found.rejects_strict_clock and "relative to a root of 1" in str(found)


def largest_bias(found):
    """The most that the approximate likelihood moves an age, as a share of the ages' range."""
    spans = np.ptp(found.ages, axis=0)
    return (abs(found.bias)[spans > 0] / spans[spans > 0]).max()


def test_with_no_model_one_is_chosen():
    chars = clock_data(20, 900, 1, "K80{6}")
    assert unconverged(tree_of("(((a,b),(c,d)),(e,f));"), chars).fit.name == "K80"


@pytest.mark.parametrize(
    ("model", "options"), [("K80+CIR", {}), ("JC+I", {"partitions": "codons", "clock": "strict"})]
)
def test_other_models_on_a_tree_with_a_polytomy(model, options):
    chars = clock_data(20, 900, 1, "K80{3}+CIR{1,1}")
    found = unconverged(tree_of("((a,b,(c,d)),e,f);"), chars, model, outgroup=["e", "f"], **options)
    assert found.ages.shape == (40, 4) and largest_bias(found) < 0.1


def test_a_fossil_that_the_rest_opposes_is_named(dates):
    tree = tree_of("(((a,b)Pair,(c,d)),(e,f))'B(99,101,0,0)';")
    fossil = dc.Calibration(["a", "b"], 2, 16)
    with pytest.warns(dc.InputWarning, match="beyond the soft bounds of 'Pair'"):
        found = dc.date(
            tree, clock_data(1e6, 20_000, 1), "HKY", calibrations=fossil, clock="strict", **QUICK
        )
    assert "beyond the soft bounds of 'Pair'" in str(found) and "beyond" not in str(dates)


def test_identical_sequences_are_young():
    text = alignment_text(clock_data(50, 1000, 1), "fasta")
    chars = dc.read_alignment(io.StringIO(text + ">twin\n" + text.split()[1]))
    found = unconverged(tree_of("((((a,twin),b),(c,d)),(e,f));"), chars, "JC")
    assert np.median(found.ages[:, 0]) < 0.02 and largest_bias(found) < 0.1


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"clock": "lognormal"}, "clock must be one of"),
        ({"priors": {"sigma": 1}}, "name of a prior"),
        ({"priors": {"alpha": "gamma(1)"}}, "the prior of alpha must be"),
        ({"priors": {"alpha": -1}}, "the prior of alpha must be"),
        ({"priors": {"rate": 1, "depth": 1}}, "give a prior for one"),
        ({"priors": {"b": 1}, "clock": "strict"}, "a strict clock has no b"),
        ({"priors": {"growth": "gamma(1,1)"}}, "growth must be a fixed"),
        ({"priors": {"rate": 0.002}}, "needs a unit of time"),
        ({"priors": {"sigma2": 1}}, "a cir clock has no sigma2"),
        ({"priors": {"alpha": "gamma(1,1,1)"}}, "the prior of alpha must be"),
        ({"priors": {"ages": "birth_death(1,1,2)"}}, "a fraction from 0 to 1"),
        ({"priors": {"ages": "birth_death(1,1,0)", "growth": 1}}, "one of growth and ages"),
        ({"priors": {"ages": "birth_death(1,1,0.1)"}}, "needs a unit of time"),
        ({"priors": {"ages": "birth_death(2,1,0.1)"}, "root_age": "<500"}, "in one unit"),
        ({"n_chains": 1}, "n_chains"),
        ({}, "needs an alignment"),
    ],
)
def test_bad_options(options, cause):
    with pytest.raises(dc.InputError, match=cause):
        dc.date(tree_of(DATED), None, "JC", **options)


@pytest.fixture
def flags(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("data.fasta").write_text(alignment_text(clock_data(5, 500, 1), "fasta"))
    Path("tree.nwk").write_text("((a,b),(c,d),(e,f));")
    Path("fossils").write_text("2\na b 22 18\na f 110 90\n")
    files = ["-s", "data.fasta", "-t", "tree.nwk", "--calibrations", "fossils", "--outgroup", "e,f"]
    return ["date", *files, "-m", "JC", "--clock", "strict", "--chains", 2, "--max-draws", 30]


def test_the_commands_files(flags):
    pytest.importorskip("matplotlib")
    output = printed(*flags, "-o", "out", "--plot", "out.svg", "--prior", "depth=gamma(2,10)")
    loaded = dc.load_result("out.json")
    assert output == f"{loaded}\n" and "~ gamma(2, 10)" in output and Path("out.svg").exists()
    assert [float(row["lower"]) for row in read_tsv("out.tsv")] == loaded.intervals[:, 0].tolist()
    trace = read_tsv("out.log")
    assert [int(row["state"]) for row in trace] == list(range(60))
    assert [float(row["t_Node1"]) for row in trace] == loaded.ages[:, -1].tolist()
    root = dendropy.Tree.get(path="out.nex", schema="nexus").seed_node
    assert list(map(float, root.annotations["height_95%"].value)) == loaded.intervals[-1].tolist()
    assert "holds no fit" in refusal("rates", "-s", "data.fasta", "--fit", "out.json")
    assert "is an input" in refusal(*flags, "--calibrations", "out.log", "-o", "out", "--force")
    assert "NAME=PRIOR" in refusal(*flags, "--prior", "alpha")
    assert "No data were used" in printed("date", *flags[3:], "--prior-only")


def test_a_killed_run_resumes_and_cores_change_nothing(flags, monkeypatch):
    whole, done, segment = printed(*flags, "--json"), [], sampler.warm_up
    assert (
        printed(*flags, "--json", "--threads", 2) == whole != printed(*flags, "--json", "--seed", 2)
    )

    def counted(job):
        done.append(job.seed)
        if len(done) == 8:
            raise KeyboardInterrupt
        return segment(job)

    monkeypatch.setattr(sampler, "warm_up", counted)
    assert run(*flags, "-o", "out")[0] == 130
    assert printed(*flags, "--json", "-o", "out") == whole
    assert len(done) == len(set(done)) + 1 == 11


def test_the_picture_marks_two_calibrated_nodes_on_one_row():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    tree = tree_of("[&R](a,(b,c)'B(2,5)',d)'B(10,20)';")
    options = {"clock": "strict", "hard_bounds": True, "prior_only": True, **QUICK}
    ax = dc.plot_chronogram(
        dc.date(
            tree, dc.simulate(tree_of("(a:1,(b:1,c:1):1,d:1);"), "JC", 20, rng=1), "JC", **options
        )
    )
    assert [line.get_xdata().tolist() for line in ax.lines] == [[2, 10], [5, 20]]
    pyplot.close("all")


def test_the_interval_of_highest_density(dates):
    """That of an exponential starts at 0, and that of a normal is the central one."""
    draws = np.column_stack([stats.expon.ppf(QUANTILES), stats.norm.ppf(QUANTILES)])
    expected = np.array([[0, -np.log(0.05)], [-1.96, 1.96]])
    assert replace(dates, ages=draws).hpd == pytest.approx(expected, abs=0.005)
    assert dates.tree.seed_node.annotations.get_value("height_95%_HPD") == dates.hpd[-1].tolist()


def test_a_run_that_did_not_converge_is_extended(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    clock_data(20, 300, 1).write(path="data.fasta", schema="fasta")
    Path("tree.nwk").write_text(DATED)
    command = ["date", "-s", "data.fasta", "-t", "tree.nwk", "-m", "JC", "--seed", 1, "--chains", 2]
    status, _, remarks = run(*command, "-o", "out", "--min-ess", 900, "--max-draws", 200)
    assert status == 0 and "out.fits.checkpoint keeps the chains" in remarks
    short, n_draws, transitions = dc.load_result("out.json"), [], sampler._transitions

    def counted(job, steps):
        n_draws.append(job.n_draws)
        return transitions(job, steps)

    monkeypatch.setattr(sampler, "_transitions", counted)
    printed(*command, "-o", "out", "--min-ess=1000")
    long = dc.load_result("out.json")
    assert long.converged and sum(n_draws) == len(long.ages) - len(short.ages)
    assert np.array_equal(long.ages[:200], short.ages[:200]) and not short.converged
    assert not Path("out.fits.checkpoint").exists()
    assert "exists" in refusal(*command, "-o", "out")
