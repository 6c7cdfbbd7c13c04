"""Parse partition files: NEXUS character sets and partitions, lines in RAxML's manner, and BED."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass, field, replace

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
        if found := re.search(pattern, text, re.MULTILINE):
            return "\n" * text.count("\n", 0, found.start(1)) + found[1]
    return text


def _parse_bed(text: str) -> list[ParsedPartition]:
    """The partitions of a BED file, whose sites count from 0 and exclude the end; else none.

    PhyloAcc names each in the first column. Where that repeats, the fourth has the name.
    """
    lines = [line for line in text.split("\n") if not _BED_REMARK.match(line)]
    rows = [found for line in lines if (found := _BED_LINE.fullmatch(line))]
    if len(rows) < len(lines):
        return []
    firsts_differ = len({row["first"] for row in rows}) == len(rows)
    return [
        ParsedPartition(
            row["first"] if firsts_differ else row["fourth"] or f"part{number}",
            f"{int(row['start']) + 1}-{row['end']}",
        )
        for number, row in enumerate(rows, 1)
    ]


def _parse_raxml_line(line: str) -> ParsedPartition:
    """Parse one line of a RAxML partition file, such as ``DNA, gene1 = 1-900``."""
    found = _RAXML_LINE.fullmatch(line)
    if not (found and found["name"].strip() and found["model"].strip()):
        found = _BARE_LINE.fullmatch(line)
    if not found:
        raise InputError(
            f"expected NEXUS, or a line such as 'DNA, gene1 = 1-900', not {shown(line.strip())}"
        )
    sites = found["sites"].partition("#")[0].replace("/", "\\").strip().removesuffix(";")
    model, speed = found["model"].strip(), None
    if scaler := _SCALER.search(model):  # RAxML-NG's; every partition has a speed here
        model = model[: scaler.start()] + model[scaler.end() :]
        speed = None if scaler["speed"] is None else _positive("speed", scaler["speed"])
    return ParsedPartition(found["name"].strip(), sites, model, speed=speed)


def _parse_nexus(text: str, chosen: str | None) -> ParsedPartitions:
    """The partitions of a NEXUS text: those of the scheme chosen, or else its charsets."""
    if text[skip_blank(text, 0) :][:7].lower() == "charset":  # the commands without their block
        text = "begin sets;" + text
    found = [command for command in commands(text) if command.block in _BLOCKS]
    charsets, files = _charsets(found)
    parsed = ParsedPartitions(
        list(charsets.values()),
        {name: charset.sites for name, charset in charsets.items()},
        labels_are_models=False,
        files=files,
        has_matrix=any(command.name == "matrix" for command in found),
    )
    if len(set(files.values())) > 1:  # the lists count in their own files, so go by name
        parsed.partitions = [replace(each, sites=quote(name)) for name, each in charsets.items()]
    if (scheme := _chosen_scheme(found, chosen, bool(charsets))) is None:
        return parsed
    command, name, body = scheme
    parse_subsets = _mrbayes_subsets if command.name == "partition" else _labelled_subsets
    partitions = parse_subsets(command, body)
    if command.name == "codonposset":
        partitions = [
            ParsedPartition(_CODON_NAMES.get(each.label.upper(), each.label), each.sites, "", "DNA")
            for each in partitions
            if each.sites
        ]
    folded = {key.lower(): charset for key, charset in charsets.items()}
    for partition in partitions:
        key = unquote(partition.sites)
        if charset := charsets.get(key) or folded.get(key.lower()):
            partition.name, partition.data_type = charset.name, charset.data_type
    parsed.partitions, parsed.labels_are_models = partitions, name.lower() == "mymodels"
    return parsed


def _charsets(found: list[Command]) -> tuple[dict[str, ParsedPartition], dict[str, str]]:
    """The character sets, and the file of each that names one."""
    charsets: dict[str, ParsedPartition] = {}
    files, folded = {}, set()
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
        data_type, sites = prefixes["type"] or "", body[prefixes.end() :].strip()
        if file := unquote((prefixes["file"] or "").strip()):
            files[name], sites = file, sites or "*"
        elif data_type.lower() in folded:  # the start of a list of sets
            data_type, sites = "", body.strip()
        sites = "1-." if sites == "*" else sites
        if name in charsets and charsets[name].sites.split() != sites.split():
            raise command.error(f"the charset {shown(name)} is defined twice, with other sites")
        charsets[name] = ParsedPartition(name, sites, data_type=data_type)
        folded.add(name.lower())
    return charsets, files


def _chosen_scheme(
    found: list[Command], chosen: str | None, has_charsets: bool
) -> tuple[Command, str, str] | None:
    """Pick a partitioning scheme: the one asked for, the only one, or the file's default.

    The default is starred, or is the one that MrBayes is set to.

    AliView writes codon positions into every file, so they count only where nothing else does.
    """
    schemes: dict[str, tuple[Command, str, str]] = {}
    codons, marked = schemes.copy(), None
    for command in found:
        if command.name == "set":
            marked = command.settings().get("partition", marked)
        elif command.name in ("charpartition", "partition", "codonposset"):
            heading = _HEADING.match(command.body)
            if not heading or "vector" in (heading["options"] or "").lower():
                if command.name == "codonposset":
                    continue
                raise command.error(f"expected {command.name.upper()} name = a list of subsets")
            name = unquote(heading["name"])
            scheme = command, name, command.body[heading.end() :]
            if command.name != "codonposset":
                schemes[name.lower()], marked = scheme, name if heading["star"] else marked
            elif heading["star"]:
                codons = {name.lower(): scheme} | codons
            else:
                codons[name.lower()] = scheme
    names = listing([name for _, name, _ in (codons | schemes).values()]) or "none"
    if chosen is not None:
        if chosen.lower() not in codons | schemes:
            raise InputError(f"there is no partition named {shown(chosen)}; the file has {names}")
        return (codons | schemes)[chosen.lower()]
    if not schemes:
        return None if has_charsets else next(iter(codons.values()), None)
    if marked is not None and marked.lower() not in schemes:
        raise InputError(f"the file sets the partition {shown(marked)}, but defines none so named")
    if marked is None and len(schemes) > 1:
        raise InputError(
            f"the file has several partitions, {names}; choose one with --charpartition NAME, or "
            "charpartition= in read_partitions"
        )
    return next(iter(schemes.values())) if marked is None else schemes[marked.lower()]


def _mrbayes_subsets(command: Command, body: str) -> list[ParsedPartition]:
    count, _, listed = body.partition(":")
    items = [item.strip() for item in listed.split(",")]
    if count.strip() != str(len(items)):
        raise command.error(
            f"the PARTITION lists {len(items)} subsets, but says {shown(count.strip())}"
        )
    return [ParsedPartition(f"part{number}", item) for number, item in enumerate(items, 1)]


def _labelled_subsets(command: Command, body: str) -> list[ParsedPartition]:
    """Parse a scheme's ``label: sites, …``, where a tree length in braces may follow sites."""
    partitions, offset = [], 0
    while body[offset:].strip():
        item = _ITEM.match(body, offset)
        if not item or body[item.end() : item.end() + 1] not in ("", ","):
            raise command.error(
                f"expected a name or a model, a colon and sites, not {shown(body[offset:].strip())}"
            )
        label, sites, length = unquote(item["label"].strip()), item["sites"], None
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
