"""``dendropy-cir date``: divergence times under a relaxed or a strict clock."""

from argparse import ArgumentParser, BooleanOptionalAction, Namespace
from collections.abc import Iterable
from typing import TYPE_CHECKING

from dendropy_cir.cli.flags import (
    CHOICE_HELP,
    Given,
    add_inputs,
    add_outgroup,
    add_outputs,
    add_seed,
    add_workers,
    at_least,
)
from dendropy_cir.common.errors import InputError

if TYPE_CHECKING:
    from dendropy_cir.cli.control import ControlFile
    from dendropy_cir.data.hessian import Hessian

SUMMARY = "date a rooted tree, with a rate that changes among its lineages"


def add_flags(parser: ArgumentParser) -> None:
    """Add the flags of ``date``."""
    parser.add_argument(
        "--control",
        metavar="FILE",
        help="take the data, tree, model, clock and priors from MCMCTree's control file; "
        "flags override it",
    )
    add_inputs(parser)
    parser.add_argument("-m", "--model", help=CHOICE_HELP)
    parser.add_argument(
        "--hessian",
        metavar="FILE",
        help="use MCMCTree's approximate likelihood from this in.BV, in place of the sequences",
    )
    parser.add_argument(
        "--calibrations",
        metavar="FILE",
        help="in PhyloBayes's layout; MCMCTree's labels in the tree are read too",
    )
    parser.add_argument(
        "--root-age", metavar="BOUNDS", help="a calibration of the root, as in '<100' or '>60<100'"
    )
    parser.add_argument(
        "--hard-bounds",
        action=BooleanOptionalAction,
        help="allow no age beyond a bound, or else 2.5%% (default: hard only for the files of "
        "PhyloBayes, treePL and LSD2)",
    )
    add_outgroup(parser)
    parser.add_argument(
        "--clock",
        action=Given,
        choices=("cir", "independent", "geometric", "mixed", "strict"),
        default="cir",
        help="(cir)",
    )
    parser.add_argument(
        "--clock-each",
        action=BooleanOptionalAction,
        help="give each partition its own rates on the branches, as --control does by default",
    )
    parser.add_argument(
        "--prior",
        action="append",
        metavar="NAME=PRIOR",
        help="for depth or rate, diffusion or sigma2, alpha, turnover or b: 'gamma(shape,rate)', "
        "'lognormal(median,sd)' or a number; for growth a number, or else for ages "
        "'birth_death(birth,death,sampled)' or 'multiplicative_birth_death(...)'; may be repeated",
    )
    parser.add_argument(
        "--prior-only", action="store_true", help="use no data, to see what the priors imply"
    )
    parser.add_argument("--chains", type=at_least(2), default=4, metavar="N", help="(4)")
    parser.add_argument(
        "--min-ess",
        type=at_least(1),
        default=400,
        metavar="N",
        help="the effective sample size to reach for every age (400)",
    )
    parser.add_argument(
        "--max-draws",
        type=at_least(10),
        default=10000,
        metavar="N",
        help="the draws of each chain at which to give up (10000)",
    )
    add_seed(parser)
    add_outputs(
        parser,
        "PREFIX.json, the ages as PREFIX.tsv, PREFIX.nex for FigTree and PREFIX.log for Tracer. "
        "The same command then resumes an interrupted run, or with a larger --max-draws extends "
        "one that did not converge",
        "the chronogram",
    )
    parser.add_argument(
        "--plot-calibrations",
        metavar="FILE",
        help="draw each calibration with its node's effective prior and posterior",
    )
    add_workers(parser)


def _priors(listed: Iterable[str]) -> dict[str, str]:
    """The priors of repeated ``--prior NAME=PRIOR`` flags, by name."""
    priors = {}
    for text in listed:
        name, equals, distribution = text.partition("=")
        if not equals or name.strip() in priors:
            raise InputError(
                f"--prior takes NAME=PRIOR once for each name, as in alpha=4; not {name!r}"
            )
        priors[name.strip()] = distribution
    return priors


def _hessian(arguments: Namespace, control: "ControlFile | None") -> "Hessian":
    """Read ``--hessian``, for the type of data that the flags or else the control file give."""
    from dendropy_cir.cli.files import alignment_from
    from dendropy_cir.cli.streams import note
    from dendropy_cir.data.hessian import read_hessian
    from dendropy_cir.formats.source import Source

    data_type = arguments.data_type
    if arguments.alignment and not data_type:
        data_type = alignment_from(Source(arguments.alignment), arguments).data_type
    if control:
        return control.hessian(data_type)
    if not data_type:
        note(f"{arguments.hessian} is taken to be of DNA; if not, say so with --data-type")
    return read_hessian(arguments.hessian, data_type or "dna")


def run(arguments: Namespace) -> None:
    """Sample the ages of the nodes, and print, write and plot them."""
    from dendropy_cir.cli.control import ControlFile
    from dendropy_cir.cli.executors import workers_for
    from dendropy_cir.cli.files import one_model, only_tree, read_inputs, run_keywords, trees_from
    from dendropy_cir.cli.outputs import Outputs
    from dendropy_cir.data.write import nexus_trees
    from dendropy_cir.dating.records import trace
    from dendropy_cir.dating.result import node_records
    from dendropy_cir.dating.run import date
    from dendropy_cir.formats.source import Source
    from dendropy_cir.output.files import records_tsv
    from dendropy_cir.saved import result_text

    control = ControlFile(arguments) if arguments.control else None
    priors = _priors(arguments.prior or [])
    root_age = arguments.root_age
    outputs = Outputs(arguments, ".json", ".tsv", ".nex", ".log")
    model = None
    alignment = None
    hessian = None
    tree_file = arguments.trees or arguments.alignment
    if arguments.prior_only and tree_file and not arguments.prune:
        trees = trees_from(Source(tree_file), arguments)
    elif arguments.hessian:
        if not tree_file:
            raise InputError("give the rooted tree with -t")
        trees = trees_from(Source(tree_file), arguments)
        model = arguments.model
        hessian = _hessian(arguments, control)
    elif arguments.alignment or arguments.partitions:
        model = None if arguments.prior_only else one_model(arguments)
        alignment, trees = read_inputs(arguments, prune=False)
    else:
        raise InputError(
            "give the alignment with -s, or the tree with -t and --hessian or --prior-only"
        )
    if control:
        if alignment:
            alignment = control.chosen_sites(alignment)
        priors = control.priors(priors)
        root_age = control.root_age(only_tree(trees))
        control.report()
    with workers_for(arguments, arguments.chains) as (executor, _):
        dates = date(
            only_tree(trees),
            alignment,
            model,
            calibrations=arguments.calibrations,
            root_age=root_age,
            hard_bounds=arguments.hard_bounds,
            outgroup=arguments.outgroup,
            prune=arguments.prune,
            clock=arguments.clock,
            clock_each=arguments.clock_each,
            hessian=hessian,
            priors=priors,
            prior_only=arguments.prior_only,
            n_chains=arguments.chains,
            min_ess=arguments.min_ess,
            max_draws=arguments.max_draws,
            rng=arguments.seed,
            threads=arguments.threads,
            executor=executor,
            checkpoint=outputs.steps,
            **run_keywords(arguments),
        )
    if not dates.converged:
        outputs.keep_chains()
    if outputs.wanted:
        outputs.write(".json", result_text(dates))
        outputs.write(".tsv", records_tsv(node_records(dates)))
        outputs.write(".nex", nexus_trees([dates.tree]))
        outputs.write(".log", trace(dates))
    print(result_text(dates).rstrip() if arguments.json else dates)
    if outputs.plot:
        from dendropy_cir.dating.plots.chronogram import plot_chronogram

        outputs.draw(plot_chronogram(dates))
    if arguments.plot_calibrations:
        from dendropy_cir.dating.plots.calibrations import plot_calibrations

        outputs.draw(plot_calibrations(dates)[0], arguments.plot_calibrations)
