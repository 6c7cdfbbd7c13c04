"""``dendropy-cir rates``."""

from argparse import ArgumentParser, Namespace

from dendropy_cir.cli.flags import add_outputs, add_posterior_inputs, add_workers, at_least

_MATRICES = {".branches.tsv": "mean", ".node-means.tsv": "node_mean", ".node-sds.tsv": "node_sd"}


SUMMARY = "the posterior rate of each site on each branch"


def add_flags(parser: ArgumentParser) -> None:
    add_posterior_inputs(parser)
    parser.add_argument(
        "--top",
        type=at_least(1),
        default=10,
        metavar="N",
        help="show the N sites of most gain (10)",
    )
    parser.add_argument(
        "--site",
        type=at_least(1),
        action="append",
        metavar="N",
        help="show this site, not the top ones; may be repeated",
    )
    add_outputs(
        parser,
        "PREFIX.sites.tsv, .branches.tsv, .node-means.tsv, .node-sds.tsv and, for FigTree, .nex",
        "a heat map of the sites shown, or the tree coloured by a single one,",
    )
    add_workers(parser)


def run(arguments: Namespace) -> None:
    from dendropy_cir.analyses.nodes.site_rates import site_rates
    from dendropy_cir.cli.files import Outputs
    from dendropy_cir.cli.fitted import fitted_inputs
    from dendropy_cir.data.write import nexus_trees
    from dendropy_cir.report.saved import json_text
    from dendropy_cir.report.sites import matrix_table, site_table, top_sites_table

    outputs = Outputs(arguments, ".sites.tsv", *_MATRICES, ".nex")
    tree, alignment, model = fitted_inputs(arguments)
    rates = site_rates(tree, alignment, model)
    shown = list(dict.fromkeys(arguments.site or rates.ranking[: arguments.top].tolist()))
    table = top_sites_table(rates, shown)
    if outputs.wanted:
        outputs.write(".sites.tsv", site_table(rates))
        for suffix, name in _MATRICES.items():
            outputs.write(suffix, matrix_table(rates.names, rates.sites, getattr(rates, name)))
        outputs.write(".nex", nexus_trees([rates.annotated_tree(shown)]))
    if arguments.json:
        fields = (
            "names",
            "sites",
            "site_mean",
            "lasting_factor",
            "gain",
            "ranking",
            *_MATRICES.values(),
        )
        record = {"model": str(rates.model)} | {name: getattr(rates, name) for name in fields}
        print(json_text(record), end="")
    else:
        print(table.text())
    if outputs.plot:
        from dendropy_cir.plots.rates import plot_rate_map, plot_site

        one = len(shown) == 1
        outputs.draw(plot_site(rates, shown[0], alignment) if one else plot_rate_map(rates, shown))
