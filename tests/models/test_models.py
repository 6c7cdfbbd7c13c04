"""Model objects and model strings."""

import pickle

import numpy as np
import pytest

import dendropy_cir as dc
from dendropy_cir.models.substitution.named import TIED_FAMILIES
from tests.support.twins import chars_of, tree_of


@pytest.mark.parametrize(
    ("text", "model"),
    [
        ("jc69", dc.Model(dc.JC())),
        ("K2P{2}+g", dc.Model(dc.K80(2), dc.Gamma())),
        (" hky85 + f + I + G8{0.5} ", dc.Model(dc.HKY(), dc.Gamma(0.5, 8), None)),
        ("TN{2,3}+FO+GC", dc.Model(dc.TN93(2, 3, "fitted"), dc.ContinuousGamma())),
        ("F81+FQ+I{0.1}", dc.Model(dc.F81("equal"), invariant=0.1)),
        ("GTR{1/2/3/4/5}+CIR{1e+1,0}", dc.Model(dc.GTR([1, 2, 3, 4, 5, 1]), dc.CIR(10, 0))),
        ("GTR+FU{0.1,0.2,0.3,0.4}", dc.Model(dc.GTR(frequencies=[0.1, 0.2, 0.3, 0.4]))),
        ("SYM{?,2,?,?,2}+CIR{,0.1}", dc.Model(dc.SYM([None, 2, None, None, 2]), dc.CIR(b=0.1))),
        ("lg+CIR{0.5}", dc.Model(dc.LG(), dc.CIR(alpha=0.5))),
        ("WAG+F+G3+COV{1,2}", dc.Model(dc.WAG("counted"), dc.Covarion(1, 2, dc.Gamma(None, 3)))),
        ("JTT+gal6{1,2}", dc.Model(dc.JTT(), dc.Galtier(1, 2, 6))),
        ("JC+R3+CIR", dc.Model(dc.JC(), dc.CIR(classes=dc.FreeRates(3)))),
        (
            "JC+GC{2}+R2{0.5,1,0.5,3}",
            dc.Model(
                dc.JC(),
                dc.ContinuousGamma(2, classes=dc.FreeRates(2, weights=[1, 1], rates=[1, 3])),
            ),
        ),
        ("JC+JUMP+CIR{1,2}", dc.Model(dc.JC(), dc.CIR(1, 2, nu=None))),
        ("JC+R2+GC+JUMP{3}", dc.Model(dc.JC(), dc.CIR(b=0, nu=3, classes=dc.FreeRates(2)))),
        ("GTR+ASC+G", dc.Model(dc.GTR(), dc.Gamma(), ascertained=True)),
        ("JC+I{0.1}+asc", dc.Model(dc.JC(), invariant=0.1, ascertained=True)),
        ("poisson+R", dc.Model(dc.Poisson(), dc.FreeRates())),
        (
            "JC2+R2{0.5,1,0.5,3}",
            dc.Model(dc.Binary("equal"), dc.FreeRates(2, weights=[2, 2], rates=[2, 6])),
        ),
    ],
)
def test_strings_mean_these_models(text, model):
    assert dc.Model.parse(text) == model
    assert dc.Model.parse(str(model)) == model
    assert pickle.loads(pickle.dumps(model)) == model
    assert model != dc.Model(dc.K80(7))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("GRT+G", r"at 'GRT'.*choices are JC, K80"),
        ("", "neither a substitution model nor a file"),
        ("GTR+X4", r"at '\+X4'.*choices are \+F"),
        ("GTR+GC4", r"at '\+GC4'"),
        ("GTR+", r"at '\+'"),
        ("GTR+G{0,5}", "takes only alpha, but has 2"),
        ("GTR{1,2}", "GTR takes 6 values"),
        ("JC{1}", "JC takes 0 values"),
        ("HKY{x}", "'x' is not a number"),
        ("HKY{nan}", "'nan' is not a number"),
        ("HKY{2+G", "one pair of braces"),
        ("HKY{-1}", "kappa must be finite and zero or positive"),
        ("JC+CIR{0,1}", "alpha must be finite and positive"),
        ("JC+CIR{1,1e999}", "b must be finite"),
        ("JC+I{1}", "below 1"),
        ("JC+I+I", "given twice"),
        ("JC+G4+CIR", r"at '\+CIR'.*cannot be combined with \+G4"),
        ("JC+G0", "from 1 to 256"),
        ("JC+R2{1,1}", "each of 2 categories"),
        ("JC+R2{0.2,0.5,3,0.5}", "weights sum to 3.2"),
        ("JC+I{0.1}+R2{0.2,0.5,0.3,2}", "weights sum to 0.5"),
        ("GTR+I+ASC", r"\+I cannot be fitted under \+ASC"),
        ("GTR+ASC{1}", "takes no values"),
        ("GTR+G4+JUMP", r"at '\+JUMP': it goes with \+CIR"),
        ("GTR+R2+R3+CIR", "cannot be combined"),
        ("JC+R2{1e308,1,1e308,1}", "too large"),
        ("JC+G0000000045", "unknown"),
        (None, "must be text"),
        ("HKY+F{0.5,0.5}", "needs 4 frequencies"),
        ("HKY+F{0.5,0.5,0.5,0.5}", "sum to 1"),
        ("GTR{1,0,0,0,0,1}", "unreachable"),
    ],
)
def test_faulty_strings_point_to_the_fault(text, message):
    with pytest.raises(dc.InputError, match=message):
        dc.Model.parse(text)


@pytest.mark.parametrize("name", TIED_FAMILIES)
def test_special_cases_of_gtr_spell_themselves(name):
    template = dc.Model.parse(name + "+G4")
    filled = template.filled({parameter.name: 1.0 for parameter in template.unknowns()})
    assert [dc.Model.parse(str(model)) for model in (template, filled)] == [template, filled]


@pytest.mark.parametrize(
    "text",
    ["JC+R3+CIR", "JC+R2+GC{2}", "JC+CIR{1,?}+JUMP", "K80+I{0.1}+R2+CIR+JUMP{0.5}+ASC", "JC+ASC"],
)
def test_classes_jumps_and_corrections_print_as_given_and_read_back_once_fitted(text):
    template = dc.Model.parse(text)
    assert str(template) == text
    filled = template.filled({p.name: p.start * 1.1 for p in template.unknowns()})
    assert dc.Model.parse(str(filled)) == filled


@pytest.mark.parametrize(
    ("model", "unknown"),
    [
        (dc.GTR(), "AC AG AT CG CT"),
        ("GTR{?,?,?,?,?,?}", "AC AG AT CG CT"),
        ("GTR{0,?,?,?,?,?}", "AG AT CG CT"),
        ("GTR{10,40,10,10,40}", ""),
        ("GTR{10,40,10,10,?}", "CT"),
        ("GTR{10,40,10,10,40,?}", "GT"),
        ("SYM{1,?,?,?,?,?}", "AG AT CG CT GT"),
        (dc.GTR([10, 40, 10, 10, 40, None]), "GT"),
    ],
)
def test_the_last_rate_is_the_unit_unless_it_is_left_open_beside_a_given_one(model, unknown):
    model = dc.Model.parse(model) if isinstance(model, str) else dc.Model(model)
    assert [parameter.name for parameter in model.unknowns()] == unknown.split()
    assert dc.Model.parse(str(model)) == model


@pytest.mark.parametrize("unit", [10, 1e7])
def test_an_open_last_rate_is_fitted(unit):
    tree = tree_of("(a:0.1,b:0.2,c:0.3);")
    chars = dc.simulate(tree, "K80{4}", 2000, rng=1)
    given = dc.SYM([unit, 4 * unit, unit, unit, 4 * unit, None])
    fit = dc.fit(tree, chars, dc.Model(given), branch_lengths="fixed")
    assert fit.n_parameters == 1
    assert fit.model.parameters["GT"] == pytest.approx(unit, rel=0.25)
    assert fit.log_likelihood >= dc.score(tree, chars, "K80{4}").log_likelihood


def test_a_users_own_exchangeabilities_and_chain():
    matrix = np.array([[0, 1, 4, 1], [1, 0, 1, 4], [4, 1, 0, 1], [1, 4, 1, 0]])
    gamma = dc.Gamma(0.5).chain()
    own = dc.Model(dc.SubstitutionModel(matrix, "equal"), dc.RateChain(gamma.rates, gamma.weights))
    tree, chars = tree_of("(a:0.1,b:0.2,c:0.3);"), chars_of({"a": "ACG", "b": "GCT", "c": "ACA"})
    expected = dc.score(tree, chars, "K80{4}+G4{0.5}").log_likelihood
    assert dc.score(tree, chars, own).log_likelihood == pytest.approx(expected)
    assert dc.Model.parse(str(own)) == own


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: dc.SubstitutionModel([[0, 1], [2, 0]]), "symmetric"),
        (lambda: dc.SubstitutionModel([1, 2]), "upper triangle"),
        (lambda: dc.RateChain([1, 2], [0.5, 0.5], [[-1, 1], [2, -2]]), "reversible"),
        (lambda: dc.RateChain([1, 2], [0.5, 0.5], [[-1, 2], [2, -1]]), "sum to 0"),
        (lambda: dc.RateChain([1, 2], [1]), "2 weights"),
        (lambda: dc.CIR(alpha="1"), "must be a number"),
        (lambda: dc.Model("HKY"), "Model.parse"),
        (lambda: dc.Model(dc.JC(), 0.5), "rate model"),
        (lambda: dc.HKY(frequencies="empirical"), "counted, fitted, equal"),
    ],
)
def test_faulty_objects_are_refused(build, message):
    with pytest.raises(dc.InputError, match=message):
        build()


def test_a_model_file(tmp_path):
    path = tmp_path / "my+model.dat"
    path.write_text(" ".join(map(str, range(1, 191))) + "\n" + "0.05 " * 20 + "\nnotes: 1 2 3")
    model = dc.Model.parse(f"{path}+F+G4{{1}}")
    assert model.substitution.exchangeabilities[[1, 2, 2, 19], [0, 0, 1, 18]].tolist() == [
        1,
        2,
        3,
        190,
    ]
    assert dc.Model.parse(str(model)) == model
    path.write_text("1 2 3 words")
    with pytest.raises(dc.InputError, match="starts with 3 numbers"):
        dc.read_paml_model(path)
