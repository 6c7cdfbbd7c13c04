"""Parse partition files: NEXUS character sets and partitions, lines in RAxML's manner, and BED."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.messages import errors_in, listing, shown
from dendropy_cir.formats.alphabets import without_space
from dendropy_cir.formats.nexus.commands import Command, commands
from dendropy_cir.formats.tokens import QUOTED, quote, skip_blank, unquote

_FIELD = rf"(?:{QUOTED}|\{{[^{{}}]*+\}}|[^{{}},'\"%s])*+"  # which may hold commas in braces
_RAXML_LINE = re.compile(rf"(?P<model>{_FIELD % '='}),(?P<name>[^=]*+)=(?P<sites>.*)")
_BARE_LINE = re.compile(r"(?P<model>)\s*+(?P<name>[^\s,=]++)\s*+=(?P<sites>\s*+[0-9].*)")
_BED_LINE = re.compile(
    r"\s*+(?P<first>[^\s=]++)\s++(?P<start>[0-9]{1,18})\s++(?P<end>[0-9]{1,18})"
    r"(?:\s++(?P<fourth>\S++).*+)?\s*+"
)
_BED_REMARK = re.compile(r"\s*+(?:#|track\s|browser\s|\Z)")
_SCALER = re.compile(r"\+\s*+B[OU]?\s*+(?:\{(?P<speed>[^{}]*+)\}\s*+)?(?=\+|\Z)", re.IGNORECASE)
_ITEM = re.compile(rf"(?P<label>{_FIELD % ':'}):(?P<sites>{_FIELD % ':'})")
_HEADING = re.compile(
    rf"\s*+(?P<star>\*)?\s*+(?P<name>{QUOTED}|[^\s=(]*+)\s*+(?P<options>\([^)]*+\))?\s*+="
)
_LENGTH = re.compile(r"(?P<sites>[^{]*+)\{(?P<length>[^{}]*+)\}\s*+")
_PREFIXES = re.compile(
    rf"(?:\s*+(?P<file>{QUOTED}|(?:[A-Za-z]:[\\/])?[^:,]*+)\s*+:)?\s*+"
    r"(?:(?P<type>[A-Za-z]\w*+)\s*+,[\s,]*+(?=[\d*]))?"
)
_BLOCKS = ("sets", "assumptions", "mrbayes", "paup", "data", "characters", "codons")
_CODON_NAMES = {"N": "noncoding", "1": "codon1", "2": "codon2", "3": "codon3", "?": "unassigned"}
# Reports that hold a partition among other things: the heading, and what follows it.
_SECTIONS = (
    r"^Nexus formatted character sets for IQtree(?s:.*?)^\s*+(#nexus(?s:.*?)^end;)",
    r"^RaxML-style partition definitions(?s:.*?)^((?:[\w+]++, [^\n=]++=.*+\n?)++)",
    r"^\[data_blocks\]([^\[]*+)",
    r"\A\s*+\*\*\*partitionfinder style\*\*\*([^*]*+)",
)


@dataclass
class ParsedPartition:
    """One partition as its file spells it.

    ``label`` is a model or a data type, or, in NEXUS, perhaps just a name.
    """

    name: str
    sites: str
    label: str = ""
    data_type: str = ""
    tree_length: float | None = None
    speed: float | None = None


@dataclass
class ParsedPartitions:
    """The partitions of a file, with the character sets and data files that they refer to."""

    partitions: list[ParsedPartition]
    charsets: dict[str, str] = field(default_factory=dict)
    labels_are_models: bool = True
    files: dict[str, str] = field(default_factory=dict)  # of the character sets that name one
    from_lines: bool = False  # in RAxML's manner, and not NEXUS
    has_matrix: bool = False


class _Scheme(NamedTuple):
    """One way to partition the sites: a CHARPARTITION, PARTITION or CODONPOSSET command."""

    command: Command
    name: str
    body: str  # what follows the equals sign


def parse_partitions(text: str, chosen: str | None = None) -> ParsedPartitions:
    """Parse a partition file; of several schemes in NEXUS, take the one ``chosen`` by name."""
    text = _only_section(text)
    start = text[skip_blank(text, 0) :][:99]
    if re.match(r"#nexus|begin\s+\w+\s*;|charset\s", start, re.IGNORECASE):
        return _parse_nexus(text, chosen)
    if chosen is not None:
        raise InputError(f"there is no partition named {shown(chosen)}: only NEXUS names them")
    if bed := _parse_bed(text):
        return ParsedPartitions(bed, from_lines=True)
    partitions = []
    for number, line in enumerate(text.split("\n"), 1):
        if line.strip() and not line.lstrip().startswith("#"):
            with errors_in(f"line {number}"):
                partitions.append(_parse_raxml_line(line))
    return ParsedPartitions(partitions, from_lines=True)


def _only_section(text: str) -> str:
    """Cut the partitions out of PartitionFinder's or PhyloSuite's files, keeping line numbers."""
    for pattern in _SECTIONS:
        if section := re.search(pattern, text, re.MULTILINE):
            return "\n" * text.count("\n", 0, section.start(1)) + section[1]
    return text


def _parse_bed(text: str) -> list[ParsedPartition]:
    """The partitions of a BED file, whose sites count from 0 and exclude the end; else none.

    PhyloAcc names each in the first column. Where that repeats, the fourth has the name.
    """
    lines = [line for line in text.split("\n") if not _BED_REMARK.match(line)]
    rows = [row_match for line in lines if (row_match := _BED_LINE.fullmatch(line))]
    if len(rows) < len(lines):
        return []
    firsts_differ = len({row["first"] for row in rows}) == len(rows)
    partitions = []
    for number, row in enumerate(rows, 1):
        name = row["first"] if firsts_differ else (row["fourth"] or f"part{number}")
        partitions.append(ParsedPartition(name, sites=f"{int(row['start']) + 1}-{row['end']}"))
    return partitions


def _parse_raxml_line(line: str) -> ParsedPartition:
    """Parse one line of a RAxML partition file, such as ``DNA, gene1 = 1-900``."""
    fields = _RAXML_LINE.fullmatch(line)
    if not (fields and fields["name"].strip() and fields["model"].strip()):
        fields = _BARE_LINE.fullmatch(line)
    if not fields:
        raise InputError(
            f"expected NEXUS, or a line such as 'DNA, gene1 = 1-900', not {shown(line.strip())}"
        )
    sites = fields["sites"].partition("#")[0].replace("/", "\\").strip().removesuffix(";")
    model = fields["model"].strip()
    speed = None
    if scaler := _SCALER.search(model):  # RAxML-NG's; every partition has a speed here
        model = model[: scaler.start()] + model[scaler.end() :]
        speed = None if scaler["speed"] is None else _positive("speed", scaler["speed"])
    return ParsedPartition(fields["name"].strip(), sites, model, speed=speed)


def _parse_nexus(text: str, chosen: str | None) -> ParsedPartitions:
    """The partitions of a NEXUS text: those of the scheme chosen, or else its charsets."""
    if text[skip_blank(text, 0) :][:7].lower() == "charset":  # the commands without their block
        text = "begin sets;" + text
    nexus_commands = [command for command in commands(text) if command.block in _BLOCKS]
    charsets, files = _charsets(nexus_commands)
    parsed = ParsedPartitions(
        list(charsets.values()),
        {name: charset.sites for name, charset in charsets.items()},
        labels_are_models=False,
        files=files,
        has_matrix=any(command.name == "matrix" for command in nexus_commands),
    )
    if len(set(files.values())) > 1:  # the lists count in their own files, so go by name
        parsed.partitions = [
            replace(charset, sites=quote(name)) for name, charset in charsets.items()
        ]
    scheme = _chosen_scheme(nexus_commands, chosen, has_charsets=bool(charsets))
    if scheme is None:
        return parsed
    if scheme.command.name == "partition":
        partitions = _mrbayes_subsets(scheme.command, scheme.body)
    else:
        partitions = _labelled_subsets(scheme.command, scheme.body)
    if scheme.command.name == "codonposset":
        partitions = [
            ParsedPartition(
                name=_CODON_NAMES.get(subset.label.upper(), subset.label),
                sites=subset.sites,
                data_type="DNA",
            )
            for subset in partitions
            if subset.sites
        ]
    by_lower_name = {key.lower(): charset for key, charset in charsets.items()}
    for partition in partitions:
        key = unquote(partition.sites)
        if charset := charsets.get(key) or by_lower_name.get(key.lower()):
            partition.name, partition.data_type = charset.name, charset.data_type
    parsed.partitions = partitions
    parsed.labels_are_models = scheme.name.lower() == "mymodels"
    return parsed


def _charsets(nexus_commands: list[Command]) -> tuple[dict[str, ParsedPartition], dict[str, str]]:
    """The character sets, and the file of each that names one."""
    charsets: dict[str, ParsedPartition] = {}
    files = {}
    lower_names = set()
    for command in nexus_commands:
        if command.name != "charset":
            continue
        heading = _HEADING.match(command.body)
        if not heading or not heading["name"]:
            raise command.error("expected CHARSET name = sites")
        name = unquote(heading["name"])
        body = command.body[heading.end() :]
        if "vector" in (heading["options"] or "").lower():
            runs = re.finditer("1+", without_space(body))
            body = " ".join(f"{run.start() + 1}-{run.end()}" for run in runs)
        prefixes = _PREFIXES.match(body)
        assert prefixes is not None
        data_type = prefixes["type"] or ""
        sites = body[prefixes.end() :].strip()
        if file := unquote((prefixes["file"] or "").strip()):
            files[name] = file
            sites = sites or "*"
        elif data_type.lower() in lower_names:  # the start of a list of sets
            data_type = ""
            sites = body.strip()
        if sites == "*":
            sites = "1-."
        if name in charsets and charsets[name].sites.split() != sites.split():
            raise command.error(f"the charset {shown(name)} is defined twice, with other sites")
        charsets[name] = ParsedPartition(name, sites, data_type=data_type)
        lower_names.add(name.lower())
    return charsets, files


def _chosen_scheme(
    nexus_commands: list[Command], chosen: str | None, has_charsets: bool
) -> _Scheme | None:
    """Pick a partitioning scheme: the one asked for, the only one, or the file's default.

    The default is starred, or is the one that MrBayes is set to.

    AliView writes codon positions into every file, so they count only where nothing else does.
    """
    schemes: dict[str, _Scheme] = {}
    codon_schemes: dict[str, _Scheme] = {}
    default_name: str | None = None
    for command in nexus_commands:
        if command.name == "set":
            default_name = command.settings().get("partition", default_name)
        elif command.name in ("charpartition", "partition", "codonposset"):
            heading = _HEADING.match(command.body)
            if not heading or "vector" in (heading["options"] or "").lower():
                if command.name == "codonposset":
                    continue
                raise command.error(f"expected {command.name.upper()} name = a list of subsets")
            name = unquote(heading["name"])
            scheme = _Scheme(command, name, command.body[heading.end() :])
            if command.name != "codonposset":
                schemes[name.lower()] = scheme
                if heading["star"]:
                    default_name = name
            elif heading["star"]:
                codon_schemes = {name.lower(): scheme} | codon_schemes
            else:
                codon_schemes[name.lower()] = scheme
    all_schemes = codon_schemes | schemes
    names = listing([scheme.name for scheme in all_schemes.values()]) or "none"
    if chosen is not None:
        if chosen.lower() not in all_schemes:
            raise InputError(f"there is no partition named {shown(chosen)}; the file has {names}")
        return all_schemes[chosen.lower()]
    if not schemes:
        return None if has_charsets else next(iter(codon_schemes.values()), None)
    if default_name is not None and default_name.lower() not in schemes:
        raise InputError(
            f"the file sets the partition {shown(default_name)}, but defines none so named"
        )
    if default_name is None and len(schemes) > 1:
        raise InputError(
            f"the file has several partitions, {names}; choose one with --charpartition NAME, or "
            "charpartition= in read_partitions"
        )
    return next(iter(schemes.values())) if default_name is None else schemes[default_name.lower()]


def _mrbayes_subsets(command: Command, body: str) -> list[ParsedPartition]:
    """Parse MrBayes's ``count: sites, sites, …``, whose subsets have no names."""
    count, _, listed = body.partition(":")
    items = [item.strip() for item in listed.split(",")]
    if count.strip() != str(len(items)):
        raise command.error(
            f"the PARTITION lists {len(items)} subsets, but says {shown(count.strip())}"
        )
    return [ParsedPartition(f"part{number}", item) for number, item in enumerate(items, 1)]


def _labelled_subsets(command: Command, body: str) -> list[ParsedPartition]:
    """Parse a scheme's ``label: sites, …``, where a tree length in braces may follow sites."""
    partitions = []
    offset = 0
    while body[offset:].strip():
        item = _ITEM.match(body, offset)
        if not item or body[item.end() : item.end() + 1] not in ("", ","):
            raise command.error(
                f"expected a name or a model, a colon and sites, not {shown(body[offset:].strip())}"
            )
        label = unquote(item["label"].strip())
        sites = item["sites"]
        length = None
        if with_length := _LENGTH.fullmatch(sites):
            try:
                length = _positive("tree length", with_length["length"])
            except InputError as error:
                raise command.error(str(error)) from None
            sites = with_length["sites"]
        partitions.append(ParsedPartition("", sites.strip(), label, tree_length=length))
        offset = item.end() + 1
    return partitions


def _positive(what: str, text: str) -> float:
    with suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise InputError(f"a partition's {what} must be a positive number, not {shown(text)}")
