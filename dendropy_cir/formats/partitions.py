"""Partition files: NEXUS character sets and partitions, and RAxML's lines."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass, field

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.messages import listing, shown
from dendropy_cir.formats.alphabets import without_space
from dendropy_cir.formats.nexus.commands import Command, commands
from dendropy_cir.formats.tokens import QUOTED, skip_blank, unquote

_FIELD = rf"(?:{QUOTED}|\{{[^{{}}]*+\}}|[^{{}},'\"%s])*+"  # which may hold commas in braces
_RAXML_LINE = re.compile(rf"(?P<model>{_FIELD % '='}),(?P<name>[^=]*+)=(?P<sites>.*)")
_ITEM = re.compile(rf"(?P<label>{_FIELD % ':'}):(?P<sites>{_FIELD % ':'})")
_HEADING = re.compile(
    rf"\s*+(?P<star>\*)?\s*+(?P<name>{QUOTED}|[^\s=(]*+)\s*+(?P<options>\([^)]*+\))?\s*+="
)
_LENGTH = re.compile(r"(?P<sites>[^{]*+)\{(?P<length>[^{}]*+)\}\s*+")
_PREFIXES = re.compile(r"(?:(?P<file>[^:,]*+):)?\s*+(?:(?P<type>[A-Za-z]\w*+)\s*+,(?=\s*+[\d*]))?")
_BLOCKS = ("sets", "assumptions", "mrbayes", "paup", "data", "characters")


@dataclass
class ParsedPartition:
    """``label`` is a model or a data type, or, in NEXUS, perhaps just a name."""

    name: str
    sites: str
    label: str = ""
    data_type: str = ""
    tree_length: float | None = None


@dataclass
class ParsedPartitions:
    partitions: list[ParsedPartition]
    charsets: dict[str, str] = field(default_factory=dict)
    labels_are_models: bool = True


def parse_partitions(text: str) -> ParsedPartitions:
    if re.match(
        r"#nexus|begin\s+\w+\s*;|charset\s", text[skip_blank(text, 0) :][:99], re.IGNORECASE
    ):
        return _nexus(text)
    partitions = []
    for number, line in enumerate(text.split("\n"), 1):
        if not line.strip() or line.lstrip().startswith("#"):
            continue
        found = _RAXML_LINE.fullmatch(line)
        if not (found and found["name"].strip() and found["model"].strip()):
            raise InputError(
                f"line {number}: expected NEXUS, or a line such as 'DNA, gene1 = 1-900', "
                f"not {shown(line.strip())}"
            )
        sites = found["sites"].replace("/", "\\").strip().removesuffix(";")
        partitions.append(ParsedPartition(found["name"].strip(), sites, found["model"].strip()))
    return ParsedPartitions(partitions)


def _nexus(text: str) -> ParsedPartitions:
    if text[skip_blank(text, 0) :][:7].lower() == "charset":  # the commands without their block
        text = "begin sets;" + text
    found = [command for command in commands(text) if command.block in _BLOCKS]
    charsets = _charsets(found)
    scheme = _chosen_scheme(found)
    lists = {name: charset.sites for name, charset in charsets.items()}
    if scheme is None:
        return ParsedPartitions(list(charsets.values()), lists, labels_are_models=False)
    command, name, body = scheme
    partitions = _mrbayes(command, body) if command.name == "partition" else _items(command, body)
    folded = {key.lower(): charset for key, charset in charsets.items()}
    for partition in partitions:
        key = unquote(partition.sites)
        if charset := charsets.get(key) or folded.get(key.lower()):
            partition.name, partition.data_type = charset.name, charset.data_type
    return ParsedPartitions(partitions, lists, labels_are_models=name.lower() == "mymodels")


def _charsets(found: list[Command]) -> dict[str, ParsedPartition]:
    charsets: dict[str, ParsedPartition] = {}
    files = set()
    for command in found:
        if command.name != "charset":
            continue
        heading = _HEADING.match(command.body)
        if not heading or not heading["name"]:
            raise command.error("expected CHARSET name = sites")
        name, body = unquote(heading["name"]), command.body[heading.end() :]
        if "vector" in (heading["options"] or "").lower():
            runs = re.finditer("1+", without_space(body))
            body = " ".join(f"{run.start() + 1}-{run.end()}" for run in runs)
        prefixes = _PREFIXES.match(body)
        assert prefixes is not None
        files.add((prefixes["file"] or "").strip())
        if len(files - {""}) > 1:
            raise command.error(
                "the character sets lie in several alignment files; join those into one, or give "
                "them to compare as separate genes"
            )
        data_type = prefixes["type"] or ""
        if data_type.lower() in map(str.lower, charsets):  # the start of a list of sets
            data_type, sites = "", body.strip()
        else:
            sites = body[prefixes.end() :].strip()
        sites = "1-." if sites == "*" else sites
        if name in charsets and charsets[name].sites.split() != sites.split():
            raise command.error(f"the charset {shown(name)} is defined twice, with other sites")
        charsets[name] = ParsedPartition(name, sites, data_type=data_type)
    return charsets


def _chosen_scheme(found: list[Command]) -> tuple[Command, str, str] | None:
    """The only partition, or else the one that is starred or that MrBayes is set to."""
    schemes, chosen = {}, None
    for command in found:
        if command.name == "set":
            chosen = command.settings().get("partition", chosen)
        elif command.name in ("charpartition", "partition"):
            heading = _HEADING.match(command.body)
            if not heading or "vector" in (heading["options"] or "").lower():
                raise command.error(f"expected {command.name.upper()} name = a list of subsets")
            name = unquote(heading["name"])
            schemes[name.lower()] = command, name, command.body[heading.end() :]
            chosen = name if heading["star"] else chosen
    if chosen is not None and chosen.lower() in schemes:
        return schemes[chosen.lower()]
    if chosen is not None and schemes:
        raise InputError(f"the file sets the partition {shown(chosen)}, but defines none so named")
    if len(schemes) > 1:
        raise InputError(
            f"the file has several partitions, {listing([name for _, name, _ in schemes.values()])}"
            "; keep one, or mark it as in CHARPARTITION * name or SET PARTITION=name"
        )
    return next(iter(schemes.values()), None)


def _mrbayes(command: Command, body: str) -> list[ParsedPartition]:
    count, _, listed = body.partition(":")
    items = [item.strip() for item in listed.split(",")]
    if count.strip() != str(len(items)):
        raise command.error(
            f"the PARTITION lists {len(items)} subsets, but says {shown(count.strip())}"
        )
    return [ParsedPartition(f"part{number}", item) for number, item in enumerate(items, 1)]


def _items(command: Command, body: str) -> list[ParsedPartition]:
    partitions, offset = [], 0
    while body[offset:].strip():
        item = _ITEM.match(body, offset)
        if not item or body[item.end() : item.end() + 1] not in ("", ","):
            raise command.error(
                f"expected a name or a model, a colon and sites, not {shown(body[offset:].strip())}"
            )
        label, sites, length = unquote(item["label"].strip()), item["sites"], None
        if with_length := _LENGTH.fullmatch(sites):
            sites, length = with_length["sites"], _positive(command, with_length["length"])
        partitions.append(ParsedPartition("", sites.strip(), label, tree_length=length))
        offset = item.end() + 1
    return partitions


def _positive(command: Command, text: str) -> float:
    with suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise command.error(f"a partition's tree length must be a positive number, not {shown(text)}")
