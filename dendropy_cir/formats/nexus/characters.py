"""The alignment of a NEXUS file: its format, character sets and exclusions."""

import re

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.messages import shown
from dendropy_cir.formats import limits
from dendropy_cir.formats.alphabets import DECLARED_TYPES, without_space
from dendropy_cir.formats.nexus.commands import Command, commands, resolve_numbers, taxon_labels
from dendropy_cir.formats.nexus.matrix import STATE_SET, MatrixReader, set_members
from dendropy_cir.formats.records import Sequences
from dendropy_cir.formats.tokens import QUOTED, unquote

DATA_BLOCKS = ("data", "characters")
_DEFINITION = re.compile(
    rf"\s*+(?P<star>\*)?\s*+(?P<name>{QUOTED}|[^\s=(]*+)\s*+(?P<options>\([^)]*\))?\s*+="
)
_EQUATE = re.compile(rf"(\S)\s*=\s*({STATE_SET}|\S)")


def parse_nexus_data(text: str) -> Sequences:
    found = [command for command in commands(text) if command.block != "trees"]
    matrices = [c for c in found if c.name == "matrix" and c.block in DATA_BLOCKS]
    if not matrices:
        raise InputError(
            "the NEXUS file has no MATRIX in a DATA or CHARACTERS block: "
            "it holds no alignment, or it is cut off"
        )
    if len(matrices) > 1:
        raise matrices[1].error("this is a second MATRIX; keep one alignment in the file")
    sequences = read_matrix(found[: found.index(matrices[0]) + 1])
    for command in found:
        _note_site_command(command, sequences)
    return sequences


def read_matrix(found: list[Command]) -> Sequences:
    """Read the last command, a MATRIX, as the commands before it declare."""
    *before, matrix = found
    n_taxa = n_sites = None
    taxa: list[str] = []
    form = Command(matrix.block, "format", "", matrix.offset, matrix.text)
    for command in before:
        if command.block not in (*DATA_BLOCKS, "taxa"):
            continue
        if command.name == "dimensions":
            declared = command.count("ntax")
            n_taxa = n_taxa if declared is None else declared
            n_sites = command.count("nchar")
        elif command.name == "taxlabels":
            taxa = taxon_labels(command, n_taxa)
            n_taxa = len(taxa)
        elif command.name == "format":
            form = command
    if n_sites is None:
        raise matrix.error("the MATRIX needs DIMENSIONS NCHAR=... before it")
    limits.check_shape(1 if n_taxa is None else n_taxa, n_sites)
    settings = form.settings()
    _refuse_unsupported(form, settings)
    sequences = Sequences([], [])
    _declare_type(form, settings, sequences)
    _declare_symbols(form, settings, sequences)
    reader = MatrixReader(matrix, n_taxa, n_sites)
    labels, sequences.rows = reader.read(_is_on(settings, "interleave"))
    sequences.labels = resolve_numbers(labels, taxa)
    for stand_in, members in reader.stand_ins.meanings.items():
        sequences.meanings[stand_in] = "".join(sequences.meanings.get(m, m) for m in members)
    return sequences


def _is_on(settings: dict[str, str], key: str) -> bool:
    return settings.get(key, "no").lower() not in ("no", "false")


def _refuse_unsupported(form: Command, settings: dict[str, str]) -> None:
    for key in ("transpose", "transposed", "nolabels", "tokens"):
        if _is_on(settings, key):
            raise form.error(f"FORMAT {key.upper()} is not supported; export the plain matrix")
    for key, usual in (("labels", "yes"), ("items", "states"), ("statesformat", "statespresent")):
        if settings.get(key, "").lower().strip("()") not in ("", usual, "left"):
            raise form.error(f"FORMAT {key.upper()}={settings[key][:40]} is not supported")
    symbols = without_space(settings.get("symbols", ""))
    if len(set(symbols)) < len(symbols):
        raise form.error("SYMBOLS of more than one character are not supported")


def _declare_type(form: Command, settings: dict[str, str], sequences: Sequences) -> None:
    declared = settings.get("datatype", "").lower()
    symbols = set(without_space(settings.get("symbols", "")).upper())
    if declared.startswith("mixed"):
        parts = re.findall(r"\b([a-z]++)\s*:([^a-z)]*)", declared)
        if not parts:
            raise form.error("DATATYPE=MIXED needs its parts, as in MIXED(STANDARD:1-9,DNA:10-90)")
        sequences.mixed_types = [(kind, sites.strip(", ")) for kind, sites in parts]
    elif declared == "standard" and symbols in (set("ACGT"), set("ACGU")):
        sequences.data_type = "dna"
    elif declared in DECLARED_TYPES:
        sequences.data_type = DECLARED_TYPES[declared]
    elif declared:
        raise form.error(
            f"DATATYPE={declared[:40].upper()} is not supported; use DNA, RNA, NUCLEOTIDE, "
            "PROTEIN, or STANDARD with states 0 and 1"
        )


def _declare_symbols(form: Command, settings: dict[str, str], sequences: Sequences) -> None:
    special = {key: settings[key] for key in ("gap", "missing", "matchchar") if key in settings}
    for key, symbol in special.items():
        if len(symbol) != 1:
            raise form.error(f"{key.upper()} must be one character, not {shown(symbol)}")
    sequences.match_symbol = special.pop("matchchar", None)
    if sequences.match_symbol in special.values():
        raise form.error(f"{sequences.match_symbol!r} is both MATCHCHAR and GAP or MISSING")
    meanings = {s: set_members(to) for s, to in _EQUATE.findall(settings.get("equate", ""))}
    meanings |= dict.fromkeys(special.values(), "?")
    if "respectcase" not in settings:
        sequences.meanings = {symbol.swapcase(): to for symbol, to in meanings.items()}
    sequences.meanings |= meanings


def _note_site_command(command: Command, sequences: Sequences) -> None:
    """Record a command that names or drops sites, or warn that it has no effect here."""
    if command.name == "eliminate" and command.block in DATA_BLOCKS:
        sequences.excluded["ELIMINATE"] = (
            f"{sequences.excluded.get('ELIMINATE', '')} {command.body}"
        )
    elif command.name in ("exclude", "delete") and command.block in ("mrbayes", "paup"):
        note = f"the {command.name.upper()} commands of the {command.block.upper()} block are "
        note += "not applied: all sequences, and all sites unless you choose some, are read"
        if note not in sequences.notes:
            sequences.notes.append(note)
    elif command.name in ("charset", "exset", "wtset"):
        definition = _DEFINITION.match(command.body)
        if not definition:
            if command.name == "exset":
                raise command.error("expected EXSET * name = sites")
            return
        name, sites = unquote(definition["name"]), command.body[definition.end() :]
        if command.name == "wtset":
            weights = re.findall(r"([\d.]++)\s*:", sites) or sites.split()
            if definition["star"] and set(weights) - {"1", "1.0"}:
                sequences.notes.append(f"WTSET {shown(name)} is not applied: sites weigh the same")
            return
        if re.search(r"\bvector\b", definition["options"] or "", re.IGNORECASE):
            sites = _vector_as_list(command, sites, len(sequences.rows[0]))
        if command.name == "charset":
            sequences.charsets[name] = sites
        elif definition["star"]:
            sequences.excluded["EXSET"] = sites  # a later default replaces an earlier one
        else:
            sequences.notes.append(f"EXSET {shown(name)} has no '*', so its sites are kept")


def _vector_as_list(command: Command, vector: str, n_sites: int) -> str:
    flags = without_space(vector)
    if len(flags) != n_sites or set(flags) - {"0", "1"}:
        raise command.error(f"a {command.name.upper()} VECTOR needs {n_sites} digits, 0 or 1")
    return " ".join(f"{run.start() + 1}-{run.end()}" for run in re.finditer("1+", flags))
