"""The parts of ``gene_test``, each against a slow and obvious twin."""

import math

import numpy as np
import pytest
from scipy import optimize, stats

import dendropy_cir as dc
from dendropy_cir.data.encode import encode_tree
from dendropy_cir.data.trees.copies import prune_to
from dendropy_cir.formats.traits import parse_gene_sets, parse_trait
from dendropy_cir.genes.foreground import foreground_of
from dendropy_cir.genes.scan import traits
from dendropy_cir.genes.scan.branches import Unrooted, path_covariance
from dendropy_cir.genes.scan.factors import FactorsJob, log_factors
from dendropy_cir.genes.scan.gene_sets import set_answers
from dendropy_cir.genes.scan.lineages import foreground_lineages, random_lineages
from dendropy_cir.genes.scan.run import Scan
from dendropy_cir.genes.scan.statistics import Answers, Counts, Residuals, pooled_p_values, typical
from dendropy_cir.runs.progress import Progress
from tests.support.gene_trees import counted_trees, on_leaves
from tests.support.twins import labels_of, random_tree, tree_of

CHERRIES = "(" + ",".join(f"((a{n}:1,b{n}:1):1,(c{n}:1,d{n}:1):1):1" for n in range(6)) + ");"


def unrooted(tree):
    arrays = encode_tree(tree, for_fitting=True)
    return Unrooted.of(arrays, np.ones(len(arrays.labels), dtype=bool))


def names_of(tree, branches):
    return {"".join(np.compress(side, tree.taxa)) for side in tree.sides[branches]}


def lineages(text, given, branches):
    tree = tree_of(text)
    tree, chosen = foreground_of(tree, encode_tree(tree, for_fitting=True), given)
    return unrooted(tree), foreground_lineages(unrooted(tree), chosen[:-1], branches)


@pytest.mark.parametrize(
    ("text", "given", "branches", "wanted"),
    [
        ("(((a,b),c),(d,e),(f,(g,h)));", "a,b,d", "all", [{"a", "b", "ab"}, {"d"}]),
        ("(((a,b),c),(d,e),(f,(g,h)));", "a,b,c,d", "stems", [{"abc"}, {"d"}]),
        ("(((a,b),c),(d,e),(f,(g,h)));", "a,b,d", "tips", [{"a", "b"}, {"d"}]),
        ("(a,b,(c,((d,e),(f,(g,h)))));", "a,b,c", "stems", [{"abc"}]),
        ("(a,(b,(c,((d,e),(f,(g,h))))));", "a,b,c", "all", [{"a", "b", "c"}]),
        ("(a,(b,(c,((d,e),(f,(g,h))))));", "a,b,c,g", "stems", [{"abc"}, {"g"}]),
        ("(((a,b)#1,c)#1,(d,e)#1,(f,(g,h)));", True, "all", [{"abc", "ab"}, {"de"}]),
        ("(((a,b)#1,c)#1,(d,e),(f,(g,h)));", True, "stems", [{"abc"}]),
    ],
)
def test_a_foreground_falls_into_lineages(text, given, branches, wanted):
    tree, found = lineages(text, given, branches)
    assert [names_of(tree, lineage.tested) for lineage in found] == wanted


@pytest.mark.parametrize(
    ("branches", "sizes"), [("all", (3, 1)), ("stems", (1, 1)), ("tips", (2, 1))]
)
def test_random_foregrounds_have_the_real_shape_and_go_everywhere_else(branches, sizes):
    text = CHERRIES.replace("(c0:1,d0:1):1", "((c0:1,d0:1):1,(e0:1,f0:1):1,(g0:1,h0:1):1):1")
    tree, real = lineages(text, "a0,b0,c2", branches)
    drawn = random_lineages(tree, real, branches, 2000, np.random.default_rng(1))
    assert [set(each.sum(axis=1)) for each in drawn] == [{size} for size in sizes]
    is_real, is_tip = real[0].tested | real[1].tested, tree.sides.sum(axis=1) == 1
    assert not np.any(drawn, axis=(0, 1))[is_real].any() and not (drawn[0] & drawn[1]).any()
    shares = drawn[1].mean(axis=0)[is_tip & ~is_real]
    assert shares == pytest.approx(1 / len(shares), abs=0.015)


@pytest.fixture(scope="module")
def scan():
    tree = random_tree(14, seed=1, mean_length=0.05)
    genes = counted_trees(tree, 12, seed=1, factors={0: on_leaves(tree, ["t1", "t5", "t9"], 4)})
    genes["g1"] = prune_to(genes["g1"], labels_of(tree)[3:-2])
    return Scan(dc.gene_rates(tree, genes), 1, None, Progress())


def test_joined_branches_are_those_of_the_genes_own_tree(scan):
    gene = scan.genes.rows(slice(1, 2))
    assert gene.is_first.sum() == 2 * 9 - 3 == pytest.approx(gene.shares.sum())
    joined = (scan.tree.lengths / gene.shares.clip(1e-300))[gene.is_first]
    own = prune_to(scan.rates.tree, labels_of(scan.rates.tree)[3:-2])
    assert np.sort(joined) == pytest.approx(np.sort(unrooted(own).lengths))


def test_the_paths_covariance_is_that_of_simulated_paths(scan):
    rates, tree, rng = scan.rates, scan.tree, np.random.default_rng(1)
    lengths = [
        encode_tree(dc.simulate_clock(rates.tree, rates.process, rng=rng)).lengths[:-1]
        for _ in range(500)
    ]
    means = [np.bincount(tree.branch_of_edge, each) / tree.lengths for each in lengths]
    wanted, found = np.cov(np.transpose(means)), path_covariance(rates, tree)
    assert found == pytest.approx(wanted, abs=0.25 * found.max())
    assert np.corrcoef(found.ravel(), wanted.ravel())[0, 1] > 0.97


def test_a_statistic_is_the_weighted_regression_of_the_scores(scan):
    genes, x = scan.genes, np.random.default_rng(1).normal(size=len(scan.tree.lengths))
    found = Residuals.of(genes, genes.expected > 0, bounded=False).statistics(x[None])[0, 0]
    roots = np.sqrt(genes.weights[0])
    design = np.column_stack([roots, roots * x])
    (_, slope), *_ = np.linalg.lstsq(design, genes.scores[0] / roots, rcond=None)
    assert found == pytest.approx(slope / math.sqrt(np.linalg.inv(design.T @ design)[1, 1]))


@pytest.mark.parametrize("row", [0, 1])
def test_a_factor_and_its_interval_are_those_of_a_full_optimisation(scan, row):
    gene = scan.genes.rows(slice(row, row + 1))
    values = 1.0 * (scan.tree.sides[:, [1, 6, 9]].any(axis=1) & (scan.tree.sides.sum(axis=1) < 3))
    own = gene.is_first
    x, shapes = gene.averaged(values)[own], 1 / gene.variances[own]
    gene = type(gene)(**vars(gene) | {"volatility": np.zeros(1)})  # so the path adds nothing

    def profile(slope):
        def loss(level):
            means = gene.expected[own] * np.exp(level + slope * x)
            logs = stats.betaprime.logpdf(means / shapes, gene.changes[own] + 1, shapes - 1 + 9)
            return -np.sum(logs + 9 * np.log1p(means / shapes))

        return -optimize.minimize_scalar(loss, (-1, 1)).fun - slope**2 / 18

    best = optimize.minimize_scalar(lambda slope: -profile(slope), (-1, 1))
    found = log_factors(FactorsJob(gene, values, np.zeros((len(values),) * 2)))
    assert found.estimates[0] == pytest.approx(best.x, abs=1e-4)
    assert found.statistics[0] == pytest.approx(-2 * (best.fun + profile(0)), abs=1e-3)
    drops = [-best.fun - profile(end[0]) for end in (found.lower, found.upper)]
    assert drops == pytest.approx([1.92, 1.92], abs=0.02)


def test_pooled_p_values_are_uniform_though_the_tails_are_heavy_and_uneven():
    drawn = np.random.default_rng(1).gumbel(size=(4000, 51))
    p_values = pooled_p_values(drawn[:, 0], drawn[:, 1:])
    assert stats.kstest(p_values, "uniform").pvalue > 0.01
    assert (p_values < 0.01).mean() == pytest.approx(0.01, abs=0.004)


def test_a_p_value_can_lie_far_below_one_over_the_draws_and_is_never_below_the_normals():
    random = np.random.default_rng(1).normal(size=(3, 500))
    *p_values, missing = pooled_p_values(np.array([5, -7, 9, np.nan]), random)
    assert p_values[2] < p_values[1] < p_values[0] < 1e-3 and p_values[2] < 1e-6
    assert (p_values > 2 * stats.norm.sf([5, 7, 9])).all() and math.isnan(missing)


def test_the_least_p_value_is_a_binomial_tail_that_one_long_branch_elsewhere_does_not_raise():
    changes = np.array([[2.0, 1, 1, 0], [2, 1, 50, 0], [0, 0, 3, 2]])
    counts = Counts(changes, changes.clip(0, 1), np.tile([1.0, 1, 10, 8], (3, 1)))
    least = counts.least_p_values(np.array([1.0, 1, 0, 0]), np.array([True, True, False]))
    assert least == pytest.approx([stats.binom.sf(2, 4, 0.1)] * 2 + [0.9**5])


def test_the_typical_gene_is_not_moved_by_a_fifth_that_differ():
    values = np.random.default_rng(1).normal(1, 1, (5000, 1))
    values[:1000] += 3
    assert typical(values)[0] == pytest.approx(1, abs=0.12) and np.median(values) > 1.25


def test_a_traits_changes_are_those_of_least_squares():
    tree = tree_of("[&R] ((((a:1,b:2):1,c:3):2,(d:1,e:1):1):1,((f:2,g:1):3,h:1):2);")
    values = np.array([1, 4, np.nan, -2, 0.5, 3, 7, 2])
    arrays, bare = encode_tree(tree, for_fitting=True), unrooted(tree)
    inner = np.setdiff1d(range(len(arrays.parents)), arrays.leaves[np.isfinite(values)])

    def changes(ancestors):
        at_nodes = np.zeros(len(arrays.parents))
        at_nodes[arrays.leaves], at_nodes[inner] = values, ancestors
        return at_nodes[:-1] - at_nodes[arrays.parents[:-1]]

    best = optimize.least_squares(lambda x: changes(x) / arrays.lengths[:-1] ** 0.5, 0.0 * inner)
    directions = traits.directions_from_root(bare, arrays)
    found = traits.trait_changes(bare, directions, values, 50, np.random.default_rng(1))
    below_root = arrays.parents[:-1] != len(arrays.parents) - 1
    assert bare.on_edges(found.changes) == pytest.approx(changes(best.x) * below_root, abs=1e-6)
    assert names_of(bare, ~found.is_known) == {"c", "fgh"} and found.random.std(axis=0).max() > 1


def test_an_unrooted_tree_runs_from_its_midpoint():
    tree = tree_of("(a:1,b:1,(c:1,(d:1,(e:1,(f:1,g:9):1):1):1):1);")
    rooted = tree_of("[&R] (g:7,(f:1,(e:1,(d:1,(c:1,(a:1,b:1):1):1):1):1):2);")
    wanted = traits.directions_from_root(unrooted(rooted), encode_tree(rooted, for_fitting=True))
    assert traits.directions_from_midpoint(unrooted(tree)).tolist() == wanted.tolist()
    assert set(wanted) == {-1, 0, 1}


@pytest.mark.parametrize(
    "text",
    [
        "species\tmass\nmole rat\t1.5\nb\t-20\nc\tNA\n",
        "mole rat\t1.5\nb\t-2e1\nc\t\n",
        '"mass"\n"mole rat" 1.5\n"b" -20\n"c" NA\n',
        '"","species","mass"\n"1","mole rat",1.5\n"2","b",-20\n"3","c",NA\n',
        "Body masses\n\nmass,,species\n1.5,,mole rat\n-20,,b\n,,c\n",
        "c\tNA\nmole rat\t1.5\nb\t-20\n",
        "sep=;\nspecies;mass;\nmole rat;1,5;\nb;-20;\nc;#N/A;\n;;\n",
        "# in grams\n\nspecies, order, mass\n mole rat , Rodentia, 1.5\nb, x, -20\nc, y, ?\n",
    ],
)
def test_a_traits_table_is_read_as_people_save_it(text):
    assert parse_trait(text) == pytest.approx(
        {"mole rat": 1.5, "b": -20, "c": math.nan}, nan_ok=True
    )


@pytest.mark.parametrize(
    ("text", "column", "message"),
    [
        ("name,mass,age\na,1,2\nb,3,4", None, "several columns of numbers: 'mass', 'age'"),
        ("name,mass,age\na,1,2\nb,3,4", "size", "no one column is headed 'size'"),
        ("a\t1\nb\t2 kg\nc\t3", None, "the value of 'b' is '2 kg'"),
        ("a\t1 kg\nb\t2\nc\t3", None, "the value of 'a' is '1 kg'"),
        ("a\t1,200\nb\t900", None, "may part thousands"),
        ("a\t1\na\t2", None, "duplicate taxon names"),
        ("a\nb\nc", None, "its name and a number"),
    ],
)
def test_a_traits_table_that_is_unclear_is_refused(text, column, message):
    with pytest.raises(dc.InputError, match=message):
        parse_trait(text, column)


def test_one_extreme_gene_does_not_carry_its_set():
    rng = np.random.default_rng(1)
    statistics, random = rng.normal(size=200), rng.normal(size=(200, 500))
    statistics[:10] = [30, -0.4, -0.3, -0.2, -0.1, 0, 0.1, 0.2, 0.3, 0.4]
    statistics[10:20] = 1.5
    genes = Answers(statistics, random, np.full(200, np.nan))
    sets = set_answers([list(range(10)), list(range(10, 20))], genes)
    assert sets.answers.p_values[0] > 0.2 and sets.answers.p_values[1] < 0.002


def test_weights_after_the_genes_of_a_set_are_dropped():
    assert parse_gene_sets("lens\t\tLIM2,1.0\tCRYAA,0.25\n") == {"lens": ["LIM2", "CRYAA"]}


def test_a_column_is_chosen_by_its_heading_and_a_gmt_file_needs_tabs():
    assert parse_trait("name,mass,age\na,1,2\nb,3,4", "age") == {"a": 2, "b": 4}
    assert parse_gene_sets('one\t"of, it"\ta\t b\t\t\n\ntwo\t\tc') == {
        "one": ["a", "b"],
        "two": ["c"],
    }
    with pytest.raises(dc.InputError, match="between tabs"):
        parse_gene_sets("one about a b")
