"""The command's arguments. This imports nothing slow, so that ``--help`` answers at once."""

from argparse import ArgumentParser, ArgumentTypeError
from collections.abc import Callable
from typing import NoReturn

from dendropy_cir import __version__

_MODEL_HELP = (
    "a model string such as GTR+F+CIR or 'HKY{4}+I+G4{0.5}': values in braces are fixed, "
    "and need quotes in a shell"
)


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        if message.startswith("unrecognized") and "-" not in message:
            message += "; a shell splits values in braces unless the model is in quotes"
        self.exit(2, f"dendropy-cir: error: {message} (see {self.prog} --help)\n")


def _at_least(least: int) -> Callable[[str], int]:
    def convert(text: str) -> int:
        if not (text.isascii() and text.isdigit() and int(text) >= least):
            raise ArgumentTypeError(f"{text!r} is not a whole number of at least {least}")
        return int(text)

    return convert


def make_parser() -> ArgumentParser:
    parser = _Parser(
        prog="dendropy-cir",
        description="Phylogenetic likelihoods with site rates that drift along the tree.",
        epilog="Start with: dendropy-cir compare -s ALIGNMENT -t TREE",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary, add_arguments in (
        ("compare", "fit rival models, and test whether rates change along the tree", _compare),
        ("score", "the log-likelihood of each tree, with all model values given", _score),
        ("fit", "estimate a model's values and the branch lengths", _fit),
        ("rates", "the posterior rate of each site on each branch", _rates),
        ("ancestors", "the posterior states at the inner nodes", _ancestors),
        ("rank", "fit candidate trees, and test which the data reject", _rank),
        ("simulate", "evolve an alignment down a tree", _simulate),
    ):
        # Abbreviations would stop working as flags are added.
        add_arguments(
            commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        )
    return parser


def _score(parser: ArgumentParser) -> None:
    _inputs(parser)
    parser.add_argument("-m", "--model", required=True, help=_MODEL_HELP)
    parser.add_argument(
        "--method", choices=("auto", "exact", "quadrature", "monte-carlo"), default="auto"
    )
    _tolerance(parser)
    parser.add_argument(
        "--n-rates", type=_at_least(2), metavar="K", help="one grid of K rates, with no error check"
    )
    parser.add_argument(
        "--n-samples", type=_at_least(2), default=1024, metavar="N", help="Monte Carlo draws (1024)"
    )
    _seed(parser)
    parser.add_argument("--site-lh", metavar="FILE", help="write site log-likelihoods for CONSEL")
    _outputs(parser)
    _workers(parser, cluster=True)


def _fit(parser: ArgumentParser) -> None:
    _inputs(parser)
    parser.add_argument("-m", "--model", required=True, help=_MODEL_HELP)
    _fitting(parser)
    _intervals(parser)
    _outputs(parser, "PREFIX.json and PREFIX.nwk", "the profile likelihood of b")
    _workers(parser)


def _compare(parser: ArgumentParser) -> None:
    _inputs(parser, many=True)
    parser.add_argument(
        "-m",
        "--model",
        action="append",
        help="one model, to fit with a constant rate, +G4, +GC and +CIR (default: GTR, or LG for "
        "protein); or several, repeated or between commas, to fit as they are",
    )
    _fitting(parser)
    _intervals(parser)
    parser.add_argument(
        "--bootstrap",
        type=_at_least(0),
        default=0,
        metavar="N",
        help="also a parametric bootstrap p-value, from N replicates",
    )
    _seed(parser)
    _outputs(
        parser,
        "PREFIX.json and the CIR tree, PREFIX.nwk; for several genes PREFIX.json, PREFIX.tsv and "
        "PREFIX.checkpoint, from which an interrupted run resumes",
        "the comparison of one alignment",
    )
    _workers(parser, cluster=True)


def _rates(parser: ArgumentParser) -> None:
    _posterior_inputs(parser)
    parser.add_argument(
        "--top",
        type=_at_least(1),
        default=10,
        metavar="N",
        help="show the N sites of most gain (10)",
    )
    parser.add_argument(
        "--site",
        type=_at_least(1),
        action="append",
        metavar="N",
        help="show this site, not the top ones; may be repeated",
    )
    _outputs(
        parser,
        "PREFIX.sites.tsv, .branches.tsv, .node-means.tsv, .node-sds.tsv and, for FigTree, .nex",
        "a heat map of the sites shown, or the tree coloured by a single one,",
    )
    _workers(parser)


def _ancestors(parser: ArgumentParser) -> None:
    _posterior_inputs(parser)
    _outputs(parser, "PREFIX.states.tsv, PREFIX.fasta and the tree with node names, PREFIX.nwk")
    _workers(parser)


def _rank(parser: ArgumentParser) -> None:
    _inputs(parser, one_tree=False)
    parser.add_argument(
        "-m",
        "--model",
        action="append",
        required=True,
        help=f"{_MODEL_HELP}; several, repeated or between commas, are shown side by side",
    )
    _fitting(parser)
    parser.add_argument(
        "--replicates", type=_at_least(1), default=10000, metavar="N", help="RELL resamples (10000)"
    )
    _seed(parser)
    _outputs(parser, "PREFIX.tsv and the fitted trees, PREFIX.nex")
    _workers(parser, cluster=True)


def _simulate(parser: ArgumentParser) -> None:
    _trees(parser, required=True)
    parser.add_argument("-m", "--model", required=True, help=f"{_MODEL_HELP}; give every value")
    parser.add_argument("-n", "--n-sites", type=_at_least(1), required=True, metavar="N")
    parser.add_argument(
        "--seed", type=_at_least(0), help="seed of the random draws (default: a new one, printed)"
    )
    parser.add_argument(
        "--schema",
        choices=("fasta", "phylip", "nexus"),
        help="format to write (default: by the file's extension, else fasta)",
    )
    parser.add_argument("-o", "--output", metavar="FILE", help="write here, not to standard output")
    parser.add_argument("--true-rates", metavar="FILE", help="write each node's true rates as TSV")
    _force(parser)


def _inputs(parser: ArgumentParser, *, many: bool = False, one_tree: bool = True) -> None:
    parser.add_argument(
        "-s",
        "--alignment",
        required=True,
        metavar="FILE",
        nargs="+" if many else None,
        action="extend" if many else "store",
        help="FASTA, PHYLIP, NEXUS or NeXML; - for standard input"
        + ("; several files give one row a gene" if many else ""),
    )
    _trees(parser, many=many, one_tree=one_tree)
    parser.add_argument("--schema", help="the alignment's format (default: detected)")
    parser.add_argument("--data-type", help="dna, protein or binary (default: detected)")
    parser.add_argument("--charset", metavar="NAME", help="use only this NEXUS character set")
    parser.add_argument("--sites", metavar="LIST", help=r"use only these sites, as in '1-900\3'")


def _trees(
    parser: ArgumentParser, *, required: bool = False, many: bool = False, one_tree: bool = True
) -> None:
    parser.add_argument(
        "-t",
        "--trees",
        "--tree",
        required=required,
        metavar="FILE",
        nargs="+" if many else None,
        action="extend" if many else "store",
        help="Newick, NEXUS or NeXML"
        + ("" if required else " (default: the trees in the alignment's file)")
        + ("; for several genes, one for each or one for all" if many else ""),
    )
    parser.add_argument("--tree-schema", help="the trees' format (default: detected)")
    if one_tree:
        parser.add_argument(
            "--tree-number", type=_at_least(1), metavar="N", help="use only the file's Nth tree"
        )


def _posterior_inputs(parser: ArgumentParser) -> None:
    _inputs(parser)
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("-m", "--model", help=f"{_MODEL_HELP}; missing values are fitted first")
    source.add_argument(
        "--fit",
        metavar="FILE",
        help="take the model and tree from the JSON of fit, or of compare (its +CIR fit)",
    )
    _fitting(parser, default=None)


def _fitting(parser: ArgumentParser, default: str | None = "free") -> None:
    parser.add_argument(
        "--branch-lengths",
        choices=("free", "scaled", "fixed"),
        default=default,
        help="fit each length, fit one factor for all, or keep them "
        f"(default: {default or 'free if the model is fitted, else fixed'})",
    )
    _tolerance(parser)
    parser.add_argument(
        "--max-iterations",
        type=_at_least(1),
        default=1000,
        metavar="N",
        help="most steps of the optimiser in one climb (1000)",
    )


def _tolerance(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--tolerance", type=float, default=1e-3, help="largest error in a log-likelihood (0.001)"
    )


def _intervals(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--intervals", action="store_true", help="95%% profile-likelihood intervals of alpha and b"
    )


def _seed(parser: ArgumentParser) -> None:
    parser.add_argument("--seed", type=_at_least(0), default=1, help="seed of the random draws (1)")


def _outputs(parser: ArgumentParser, files: str = "", picture: str = "") -> None:
    parser.add_argument("--json", action="store_true", help="print JSON, not a table")
    if files:
        parser.add_argument("-o", "--output", metavar="PREFIX", help=f"write {files}")
    if picture:
        parser.add_argument("--plot", metavar="FILE", help=f"draw {picture} as PNG, SVG or PDF")
    _force(parser)


def _force(parser: ArgumentParser) -> None:
    parser.add_argument("--force", action="store_true", help="replace files that exist")


def _workers(parser: ArgumentParser, *, cluster: bool = False) -> None:
    parser.add_argument("--threads", type=_at_least(1), default=1, metavar="N", help="cores (1)")
    if cluster:
        parser.add_argument(
            "--scheduler",
            metavar="ADDRESS",
            help="run the trees, genes or replicates on this Dask cluster, as in tcp://HOST:8786",
        )
