"""A broken sequence, a gene of three taxa or unsuitable lengths spoil no other result."""

import io
from dataclasses import replace

import numpy as np
import pytest

import dendropy_cir as dc
from dendropy_cir.data.alignments.sequences import only_variable
from dendropy_cir.data.encode import encode_alignment, encode_tree
from dendropy_cir.data.trees.copies import copy_tree
from dendropy_cir.genes import rerconverge
from tests.support.clocks import DATED, QUICK, clock_data
from tests.support.twins import chars_of, labels_of, random_tree, rows_of, splits_of, tree_of

MODEL = "K80{3}+G4{0.7}"
TIMES = "((((a:10,b:10):10,(c:15,d:15):5):20,(e:30,f:30):10):20,((g:20,h:20):25,i:45):15);"


def genes_on(tree, count, seed):
    return {
        f"g{n}": rows_of(dc.simulate(tree, MODEL, 500, rng=20 * seed + n)) for n in range(count)
    }


def rates_of(tree, genes, **options):
    matrices = {name: chars_of(rows) for name, rows in genes.items()}
    return dc.gene_rates(tree, matrices, "K80+G4", **options)


def reversed_sequence(rows):
    return rows | {"t1": rows["t1"][::-1]}


def shifted_end(rows):
    return rows | {"t1": rows["t1"][:300] + rows["t1"][301:] + "A"}


def three_taxa(rows):
    return {name: rows[name] for name in ("t0", "t4", "t8")}


def unaligned(rows):
    return {name: row[3 * at :] + row[: 3 * at] for at, (name, row) in enumerate(rows.items())}


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize("spoil", [reversed_sequence, shifted_end, three_taxa, unaligned])
def test_one_spoiled_gene_changes_no_other(spoil, seed):
    tree = random_tree(10, seed)
    genes = genes_on(tree, 8, seed)
    options = {"foreground": "t1", "branch_lengths": "free"}
    rest = rates_of(tree, {name: genes[name] for name in list(genes)[:-1]}, **options)
    found = rates_of(tree, genes | {"g7": spoil(genes["g7"])}, **options)
    assert {shift.gene for shift in found.shifts()} <= {"g7"}
    assert not (found.adjusted_p_values < 0.05).any()
    assert found.speeds[:-1] == pytest.approx(rest.speeds, rel=0.1)
    assert found.relative[:-1] == pytest.approx(rest.relative, abs=0.15)
    assert found.set_aside == ({"g7": ("t1",)} if spoil is reversed_sequence else {})
    assert list(found.left_out) == (["g7"] if spoil is unaligned else [])
    if spoil is shifted_end:
        assert found.masked["g7"][0][1:] == pytest.approx((301, 500), abs=25)
        assert "likely misaligned: sites" in " ".join(str(found).split())
    if spoil is three_taxa:
        assert 0.5 < found.speeds[-1] < 2


def test_what_was_set_aside_is_printed_and_saved(tmp_path):
    tree = random_tree(10, 3)
    first, second = genes_on(tree, 2, 3).values()
    found = rates_of(tree, {"x": reversed_sequence(first), "y": shifted_end(second)})
    dc.save_result(found, tmp_path / "rates.json")
    saved = dc.load_result(tmp_path / "rates.json")
    assert (saved.set_aside, saved.masked) == ({"x": ("t1",)}, found.masked) and found.masked
    assert "'t1' in 'x'" in " ".join(str(saved).split()) and list(saved.n_taxa) == [9, 10]


def test_one_spoiled_gene_changes_no_other_genes_test():
    tree = random_tree(10, 4)
    genes = genes_on(tree, 2, 4)
    with pytest.warns(dc.InputWarning, match="Set aside"):
        rows = [
            dc.compare_genes(tree, [chars_of(genes["g0"]), chars_of(other)], ["JC+CIR"]).rows
            for other in (genes["g1"], reversed_sequence(genes["g1"]))
        ]
    assert rows[0][0].statistic == rows[1][0].statistic and rows[1][1].set_aside == ("t1",)


def lineages_with_rates(seed):
    """A tree of times, and the tree on which all genes evolved."""
    times = tree_of(TIMES)
    rates = np.random.default_rng(seed).lognormal(-5.3, 0.6, len(times.nodes()))
    return times, copy_tree(times, encode_tree(times, for_fitting=True).lengths * rates)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2])
def test_lengths_are_kept_only_if_they_suit_the_genes(seed):
    times, true = lineages_with_rates(seed)
    genes, lengths = genes_on(true, 5, seed), encode_tree(true).lengths
    unsuitable = {
        "look like times": times,
        "cladogram": copy_tree(times, np.ones(len(lengths))),
        "agree on other lengths": copy_tree(times, np.append(lengths[-2::-1], 0)),
    }
    for reason, tree in unsuitable.items():
        found = rates_of(tree, genes, foreground=["a", "e"])
        assert found.branch_lengths == "free" and reason in found.notes[0]
        assert not found.shifts() and found.adjusted_p_values.min() > 0.05
        assert found.gains.sum() > -1  # which a false maximum of the paths would lose
    assert rates_of(copy_tree(true, 100 * lengths), genes).branch_lengths == "fixed"
    with pytest.raises(dc.InputError, match=r"look like times.*fewer than three genes"):
        rates_of(times, {"g0": genes["g0"]})


@pytest.mark.slow
def test_times_are_kept_for_genes_that_follow_a_clock_and_a_shared_speed_up_is_not_fitted_away():
    times, true = lineages_with_rates(3)
    clocklike = copy_tree(times, encode_tree(times, for_fitting=True).lengths / 200)
    assert rates_of(times, genes_on(clocklike, 5, 3)).branch_lengths == "fixed"
    is_fast = [node.is_leaf() and node.taxon.label in "ae" for node in true.postorder_node_iter()]
    faster = copy_tree(true, encode_tree(true).lengths * np.where(is_fast, 4, 1))
    found = rates_of(true, genes_on(faster, 4, 3), foreground=["a", "e"])
    assert found.branch_lengths == "fixed" and found.factors == pytest.approx(4, rel=0.4)


def test_variable_sites_alone_get_the_correction_unless_a_model_is_named():
    tree = random_tree(8, 5, mean_length=0.05)
    snps = only_variable(encode_alignment(dc.simulate(tree, "JC", 600, rng=5)))
    found = dc.compare(tree, snps)
    assert all(fit.model.ascertained for fit in found.fits) and found.conclusion != "change"
    rates = dc.gene_rates(tree, snps, process=dc.CIRProcess(4, 10))
    assert rates.models[0].ascertained and rates.speeds[0] < 1.5
    with pytest.warns(dc.InputWarning, match="No site is constant"):
        assert dc.gene_rates(tree, snps, "JC", process=dc.CIRProcess(4, 10)).speeds[0] > 2


def test_a_search_refuses_sequences_that_no_site_links():
    rows = {"a": "AC????", "b": "ACGT??", "c": "??GT??", "d": "????AC", "e": "????AT"}
    with pytest.raises(dc.InputError, match="no site links 'd', 'e'"):
        dc.search(None, chars_of(rows), "JC")


def test_gene_trees_are_written_without_quotes_spaces_or_polytomies():
    tree = tree_of("(('a b':.1,a_b:.2,'O''Hara (2)':.1,d:.15):.1,e:.1,f:.2,g:.1);")
    whole = encode_alignment(dc.simulate(tree, "JC", 300, rng=1))
    fewer = replace(whole, labels=whole.labels[1:], codes=whole.codes[1:])
    genes = {"[x] (1); 'y'": whole, "#z": fewer}
    rates = dc.gene_rates(tree, genes, "JC", process=dc.CIRProcess(4, 10))
    text = rerconverge.gene_trees_text(rates)
    assert not set(text) & set(" '\"[")
    trees = dc.read_trees(io.StringIO(text))
    (shared,) = dc.read_trees(io.StringIO(rerconverge.shared_tree_text(rates)))
    assert [len(labels_of(own)) for own in trees] == [7, 6] and trees[1].label == "_z"
    assert [len(splits_of(own)) for own in trees] == [4, 3]
    assert splits_of(trees[0]) == splits_of(shared) and shared.length() == pytest.approx(1.05)
    assert trees[0].length() == pytest.approx(rates.gene_tree("[x] (1); 'y'").length())


def ages_of(tree, rows, **options):
    options |= {"root_age": (95, 105), "clock": "independent", **QUICK}
    return dc.date(tree, chars_of(rows), "HKY", **options)


@pytest.mark.slow
@pytest.mark.parametrize("broken", [slice(0, 2000), slice(500, 1100)])
def test_a_broken_sequence_moves_no_age(broken):
    rows = rows_of(clock_data(50, 2000, 1))
    spoiled = list(rows["c"])
    spoiled[broken] = spoiled[broken][::-1]
    clean = ages_of(tree_of(DATED), rows)
    with pytest.warns(dc.InputWarning, match="as unrelated to the other sequences"):
        found = ages_of(tree_of(DATED), rows | {"c": "".join(spoiled)})
    assert found.converged and "'c'" in found.notes[0]
    for pair in ("ab", "ad", "ef"):
        ages = [own.tree.mrca(taxon_labels=list(pair)).age for own in (found, clean)]
        assert ages[0] == pytest.approx(ages[1], rel=0.12)


def test_an_arbitrary_root_is_named_and_the_true_one_is_not():
    rows = rows_of(clock_data(50, 1000, 2))
    astral = tree_of("(a,(b,((c,d)1:1.2,(e,f)1:2.5)1:0.9));")
    with pytest.warns(dc.InputWarning):
        drawn, by_the_data = ages_of(astral, rows).notes
    assert "branch of no length" in drawn and "between 'e', 'f' and the rest" in by_the_data
    assert ages_of(astral, rows, outgroup=["e", "f"]).notes == ()
