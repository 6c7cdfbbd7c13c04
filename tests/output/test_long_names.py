"""Every picture of a tree, with 200 taxa and names of 40 letters."""

from dataclasses import replace

import numpy as np
import pytest

import dendropy_cir as dc
from tests.support.drawn import assert_legible, close_figures  # noqa: F401
from tests.support.twins import random_tree

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::dendropy_cir.InputWarning")]


def long_name(number, start="Pseudospongosorites_suberitoides"):
    return f"{start}_{number}_".ljust(40, "M")


@pytest.fixture(scope="module")
def tree():
    tree = random_tree(200, 1)
    for number, taxon in enumerate(tree.taxon_namespace):
        taxon.label = long_name(number)
    tree.is_rooted = True
    return tree


@pytest.fixture(scope="module")
def dates(tree):
    """With 25 calibrations, many on neighbouring nodes, and a narrow posterior at each."""
    nodes = list(tree.preorder_internal_node_iter())[1:25]
    ends = ([leaf.taxon.label for leaf in node.leaf_nodes()] for node in nodes)
    fossils = [dc.Calibration.parse([names[0], names[-1]], "L(100.5)") for names in ends]
    options = {"n_chains": 2, "min_ess": 50, "rng": 1, "root_age": "G(400,1)"}
    prior = dc.date(tree, None, calibrations=fossils, prior_only=True, **options)
    narrow = np.quantile(prior.ages, 0.99, axis=0) + prior.ages / 200
    return replace(prior, ages=narrow, prior_ages=prior.ages, hessian="in.BV", converged=False)


def test_the_chronogram_names_every_node_that_a_warning_does(dates):
    ax = dc.plot_chronogram(dates)
    assert_legible(ax.figure)
    calibrated = [name for name, text in zip(dates.names, dates.calibrations, strict=True) if text]
    warned_of = [name for name in calibrated if f"'{name}'" in " ".join(dates.conflicts)]
    assert warned_of and set(calibrated) <= {text.get_text() for text in ax.texts}
    bar = ax.child_axes[0].get_tightbbox()
    assert not ax.get_legend().get_window_extent().overlaps(bar)


def test_each_line_from_a_name_ends_at_its_node(dates):
    ax = dc.plot_chronogram(dates)
    names = [text for text in ax.texts if text.get_text() in dates.names]
    for name, (start, _, end) in zip(names, ax.collections[-1].get_segments(), strict=True):
        assert start[1] == name.xy[1]
        assert end[0] == np.median(dates.ages[:, dates.names.index(name.get_text())])


def test_a_narrow_posterior_leaves_the_prior_in_sight(dates):
    panels = dc.plot_calibrations(dates)
    assert_legible(panels[0].figure)
    for ax in panels:
        peaks = [patch.get_data().values.max() for patch in ax.patches]
        assert min(*peaks, ax.lines[0].get_ydata().max()) > 0.3 * ax.get_ylim()[1]


def test_the_rates_of_sites(tree):
    chars = dc.simulate(tree, "JC+GAL2{0.5,1}", 30, rng=1)
    rates = dc.site_rates(tree, chars, "JC+GAL2{0.5,1}")
    assert_legible(dc.plot_site(rates, 1, chars).figure)
    assert_legible(dc.plot_rate_map(rates).figure)


def test_the_rates_of_genes(tree):
    genes = {long_name(n, "OG000_orthogroup"): dc.simulate(tree, "JC", 60, rng=n) for n in range(3)}
    foreground = [long_name(0), long_name(1)]
    rates = dc.gene_rates(tree, genes, "JC", foreground=foreground, rng=1, progress=False)
    assert_legible(dc.plot_gene(rates, rates.names[0]).figure)
    assert_legible(dc.plot_gene_map(rates).figure)
    assert_legible(dc.plot_volcano(rates.test).figure)
    assert_legible(dc.plot_qq(rates.test).figure)
    assert_legible(dc.plot_gene_trait(rates, rates.test, rates.names[0]).figure)


def test_the_support(tree):
    chars = dc.simulate(tree, "JC", 100, rng=1)
    assert_legible(dc.plot_support(dc.branch_support(tree, chars, "JC", rng=1)).figure)
