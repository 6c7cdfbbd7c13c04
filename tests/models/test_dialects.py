"""The strings that IQ-TREE, RAxML-NG and ModelTest-NG print."""

import json
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dendropy_cir as dc
from tests.support.outside import shared

GIVEN = "{0.3/0.2/0.2/0.3}"


@pytest.mark.parametrize(
    ("text", "written_out"),
    [
        # RAxML-NG lists every class of pairs, in the order in which they first appear.
        ("K80{2/8}", "1,4,1,1,4,1"),
        ("HKY{1/4}", "1,4,1,1,4,1"),
        ("TN93{1/4/6}", "1,4,1,1,6,1"),
        ("TN93ef{1/4/6}", "1,4,1,1,6,1"),
        ("K81{1/4/2}", "1,4,2,2,4,1"),
        ("K81uf{1/4/2}", "1,4,2,2,4,1"),
        ("TPM2{2/4/1}", "2,4,2,1,4,1"),
        ("TPM2uf{2/4/3}", "2,4,2,3,4,3"),
        ("TPM3uf{2/4/1}", "2,4,1,2,4,1"),
        ("TIM1{1/4/2/6}", "1,4,2,2,6,1"),
        ("TIM2uf{2/4/1/6}", "2,4,2,1,6,1"),
        ("TIM3{2/4/1/6}", "2,4,1,2,6,1"),
        ("TVM{2/4/3/5/1}", "2,4,3,5,4,1"),
        ("TVMef{2/4/3/5/7}", "2,4,3,5,4,7"),
        ("SYM{2/4/3/5/6/7}", "2,4,3,5,6,7"),
        ("DNA001122{2/3/5}", "2,2,3,3,5,5"),
        # IQ-TREE leaves out that of GT, with either separator.
        ("TIM2{2/4/6}", "2,4,2,1,6,1"),
        ("TIM1{4,2,6}", "1,4,2,2,6,1"),
        ("TPM1uf{4,2}", "1,4,2,2,4,1"),
        ("REV{2,4,3,5,6}", "2,4,3,5,6,1"),
        ("120130{2,4,6}", "2,4,1,2,6,1"),
    ],
)
def test_values_are_in_each_programs_order(text, written_out):
    model = dc.Model.parse(f"{text}+FU{GIVEN}")
    general = dc.Model.parse(f"GTR{{{written_out}}}+F{GIVEN}")
    np.testing.assert_allclose(model.substitution.rate_matrix(), general.substitution.rate_matrix())
    assert dc.Model.parse(str(model)) == model


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("HKY+F+I+I+R2", "HKY+I+R2"),
        ("JC+I{0.2}+I{0.2}+R2{0.4,0.5,0.4,2}", "JC+I{0.2}+R2{0.5,0.5,0.5,2}"),
        ("JC+I+I{0.2}+R2", "JC+I{0.2}+R2"),
        ("JC+I{0.2}+I+R2", "JC+I{0.2}+R2"),
        ("JC+R2{0.5/3}{0.75/0.25}", "JC+R2{0.75,0.5,0.25,3}"),
        (f"GTR+FO{GIVEN}", f"GTR+F{GIVEN}"),
        ("K80+FC+IO+G8m", "K80+F+I+G8"),
        ("GTR+FE+IU{0.1}+Gm{0.8}+ASC_LEWIS", "GTR+FQ+I{0.1}+G4{0.8}+ASC"),
        ("WAG+FU", "WAG"),
        ("JTT-DCMUT+I+G4+F", "JTTDCMut+F+I+G4"),
        ("TrNef", "TNe"),
        ("TPM1", "K81"),
        ("TPM3uf", "TPM3u"),
        ("TIM1ef", "TIMe"),
        ("TIM2ef", "TIM2e"),
        ("TIM1+G4", "TIM+F+G4"),
        ("TIM1uf+G4m", "TIM+F+G4"),
        ("TIM1+G4m", "TIMe+G4"),
        ("TIM2{2/4/1/6}", "TIM2e{2,4,6}"),
        ("TIM3+FO+G4m", "TIM3e+FO+G4"),
        ("DNA", "GTR+F+G4"),
        ("DNA010010", "010010+FO"),
        ("PROTGTR", "GTR20+FO"),
        ("BIN", "GTR2+FO"),
        ("BIN{1.000000}+FU{0.4/0.6}", "GTR2+F{0.4,0.6}"),
    ],
)
def test_other_spellings_mean_ours(theirs, ours):
    assert dc.Model.parse(theirs) == dc.Model.parse(ours)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("GTR+G4a{0.5}", "medians are not supported"),
        ("GTR+G4s", "unequal weight"),
        ("GTR+IC", "counted share of invariant sites"),
        ("GTR+ASC_STAM{1/2/3/4}", "only Lewis's"),
        ("GTR+ASC_INF", "only Lewis's"),
        ("GTR+G4m+BU{1.2}", "branch scalers"),
        ("GTR+H4", "GHOST"),
        ("GTR+FO*H4", "GHOST"),
        ("GTR{1,2,3,4,5}*H4", "GHOST"),
        ("GTR+I*R2", r"\*R gives each rate category a matrix"),
        ("GY+F3X4", "codon"),
        ("ECMK07_GY2K", "codon"),
        ("MK+ASC", "multistate"),
        ("MULTI5_GTR", "multistate"),
        ("GT16", "genotype"),
        ("UNREST", "non-reversible"),
        ("NQ.bird", "non-reversible"),
        ("RY3.3b", "Lie-Markov"),
        ("12.12", "Lie-Markov"),
        ("MIX{JC,HKY{2}+F}+G4", "mixtures of matrices"),
        ("MIX{LG+F,LG+FC10pi1,LG+FC10pi2}+G4{0.4}", r"write LG\+C10\+F$"),
        ("LG4X", "mixtures of matrices"),
        ("LG+FMIX{a,b}", "only the whole of"),
        ("GTR+FRY", "tied frequencies"),
        ("STMTREV", "not built in"),
        ("PROTGAMMALG", "RAxML 8"),
        ("HKY{4,1}", "HKY takes 1 values"),  # IQ-TREE and RAxML-NG read this in opposite orders
        ("HKY{0/4}", "last pair of states must be finite and positive"),
        ("HKY{1/?}", "all of its values"),
        ("DNA120120{1/2/3}", "first appear in order"),
        ("JC+I{0.1}+I{0.2}+R2", "given twice"),
        ("JC+IU", "in braces"),
        ("GTR+FU", "in braces"),
        ("JC+R2{1/2}{1}", "2 rates, but 1 weights"),
        ("JC+R2{0.75/0.25}{0.5/3}", "weights sum to 3.5"),
        ("JC+G4{1}{2}", "one pair of braces"),
    ],
)
def test_what_we_lack_is_refused_by_name(text, message):
    with pytest.raises(dc.InputError) as caught:
        dc.Model.parse(text)
    assert re.search(message, str(caught.value).partition("': ")[2])


def test_the_reported_strings_give_the_reported_likelihoods():
    folder = shared("faults")
    cases = [
        case
        for case in json.loads((folder / "cases.json").read_text())
        if re.search(r"RAxML-NG|\+FO|matrix by name", case["what"])
    ]
    assert len(cases) >= 6
    for case in cases:
        command, _, chars, _, tree, _, model = case["arguments"]
        data = dc.read_trees(folder / tree)[0], dc.read_alignment(folder / chars)
        found = getattr(dc, command)(*data, model).log_likelihood
        assert found == pytest.approx(case["log_likelihood"], abs=0.02), model


VALUES = st.lists(
    st.sampled_from(["0", "1", "0.5", "0.25", "?", "", "-1", "1e308", "1e-320", "1e999", "٣"]),
    max_size=8,
)
BRACES = st.builds(
    lambda values, mark: "{" + mark.join(values) + "}", VALUES, st.sampled_from(",/")
)
TAILS = st.just("") | BRACES | st.builds(str.__add__, BRACES, BRACES) | st.text(max_size=3)
MATRICES = [
    "JC",
    "HKY",
    "TIM2",
    "GTR",
    "GTR3",
    "GTR2",
    "BIN",
    "LG",
    "C10",
    "DNA",
    "DNA010010",
    "012345",
    "PROTGTR",
    "MIX",
]
SUFFIXES = [
    "F",
    "FO",
    "FU",
    "I",
    "IU",
    "G",
    "G0",
    "G1",
    "G4m",
    "GC",
    "R",
    "R0",
    "R1",
    "R2",
    "CHAIN1",
    "CHAIN2",
    "CIR",
    "JUMP",
    "COV",
    "GAL",
    "ASC",
    "C10",
]


def parts(names):
    return st.builds(str.__add__, st.sampled_from(names), TAILS)


def test_any_text_gives_a_model_or_an_input_error():
    read = []

    @settings(max_examples=400, deadline=None, derandomize=True)
    @given(parts(MATRICES), st.lists(parts(SUFFIXES), max_size=3))
    def check(first, rest):
        text = "+".join([first, *rest])
        try:
            model = dc.Model.parse(text)
        except dc.InputError as error:
            assert "model" in str(error)
            return
        read.append(model)
        assert dc.Model.parse(str(model)) == model
        assert model.ascertained == any(term.startswith("ASC") for term in rest)
        assert isinstance(model.rates, dc.Covarion) == any(term[:3] == "COV" for term in rest)

    check()
    assert len(set(read)) >= 10
