"""Seeded properties of every analysis: what must not change its result.

Kills are in ``tests/cli/test_kills.py``, and broken genes in ``test_broken_genes.py``.
"""

import math
from typing import NamedTuple

import numpy as np
import pytest

import dendropy_cir as dc
from dendropy_cir.data.encode import encode_tree
from dendropy_cir.data.trees.copies import copy_tree
from dendropy_cir.data.write import newick
from tests.support.twins import chars_of, labels_of, random_tree, rows_of, side_of, tree_of

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::dendropy_cir.AccuracyWarning")]
MODEL = "K80{3}+CIR{0.5,1}"


class Data(NamedTuple):
    tree: object
    genes: dict  # each gene's rows
    model: str = "K80"  # with a value to fix, to tell two runs apart

    @property
    def matrices(self):
        return {name: chars_of(rows) for name, rows in self.genes.items()}

    @property
    def chars(self):
        return self.matrices["g0"]


def simulated(seed):
    tree = random_tree(7, seed)
    tree = copy_tree(tree, encode_tree(tree).lengths + 0.05)
    genes = {f"g{n}": rows_of(dc.simulate(tree, MODEL, 300, rng=9 * seed + n)) for n in range(3)}
    return Data(tree, genes)


def by_split(tree):
    """The length of each branch of the unrooted tree."""
    lengths, labels = {}, labels_of(tree)
    for node in list(tree.postorder_node_iter())[:-1]:
        side = side_of([leaf.taxon.label for leaf in node.leaf_iter()], labels)
        key = " ".join(sorted(side))
        lengths[key] = lengths.get(key, 0) + node.edge.length
    return lengths


# Each analysis gives named numbers, which must agree to the tolerance that stands beside it.


def scored(data):
    return {"lnL": dc.score(data.tree, data.chars, MODEL).log_likelihood}


def site_rates(data):
    return dict(enumerate(dc.site_rates(data.tree, data.chars, MODEL).site_mean))


def ancestors(data):
    """At the node that joins three taxa, wherever the root is."""
    found = dc.ancestral_states(data.tree, data.chars, MODEL)
    for node in found.tree.internal_nodes():
        groups = [{leaf.taxon.label for leaf in own.leaf_iter()} for own in node.child_nodes()]
        groups.append(set(labels_of(data.tree)).difference(*groups))
        if sum(bool(group & {"t0", "t1", "t2"}) for group in groups) == 3:
            return dict(enumerate(found.probabilities[list(found.names).index(node.label)].flat))
    raise AssertionError("no node joins the three")


def fitted(data, **options):
    found = dc.fit(data.tree, data.chars, data.model + "+G4", **options)
    return {"lnL": found.log_likelihood} | by_split(found.tree)


def compared(data, **options):
    test = dc.compare(data.tree, data.chars, [data.model + "+CIR"], **options).heterotachy
    return {"statistic": test.statistic / 10, "contrast": test.rate_contrast, "weak": test.weak}


def compared_genes(data, **options):
    found = dc.compare_genes(data.tree, data.matrices, [data.model + "+CIR"], **options)
    return {row.name: row.statistic / 10 for row in found.rows}


def ranked(data, **options):
    rival = random_tree(7, seed=99)
    found = dc.rank_trees([data.tree, rival], data.chars, data.model, rng=1, **options)
    return {"lnL": found.fits[0][0].log_likelihood, "AU": found.au_p_values[0, 1]}


def searched(data, **options):
    found = dc.search(data.tree, data.chars, data.model, patience=1, rng=1, **options)
    return {"lnL": found.log_likelihood} | by_split(found.tree)


def supported(data, **options):
    found = dc.branch_support(data.tree, data.chars, data.model, rng=1, **options)
    sides = (" ".join(sorted(side_of(clade, labels_of(data.tree)))) for clade in found.clades)
    return dict(zip(sides, np.asarray(found.leads[0]) / 10, strict=True))


def gene_rates(data, **options):
    options |= {"foreground": ["t0", "t3"], "process": dc.CIRProcess(4, 10)}
    found = dc.gene_rates(data.tree, data.matrices, data.model, branch_lengths="free", **options)
    numbers = {"p": found.p_values, "factor": np.log(found.factors), "speed": found.speeds}
    return {
        f"{what} {gene}": values[row]
        for what, values in numbers.items()
        for row, gene in enumerate(found.names)
    }


def gene_paths(data, **options):
    found = dc.gene_rates(data.tree, data.matrices, data.model, branch_lengths="free", **options)
    return {"lnL": found.log_likelihood, "alpha": found.process.alpha}


def dated(data, **options):
    options |= {"outgroup": "t0", "root_age": (9, 11), "n_chains": 2, "min_ess": 200, "rng": 1}
    found = dc.date(data.tree, data.chars, data.model, clock="strict", **options)
    clades = (" ".join(sorted(leaf.taxon.label for leaf in n.leaf_iter())) for n in found.nodes)
    return dict(zip(clades, np.log(found.ages.mean(axis=0)), strict=True))


ON_GIVEN_LENGTHS = {scored: 2e-3, site_rates: 0.01, ancestors: 2e-3}
ON_FITTED_LENGTHS = {
    **dict.fromkeys([fitted, ranked, searched, supported], 0.01),
    **dict.fromkeys([compared, compared_genes, gene_rates], 0.03),
    dated: 0.05,
}
TOLERANCES = ON_GIVEN_LENGTHS | ON_FITTED_LENGTHS


def named(analyses):
    return pytest.mark.parametrize("analysis", analyses, ids=lambda each: each.__name__)


def shuffled(mapping, rng):
    return {str(key): mapping[key] for key in rng.permutation(list(mapping))}


def drawn_anew(data, rng):
    """From another node, and with the children, the taxa and the genes in another order."""
    tree = tree_of(newick(data.tree))
    inner = tree.internal_nodes(exclude_seed_node=True)
    tree.reseed_at(inner[rng.integers(len(inner))])
    for node in tree.internal_nodes():
        children = node.child_nodes()
        node.set_child_nodes([children[at] for at in rng.permutation(len(children))])
    genes = {name: shuffled(rows, rng) for name, rows in shuffled(data.genes, rng).items()}
    return Data(tree, genes)


@named(TOLERANCES)
@pytest.mark.parametrize("seed", [1, 2])
def test_where_the_tree_is_drawn_from_and_the_order_of_things(analysis, seed):
    data = simulated(seed)
    other = drawn_anew(data, np.random.default_rng(seed))
    assert labels_of(other.tree) != labels_of(data.tree)
    assert analysis(other) == pytest.approx(analysis(data), abs=TOLERANCES[analysis])


@named(ON_FITTED_LENGTHS)
def test_the_unit_of_lengths_that_are_only_a_start_or_having_none(analysis):
    data = simulated(3)
    wanted = analysis(data)
    for unit in (1000, math.nan):
        tree = copy_tree(data.tree, encode_tree(data.tree).lengths * unit)
        assert analysis(data._replace(tree=tree)) == pytest.approx(wanted, abs=1e-6)


@named(ON_FITTED_LENGTHS)
def test_a_checkpoint_from_other_data_or_fixed_values(analysis, tmp_path):
    data, options = simulated(1)._replace(model="K80{3}"), {"checkpoint": tmp_path / "kept"}
    one_changed = {
        name: rows | {"t1": rows["t2"][:9] + rows["t1"][9:]} for name, rows in data.genes.items()
    }
    others = [data._replace(genes=one_changed), data._replace(model="K80{3.5}")]
    before = [analysis(other, **options) for other in others]
    wanted = analysis(data)
    assert wanted not in before and analysis(data, **options) == pytest.approx(wanted, abs=1e-6)


@pytest.mark.parametrize(
    ("analysis", "other_options"),
    [
        (fitted, {"branch_lengths": "scaled"}),
        (compared, {"max_iterations": 2}),
        (ranked, {"branch_lengths": "fixed"}),
        (supported, {"max_iterations": 1}),
        (gene_paths, {"rng": 5}),
        (dated, {"hard_bounds": True}),
        (dated, {"priors": {"depth": 0.5}}),
    ],
)
def test_a_checkpoint_from_other_options(analysis, other_options, tmp_path):
    data, options = simulated(5), {"checkpoint": tmp_path / "kept"}
    before, wanted = analysis(data, **options, **other_options), analysis(data)
    assert wanted != before and analysis(data, **options) == pytest.approx(wanted, abs=1e-6)
