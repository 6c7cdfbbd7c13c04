"""Which of the files in a folder are genes."""

import os
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.messages import shown
from dendropy_cir.formats.records import Sequences
from dendropy_cir.formats.source import Source, detect_schema

# What other programs, and this one, leave beside their alignments.
_OTHER_FILES = re.compile(
    r"readme(\..*)?|RAxML_.*|.*\.raxml\.\w+"
    r"|.*\.(nwk|newick|tre|trees?|treefile|contree|iqtree|log|bionj|mldist|ckp|model|ufboot|sitelh"
    r"|splits\.nex|best_scheme|parttrees|fai|reduced|md|json|tsv|csv|pdf|png|svg|ctl|checkpoint)"
    r"(\.gz)?",
    re.IGNORECASE,
)
_TREE_FILE = re.compile(
    r"RAxML_bestTree\..*|.*\.(nwk|newick|tre|trees?|treefile|raxml\.bestTree)(\.gz)?", re.IGNORECASE
)
_MATRIX = re.compile(r"\bmatrix\b", re.IGNORECASE)
# IQ-TREE's and RAxML-NG's copies of a file, without its identical sequences or constant sites.
_COPY = re.compile(r"(.*)\.(?:uniqueseq|varsites|raxml\.reduced)\.phy")
# A concatenation is recognised by seeking short words from a few genes in it.
_GENES_SOUGHT = 6
_WORDS_SOUGHT = 20
_WORD_LENGTH = 20
_LEAST_SIZE = 0.3  # of a concatenation, as a share of its genes' files; it may have been trimmed


def gene_name(path: str | os.PathLike[str]) -> str:
    """A file's name without its folder, its suffix and any ``.gz``."""
    return Path(Path(path).name.removesuffix(".gz")).stem


def alignment_files(folder: Path) -> tuple[list[Path], list[str]]:
    """The folder's alignments in order of name, and the names of the other files."""
    paths: dict[str, Path] = {}
    others = []
    for path in _entries(folder):
        if _is_no_alignment(path):
            others.append(path.name)
            continue
        first = paths.setdefault(gene_name(path), path)
        if first is not path:
            raise InputError(f"{shown(first.name)} and {shown(path.name)} are one gene; keep one")
    if not paths:
        raise InputError("the folder holds no alignments")
    return list(paths.values()), others


def tree_files(folder: Path) -> list[Path]:
    """The folder's files of trees in order of name; or none, if it holds any alignment."""
    entries = _entries(folder)
    trees = [path for path in entries if _TREE_FILE.fullmatch(path.name)]
    return trees if trees and all(map(_is_no_alignment, entries)) else []


def _entries(folder: Path) -> list[Path]:
    try:
        return sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None


def _is_no_alignment(path: Path) -> bool:
    return bool(path.is_dir() or _OTHER_FILES.fullmatch(path.name) or _has_no_sequences(path))


def _has_no_sequences(path: Path) -> bool:
    """Whether this is text such as a list of taxa, or NEXUS with only trees or sets."""
    suffix = path.suffix.lower()
    if suffix not in (".txt", ".nex", ".nexus") or not path.is_file():
        return False
    try:
        text = Source(path).text
        schema = detect_schema(text)
    except InputError:
        return suffix == ".txt"
    return lacks_sequences(text, schema)


def lacks_sequences(text: str, schema: str) -> bool:
    """Whether a file is Newick, or NEXUS with only trees or sets."""
    if schema == "nexus":  # one that was cut off before its matrix is a broken gene
        return not _MATRIX.search(text) and text.rstrip().lower().endswith("end;")
    return schema == "newick"


def without_repeats(
    paths: list[Path], read: Callable[[Path], Sequences]
) -> tuple[list[Path], list[str]]:
    """The files, less any copy or concatenation of others among them; and the names of those."""
    names = {path.name for path in paths}
    repeats = [path for path in paths if (copy := _COPY.fullmatch(path.name)) and copy[1] in names]
    with suppress(InputError, OSError):  # reading the genes will name a broken file
        sizes = {path: path.stat().st_size for path in paths if path not in repeats}
        largest, *others = sorted(sizes, key=sizes.__getitem__, reverse=True)
        is_large = sizes[largest] > _LEAST_SIZE * sum(sizes[path] for path in others)
        sought = others[:_GENES_SOUGHT] if is_large else []
        if len(sought) > 1 and _concatenates(read(largest), list(map(read, sought))):
            repeats.append(largest)
    return [path for path in paths if path not in repeats], [path.name for path in repeats]


def _concatenates(whole: Sequences, genes: list[Sequences]) -> bool:
    """Whether an alignment holds over half of these genes, and is long enough to hold two."""
    text = " ".join(map(_residues, whole.rows))
    held_lengths = sorted(len(gene.rows[0]) for gene in genes if _is_within(gene, text))
    holds_most = len(held_lengths) > max(len(genes) / 2, 1)
    two_shortest = sum(held_lengths[:2])
    return holds_most and len(whole.rows[0]) > 0.75 * two_shortest


def _is_within(gene: Sequences, text: str) -> bool:
    """Whether most of some words from the gene's longest sequence are in the text."""
    row = max(map(_residues, gene.rows), key=len)
    step = max(len(row) // _WORDS_SOUGHT, 1)
    words = [row[at : at + _WORD_LENGTH] for at in range(0, len(row) - _WORD_LENGTH + 1, step)]
    return sum(word in text for word in words) > len(words) / 2


def _residues(row: str) -> str:
    return row.upper().replace("-", "").replace("?", "")
