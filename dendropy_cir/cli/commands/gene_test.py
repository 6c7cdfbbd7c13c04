"""``dendropy-cir gene-test``: which genes follow a foreground or a trait."""

from argparse import ArgumentParser, Namespace

from dendropy_cir.cli import flags
from dendropy_cir.cli.commands.gene_rates import MANY_JOBS, add_foreground, foreground_from
from dendropy_cir.common.errors import InputError

SUMMARY = "test fitted genes against a foreground, a trait or gene sets"


def add_flags(parser: ArgumentParser) -> None:
    """Add the flags of ``gene-test``."""
    parser.add_argument("--fit", metavar="FILE", required=True, help="the JSON of gene-rates")
    add_foreground(parser)
    parser.add_argument(
        "--trait",
        metavar="FILE",
        help="test whether each gene's rate follows the changes of a continuous trait: a table "
        "with a row for each taxon, between tabs, commas, semicolons or spaces",
    )
    parser.add_argument(
        "--trait-column", metavar="NAME", help="the trait's heading, if the table has several"
    )
    parser.add_argument("--gene-sets", metavar="FILE", help="test the sets of this GMT file too")
    parser.add_argument("--fdr", type=float, default=0.05, help="the false discovery rate (0.05)")
    parser.add_argument("--gene", metavar="NAME", help="the one gene that --plot is to draw")
    flags.add_seed(parser)
    flags.add_outputs(
        parser,
        "PREFIX.json, PREFIX.genes.tsv and, for gene sets, PREFIX.sets.tsv",
        "a volcano plot and a Q-Q plot, or the rates of one --gene against the trait,",
    )
    flags.add_workers(parser)


def run(arguments: Namespace) -> None:
    """Test the saved genes, and report."""
    from dendropy_cir.cli.executors import workers_for
    from dendropy_cir.cli.outputs import Outputs
    from dendropy_cir.common.decisions import checked_fdr
    from dendropy_cir.genes.result import GeneRates
    from dendropy_cir.genes.scan.run import gene_test
    from dendropy_cir.output.files import records_tsv
    from dendropy_cir.saved import load_result, result_text

    of_sets = [".sets.tsv"] if arguments.gene_sets else []
    outputs = Outputs(arguments, ".json", ".genes.tsv", *of_sets)
    fdr = checked_fdr(arguments.fdr)
    if arguments.gene and not outputs.plot:
        raise InputError("--gene chooses the gene of a picture; give --plot too")
    rates = load_result(arguments.fit)
    if not isinstance(rates, GeneRates):
        raise InputError(f"{arguments.fit} holds a {type(rates).__name__}; give that of gene-rates")
    if arguments.gene:
        rates._row(arguments.gene)  # for its check
    with workers_for(arguments, MANY_JOBS) as (executor, _):
        test = gene_test(
            rates,
            foreground=foreground_from(arguments),
            branches=arguments.branches,
            trait=arguments.trait,
            trait_column=arguments.trait_column,
            gene_sets=arguments.gene_sets,
            rng=arguments.seed,
            executor=executor,
            progress=False if arguments.quiet else None,
        )
    if outputs.wanted:
        outputs.write(".json", result_text(test))
        outputs.write(".genes.tsv", records_tsv(test._records()))
        if of_sets:
            outputs.write(".sets.tsv", records_tsv(test._set_records()))
    print(result_text(test).rstrip() if arguments.json else test._text(fdr))
    if outputs.plot:
        from dendropy_cir.genes.scan.plots import overview, plot_gene_trait

        gene = arguments.gene
        outputs.draw(plot_gene_trait(rates, test, gene) if gene else overview(test, fdr))
