"""Bytes to text, for files as people save them."""

import codecs
import gzip
import logging
import re
import zlib
from pathlib import Path

from dal_trl.errors import EncodingError, InputError

logger = logging.getLogger(__name__)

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
    """The file's text, without its byte-order mark, and with the line ends it had before any conversion."""
    try:
        content = path.read_bytes()
        content = gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path} cannot be read ({error}). Check the path and that the file is whole.") from error
    try:
        text = content.decode(_marked(content) or encoding or _unmarked(content, path))
    except LookupError as error:
        raise InputError(f"Unknown encoding {encoding!r}. Use a name such as utf-8, cp1250 or shift_jis.") from error
    except UnicodeDecodeError as error:
        raise _undecodable(path, content, error.start) from error
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    if "\n" not in text:
        return text.replace("\r", "\n")
    return text.replace("\r\n", "\n") if text.count("\r\n") == text.count("\n") else text


def _marked(content: bytes) -> str | None:
    return next((name for mark, name in _MARKS if content.startswith(mark)), None)


def _unmarked(content: bytes, path: Path) -> str:
    head = content[:64]
    for name, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes.count(0) > len(high_bytes) / 2:
            return name
    try:
        content.decode("utf-8")
    except UnicodeDecodeError as error:
        if _NOT_WESTERN.search(content):
            raise _undecodable(path, content, error.start) from error
        logger.warning("%s is not UTF-8, so it is read as Windows-1252. If that is wrong, pass --encoding.", path)
        return "cp1252"
    return "utf-8"


def _undecodable(path: Path, content: bytes, position: int) -> InputError:
    line = content.count(b"\n", 0, position) + 1
    return EncodingError(
        f"{path}, line {line}: the encoding is not UTF-8 and cannot be told from the bytes. Save the file as UTF-8, "
        "or name its code page with --encoding (cp1250, cp1251, shift_jis, ...)."
    )
