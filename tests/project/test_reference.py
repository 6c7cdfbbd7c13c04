"""Reference values and real data, where they are present."""

import json

import pytest

import dendropy_cir as dc
from tests.support.outside import SHARED, shared

FILES = [SHARED / "reference" / f"{name}.json" for name in ("cases", "classes", "bursts")]
CASES = [case for path in FILES if path.exists() for case in json.loads(path.read_text())] or [None]


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES, ids=lambda case: case and f"{case['tree']} {case['model']}")
def test_reference_case(case):
    folder = shared("reference/cases.json").parent
    tree, chars = (
        dc.read_trees(folder / case["tree"])[0],
        dc.read_alignment(folder / case["alignment"]),
    )
    result = dc.score(tree, chars, case["model"])
    assert result.log_likelihood == pytest.approx(
        case["log_likelihood"], abs=case["tolerance"], rel=0
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "model", "least"),
    [
        ("primates", "GTR+F+CIR", -5723.1),
        ("pythonidae", "GTR+F+CIR", -21913.1),
        ("actinopterygii", "GTR+F+CIR", -130417.5),
        ("avian-ovomucoids", "LG+CIR", -3106.3),
    ],
)
def test_cir_fits_of_real_data(name, model, least):
    tree = dc.read_trees(shared(f"data/{name}.nwk"))[0]
    result = dc.fit(tree, dc.read_alignment(shared(f"data/{name}.nex")), model)
    assert result.converged
    assert result.log_likelihood >= least


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "model", "least"),
    [
        ("primates.nex", "GTR", -5717.6),
        ("pythonidae.nex", "GTR", -21851.7),
        ("brpo.phy", "LG", -14004.3),
    ],
)
def test_lasting_classes_reach_the_known_maxima(name, model, least):
    path = shared(f"data/{name}")
    result = dc.fit(
        dc.read_trees(path.with_suffix(".nwk"))[0], dc.read_alignment(path), model + "+R3+CIR"
    )
    assert result.converged and result.log_likelihood >= least


def test_partitions_match_iqtree():
    tree, chars = (
        dc.read_trees(shared("data/grasses.nwk"))[0],
        dc.read_alignment(shared("data/grasses.phy.gz")),
    )
    scored = dc.score(tree, chars, partitions=shared("data/grasses.best_model.nex"))
    assert scored.log_likelihood == pytest.approx(-51036.550, abs=2e-3)
    for name in ("grasses.part", "grasses.genes.nex"):
        fit = dc.fit(tree, chars, "GTR+F+G4", partitions=shared(f"data/{name}"))
        assert fit.n_parameters == 194 and -51036.55 <= fit.log_likelihood < -51034


@pytest.mark.slow
def test_profile_mixtures_match_iqtree():
    data = dc.read_trees(shared("data/brpo.nwk"))[0], dc.read_alignment(shared("data/brpo.phy"))
    for model, expected, count in (("LG+C10+G4", -14071.28, 58), ("LG+C20+F+G4", -13833.62, 97)):
        fit = dc.fit(*data, model)
        assert (fit.log_likelihood, fit.n_parameters) == (pytest.approx(expected, abs=0.05), count)


def test_asc_matches_iqtree():
    data = (
        dc.read_trees(shared("reference/snps.nwk"))[0],
        dc.read_alignment(shared("reference/snps.fasta")),
    )
    result = dc.score(*data, "GTR{1,4,1,1,4}+F{0.3,0.2,0.2,0.3}+ASC+G4{0.8}")
    assert result.log_likelihood == pytest.approx(-813.274, abs=1e-3)


@pytest.mark.parametrize("number", [0, 1])
def test_reference_case_of_a_genes_path(number):
    path = shared("reference/genes.json")
    case = json.loads(path.read_text())[number]
    found = dc.gene_rates(
        dc.read_trees(path.parent / case["tree"])[0],
        path.parent / case["alignment"],
        case["model"],
        process=dc.CIRProcess(case["alpha"], case["b"]),
        speeds=[1],
    )
    assert found.log_likelihood == pytest.approx(case["log_likelihood"], abs=case["tolerance"])
    rates = dict(zip(found.branch_names, found.mean[0], strict=True))
    assert {leaf: rates[leaf] for leaf in case["leaf_rates"]} == pytest.approx(
        case["leaf_rates"], 0.05
    )


@pytest.mark.slow
def test_a_lens_protein_is_faster_underground():
    folder = shared("data/mammals")
    tree, genes = (
        dc.read_trees(folder / "species.nwk")[0],
        [folder / "LIM2.mfa", folder / "PERP.mfa"],
    )
    found = dc.gene_rates(tree, genes, "LG+G4{0.8}", foreground=folder / "subterranean.txt")
    assert found.p_values[0] < 0.01 < found.p_values[1] and found.factors[0] > 3
