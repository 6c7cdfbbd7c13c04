"""``dendropy-cir rates``."""

from argparse import Namespace

import numpy as np

from dendropy_cir._table import Table
from dendropy_cir.analysis.site_rates import SiteRates, site_rates
from dendropy_cir.cli.common import Outputs
from dendropy_cir.cli.fitted import fitted_inputs
from dendropy_cir.data.write import nexus_trees
from dendropy_cir.report.results import json_text
from dendropy_cir.report.sites import matrix_table, site_table

_MATRICES = {".branches.tsv": "mean", ".node-means.tsv": "node_mean", ".node-sds.tsv": "node_sd"}
_CAUTION = (
    "The gain is a site's log-likelihood over the same model with rates that never change. "
    "It ranks sites; it is not a test for any one of them."
)


def run(arguments: Namespace) -> None:
    outputs = Outputs(arguments, ".sites.tsv", *_MATRICES, ".nex")
    tree, alignment, model = fitted_inputs(arguments)
    rates = site_rates(tree, alignment, model)
    shown = list(dict.fromkeys(arguments.site or rates.ranking[: arguments.top].tolist()))
    table = _table(rates, shown)
    if outputs.wanted:
        outputs.write(".sites.tsv", site_table(rates))
        for suffix, name in _MATRICES.items():
            outputs.write(suffix, matrix_table(rates.names, rates.sites, getattr(rates, name)))
        outputs.write(".nex", nexus_trees([rates.annotated_tree(shown)]))
    if arguments.json:
        fields = ("names", "sites", "site_mean", "gain", "ranking", *_MATRICES.values())
        record = {"model": str(rates.model)} | {name: getattr(rates, name) for name in fields}
        print(json_text(record), end="")
    else:
        print(table.text())
    if outputs.plot:
        from dendropy_cir.report.rate_figures import plot_rate_map, plot_site

        one = len(shown) == 1
        outputs.draw(plot_site(rates, shown[0], alignment) if one else plot_rate_map(rates, shown))


def _table(rates: SiteRates, sites: list[int]) -> Table:
    changing = rates.gain.any()
    rows = []
    for site in sites:
        column = rates._column(site)
        along = rates.mean[:, column]
        ends = [
            f"{along[row]:.3g} {rates.names[row]}" for row in (np.argmin(along), np.argmax(along))
        ]
        rows.append(
            [str(site), f"{rates.gain[column]:.3f}", f"{rates.site_mean[column]:.3g}"]
            + (ends if changing else ["", ""])
        )
    note = _CAUTION if changing else "Rates never change under this model, so every gain is 0."
    header = ["site", "gain", "mean rate", "slowest branch", "fastest branch"]
    return Table(header, rows, left=(3, 4), notes=[note])
