"""Agreement with IQ-TREE and PAML, where they are installed."""

import re
import subprocess

import numpy as np
import pytest

import dendropy_cir as dc
from dendropy_cir.data.write import alignment_text, newick
from tests.support.outside import existing, program, shared
from tests.support.twins import EXAMPLES, GTR, example, tree_of

pytestmark = pytest.mark.slow

FASTA, NEWICK = EXAMPLES / "example.fasta", EXAMPLES / "example.nwk"
PAML_DATA = "/usr/lib/paml/data"


def iqtree(folder, alignment, tree, model, *flags):
    command = [program("iqtree2"), "-s", alignment, "-te", tree, "-m", model, "-keep-ident"]
    command += ["-pre", folder / "out", "-nt", "1", "-seed", "1", "-quiet", *flags]
    subprocess.run(command, check=True, capture_output=True)
    return (folder / "out.iqtree").read_text()


def figure(report, name):
    return float(re.search(re.escape(name) + r".*?: (-?[\d.]+)", report)[1])


def table(path):
    lines = [line.split() for line in path.read_text().splitlines() if not line.startswith("#")]
    return lines[1:]


@pytest.mark.parametrize(
    "model",
    [
        "JC",
        "K2P{3}+G4{0.5}",
        "F81+G8{2}",
        "HKY{4}+F+I{0.2}",
        "TNe{2,5}",
        "K3P{4,2}",
        "K81u{4,2}+F",
        "TPM2{2,4}+F",
        "TPM2u{2,4}+F",
        "TPM3{2,4}+F",
        "TPM3u{2,4}+F",
        "TIM{4,2,6}+F",
        "TIMe{4,2,6}",
        "TIM2{2,4,6}+F",
        "TIM2e{2,4,6}",
        "TIM3{2,4,6}+F",
        "TIM3e{2,4,6}",
        "TVM{2,4,0.5,3}+F",
        "TVMe{2,4,0.5,3}",
        "TN{2,5}+F+I{0.2}+G4{0.7}",
        "SYM{1.5,4,0.7,1.2,6}+R3{0.5,0.2,0.3,1,0.2,3}",
        GTR + "+I{0.15}+G4{0.5}",
    ],
)
def test_site_likelihoods_match_iqtree(model, tmp_path):
    report = iqtree(tmp_path, FASTA, NEWICK, model, "-blfix", "-wsl")
    result = dc.score(*example(), model)
    assert result.log_likelihood == pytest.approx(figure(report, "Log-likelihood of"), abs=2e-3)
    theirs = np.array(table(tmp_path / "out.sitelh")[0][1:], dtype=float)
    np.testing.assert_allclose(result.site_log_likelihoods, theirs, atol=2e-4)


@pytest.mark.parametrize("model", ["LG+G4{0.8}", "WAG+F+G4{0.8}", "JTT+I{0.1}", "Poisson"])
def test_protein_models_match_iqtree(model, tmp_path):
    tree, _ = example()
    chars = dc.simulate(tree, "WAG+G4{1}", 80, rng=1)
    (tmp_path / "protein.fasta").write_text(alignment_text(chars, "fasta"))
    report = iqtree(tmp_path, tmp_path / "protein.fasta", NEWICK, model, "-blfix")
    expected = figure(report, "Log-likelihood of")
    assert dc.score(tree, chars, model).log_likelihood == pytest.approx(expected, abs=5e-3)


FIGURES = ("Log-likelihood of", "Number of free parameters", "(AIC)", "(AICc)", "(BIC)")
# Those of IQ-TREE 2.0.7 under +I+G4, which it fits from ten starts, in minutes.
RECORDED = {
    "pythonidae": (-21898.4655, 73, 43942.9309, 43947.0203, 44374.1358),
    "actinopterygii": (-130390.1270, 119, 261018.2541, 261021.8808, 261849.6561),
    "avian-ovomucoids": (-3116.5915, 177, 6587.1829, 69599.1829, 7025.6715),
}


def assert_fit_matches(folder, alignment, tree, model, recorded=None):
    report = None if recorded else iqtree(folder, alignment, tree, model)
    value, n_parameters, *criteria = recorded or (figure(report, name) for name in FIGURES)
    result = dc.fit(dc.read_trees(tree)[0], dc.read_alignment(alignment), model)
    gain = result.log_likelihood - value
    assert -0.1 < gain < 0.5
    assert result.n_parameters == n_parameters
    ours = np.array([result.aic, result.aicc, result.bic])
    assert ours + 2 * gain == pytest.approx(criteria, abs=2e-3)


@pytest.mark.parametrize("model", ["GTR+F+G4", "HKY+FO+I+G4", "K80+R2", "TN{2,5}+FQ+G4{0.7}"])
def test_fits_match_iqtree(model, tmp_path):
    assert_fit_matches(tmp_path, FASTA, NEWICK, model)


@pytest.mark.parametrize("rates", ["+G4", "+I+G4"])
@pytest.mark.parametrize("name", ["primates", *RECORDED])
def test_fits_of_real_data_match_iqtree(name, rates, tmp_path):
    model = ("LG" if name.startswith("avian") else "GTR+F") + rates
    files = shared(f"data/{name}.nex"), shared(f"data/{name}.nwk")
    assert_fit_matches(tmp_path, *files, model, RECORDED.get(name) if "+I" in rates else None)


def test_site_rates_and_ancestors_match_iqtree(tmp_path):
    model = GTR + "+G4{0.5}"
    iqtree(tmp_path, FASTA, NEWICK, model, "-blfix", "--rate", "-asr")
    tree, chars = dc.read_trees(tmp_path / "out.treefile")[0], example()[1]
    theirs = [float(row[1]) for row in table(tmp_path / "out.rate")]
    np.testing.assert_allclose(dc.site_rates(tree, chars, model).site_mean, theirs, atol=2e-5)

    result = dc.ancestral_states(tree, chars, model)
    rows = table(tmp_path / "out.state")
    assert len(rows) == len(result.names) * 1000
    ours = [result.probabilities[result.names.index(row[0]), int(row[1]) - 1] for row in rows]
    np.testing.assert_allclose(ours, np.array([row[3:] for row in rows], dtype=float), atol=2e-5)
    sequences = {taxon.label: str(row) for taxon, row in result.sequences.items()}
    for name, site, state, *shares in rows:
        assert sequences[name][int(site) - 1] == state or max(map(float, shares)) < 0.51


def test_continuous_gamma_matches_basemlg(tmp_path):
    brown = existing(f"{PAML_DATA}/brown.nuc")
    tree = tree_of("((Human,Chimpanzee),Gorilla,(Orangutan,Gibbon));")
    (tmp_path / "tree").write_text("5 1\n" + newick(tree))
    settings = {"seqfile": brown, "treefile": "tree", "outfile": "out", "model": 4, "clock": 0}
    settings |= {"fix_kappa": 0, "kappa": 10, "fix_alpha": 0, "alpha": 0.3, "noisy": 0}
    (tmp_path / "baseml.ctl").write_text("".join(f"{k} = {v}\n" for k, v in settings.items()))
    subprocess.run([program("basemlg")], cwd=tmp_path, check=True, capture_output=True, input=b"\n")
    report = (tmp_path / "out").read_text()
    value, estimates = re.search(r"lnL\(.*?\):\s*(\S+).*\n.*\n(.*)", report).groups()
    kappa, alpha = map(float, estimates.split()[-2:])

    result = dc.fit(tree, dc.read_alignment(brown), "HKY+F+GC")
    assert result.log_likelihood == pytest.approx(float(value), abs=1e-3)
    assert result.model.substitution.kappa == pytest.approx(kappa, abs=0.02)
    assert result.model.rates.alpha == pytest.approx(alpha, abs=5e-4)


@pytest.mark.parametrize(("name", "built_in"), [("lg", dc.LG), ("wag", dc.WAG), ("jones", dc.JTT)])
def test_built_in_tables_are_the_published_ones(name, built_in):
    published = dc.read_paml_model(existing(f"{PAML_DATA}/dat/{name}.dat"))
    np.testing.assert_array_equal(published.rate_matrix(), built_in().rate_matrix())


@pytest.mark.parametrize("name", ["mtmam", "MtZoa", "cpREV64", "mtArt", "dayhoff", "mtREV24"])
def test_other_paml_models_open(name):
    path = existing(f"{PAML_DATA}/dat/{name}.dat")
    values = dc.Model.parse(f"{path}+G4{{1}}").substitution.eigensystem().values
    assert len(values) == 20
    assert values[-2] < -1e-3


def test_tree_tests_match_iqtree(tmp_path):
    tree = tree_of("((a:0.2,b:0.1):0.02,(c:0.2,d:0.3):0.02,(e:0.1,f:0.2):0.02);")
    model, candidates = "HKY{4}+FQ+G4{0.5}", tmp_path / "candidates"
    (tmp_path / "data").write_text(alignment_text(dc.simulate(tree, model, 1500, rng=2), "fasta"))
    (tmp_path / "tree").write_text(newick(tree))
    candidates.write_text(
        "((a,b),(c,d),(e,f));\n((a,b),c,(d,(e,f)));\n(a,(b,(c,d)),(e,f));\n"
        "((a,b),((c,d),e),f);\n((a,c),(b,e),(d,f));\n"
    )
    flags = ["-z", candidates, "-zb", "10000", "-au"]
    report = iqtree(tmp_path, tmp_path / "data", tmp_path / "tree", model, *flags)
    lines = report[report.index("bp-RELL") :].splitlines()[2:7]
    theirs = np.array([re.sub(r" [+-] ", " ", line).split()[1:] for line in lines], float).T
    chars = dc.read_alignment(tmp_path / "data")
    ours = dc.rank_trees(dc.read_trees(candidates), chars, model, rng=1)
    assert ((ours.au_p_values > 0.02) & (ours.au_p_values < 0.98)).sum() >= 3
    np.testing.assert_allclose(ours.log_likelihoods[0], theirs[0], atol=0.02)
    resampled = ("bootstrap_proportions", "kh_p_values", "sh_p_values", "likelihood_weights")
    for name, expected in zip(resampled, theirs[2:6], strict=True):
        np.testing.assert_allclose(getattr(ours, name)[0], expected, atol=0.025, err_msg=name)
    np.testing.assert_allclose(ours.au_p_values[0], theirs[6], atol=0.05)
