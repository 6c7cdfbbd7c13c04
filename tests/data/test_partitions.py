"""Partition files, and what they make of an alignment."""

import io

import numpy as np
import pytest

import dendropy_cir as dc
from dendropy_cir.data.alignments.sites import SiteLists, site_list_text
from tests.support.inputs import nexus

SETS = "#nexus\nbegin sets; charset a = 1-6; charset b = 7-12;"
SAME_PARTITIONS = {
    "charsets": SETS + " end;",
    "no block": "charset a = 1-3 4-6;\ncharset b = 7-.;",
    "charpartition": SETS + " charset whole = a b; charpartition p = a: 1-6, b: b; end;",
    "starred": SETS + " charpartition q = x: a b; charpartition * p = a: a, b: b; end;",
    "mrbayes": SETS.replace("sets", "mrbayes")
    + " charset c = 1-2; partition one = 2: a, b; partition two = 1: c; set partition=one; end;",
    "with data": nexus(after=SETS.removeprefix("#nexus") + " end;"),
    "iqtree": "#nexus begin sets; charset a = x.phy: DNA, 1-6; charset b = x.phy: 7-12; end;",
    "raxml": "DNA, a = 1-3, 4-6\r\n\r\nDNAF , b=7-12/2, 8-12\\2\n",
    "phykit": "AUTO, a=1-6\nAUTOF, b=7-12\n",
    "amas": "a = 1-3, 4-6\nb = 7-12\n",
    "iqtree 3": "#nexus begin sets; charset a = DNA,, 1-6; charset b = DNA, , 7-12; end;",
    "partitionfinder's settings": "alignment = x.phy;\n[data_blocks]\na = 1-6;\nb = 7-12; # c\n"
    "\n## SCHEMES ##\n[schemes]\nsearch = greedy;",
    "partitionfinder's report": "Settings used\n\nRaxML-style partition definitions\nWarning: so, "
    "and so.\n\nDNA, a = 1-3, 4-6\nDNA, b = 7-12\n\n\nMrBayes block for partition definitions",
    "phylosuite": "***partitionfinder style***\na=1-6;\nb=7-12;\n\n***codon style***\nc=1-6\\3;",
    "beside aliview's codons": SETS + "end; begin codons; codonposset * c = N:, 1: 1-12; end;",
}
WITH_MODELS = {
    "best_model.nex": SETS + " charpartition mymodels = HKY{4}+FQ+G4{1}: a{1.5}, JC: b{0.5}; end;",
    "raxml-ng": "HKY{1/4}+FE+G4m{1}, a = 1-6\nJC, b = 7-12",
    "raxml-ng's speeds": "HKY{1/4}+FE+G4m{1}+BU{1.5}, a = 1-6\nJC+B, b = 7-12",
    "partitionfinder's report": "Settings\nNexus formatted character sets for IQtree\nWarning\n\n"
    + SETS
    + "\n\tcharpartition PartitionFinder = HKY{4}+FQ+G4{1}:a, JC:b;\nend;\n\nRaxML-style",
}


def read(text):
    return dc.read_partitions(io.StringIO(text))


@pytest.mark.parametrize("text", SAME_PARTITIONS.values(), ids=SAME_PARTITIONS)
def test_every_notation_gives_the_same_partitions(text):
    partitions = read(text)
    assert (partitions.names, partitions.models) == (("a", "b"), (None, None))
    assert [own.tolist() for own in partitions._columns(12)] == [[*range(6)], [*range(6, 12)]]


@pytest.mark.parametrize("text", WITH_MODELS.values(), ids=WITH_MODELS)
def test_models_come_with_their_partitions(text):
    assert [str(model) for model in read(text).models] == ["HKY{4}+FQ+G4{1}", "JC"]


def test_partitionfinders_fitted_frequencies():
    text = SETS + "charpartition PartitionFinder = GTR+I+G+X:a, TRNEF+G:b; end;"
    assert [str(model) for model in read(text).models] == ["GTR+FO+I+G4", "TNe+G4"]


def test_aliviews_codon_positions():
    codons = "begin codons; codonposset * CodonPositions = N:, 1: 2-11\\3, 2: 3-12\\3, 3: 1-10\\3;"
    partitions = read(nexus(after=codons + " codeset * untitled = Universal: all; end;"))
    assert partitions.names == ("codon1", "codon2", "codon3")
    assert partitions._columns(12)[0].tolist() == [1, 4, 7, 10]


def test_one_of_several_can_be_chosen():
    text = SETS + "charpartition * p = x: a, y: b; charpartition q = z: a b; end;"
    assert dc.read_partitions(io.StringIO(text), charpartition="Q").names == ("z",)
    with pytest.raises(dc.InputError, match="no partition named 'r'; the file has 'p', 'q'"):
        dc.read_partitions(io.StringIO(text), charpartition="r")


def test_raxml_joins_frequencies_to_a_name():
    assert [str(m) for m in read("WAGF, a = 1\nLG, b = 2\nDNAX, c = 3").models] == [
        "WAG+F",
        "LG",
        "GTR+FO",
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("JC+BU{0}, a = 1-6", "line 1: .*speed must be a positive"),
        ("DNA a = 1-6", "line 1: expected"),
        ("DNA, a = 1-7\nDNA, b = 7-12", "'a' and 'b' overlap in 1 sites, from site 7"),
        ("DNA, a = 1-13", "partition 'a'.*within 1-12"),
        ("DNA, a = 1-3\nDNA, a = 4-6", "duplicate partition names"),
        ("XYZ+G, a = 1-3", "partition 'a'.*XYZ"),
        (SETS + "charpartition p = LG4X: a, LG4M: b; end;", "partition 'a'.*LG4X"),
        (
            SETS + "charpartition p = x: a; charpartition q = y: b; end;",
            "several partitions, 'p', 'q'",
        ),
        (SETS + "charpartition p = JC: a{1}, JC: b; end;", "give all, or none"),
        (SETS + "charpartition p = JC: a{-1}, JC: b{1}; end;", "positive number"),
        (SETS + "partition p = 3: a, b; end;", "lists 2 subsets"),
        (
            "#nexus begin sets; charset a = x.phy: 1-6; charset b = y.phy: 1-6; end;",
            "'x.phy': cannot be read",
        ),
        ("#nexus begin sets; charset a = CODON, 1-6; end;", "CODON"),
        ("#nexus begin sets; end;", "defines no"),
    ],
)
def test_a_faulty_file_is_refused_by_its_cause(text, message):
    with pytest.raises(dc.InputError, match=message):
        read(text)._columns(12)


@pytest.mark.parametrize("seed", range(5))
def test_a_list_of_sites_reads_back(seed):
    chosen = np.random.default_rng(seed).random(60) < 0.2 * seed + 0.1
    assert (SiteLists({}, 60).parse(site_list_text(np.flatnonzero(chosen) + 1)) == chosen).all()
