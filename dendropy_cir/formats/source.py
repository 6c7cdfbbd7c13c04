"""Turn a path or a stream into text, once, and recognise its format."""

import io
import math
import os
import re
import sys
from contextlib import AbstractContextManager, suppress
from functools import cached_property
from pathlib import Path
from typing import IO, Any, TypeAlias

from charset_normalizer import from_bytes
from xopen import xopen

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.messages import error_at, errors_in, shown
from dendropy_cir.formats import limits
from dendropy_cir.formats.aligners import CLUSTAL_START, STOCKHOLM_START
from dendropy_cir.formats.newick import TREE_NAME, phast_tree_start
from dendropy_cir.formats.tokens import comment_end, skip_blank

Readable: TypeAlias = str | os.PathLike[str] | IO[Any]

_CHUNK = 2**22
# Every format starts with an ASCII letter, so the place of an early zero shows unmarked UTF-16.
_WITHOUT_A_MARK = {0: "utf_16_be", 1: "utf_16_le"}
# The first two need their marks, and Latin-1 has every byte. Only names and comments can be beyond
# ASCII, so a wrong code page changes no site.
_OTHER_ENCODINGS = ["utf_16", "utf_32", "cp1252", "latin_1"]
# Only whether an encoding fits is used, so the library need look at no more than one letter.
_WITHOUT_RANKING: dict[str, Any] = {
    "threshold": math.inf,
    "steps": 1,
    "chunk_size": 1,
    "preemptive_behaviour": False,
}
_CHARACTER_REPAIRS = {
    "\r\n": "\n",
    "\r": "\n",
    "\ufeff": "",  # byte-order marks, also where files were concatenated
    "\u200b": "",
    "\xa0": " ",
}
_FORMAT_STARTS = {
    "nexus": r"#nexus|begin\s+\w+\s*;",
    "fasta": r"(?:;.*\s*+)*+>",
    "nexml": r"<",
    "newick": r"(?:\d++\s++){0,2}[(\[]",
    "phylip": r"\d++[ \t]++\d",
    "stockholm": STOCKHOLM_START,
    "clustal": CLUSTAL_START,
}
_FOREIGN_STARTS = {
    "MEGA": r"#\s*mega",
    "MSF": r"!![an]a_multiple_alignment|pileup|(?s:.*)\bMSF:\s*\d",
    "GenBank": r"locus\s",
    "VCF": r"##fileformat=vcf",
    "an IQ-TREE counts file": r"countsfile",
    "rich text (RTF)": r"\{\\rtf",
}
_CONVERSIONS = {
    "MEGA": "in MEGA, open it and export the alignment as FASTA",
    "MSF": "convert it to FASTA, as with EMBOSS: seqret -sequence IN -outseq OUT -osformat fasta",
}
_CONTENT = re.compile(r"\(.*;\s*$|>.*\n|#NEXUS", re.DOTALL)  # given in place of a path
_COMMENT_OR_NUL = re.compile(r"[\[\0]|^[ \t]*+(?:;(?!\s*end)|#(?!nexus)).*", re.I | re.M)


class Source:
    """An input path or stream, read at most once, so that it can give both data and trees."""

    def __init__(self, origin: Readable) -> None:
        self._origin = origin
        self.path: Path | None = None
        if origin == "-":
            self.name = "standard input"
        elif isinstance(origin, str | os.PathLike):
            self.name = os.fspath(origin)
            self.path = Path(os.fsdecode(origin))
            if _CONTENT.match(self.name) and not os.path.exists(origin):
                raise InputError("expected a path, not a file's text; wrap text in io.StringIO")
        elif hasattr(origin, "read"):
            name = getattr(origin, "name", None)
            self.name = name if isinstance(name, str) else "the stream"
        else:
            raise InputError(f"expected a path or an open file, not {type(origin).__name__}")
        self.folder = self.path if self.path and os.path.isdir(self.name) else None

    @cached_property
    def text(self) -> str:
        """The decoded content, with every line ending in a line feed."""
        try:
            content = self._content()
        except OSError as error:
            raise InputError(f"cannot be read: {error.strerror or error}") from None
        except InputError:
            raise
        except (ValueError, EOFError) as error:  # a closed stream, or one in the wrong encoding
            raise InputError(f"cannot be read: {error}") from None
        text = content if isinstance(content, str) else _decoded(_unpacked(content))
        for odd, plain in _CHARACTER_REPAIRS.items():
            text = text.replace(odd, plain)
        if "\0" in text:
            _check_nuls(text)
        text = text.removesuffix("\x1a")  # the end-of-file mark of DOS editors
        if not text or text.isspace():
            raise InputError("the file is empty")
        return text

    def named_in_errors(self) -> AbstractContextManager[None]:
        """A context that puts this file's name before the message of any ``InputError``."""
        return named_in_errors(self.name)

    def _content(self) -> Any:
        if self._origin == "-":
            if sys.stdin is None:
                raise InputError("cannot be read: it is closed")
            return _read_all(getattr(sys.stdin, "buffer", sys.stdin))
        if isinstance(self._origin, str | os.PathLike):
            with open(self._origin, "rb") as stream:
                return _read_all(stream)
        return _read_all(self._origin)


def as_source(given: Readable | Source) -> Source:
    """Turn a path or a stream into a ``Source``, unless it is one already."""
    return given if isinstance(given, Source) else Source(given)


def named_in_errors(name: str) -> AbstractContextManager[None]:
    """A context that puts a file's name before the message of any ``InputError``."""
    return errors_in(name if name.isprintable() else shown(name))


def checked_schema(schema: str | None, choices: tuple[str, ...]) -> str | None:
    """The name of a format in lower case, if it is one of the choices."""
    if schema is not None and str(schema).lower() not in choices:
        raise InputError(f"unknown schema {schema!r}; choose from {', '.join(choices)}")
    return schema.lower() if schema else schema


def detect_schema(text: str) -> str:
    """Name a file's format from how its text starts, or refuse one that is not supported."""
    start = skip_blank(text, 0)
    head = text[start : start + 4000]
    for schema, pattern in _FORMAT_STARTS.items():
        if re.compile(pattern, re.IGNORECASE).match(text, start):
            return schema
    if TREE_NAME.match(text, start) or phast_tree_start(text):
        return "newick"
    for name, pattern in _FOREIGN_STARTS.items():
        if re.match(pattern, head, re.IGNORECASE):
            advice = _CONVERSIONS.get(name, "convert it to FASTA")
            raise InputError(f"this is {name}, which is not supported; {advice}")
    opening = head[:100].partition("\n")[0]
    raise InputError(
        "the format is not FASTA, PHYLIP, NEXUS, NeXML, Clustal, Stockholm or Newick: "
        f"the file starts with {shown(opening)}"
    )


def _check_nuls(text: str) -> None:
    """Refuse NUL bytes as damage, except in comments, where old editors left them."""
    offset = 0
    last_nul = text.rfind("\0")
    while offset <= last_nul and (match := _COMMENT_OR_NUL.search(text, offset)):
        offset = match.end()
        if match[0] == "[":
            with suppress(InputError):
                offset = comment_end(text, match.start())
                continue
        if match[0] in "[\0":
            problem = "a NUL byte; this is not a text file, or it is damaged"
            raise error_at(text, text.index("\0", match.start()), problem)


def _read_all(stream: IO[Any]) -> Any:
    chunks = []
    size = 0
    while chunk := stream.read(_CHUNK):
        size += len(chunk)
        limits.check_limit(size, limits.MAX_BYTES, "bytes")
        chunks.append(chunk)
    if not chunks:
        return ""
    empty = chunks[0][:0]  # text or bytes, as the stream gives
    return empty.join(chunks)


def _unpacked(content: bytes) -> bytes:
    """The content, unpacked up to a size limit if it is gzip, bzip2, xz or zstd."""
    if content.startswith(b"PK\x03\x04"):
        raise InputError("this is a zip archive, which may hold many files; unpack it first")
    packed = io.BytesIO(content)
    chunks = []
    size = 0
    try:
        with xopen(packed, "rb", threads=0) as stream:
            while chunk := stream.read(_CHUNK):
                chunks.append(chunk)
                size += len(chunk)
                plausible = max(limits.PACKED_ALLOWANCE, limits.MAX_PACKED_RATIO * packed.tell())
                limit = min(plausible, limits.MAX_BYTES)
                if size > limit:
                    raise InputError(f"the file expands past the limit of {limit:,} bytes")
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each format's library has an error of its own
        raise InputError(f"the compressed file is damaged or cut off ({error})") from None
    return b"".join(chunks)


def _decoded(content: bytes) -> str:
    """The text of some bytes, in the first of our encodings that fits them.

    Sequences look like no language, so the library's own ranking misreads short files with accents.
    """
    first_zero = content[:2].find(0)
    encodings = [_WITHOUT_A_MARK.get(first_zero, "utf_8"), *_OTHER_ENCODINGS]
    fitting = from_bytes(content, cp_isolation=encodings, **_WITHOUT_RANKING)
    return str(min(fitting, key=lambda match: encodings.index(match.encoding), default=""))
