"""The flags that commands share. This imports nothing slow, so that ``--help`` answers at once."""

from argparse import Action, ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable
from typing import Any

MODEL_HELP = (
    "a model string such as GTR+F+CIR or 'HKY{4}+I+G4{0.5}': values in braces are fixed, "
    "and need quotes in a shell. With -p, one such as +CIR replaces only the rates"
)
CHOICE_HELP = f"{MODEL_HELP}. The default, MFP, chooses by BIC; MFP+CIR chooses only the matrix"


def at_least(least: int) -> Callable[[str], int]:
    """An argparse type for whole numbers of at least ``least``."""

    def convert(text: str) -> int:
        if not (text.isascii() and text.isdigit() and int(text) >= least):
            raise ArgumentTypeError(f"{text!r} is not a whole number of at least {least}")
        return int(text)

    return convert


def add_count(
    parser: ArgumentParser, flag: str, text: str, *, least: int = 1, default: int | None = None
) -> None:
    """Add a flag that takes a whole number, N, with this help text."""
    parser.add_argument(flag, type=at_least(least), default=default, metavar="N", help=text)


def add_outgroup(parser: ArgumentParser) -> None:
    """Add ``--outgroup``, whose value becomes a list of names, or of one file."""
    parser.add_argument(
        "--outgroup",
        type=lambda text: [name.strip() for name in text.split(",") if name.strip()],
        action="extend",
        metavar="TAXA",
        help="root above these: between commas, or in a file",
    )


def add_model(parser: ArgumentParser, text: str = CHOICE_HELP, *, many: bool = False) -> None:
    """Add ``-m``, with this help text; ``many`` lets it be repeated."""
    parser.add_argument("-m", "--model", action="append" if many else "store", help=text)


def _files(many: bool) -> dict[str, Any]:
    """The options of a flag that takes one file, or ``many``."""
    if many:
        return {"metavar": "FILE", "nargs": "+", "action": "extend"}
    return {"metavar": "FILE"}


def add_alignment(parser: ArgumentParser, text: str, *, many: bool) -> None:
    """Add ``-s``, with this help text."""
    parser.add_argument("-s", "--alignment", help=text, **_files(many))


def add_inputs(
    parser: ArgumentParser, *, many: bool = False, one_tree: bool = True, searches: bool = False
) -> None:
    """Add the flags for the alignment, trees and partitions; ``many`` allows several genes."""
    text = (
        "FASTA, PHYLIP, NEXUS, NeXML, Clustal or Stockholm; - for standard input; the loci "
        "of a folder or a PAML file are joined"
    )
    if many:
        text += "; several files give one row a gene"
    add_alignment(parser, text, many=many)
    add_trees(parser, many=many, one_tree=one_tree, searches=searches)
    add_data_options(parser)


def add_data_options(parser: ArgumentParser) -> None:
    """Add the flags that say how to read the alignment, and how to divide it."""
    parser.add_argument("--schema", help="the alignment's format (default: detected)")
    parser.add_argument("--data-type", help="dna, protein or binary (default: detected)")
    parser.add_argument("--charset", metavar="NAME", help="use only this NEXUS character set")
    parser.add_argument(
        "--sites",
        metavar="LIST",
        help=r"use only these sites, as in '1-900\3'; or 'variable', for +ASC",
    )
    parser.add_argument(
        "-p",
        "--partitions",
        metavar="FILE",
        help="a NEXUS, RAxML or IQ-TREE partition file, whose models win over -m; 'codons'; "
        "or a folder or a PAML file of loci. If it holds or names the data, -s is not needed",
    )
    parser.add_argument(
        "--charpartition", metavar="NAME", help="the one to use, of several in the file of -p"
    )
    parser.add_argument("--prune", action="store_true", help="drop leaves that have no sequence")


def add_trees(
    parser: ArgumentParser,
    *,
    required: bool = False,
    many: bool = False,
    one_tree: bool = True,
    searches: bool = False,
) -> None:
    """Add ``-t`` and its options; ``searches`` says that a search can stand in for it."""
    default = "the trees in the alignment's file"
    if searches:
        default += ", or else a search finds one"
    text = "Newick, NEXUS or NeXML"
    if not required:
        text += f" (default: {default})"
    if many:
        text += "; for several genes, one for each or one for all"
    parser.add_argument("-t", "--trees", "--tree", required=required, help=text, **_files(many))
    parser.add_argument("--tree-schema", help="the trees' format (default: detected)")
    if one_tree:
        add_count(parser, "--tree-number", "use only the file's Nth tree")


def add_posterior_inputs(parser: ArgumentParser) -> None:
    """Add the inputs of ``rates`` and ``ancestors``: the data, and ``-m`` or ``--fit``."""
    add_inputs(parser)
    source = parser.add_mutually_exclusive_group()
    source.add_argument("-m", "--model", help=f"{CHOICE_HELP}. Missing values are fitted first")
    source.add_argument(
        "--fit",
        metavar="FILE",
        help="take the model and tree from the JSON of fit, search or compare (its +R3+CIR fit)",
    )
    add_fitting(parser, default=None)


def add_fitting(parser: ArgumentParser, default: str | None = "free") -> None:
    """Add ``--branch-lengths``, ``--tolerance`` and ``--max-iterations``."""
    parser.add_argument(
        "--branch-lengths",
        choices=("free", "scaled", "fixed"),
        default=default,
        help="fit each length, fit one factor for all, or keep them "
        f"(default: {default or 'free if the model is fitted, else fixed'})",
    )
    add_precision(parser)


def add_precision(parser: ArgumentParser) -> None:
    """Add ``--tolerance`` and ``--max-iterations``."""
    add_tolerance(parser)
    add_count(parser, "--max-iterations", "most steps in one optimisation (1000)", default=1000)


def add_tolerance(parser: ArgumentParser) -> None:
    """Add ``--tolerance``."""
    parser.add_argument(
        "--tolerance", type=float, default=1e-3, help="largest error in a log-likelihood (0.001)"
    )


def add_intervals(parser: ArgumentParser) -> None:
    """Add ``--intervals``."""
    parser.add_argument(
        "--intervals",
        action="store_true",
        help="95%% profile-likelihood intervals of alpha, b and nu",
    )


class Given(Action):
    """Stores a flag's value, and sets ``NAME_given`` to tell it from the default."""

    def __call__(
        self, _: ArgumentParser, arguments: Namespace, value: Any, flag: Any = None
    ) -> None:
        """Record the value."""
        setattr(arguments, self.dest, value)
        setattr(arguments, f"{self.dest}_given", True)


def add_seed(parser: ArgumentParser) -> None:
    """Add ``--seed``."""
    parser.add_argument(
        "--seed", action=Given, type=at_least(0), default=1, help="seed of the random draws (1)"
    )


def add_outputs(parser: ArgumentParser, files: str = "", picture: str = "") -> None:
    """Add ``--json`` and ``--force``, and ``-o`` and ``--plot`` if their output is described."""
    parser.add_argument("--json", action="store_true", help="print JSON, not a table")
    if files:
        parser.add_argument("-o", "--output", metavar="PREFIX", help=f"write {files}")
    if picture:
        parser.add_argument("--plot", metavar="FILE", help=f"draw {picture} as PNG, SVG or PDF")
    add_force(parser)


def add_force(parser: ArgumentParser) -> None:
    """Add ``--force``."""
    parser.add_argument("--force", action="store_true", help="replace files that exist")


def add_workers(parser: ArgumentParser) -> None:
    """Add ``--threads``, ``--scheduler`` and ``--quiet``."""
    add_count(parser, "--threads", "cores (1)", default=1)
    parser.add_argument(
        "--scheduler",
        metavar="ADDRESS",
        help="share the work among the workers of this Dask cluster, as in tcp://HOST:8786",
    )
    parser.add_argument("--quiet", action="store_true", help="show no progress")
