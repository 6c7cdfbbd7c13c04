"""Turn a path or a stream into text, once, and recognise its format."""

import codecs
import gzip
import io
import os
import re
import sys
import zlib
from contextlib import AbstractContextManager, suppress
from functools import cached_property
from pathlib import Path
from typing import IO, Any, TypeAlias

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.messages import error_at, errors_in, shown
from dendropy_cir.formats import limits
from dendropy_cir.formats.aligners import CLUSTAL_START, STOCKHOLM_START
from dendropy_cir.formats.newick import TREE_NAME, phast_tree_start
from dendropy_cir.formats.tokens import comment_end, skip_blank

Readable: TypeAlias = str | os.PathLike[str] | IO[Any]

_CHUNK = 2**22
_BYTE_ORDER_MARKS = {  # UTF-32 first: its mark starts with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_ARCHIVES = {b"PK\x03\x04": "zip", b"BZh": "bzip2", b"\xfd7zXZ": "xz", b"\x28\xb5\x2f\xfd": "zstd"}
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
            self.name, self.path = os.fspath(origin), Path(os.fsdecode(origin))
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
        text = content if isinstance(content, str) else _decode(_decompress(content))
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
    return schema and schema.lower()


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
    offset, last = 0, text.rfind("\0")
    while offset <= last and (found := _COMMENT_OR_NUL.search(text, offset)):
        offset = found.end()
        if found[0] == "[":
            with suppress(InputError):
                offset = comment_end(text, found.start())
                continue
        if found[0] in "[\0":
            problem = "a NUL byte; this is not a text file, or it is damaged"
            raise error_at(text, text.index("\0", found.start()), problem)


def _read_all(stream: IO[Any]) -> Any:
    chunks, size = [], 0
    while chunk := stream.read(_CHUNK):
        size += len(chunk)
        limits.check_limit(size, limits.MAX_BYTES, "bytes")
        chunks.append(chunk)
    return chunks[0][:0].join(chunks) if chunks else ""


def _decompress(content: bytes) -> bytes:
    """Unpack gzip up to a size limit, refuse other archives, and return the rest as it is."""
    for magic, kind in _ARCHIVES.items():
        if content.startswith(magic):
            raise InputError(f"this is a {kind} archive; unpack it first (only gzip is read)")
    if not content.startswith(b"\x1f\x8b"):
        return content
    packed, unpacked = io.BytesIO(content), io.BytesIO()
    try:
        with gzip.GzipFile(fileobj=packed) as stream:
            while unpacked.write(stream.read(_CHUNK)):
                plausible = max(limits.GZIP_ALLOWANCE, limits.MAX_GZIP_RATIO * packed.tell())
                if unpacked.tell() > (limit := min(plausible, limits.MAX_BYTES)):
                    raise InputError(f"the gzip file expands past the limit of {limit:,} bytes")
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"the gzip file is damaged or cut off ({error})") from None
    return unpacked.getvalue()


def _decode(content: bytes) -> str:
    """Decode bytes by their byte-order mark, or else as UTF-16, UTF-8 or Windows-1252."""
    marked = [name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark)]
    if marked or b"\0" in content[:2]:
        # Every format starts with an ASCII character, so an early zero byte means UTF-16.
        encoding = marked[0] if marked else "utf-16-le" if content[0] else "utf-16-be"
        try:
            return content.decode(encoding)
        except UnicodeDecodeError:
            raise InputError(f"this is not a text file, or it is damaged {encoding}") from None
    content = content.removeprefix(codecs.BOM_UTF8)
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError:
        # Only labels and comments can be non-ASCII, so a wrong code page changes no site.
        return content.decode("cp1252", errors="replace")
