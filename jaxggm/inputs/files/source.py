"""The bytes of an input file: opened, decompressed, held to a size limit, and their encoding."""

import codecs
import io
import os
import re
import sys
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import import_module
from pathlib import PurePosixPath
from typing import IO

from jaxggm.errors import InputError
from jaxggm.report.messages import warn

MAX_BYTES = 2**30
# Graphs, matrices and workbooks are held whole as Python objects, at many times their size.
MAX_HELD_BYTES = 2**28

_COMPRESSIONS = {rb"\x1f\x8b": "gzip", rb"BZh[1-9]1AY": "bz2", rb"\xfd7zXZ": "lzma"}
_MAX_LAYERS = 3
_NOTES = re.compile(r"(read.?me|licen[cs]e|codebook).*|.*\.(md|pdf|docx?|html?)", re.IGNORECASE)
# The UTF-32 marks come first, because one of them starts with a UTF-16 mark.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old-style (.xls) or password-protected workbook",
    b"%PDF-": "a PDF document",
    b"\x89HDF": "an HDF5 file",
    b"\x28\xb5\x2f\xfd": "compressed by Zstandard",
    b"7z\xbc\xaf": "a 7-Zip archive",
}


@dataclass(frozen=True)
class Dialect:
    """What the user says about a file. Whatever is None is found from the file itself."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header: bool | None = None
    skip: int = 0
    sheet: str | None = None
    na: Sequence[str] = ()


@dataclass(frozen=True)
class Source:
    """An input file, read once so that a pipe can be a file too."""

    name: str
    content: bytes
    limit: int = MAX_BYTES


def load(path: str, limit: int, member: str | None = None) -> Source:
    """Read the file at `path`, or standard input for "-", if it is within `limit` bytes.

    `member` chooses among the files of a zip archive.
    """
    name = "standard input" if path == "-" else path
    try:
        if path == "-":
            content = _read_within_limit(sys.stdin.buffer, name, limit)
        else:
            require_size(name, os.path.getsize(path), limit)
            with open(path, "rb") as stream:
                content = _read_within_limit(stream, name, limit)
    except OSError as error:
        raise InputError(f"cannot read {name}: {error.strerror or error}") from error
    for _ in range(_MAX_LAYERS):
        try:
            if (packed := _packed(content, name, member)) is None:
                break
            content = _read_within_limit(packed, name, limit)
        except (InputError, MemoryError):
            raise
        except ImportError as error:
            raise InputError(
                f"this Python was built without {error.name}; unpack {name}"
            ) from error
        # Each kind of compression has errors of its own.
        except Exception as error:
            raise InputError(f"{name} is damaged or cut short ({error})") from error
    return Source(name, content, limit)


def _packed(content: bytes, name: str, member: str | None) -> IO[bytes] | None:
    """A stream of what is compressed in `content`, if anything is. A workbook stays as it is."""
    for magic, module in _COMPRESSIONS.items():
        if re.match(magic, content):
            return import_module(module).open(io.BytesIO(content))
    if not content.startswith(b"PK\x03\x04") or not zipfile.is_zipfile(io.BytesIO(content)):
        return None
    return _member(zipfile.ZipFile(io.BytesIO(content)), name, member)


def _member(archive: zipfile.ZipFile, name: str, member: str | None) -> IO[bytes] | None:
    paths = [
        path for path in archive.namelist() if not re.search(r"(^|/)(\.[^/]|__MACOSX)|/$", path)
    ]
    if {"[Content_Types].xml", "mimetype"} & set(paths):
        return None
    named = [path for path in paths if member in (path, PurePosixPath(path).name)]
    tables = named or [path for path in paths if not _NOTES.fullmatch(PurePosixPath(path).name)]
    if len(tables or paths) != 1:
        raise InputError(
            f"{name} is a zip archive of {len(paths)} files, {paths[:8]}. Unpack it or, if it "
            "holds the data, name their file with --sheet."
        )
    chosen = (tables or paths)[0]
    if len(paths) > 1 and not named:
        warn(f"{name}: of the files {paths[:8]}, {chosen!r} is read")
    try:
        return archive.open(chosen)
    except RuntimeError as error:
        raise InputError(f"{name} has a password, or an unusual compression; unpack it") from error


def require_size(name: str, size: int, limit: int) -> None:
    """Refuse a file of `size` bytes when that is over `limit`."""
    if size > limit:
        raise InputError(
            f"{name} holds more than {limit / 2**20:g} MiB, the limit for this kind of file. "
            "Save data as .npy and a graph as an edge list, or call jaxggm from Python."
        )


def _read_within_limit(stream: IO[bytes], name: str, limit: int) -> bytes:
    content = io.BytesIO()
    while piece := stream.read(2**24):
        content.write(piece)
        require_size(name, content.tell(), limit)
    return content.getvalue()


def find_encoding(source: Source, legacy: str | None) -> str:
    """Name an encoding that decodes the whole file; `legacy` is for files that are not Unicode."""
    content, start = source.content, source.content[:4096]
    if (encoding := _wide_encoding(start)) is None:
        kind = next((kind for magic, kind in _FOREIGN.items() if start.startswith(magic)), None)
        controls = len(re.findall(rb"[\x00-\x08\x0e-\x19]", start))
        if controls > len(start) / 16 or (kind and (controls or not start.isascii())):
            raise InputError(f"{source.name} is {kind or 'not text'}; save it as CSV or .xlsx")
        if _first_bad_byte(content, "utf-8") is None:
            return "utf-8-sig"
        encoding = legacy or _guess_code_page(source)
    if (place := _first_bad_byte(content, encoding)) is not None:
        raise _undecodable(source, encoding, place)
    return encoding


def _wide_encoding(start: bytes) -> str | None:
    # Text that is mostly ASCII has a zero in every other byte of UTF-16.
    halves = {"utf-16-le": start[1::2], "utf-16-be": start[::2]}
    unmarked = (k for k in halves if halves[k].count(0) > len(start) / 3 >= start.count(0) / 2)
    return next((_MARKS[mark] for mark in _MARKS if start.startswith(mark)), next(unmarked, None))


def _first_bad_byte(content: bytes, encoding: str) -> int | None:
    try:
        content.decode(encoding)
    except UnicodeDecodeError as error:
        return error.start
    return None


def _undecodable(source: Source, encoding: str, place: int) -> InputError:
    line = source.content[:place].decode(encoding, "replace").count("\n") + 1
    return InputError(
        f"{source.name}, line {line}: the byte 0x{source.content[place]:02X} is not {encoding} "
        "text. Save the file as UTF-8, or name its encoding with --encoding."
    )


def _guess_code_page(source: Source) -> str:
    """Choose a code page, and show a word that lets the user judge the choice."""
    from charset_normalizer import from_bytes

    content = source.content
    place = _first_bad_byte(content, "utf-8") or 0
    nearby = content[max(place - 2**16, 0) : place + 2**16]
    # Only the words outside ASCII tell code pages apart; the numbers around them are noise.
    words = [word for word in re.split(rb'[\s,;"]+', nearby) if not word.isascii()]
    sample = b" ".join(dict.fromkeys(words))
    if any(_first_bad_byte(word, "utf-8") is None for word in words):
        raise _undecodable(source, "utf-8", place)
    # A few words cannot separate the Latin code pages, and of those Windows-1252 is the usual one.
    latin = not re.search(rb"[\x80-\xff]{4}", sample)
    guesses = ["cp1252"] if latin and _first_bad_byte(sample, "cp1252") is None else []
    guesses = guesses or [match.encoding for match in from_bytes(sample)]
    # The sample has no separators or line ends to rule out UTF-16 or EBCDIC.
    encoding = next((each for each in guesses if b",\n".decode(each, "replace") == ",\n"), None)
    if encoding is None:
        raise _undecodable(source, "utf-8", place)
    warn(
        f"{source.name} is not UTF-8. It is read as {encoding}, which gives "
        f"{words[0].decode(encoding, 'replace')[:40]!r}; if that is wrong, use --encoding."
    )
    return encoding
