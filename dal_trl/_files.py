"""Where files go, and how they are written so that a crash never leaves half of one."""

import base64
import json
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from dal_trl.errors import InputError

PathLike = str | os.PathLike[str]
# Control characters, Unicode's line breaks, and halves of characters.
_UNSAFE = re.compile("[\x80-\x9f\u2028\u2029\ud800-\udfff]")


def cache_home() -> Path:
    """`$DAL_TRL_CACHE`, or `dal-trl` in the user's cache folder."""
    default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "dal-trl"
    return Path(os.environ.get("DAL_TRL_CACHE") or default)


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` once the block has succeeded."""
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = target.with_name(_scratch_name(target))
    try:
        yield scratch
        os.replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)


def check_can_create(path: PathLike) -> None:
    """Raise now what writing there would raise later, and leave nothing behind."""
    target = Path(path).absolute()
    try:
        if target.is_dir():
            raise IsADirectoryError("it is a folder")
        folder = next(parent for parent in target.parents if parent.exists())
        scratch = folder / _scratch_name(target)
        scratch.touch()
        scratch.unlink()
    except OSError as error:
        raise InputError(f"{path} cannot be written ({error.strerror or error}). Give another path.") from error


def readable_json(content: Any, indent: int | None = None) -> str:
    """JSON in which text of any script stays text. Only what would break a line or the file is escaped."""
    text = json.dumps(content, indent=indent, ensure_ascii=False, default=_as_text)
    return text if text.isascii() else _UNSAFE.sub(lambda found: f"\\u{ord(found[0]):04x}", text)


def _as_text(value: Any) -> str:
    return base64.b64encode(value).decode() if isinstance(value, bytes) else str(value)


def _scratch_name(target: Path) -> str:
    return f".partial-{target.name}"


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def write_json_lines(path: PathLike, rows: Iterable[Any]) -> None:
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8") as file:
        file.writelines(readable_json(row) + "\n" for row in rows)


def write_json(path: PathLike, content: Any) -> None:
    write_text(path, json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False) + "\n")
