"""The alignment of a NEXUS file: its shape, and what its symbols mean."""

import re
from string import ascii_uppercase, digits

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.messages import shown
from dendropy_cir.common.types import STATES
from dendropy_cir.formats import limits
from dendropy_cir.formats.alphabets import DECLARED_TYPES, type_with_states, without_space
from dendropy_cir.formats.nexus.commands import (
    DATA_BLOCKS,
    Command,
    commands,
    resolve_numbers,
    taxon_labels,
)
from dendropy_cir.formats.nexus.deletions import apply_deletions
from dendropy_cir.formats.nexus.matrix import STATE_SET, MatrixReader, set_members
from dendropy_cir.formats.nexus.sets import note_site_commands
from dendropy_cir.formats.records import Sequences

_KNOWN_VALUES = {
    "labels": ("yes", "left", "no", "false"),
    "items": ("states",),
    "statesformat": ("statespresent",),
}
_EQUATE = re.compile(rf"(\S)\s*=\s*({STATE_SET}|\S)")
_RANGE = re.compile(r"(\w)~(\w)")


def parse_nexus_data(text: str) -> Sequences:
    """Parse the one alignment of a NEXUS file, with its character sets and excluded sites."""
    nexus_commands = [command for command in commands(text) if command.block != "trees"]
    matrices = [
        command
        for command in nexus_commands
        if command.name == "matrix" and command.block in DATA_BLOCKS
    ]
    if not matrices:
        raise InputError(
            "the NEXUS file has no MATRIX in a DATA or CHARACTERS block: "
            "it holds no alignment, or it is cut off"
        )
    if len(matrices) > 1:
        raise matrices[1].error("this is a second MATRIX; keep one alignment in the file")
    sequences = read_matrix(nexus_commands[: nexus_commands.index(matrices[0]) + 1])
    note_site_commands(nexus_commands, sequences)
    apply_deletions(nexus_commands, sequences)
    return sequences


def read_matrix(nexus_commands: list[Command]) -> Sequences:
    """Read the last command, a MATRIX, as the commands before it declare."""
    *before, matrix = nexus_commands
    n_taxa = n_sites = None
    taxa: list[str] = []
    format_command = Command(matrix.block, "format", "", matrix.offset, matrix.text)
    for command in before:
        if command.block not in (*DATA_BLOCKS, "taxa"):
            continue
        if command.name == "dimensions":
            declared = command.count("ntax")
            if declared is not None:
                n_taxa = declared
            n_sites = command.count("nchar")
        elif command.name == "taxlabels":
            taxa = taxon_labels(command, n_taxa)
            n_taxa = len(taxa)
        elif command.name == "format":
            format_command = command
    if n_sites is None:
        raise matrix.error("the MATRIX needs DIMENSIONS NCHAR=... before it")
    limits.check_shape(1 if n_taxa is None else n_taxa, n_sites)
    settings = format_command.settings()
    _refuse_unsupported(format_command, settings)
    sequences = Sequences([], [])
    _declare_type(format_command, settings, sequences)
    _declare_symbols(format_command, settings, sequences)
    reader = MatrixReader(matrix, n_taxa, n_sites)
    interleaved = _is_on(settings, "interleave")
    if _is_on(settings, "nolabels") or settings.get("labels", "").lower() in ("no", "false"):
        if not taxa:
            raise format_command.error(
                "a MATRIX with NOLABELS needs TAXLABELS before it, to name its rows"
            )
        sequences.labels = taxa
        sequences.rows = reader.read_unnamed(taxa, interleaved)
    else:
        labels, sequences.rows = reader.read(interleaved)
        sequences.labels = resolve_numbers(labels, taxa)
    order = _symbol_order(format_command, settings, sequences)
    for placeholder, written in reader.placeholders.meanings.items():
        members = _spelled_out(written, matrix, order)
        sequences.meanings[placeholder] = "".join(
            sequences.meanings.get(member, member) for member in members
        )
    return sequences


def _is_on(settings: dict[str, str], key: str) -> bool:
    return settings.get(key, "no").lower() not in ("no", "false")


def _refuse_unsupported(format_command: Command, settings: dict[str, str]) -> None:
    """Raise an error for FORMAT settings that cannot be read, such as TRANSPOSE."""
    for key in ("transpose", "transposed", "tokens"):
        if _is_on(settings, key):
            raise format_command.error(
                f"FORMAT {key.upper()} is not supported; export the plain matrix"
            )
    for key, known in _KNOWN_VALUES.items():
        if settings.get(key, "").lower().strip("()") not in ("", *known):
            raise format_command.error(
                f"FORMAT {key.upper()}={settings[key][:40]} is not supported"
            )
    symbols = _symbols(format_command, settings)
    if len(set(symbols)) < len(symbols):
        raise format_command.error("SYMBOLS of more than one character are not supported")


def _declare_type(format_command: Command, settings: dict[str, str], sequences: Sequences) -> None:
    """Record FORMAT's DATATYPE in ``sequences``, or each part's if it is MIXED."""
    declared = settings.get("datatype", "").lower()
    if declared.startswith("mixed"):
        parts = re.findall(r"\b([a-z]++)\s*:([^a-z)]*)", declared)
        if not parts:
            raise format_command.error(
                "DATATYPE=MIXED needs its parts, as in MIXED(STANDARD:1-9,DNA:10-90)"
            )
        sequences.mixed_types = [(kind, sites.strip(", ")) for kind, sites in parts]
    elif declared == "standard":
        sequences.data_type = type_with_states(_symbols(format_command, settings))
    elif declared in DECLARED_TYPES:
        sequences.data_type = DECLARED_TYPES[declared]
    elif declared:
        raise format_command.error(
            f"DATATYPE={declared[:40].upper()} is not supported; use DNA, RNA, NUCLEOTIDE, "
            "PROTEIN, or STANDARD with states 0 and 1"
        )


def _declare_symbols(
    format_command: Command, settings: dict[str, str], sequences: Sequences
) -> None:
    """Record in ``sequences`` the symbols that GAP, MISSING, MATCHCHAR and EQUATE define."""
    special = {key: settings[key] for key in ("gap", "missing", "matchchar") if key in settings}
    for key, symbol in special.items():
        if len(symbol) != 1:
            raise format_command.error(f"{key.upper()} must be one character, not {shown(symbol)}")
    sequences.match_symbol = special.pop("matchchar", None)
    if sequences.match_symbol in special.values():
        raise format_command.error(
            f"{sequences.match_symbol!r} is both MATCHCHAR and GAP or MISSING"
        )
    order = _symbol_order(format_command, settings, sequences)
    meanings = {
        symbol: _spelled_out(set_members(meaning), format_command, order)
        for symbol, meaning in _EQUATE.findall(settings.get("equate", ""))
    }
    meanings |= dict.fromkeys(special.values(), "?")
    if "respectcase" not in settings:
        sequences.meanings = {symbol.swapcase(): meaning for symbol, meaning in meanings.items()}
    sequences.meanings |= meanings


def _symbols(format_command: Command, settings: dict[str, str]) -> str:
    """FORMAT's SYMBOLS, with ranges such as 0~3 spelled out."""
    written = without_space(settings.get("symbols", ""))
    return _RANGE.sub(
        lambda ends: _between(format_command, ends, digits + ascii_uppercase), written
    )


def _spelled_out(members: str, command: Command, order: str) -> str:
    """A set of states with each range, as in {A~G}, replaced by the states that it spans."""
    spelled = _RANGE.sub(lambda ends: _between(command, ends, order), members)
    if "~" in spelled and len(spelled) > 1:
        raise command.error(f"in {shown(members)}, '~' must stand between two states")
    return spelled


def _between(command: Command, ends: re.Match[str], order: str) -> str:
    """The symbols of ``order`` from one end of a range to the other."""
    first, last = (order.find(end.upper()) for end in ends.groups())
    if not 0 <= first <= last:
        raise command.error(
            f"{shown(ends[0])} is not a rising range of the symbols {shown(order)} "
            "that DATATYPE or SYMBOLS declares"
        )
    return order[first : last + 1]


def _symbol_order(format_command: Command, settings: dict[str, str], sequences: Sequences) -> str:
    """The states in the order that ranges follow, which is alphabetical for molecules."""
    declared = settings.get("datatype", "standard").lower()
    if declared == "standard" and (symbols := _symbols(format_command, settings)):
        return symbols.upper()
    types = {DECLARED_TYPES.get(kind) for kind in (declared, *dict(sequences.mixed_types))}
    if types >= {"dna", "protein"}:
        return digits
    if "dna" in types:
        letters = "ACGTU"
    elif "protein" in types:
        letters = STATES["protein"]
    else:
        letters = ""
    return (digits if "binary" in types else "") + "".join(sorted(letters))
