"""The profile mixtures C10 to C60."""

import pickle
import re

import numpy as np
import pytest

import dendropy_cir as dc
from dendropy_cir.models.substitution.published import MIXTURES
from tests.models.proteins import proteins, run_iqtree, site_values
from tests.models.test_matrices import listed
from tests.project.test_peers import figure

# The log-likelihoods that IQ-TREE 2.0.7 gives to `proteins()`. It heeds +G only before +C10.
IN_IQTREE = {
    "LG+G4{0.5}+C10": -1594.8996,
    "LG+G4{0.5}+C20": -1591.9867,
    "LG+G4{0.5}+C30": -1592.2411,
    "LG+G4{0.5}+C40": -1591.1315,
    "LG+G4{0.5}+C50": -1591.7392,
    "LG+G4{0.5}+C60": -1589.0053,
    "LG+I{0.2}+G4{0.5}+C10": -1582.6196,
}
OWN = "+F" + listed([0.04, 0.06] * 10)


def at(template, changes=()):
    return template.filled({p.name: p.start for p in template.unknowns()} | dict(changes))


@pytest.mark.parametrize("text", IN_IQTREE)
def test_each_mixture_gives_the_recorded_likelihood(text):
    assert site_values(text).sum() == pytest.approx(IN_IQTREE[text], abs=2e-4)


@pytest.mark.parametrize("text", ["LG+G4{0.5}+C60", "WAG+I{0.3}+G4{2}+C20"])
def test_mixtures_match_iqtree_at_every_site(text, tmp_path):
    np.testing.assert_allclose(site_values(text), run_iqtree(tmp_path, text)[1], atol=1e-4)


@pytest.mark.parametrize("text", ["C10", "LG+C10+I", "LG+C10Opt", "LG+C10+F", "C10+F"])
def test_what_iqtree_fits_is_fitted_here_and_means_the_same(text, tmp_path):
    report, theirs = run_iqtree(tmp_path, text)
    template = dc.Model.parse(text)
    counted = template.substitution.frequency_choice == "counted"
    assert len(template.unknowns()) + 19 * counted == figure(report, "Number of free parameters")

    weights = re.findall(r"^ +\d+ +\S+ +1\.0000 +([\d.]+)", report, re.MULTILINE)
    counts = dc.fit(*proteins(), "LG+F", branch_lengths="fixed").model.substitution.frequencies
    fitted = "LG" if text.startswith("LG") else "Poisson"
    fitted += "+C10" + listed(weights) + ("+F" + listed(counts)) * counted
    fitted += "+G4" + listed([figure(report, "Gamma shape alpha")])
    if template.invariant is None:
        fitted += "+I" + listed([figure(report, "Proportion of invariable sites")])
    np.testing.assert_allclose(site_values(fitted), theirs, atol=0.01)  # weights have 4 decimals


@pytest.mark.parametrize(
    ("text", "printed", "n_unknowns", "counted"),
    [
        ("c20", "Poisson+C20+G4", 1, False),
        ("LG+C10+I", "LG+C10+I+G4", 2, False),
        ("LG+C10+G1", "LG+C10+G1", 0, False),
        ("LG+C10+R2", "LG+C10+R2", 2, False),
        ("LG+C20+F+CIR", "LG+C20+F+CIR", 22, True),
        ("LG+F+G8+C20", "LG+C20+F+G8", 21, True),
        ("Q.bird+C30opt+GC+ASC", "Q.bird+C30Opt+GC+ASC", 30, False),
        ("LG+C10" + OWN, f"LG+C10{OWN}+G4", 11, False),
        ("GTR20+C10", "GTR20+C10+G4", 190, False),
        ("PROTGTR+C10", "GTR20+C10+G4", 190, False),
    ],
)
def test_what_a_string_implies(text, printed, n_unknowns, counted):
    template = dc.Model.parse(text)
    assert (str(template), len(template.unknowns())) == (printed, n_unknowns)
    assert (template.substitution.frequency_choice == "counted") == counted
    for model in (template, at(template), at(template).with_rates(dc.ConstantRate())):
        assert dc.Model.parse(str(model)) == model == pickle.loads(pickle.dumps(model))


def test_an_added_profile_is_the_first_even_with_the_matrixs_own_frequencies():
    own = dc.LG().frequencies
    model = dc.Model.parse("LG+C10" + listed([0.55, 0, *[0.05] * 9]) + "+F" + listed(own) + "+G1")
    classes = model.site_classes()
    assert [each.weight for each in classes] == pytest.approx([0.55, *[0.05] * 9])
    assert classes[0].substitution == dc.LG()
    assert model.parameters["profile weight 1"] == pytest.approx(0.55)
    assert dc.Model.parse(str(model)) == model


def test_parameters_leave_out_what_is_published_or_unused():
    assert dc.Model.parse("LG+C20+G4{0.5}").parameters == {"alpha": 0.5}


@pytest.mark.parametrize("name", MIXTURES)
def test_fitted_weights_start_from_the_published_ones(name):
    published = np.array(dc.Model.parse(name).profiles.weights)
    np.testing.assert_allclose(at(dc.Model.parse(name + "Opt")).profiles.weights, published)
    added = at(dc.Model.parse(name + "+F")).profiles.weights
    np.testing.assert_allclose(added[1:], published * (1 - added[0]))


def test_any_weight_vanishes_at_one_bound():
    template = dc.Model.parse("LG+C10Opt+G1")
    unknowns = template.unknowns()
    assert [p.name for p in unknowns] == [f"profile weight {n}" for n in range(1, 10)]
    bounds = [(p.name, p.lower) for p in unknowns] + [(unknowns[-1].name, unknowns[-1].upper)]
    for index, bound in enumerate(bounds):
        weights = np.array(at(template, [bound]).profiles.weights)
        assert np.flatnonzero(weights < 0.01).tolist() == [index]
        assert 0 < weights[index] < 1e-6
        assert weights.sum() == pytest.approx(1)


def test_other_weights_reuse_the_matrices():
    template = dc.Model.parse("LG+C20Opt+G4{1}")
    first, second = (
        at(template, {"profile weight 1": share}).site_classes() for share in (0.1, 0.2)
    )
    assert first[0].weight != second[0].weight
    assert all(a.substitution is b.substitution for a, b in zip(first, second, strict=True))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("GTR+C20", r"at '\+C20'.*amino-acid profiles, but GTR has 4 states"),
        ("LG+C20+FO", r"fitted frequencies \(\+FO\) cannot be a profile"),
        ("LG+C20+FQ", r"equal frequencies \(\+FQ\) cannot be a profile"),
        ("C20+C10", "profiles are given twice"),
        ("LG+C15", "unknown"),
        ("LG+C10{0.5,0.5}", "takes 10 weights, but has 2"),
        ("LG+F+C10" + listed([0.1] * 10), r"takes 11 weights, that of \+F first"),
        ("LG+C10" + listed([0.2] * 10), "sum to 2"),
        ("LG+C10" + listed([0.1] * 9 + ["?"]), "all of its values, or none"),
        ("LG+C10Opt" + listed([0.1] * 10), "takes no values"),
    ],
)
def test_faulty_mixtures_are_refused(text, message):
    with pytest.raises(dc.InputError, match=message):
        dc.Model.parse(text)


def test_frequencies_are_never_ignored_in_silence():
    with pytest.raises(dc.InputError, match=r"would ignore the frequencies of LG\+F"):
        dc.Model(dc.LG("counted"), profiles=dc.Model.parse("C10").profiles)
    with pytest.raises(dc.InputError, match=r"Model\.parse"):
        dc.Model(dc.LG(), profiles="C10")
