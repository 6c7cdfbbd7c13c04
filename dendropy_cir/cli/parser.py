"""The list of commands."""

from argparse import ArgumentParser
from typing import NoReturn

from dendropy_cir import __version__
from dendropy_cir.cli.commands import (
    ancestors,
    compare,
    date,
    fit,
    rank,
    rates,
    score,
    search,
    simulate,
)
from dendropy_cir.cli.streams import note


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        if message.startswith("unrecognized") and "-" not in message:
            message += "; a shell splits values in braces unless the model is in quotes"
        note(f"error: {message} (see {self.prog} --help)")
        self.exit(2)


def make_parser() -> ArgumentParser:
    parser = _Parser(
        prog="dendropy-cir",
        description="Phylogenetic likelihoods with site rates that drift along the tree.",
        epilog="Start with: dendropy-cir compare -s ALIGNMENT [-t TREE]",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for command in (compare, score, fit, rates, ancestors, rank, search, date, simulate):
        name, summary = command.__name__.rpartition(".")[2], command.SUMMARY
        # Abbreviations would stop working as flags are added.
        own = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        command.add_flags(own)
        own.set_defaults(run=command.run)
    return parser
