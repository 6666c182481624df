"""Bytes to text, for files as people save them."""

import codecs
import gzip
import itertools
import logging
import re
import zlib
from collections.abc import Iterator
from pathlib import Path

from dal_trl.errors import EncodingError, InputError

logger = logging.getLogger(__name__)

CHUNK_BYTES = 1 << 18
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
]
# What Western text in Windows-1252 does not hold: unassigned bytes, long runs of accents, symbols inside a word,
# and sequences that are UTF-8.
_NOT_WESTERN = re.compile(
    rb"[\x81\x8d\x8f\x90\x9d]|[\xc0-\xff]{4}|[\x80-\xff]{6}|[\xc2\xc3][\x80-\x90\xa1-\xba]|\xe2\x80[\x80-\xbf]"
    rb"|[a-z][\x82-\x84\x86-\x8c\x8e\x9a\x9f\xa1-\xa5\xb3\xb9\xbf][a-z]"
)


def read_text(path: Path, encoding: str | None = None) -> str:
    return "".join(text_chunks(path, encoding))


def text_chunks(path: Path, encoding: str | None = None) -> Iterator[str]:
    """The file's text, without its byte-order mark, and with the line ends it had before any conversion.

    A first pass settles the encoding and the line ends, so that a large file is never held whole.
    """
    head = next(_byte_chunks(path), b"")
    name = _marked(head) or encoding or _unmarked_utf16(head)
    try:
        feeds, both = _count_line_ends(path, name or "utf-8")
    except EncodingError:
        if name or any(_NOT_WESTERN.search(chunk) for chunk in _byte_chunks(path)):
            raise
        logger.warning("%s is not UTF-8, so it is read as Windows-1252. If that is wrong, pass --encoding.", path)
        feeds, both = _count_line_ends(path, name := "cp1252")
    line_end = "\r" if not feeds else "\r\n" if both == feeds else "\n"
    return (chunk.replace(line_end, "\n") for chunk in _decoded(path, name or "utf-8"))


def _byte_chunks(path: Path) -> Iterator[bytes]:
    try:
        with path.open("rb") as raw:
            file = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
            yield from iter(lambda: file.read(CHUNK_BYTES), b"")
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path} cannot be read ({error}). Check the path and that the file is whole.") from error


def _decoded(path: Path, encoding: str) -> Iterator[str]:
    """No chunk but the last ends in a carriage return, or in the padding that old programs put at a file's end."""
    try:
        decoder = codecs.getincrementaldecoder(encoding)()
    except LookupError as error:
        raise InputError(f"Unknown encoding {encoding!r}. Use a name such as utf-8, cp1250 or shift_jis.") from error
    held, line, is_first = "", 1, True
    for chunk in itertools.chain(_byte_chunks(path), [b""]):
        try:
            text = held + decoder.decode(chunk, final=not chunk)
        except UnicodeError as error:
            raise _undecodable(path, line + chunk.count(b"\n", 0, getattr(error, "start", 0))) from error
        text = text.lstrip("\ufeff") if is_first else text
        kept = text.rstrip("\r\x1a\x00" if chunk else "\x1a\x00")
        held, line, is_first = text[len(kept) :], line + chunk.count(b"\n"), False
        yield kept


def _count_line_ends(path: Path, encoding: str) -> tuple[int, int]:
    """Line feeds, and those of them that follow a carriage return."""
    counts = [(text.count("\n"), text.count("\r\n") if "\r" in text else 0) for text in _decoded(path, encoding)]
    return sum(feeds for feeds, _ in counts), sum(both for _, both in counts)


def _marked(content: bytes) -> str | None:
    return next((name for mark, name in _MARKS if content.startswith(mark)), None)


def _unmarked_utf16(content: bytes) -> str | None:
    head = content[:64]
    orders = (("utf-16-le", head[1::2]), ("utf-16-be", head[::2]))
    return next((name for name, high_bytes in orders if high_bytes.count(0) > len(high_bytes) / 2), None)


def _undecodable(path: Path, line: int) -> InputError:
    return EncodingError(
        f"{path}, line {line}: the encoding is not UTF-8 and cannot be told from the bytes. Save the file as UTF-8, "
        "or name its code page with --encoding (cp1250, cp1251, shift_jis, ...)."
    )
