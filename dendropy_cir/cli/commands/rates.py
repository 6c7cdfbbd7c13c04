"""``dendropy-cir rates``: the posterior rates of sites along the tree."""

from argparse import ArgumentParser, Namespace
from dataclasses import replace
from typing import TYPE_CHECKING

from dendropy_cir.cli import flags

if TYPE_CHECKING:
    from dendropy_cir.sites.nodes.rates_result import SiteRates

_JSON_FIELDS = (
    "names",
    "branch_names",
    "sites",
    "site_mean",
    "lasting_factor",
    "gain",
    "ranking",
    "composition",
    "odd_clade",
)
_CLADE_FIELDS = ("clade", "clade_ratio", "clade_probability")
_MATRICES = {".branches.tsv": "mean", ".node-means.tsv": "node_mean", ".node-sds.tsv": "node_sd"}


SUMMARY = "the posterior rate of each site on each branch"


def add_flags(parser: ArgumentParser) -> None:
    """Add the flags of ``rates``."""
    flags.add_posterior_inputs(parser)
    flags.add_count(
        parser,
        "--top",
        "show the N sites of most gain (10); with --clade, those listed and at least N",
        default=10,
    )
    parser.add_argument(
        "--site",
        type=flags.at_least(1),
        action="append",
        metavar="N",
        help="show this site, not the top ones; may be repeated",
    )
    parser.add_argument(
        "--clade",
        metavar="A,B",
        help="compare the smallest side of a branch that holds these taxa with the rest",
    )
    parser.add_argument(
        "--fdr", type=float, default=0.05, help="false discovery rate of the clade's list (0.05)"
    )
    parser.add_argument(
        "--reference", metavar="NAME", help="give each site's position in this sequence"
    )
    parser.add_argument(
        "--absolute",
        action="store_true",
        help="colour the heat map on one scale, not relative to each site's mean",
    )
    flags.add_seed(parser)
    flags.add_outputs(
        parser,
        "PREFIX.sites.tsv, .branches.tsv, .node-means.tsv, .node-sds.tsv, their key .names.tsv "
        "and, for FigTree, .nex",
        "a heat map of the sites shown, the tree coloured by a single one, or the clade's ratios",
    )
    flags.add_workers(parser)


def run(arguments: Namespace) -> None:
    """Compute the posterior site rates, and print, write and plot them."""
    from dendropy_cir.cli.fitted import fitted_inputs
    from dendropy_cir.cli.outputs import Outputs
    from dendropy_cir.common.decisions import checked_fdr
    from dendropy_cir.data.write import nexus_trees
    from dendropy_cir.output.files import records_tsv
    from dendropy_cir.saved import json_text
    from dendropy_cir.sites.nodes import rates_result
    from dendropy_cir.sites.nodes.records import branch_table, matrix_table
    from dendropy_cir.sites.nodes.site_rates import site_rates

    outputs = Outputs(arguments, ".sites.tsv", *_MATRICES, ".names.tsv", ".nex")
    fdr = checked_fdr(arguments.fdr)
    clade = arguments.clade
    if clade:
        clade = [name.strip() for name in clade.split(",")]
    tree, alignment, model, given_tree = fitted_inputs(arguments, outputs.steps, clade)
    rates = site_rates(tree, alignment, model, clade=clade, rng=arguments.seed)
    shown = _shown(rates, arguments)
    labels = rates_result.SiteLabels(rates, alignment.reference_positions)
    if clade:
        table = rates_result.clade_table(rates, shown, labels, fdr)
    else:
        table = rates_result.top_sites_table(rates, shown, labels)
    records: list[dict[str, object]] = []
    if outputs.wanted or arguments.json:
        records = rates_result.site_records(rates, labels, fdr)
    if outputs.wanted:
        outputs.write(".sites.tsv", records_tsv(records))
        for suffix, name in _MATRICES.items():
            matrix = getattr(rates, name)
            outputs.write(suffix, matrix_table(rates.names, rates.sites, matrix))
        outputs.write(".names.tsv", branch_table(rates))
        outputs.write(".nex", nexus_trees([rates.annotated_tree(shown)]))
    if arguments.json:
        fields = (*_JSON_FIELDS, *_MATRICES.values())
        record = {"model": str(rates.model)} | {name: getattr(rates, name) for name in fields}
        columns = [name for name in ("partition", "position", "residues") if name in records[0]]
        record |= {name: [row[name] for row in records] for name in columns}
        if clade:
            record |= {name: getattr(rates, name) for name in _CLADE_FIELDS}
            record |= {"fdr": fdr, "clade_sites": rates.clade_sites(fdr)}
        print(json_text(record), end="")
    else:
        notes = list(table.notes)
        if given_tree is not None:
            notes += rates_result.on_stretched_branches(rates, given_tree)
        print(replace(table, notes=notes).text())
    if outputs.plot:
        from dendropy_cir.sites.nodes.plots import plot_clade, plot_rate_map, plot_site

        if clade and not arguments.site:
            outputs.draw(plot_clade(rates, fdr))
        elif len(shown) == 1:
            outputs.draw(plot_site(rates, shown[0], alignment))
        else:
            outputs.draw(plot_rate_map(rates, shown, relative=not arguments.absolute))


def _shown(rates: "SiteRates", arguments: Namespace) -> list[int]:
    """The sites named, or those of most gain, or those that differ most surely in the clade."""
    if arguments.site:
        return list(dict.fromkeys(arguments.site))
    return rates._top_sites(arguments.top, arguments.fdr)
