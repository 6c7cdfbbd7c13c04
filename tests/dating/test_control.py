"""MCMCTree's control files."""

import subprocess
from pathlib import Path

import numpy as np
import pytest

import dendropy_cir as dc
from dendropy_cir.dating import run as dating
from dendropy_cir.formats.control import parse_control
from tests.support.clocks import assert_same_distribution, clock_data
from tests.support.outside import program
from tests.support.running import printed, refusal, run

SETTINGS = {
    "seqfile": "../loci.phy",
    "treefile": "../tree.txt",
    "ndata": 2,
    "usedata": 1,
    "clock": 2,
    "model": 0,
    "BDparas": "1 1 0.1 c",
    "rgene_gamma": "2 10 1",
    "sigma2_gamma": "1 10",
    "RootAge": "'<1.2'",
}
TREE = "(((a,b)'B(.15,.25)',(c,d)),(e,f)'L(.5)'){};"


@pytest.fixture
def control(tmp_path, monkeypatch):
    """Writes a control file, away from its data, and gives the command for it."""
    monkeypatch.chdir(tmp_path)
    Path("run").mkdir()
    with open("loci.phy", "w") as stream:
        for seed, taxa in enumerate(["abcdef", "abcef", "abcdef"]):
            chars = clock_data(5, 200, seed, "JC")
            rows = (f"{name}  {'N' if name == 'a' else 'A'}{chars[name]}\n" for name in taxa)
            stream.write(f"{len(taxa)} 201\n{''.join(rows)}\n")

    def write(root="", **changes):
        Path("tree.txt").write_text(f"6 1\n{TREE.format(root)}\n")
        lines = (f"  {key} = {value}  * a remark\n" for key, value in (SETTINGS | changes).items())
        Path("run/mcmctree.ctl").write_text("".join(lines))
        return ["date", "--control", "run/mcmctree.ctl"]

    return write


@pytest.fixture
def asked(monkeypatch):
    """Runs a command up to ``date``, and gives that call's arguments with the remarks printed."""
    calls = []

    def recorded(tree, chars, model, **options):
        calls.append(options | {"chars": chars, "model": str(model)})
        raise KeyboardInterrupt

    def call(*arguments):
        status, _, remarks = run(*arguments)
        assert status == 130, remarks
        return calls[-1] | {"remarks": remarks}

    monkeypatch.setattr(dating, "date", recorded)
    return call


def test_the_file_sets_the_options_and_lists_what_is_ignored(control, asked):
    found = asked(*control(model=4, alpha=0.5, ncatG=5, seed=7, burnin=10, kappa_gamma="6 2"))
    assert (found["clock"], found["clock_each"], found["rng"]) == ("independent", True, 7)
    assert (found["model"], found["root_age"]) == ("HKY+F+G5", "'<1.2'")
    assert found["priors"] == {
        "rate": "gamma(2.0, 10.0, 1.0)",
        "sigma2": "gamma(1.0, 10.0)",
        "ages": "birth_death(1.0, 1.0, 0.1)",
    }
    assert found["chars"].codes.shape == (6, 402) and "that many of the 3 loci" in found["remarks"]
    assert "ignored burnin, kappa_gamma" in found["remarks"]


def test_flags_override_it(control, asked):
    flags = ["--clock", "strict", "--no-clock-each", "-m", "K80", "--seed", 1, "--root-age", "<2"]
    priors = ["--prior", "growth=0", "--prior", "depth=0.2"]
    found = asked(*control(model=3, seed=7, BDparas="1 1 0.1 m"), *flags, *priors)
    assert (found["clock"], found["clock_each"], found["rng"]) == ("strict", False, 1)
    assert (found["model"], found["root_age"]) == ("K80", "<2")
    assert found["priors"] == {"growth": "0", "depth": "0.2"} and "sigma2_gamma" in found["remarks"]


def test_the_other_settings(control, asked):
    found = asked(*control(clock=3, cleandata=1, ndata=1))
    assert found["clock"] == "geometric" and found["priors"]["sigma2"] == "gamma(1.0, 10.0)"
    assert found["chars"].codes.shape == (6, 200)
    # Only under clock = 3 is that σ² per unit of time.
    assert "sigma2" not in asked(*control(clock=3), "--clock", "mixed")["priors"]
    assert "sigma2" not in asked(*control(clock=2), "--clock", "geometric")["priors"]
    for letter, name in (("c", "birth_death"), ("M", "multiplicative_birth_death")):
        ages = asked(*control(BDparas=f"1 1 0.1 {letter}"))["priors"]["ages"]
        assert ages == f"{name}(1.0, 1.0, 0.1)"
    assert asked(*control(cleandata=1))["chars"].codes.shape == (6, 400)
    assert ["rows of gaps" in asked(*control(usedata=n))["remarks"] for n in (1, 2)] == [
        False,
        True,
    ]
    found = asked(*control(usedata=0, seqfile="absent", model=4))
    assert found["prior_only"] and "ignored seqfile, ndata, model" in found["remarks"]
    assert asked(*control("'B(0.9,1.5)'"))["root_age"] is None
    found = asked(*control("'L(0.9)'", RootAge="B(0.5,1.3,0.025,0.3)"))
    assert found["root_age"] == "U(1.3, 0.3)" and "the minimum of RootAge" in found["remarks"]
    assert "lack taxa" not in asked(*control(usedata=2), "--sites", "1-201")["remarks"]


def test_the_last_of_two_lines_counts_and_that_is_said(control, asked):
    command = control(burnin=5)
    with open("run/mcmctree.ctl", "a") as stream:
        stream.write("clock = 1\nndata = 2\nburnin = 10\n")
    found = asked(*command)
    assert found["clock"] == "strict"
    assert "ignored burnin, all but the last clock, sigma2_gamma\n" in found["remarks"]


@pytest.mark.parametrize(
    "changes",
    [
        {"seqfile": "loci.phy", "treefile": "tree.txt"},
        {"seqfile": "../loci.phy  the three loci", "clock": "2  1: global; 2: independent"},
        {"RootAge": "'<1.2'  used if no fossil is on the root"},
        {"ndata": "2\n//////////\n----------\n// the clock\nsome prose"},
        {"BayesFactorBeta": 0, "hessianfile": "run.hessian", "ckpfile": "run.ckp"},
    ],
)
def test_what_mcmctree_runs_is_read_the_same(control, asked, changes):
    plain, found = asked(*control()), asked(*control(**changes))
    names = ("clock", "priors", "root_age", "model", "prior_only")
    assert [found[name] for name in names] == [plain[name] for name in names]
    assert np.array_equal(found["chars"].codes, plain["chars"].codes)


@pytest.mark.parametrize("age", ["<1.2", ">0.5<1.2", "> .5 < 1.2", "B(0.5, 1.2)", "'U(1.2,0.1)'"])
def test_words_after_the_roots_age_are_no_part_of_it(age):
    assert parse_control(f"RootAge = {age} from 2 fossils").root_age == age


def test_a_path_that_names_two_files_is_refused(control):
    command = control(treefile="tree.txt")
    Path("run/tree.txt").write_text("(a,b);")
    assert "could be run/tree.txt or tree.txt" in refusal(*command)


def test_usedata_means_what_it_does_to_mcmctree(control, asked):
    assert asked(*control(usedata=1))["model"] == "JC"
    assert "so the model is MFP+G4" in asked(*control(usedata=2))["remarks"]
    assert asked(*control(usedata=2, alpha=0.5))["model"] == "JC+G4"
    assert asked(*control(rgene_gamma="2 10 0"))["priors"]["rate"] == "gamma(2.0, 10.0)"
    Path("stub.phy").write_text("6 1\n" + "".join(f"{name}  A\n" for name in "abcdef"))
    command = control(usedata=2, seqfile="../stub.phy", ndata=1)
    assert "no variable site" in run(*command)[2]
    path = Path(command[-1])
    path.write_text(path.read_text().replace("usedata", "* usedata"))
    assert asked(*command)["prior_only"]


def write_hessians(name, n_sites=200):
    lengths = [0.1] * 9
    rows = "\n".join(" ".join(map(str, row)) for row in -10 * n_sites * np.eye(9))
    tree = "((a:.1,b:.1):.1,(c:.1,d:.1):.1,(e:.1,f:.1):.1);"
    locus = f"6\n{tree}\n{' '.join(map(str, lengths))}\n{'0 ' * 9}\nHessian\n{rows}\n"
    Path(name).write_text(3 * locus)


def test_in_bv_is_used_only_where_there_are_no_real_sequences(control, asked):
    assert "neither its seqfile nor in.BV" in refusal(*control(usedata=2, seqfile="absent"))
    write_hessians("run/in.BV")
    assert asked(*control(usedata=2))["hessian"] is None
    Path("constant.phy").write_text("6 50\n" + "".join(f"{n}  {'A' * 50}\n" for n in "abcdef"))
    Path("random.phy").write_text(
        "6 2\n" + "".join(f"{n}  A{'ACGT'[ord(n) % 4]}\n" for n in "abcdef")
    )
    for name in ("absent", "../constant.phy", "../random.phy"):
        call = asked(*control(usedata="2   0: no data; 1: exact", seqfile=name, seqtype=2))
        assert (len(call["hessian"]), call["hessian"].data_type, call["chars"]) == (
            2,
            "protein",
            None,
        )
        assert "approximation from run/in.BV" in call["remarks"]
    assert "only stands in" in refusal(*control(usedata=1, seqfile="../random.phy", ndata=1))
    assert "ndata is 4, but run/in.BV holds 3" in run(*control(usedata=2, seqfile="x", ndata=4))[2]


def test_a_seqfile_far_shorter_than_the_hessians_is_a_stub_too(control, asked):
    write_hessians("run/in.BV", n_sites=10_000)
    assert asked(*control(usedata=2))["hessian"].name == "run/in.BV"
    assert asked(*control(usedata=2), "-s", "loci.phy")["hessian"] is None


@pytest.mark.parametrize(
    ("changes", "flags"),
    [
        ({"usedata": "2 ../other.BV", "seqfile": "absent"}, []),
        ({"usedata": 2, "hessianfile": "other.BV", "seqfile": "absent"}, []),
        ({"usedata": 1}, ["--hessian", "other.BV"]),
    ],
)
def test_the_file_of_hessians_can_be_named(control, asked, changes, flags):
    write_hessians("run/in.BV")
    write_hessians("other.BV")
    assert asked(*control(**changes), *flags)["hessian"].name.endswith("other.BV")


def test_rates_alone_keep_the_files_matrix(control, asked):
    found = asked(*control(model=1, alpha=0.5), "-m", "+CIR")
    assert found["model"] == "K80+CIR" and "-m takes the place of alpha," in found["remarks"]
    assert "place of model, alpha, so" in asked(*control(alpha=0.5), "-m", "GTR")["remarks"]
    assert "as -m HKY+G4" in refusal(*control(model=3, alpha=0.5))


def test_genes_of_option_g_are_not_taken_for_loci(control):
    rows = "".join(f"{name}  ACGTAC\n" for name in "abcdef")
    Path("genes.phy").write_text(f"6 6 G\nG 2 3 3\n{rows}")
    assert "option G" in refusal(*control(seqfile="../genes.phy", ndata=1))


@pytest.mark.parametrize(
    ("number", "model"),
    [(0, ("Poisson", "")), (1, ("Poisson", "+F")), (2, (None, "")), (3, (None, "+F"))],
)
def test_protein_models(number, model):
    assert parse_control(f"seqtype=2\nmodel = {number} # why").matrix() == model


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"seqtype": 1}, "codon model"),
        ({"TipDate": "1 100"}, "dated tips"),
        ({"BDparas": "2 1 0 1.8"}, "dated tips"),
        ({"duplication": 1}, "cross-bracing"),
        ({"BayesFactorBeta": 0.5}, "power posterior"),
        ({"fossilerror": "1 10 2"}, "errors in the fossils"),
        ({"rgene_gamma": "2 2 1 1"}, "conditionally independent"),
        ({"model": 3}, "(F84) is not supported"),
        ({"clock": 4}, "clock = 4 is not a whole number from 1 to 3"),
        ({"rgene_gamma": "2"}, "rgene_gamma needs 2 numbers"),
        ({"ndata": 4}, "ndata is 4, but it holds 3"),
        ({"treefile": "absent"}, "treefile is not there: run/absent"),
        ({"seqtype": 2, "model": 2}, "aaRatefile is missing"),
        ({"clocks": 2}, "MCMCTree has no setting 'clocks'"),
    ],
)
def test_what_would_change_the_model_is_refused_by_name(control, changes, cause):
    assert cause in refusal(*control(**{"ndata": 3} | changes))


@pytest.mark.slow
@pytest.mark.parametrize("clock", [1, 2, 3])
def test_the_posterior_is_mcmctrees(control, clock):
    pytest.importorskip("matplotlib")
    command = control(
        clock=clock, usedata=1, seed=1, burnin=2000, sampfreq=10, nsample=3000, print=1
    )
    subprocess.run([program("mcmctree")], cwd="run", capture_output=True)
    theirs = np.loadtxt("run/mcmc.txt", skiprows=1)
    printed(*command, "--min-ess", 1500, "-o", "out", "--plot-calibrations", "out.svg")
    ours = dc.load_result("out.json")
    own = [draws for name, draws in ours.parameters.items() if "[" in name]
    for draws, other in zip([*ours.ages.T[[4, 2, 0, 1, 3]], *own], theirs.T[1:-1], strict=True):
        assert_same_distribution(draws, other, 600)
    assert Path("out.svg").exists()
