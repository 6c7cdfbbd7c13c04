"""Warnings about data that are not what they seem."""

import pytest

import dendropy_cir as dc
from tests.support.twins import chars_of, random_tree

TREE = random_tree(10, seed=1, mean_length=0.05)
ROWS = {taxon.label: str(row) for taxon, row in dc.simulate(TREE, "JC+G4{1}", 600, rng=1).items()}


@pytest.mark.parametrize(("extra", "words"), [("R", "No site is"), ("A", "Few sites are")])
def test_snps_are_noticed_though_a_column_is_or_could_be_constant(extra, words):
    columns = [column for column in zip(*ROWS.values(), strict=True) if len(set(column)) > 1]
    columns.append((extra, *"A" * 9))
    chars = chars_of(dict(zip(ROWS, map("".join, zip(*columns, strict=True)), strict=True)))
    with pytest.warns(dc.InputWarning, match=f"{words} constant.*removed"):
        dc.fit(TREE, chars, "JC")


def test_asc_brings_back_the_length_of_the_tree():
    chars = dc.simulate(TREE, "JC+ASC", 3000, rng=1)
    assert dc.fit(TREE, chars, "JC+ASC").tree_length == pytest.approx(TREE.length(), rel=0.1)


@pytest.mark.parametrize("model", ["JC", "JC+CIR"])
@pytest.mark.parametrize("complement", [True, False])
def test_a_reversed_sequence_is_named(model, complement):
    odd = ROWS["t4"][::-1].translate(str.maketrans("ACGT", "TGCA" if complement else "ACGT"))
    with pytest.warns(
        (dc.InputWarning, dc.AccuracyWarning), match="'t4' looks unrelated"
    ) as caught:
        dc.fit(TREE, chars_of(ROWS | {"t4": odd[7:] + odd[:7]}), model)
    assert ("reverse complement fits" in str(caught[0].message)) == complement
