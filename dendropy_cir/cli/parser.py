"""The argument parser, with its list of commands."""

from argparse import ArgumentParser
from typing import NoReturn

from dendropy_cir import __version__
from dendropy_cir.cli.commands import (
    ancestors,
    compare,
    date,
    fit,
    gene_rates,
    gene_test,
    rank,
    rates,
    score,
    search,
    simulate,
)
from dendropy_cir.cli.streams import note


class _Parser(ArgumentParser):
    """An argument parser whose errors look like the command's other messages."""

    def error(self, message: str) -> NoReturn:
        """Report a usage error in one line, and exit with status 2."""
        if message.startswith("unrecognized") and "-" not in message:
            message += "; a shell splits values in braces unless the model is in quotes"
        note(f"error: {message} (see {self.prog} --help)")
        self.exit(2)


def make_parser() -> ArgumentParser:
    """Build the parser, with a subcommand for each module of ``commands``."""
    parser = _Parser(
        prog="dendropy-cir",
        description="Phylogenetic likelihoods with rates that drift along the tree.",
        epilog="Start with: dendropy-cir compare -s ALIGNMENT [-t TREE]",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    listed = (
        compare,
        score,
        fit,
        rates,
        ancestors,
        rank,
        search,
        gene_rates,
        gene_test,
        date,
        simulate,
    )
    for command in listed:
        module_name = command.__name__.rpartition(".")[2]
        name = module_name.replace("_", "-")
        summary = command.SUMMARY
        # Abbreviations would stop working as flags are added.
        subparser = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        command.add_flags(subparser)
        subparser.set_defaults(run=command.run)
    return parser
