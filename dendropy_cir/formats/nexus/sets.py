"""Read the NEXUS commands that name or drop sites, such as CHARSET and EXSET."""

import re

from dendropy_cir.common.messages import shown
from dendropy_cir.formats.alphabets import without_space
from dendropy_cir.formats.nexus.commands import DATA_BLOCKS, Command
from dendropy_cir.formats.records import Sequences
from dendropy_cir.formats.tokens import QUOTED, unquote

# Any other block is some program's own, or was renamed to switch it off.
_KNOWN_BLOCKS = (*DATA_BLOCKS, "sets", "assumptions", "mrbayes", "paup")
_MATRIX_NAME = re.compile(rf"\bcharacters\s*+=\s*+({QUOTED}|[^\s()=]++)", re.IGNORECASE)
_DEFINITION = re.compile(
    rf"\s*+(?P<star>\*)?\s*+(?P<name>{QUOTED}|[^\s=(]*+)\s*+"
    rf"(?P<options>(?:\((?:{QUOTED}|[^)])*+\)\s*+)*+)="
)


def note_site_commands(nexus_commands: list[Command], sequences: Sequences) -> None:
    """Record the commands that name or drop sites, or warn that they have no effect here."""
    titles = [
        command.words()
        for command in nexus_commands
        if command.name == "title" and command.block in DATA_BLOCKS
    ]
    title = " ".join(titles[0]) if titles else None
    exsets = [
        command
        for command in nexus_commands
        if command.name == "exset" and command.block in _KNOWN_BLOCKS
    ]
    if not title and len({_matrix_named(exset.body) for exset in exsets} - {None}) > 1:
        raise exsets[-1].error("the EXSETs are for several matrices, and this one has no TITLE")
    linked = None
    for command in nexus_commands:
        if command.name == "begin":
            linked = _matrix_named(command.body) or None
        elif command.name == "link":
            linked = _matrix_named(command.body) or linked
        elif command.name == "eliminate" and command.block in DATA_BLOCKS:
            earlier = sequences.excluded.get("ELIMINATE", "")
            sequences.excluded["ELIMINATE"] = f"{earlier} {command.body}"
        elif command.name in ("charset", "exset", "wtset") and command.block in _KNOWN_BLOCKS:
            _note_set(command, sequences, title, linked)


def _note_set(
    command: Command, sequences: Sequences, title: str | None, linked: str | None
) -> None:
    """Record a CHARSET or the default EXSET in ``sequences``, or note why a set is ignored."""
    definition = _DEFINITION.match(command.body)
    if not definition:
        if command.name == "exset":
            raise command.error("expected EXSET * name = sites")
        return
    name = unquote(definition["name"])
    sites = command.body[definition.end() :]
    matrix_name = _matrix_named(definition["options"]) or linked
    if title and matrix_name and matrix_name != "1" and _folded(matrix_name) != _folded(title):
        sequences.notes.append(
            f"{command.name.upper()} {shown(name)} is ignored: it is for the matrix "
            f"{shown(matrix_name)}, and this one is {shown(title)}"
        )
        return
    if command.name == "wtset":
        weights = re.findall(r"([\d.]++)\s*:", sites) or sites.split()
        if definition["star"] and set(weights) - {"1", "1.0"}:
            sequences.notes.append(f"WTSET {shown(name)} is not applied: sites weigh the same")
        return
    if re.search(r"\bvector\b", _MATRIX_NAME.sub("", definition["options"]), re.IGNORECASE):
        sites = _vector_as_list(command, sites, len(sequences.rows[0]))
    if command.name == "charset":
        sequences.charsets[name] = sites
    elif definition["star"]:
        sequences.excluded["EXSET"] = sites  # a later default replaces an earlier one
    else:
        sequences.notes.append(f"EXSET {shown(name)} has no '*', so its sites are kept")


def _matrix_named(text: str) -> str | None:
    setting = _MATRIX_NAME.search(text)
    return unquote(setting[1]) if setting else None


def _folded(title: str) -> str:
    return title.lower().replace("_", " ")


def _vector_as_list(command: Command, vector: str, n_sites: int) -> str:
    flags = without_space(vector)
    if len(flags) != n_sites or set(flags) - {"0", "1"}:
        raise command.error(f"a {command.name.upper()} VECTOR needs {n_sites} digits, 0 or 1")
    return " ".join(f"{run.start() + 1}-{run.end()}" for run in re.finditer("1+", flags))
