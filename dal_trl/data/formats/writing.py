"""Rows as a file, in the format that its name asks for."""

import base64
import csv
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from dal_trl._files import PathLike, readable_json, replacing, write_json_lines, write_text
from dal_trl.errors import InputError


def as_text_cell(text: str) -> str:
    """A leading apostrophe is how a spreadsheet is told that what follows is no formula."""
    return re.sub(r"\A(?=\s*[=+\-@]|[\t\r])", "'", text)


def is_table(path: PathLike | None) -> bool:
    """Whether the file holds only text, with no lists in its cells."""
    return Path(path or "").suffix.lower() in (".csv", ".tsv")


def check_writable(path: PathLike, rows: Sequence[dict[str, Any]] = (), schema: Any = None) -> None:
    """Raise now if the format that the name asks for cannot be written, or cannot hold rows like these."""
    suffix = Path(path).suffix.lower()
    if suffix in (".xlsx", ".xls", ".gz", ".zip"):
        raise InputError(f"{path} cannot be written in that format. End its name in .jsonl, .json, .csv or .parquet.")
    if suffix == ".parquet":
        _parquet_bytes(rows, schema)


def write_rows(path: PathLike, rows: Sequence[dict[str, Any]], schema: Any = None, guards: bool = True) -> int:
    """`schema` has the Arrow types that the columns came with. Returns how many cells were guarded in a CSV."""
    check_writable(path)
    suffix = Path(path).suffix.lower()
    if is_table(path):
        return _write_table(path, rows, "excel" if suffix == ".csv" else "excel-tab", guards)
    if suffix == ".parquet":
        with replacing(path) as scratch:
            scratch.write_bytes(_parquet_bytes(rows, schema))
    elif suffix == ".json":
        write_text(path, readable_json(rows) + "\n")
    else:
        write_json_lines(path, rows)
    return 0


def _column_names(rows: Sequence[dict[str, Any]]) -> list[str]:
    return list(dict.fromkeys(name for row in rows for name in row))


def _write_table(path: PathLike, rows: Sequence[dict[str, Any]], dialect: str, guards: bool) -> int:
    names = _column_names(rows)
    guarded = 0
    with (
        replacing(path) as scratch,
        scratch.open("w", encoding="utf-8-sig", errors="backslashreplace", newline="") as file,
    ):
        writer = csv.writer(file, dialect)
        for row in [dict(zip(names, names, strict=True)), *rows]:
            cells = [_table_cell(row.get(name)) for name in names]
            safe = [_guarded(cell) for cell in cells] if guards else cells
            guarded += sum(
                isinstance(cell, str) and cell != written for cell, written in zip(cells, safe, strict=True)
            )
            writer.writerow(safe)
    return guarded


def _table_cell(value: Any) -> Any:
    if isinstance(value, bytes):
        return base64.b64encode(value).decode()
    return readable_json(value) if isinstance(value, list | dict) else value


def _guarded(cell: Any) -> Any:
    is_text = isinstance(cell, str) and not re.fullmatch(r"[-+]?\d*\.?\d+([eE][-+]?\d+)?", cell)
    return as_text_cell(cell) if is_text else cell


def _parquet_bytes(rows: Sequence[dict[str, Any]], schema: Any) -> Any:
    import pyarrow
    import pyarrow.parquet

    names = _column_names(rows)
    types = {column.name: column.type for column in schema or []}
    for name in [name for name in types if f"{name}_before" in names and f"{name}_before" not in types]:
        types[f"{name}_before"] = types.pop(name)  # it has made way for an added column
    columns = {name: _arrow_column(name, [row.get(name) for row in rows], types.get(name)) for name in names}
    content = pyarrow.BufferOutputStream()
    try:
        pyarrow.parquet.write_table(pyarrow.table(columns, metadata=schema and schema.metadata), content)
    except pyarrow.ArrowException as error:
        raise InputError(f"These rows cannot be written as Parquet ({error}). End the name in .jsonl.") from error
    return content.getvalue()


def _arrow_column(name: str, values: list[Any], given_type: Any) -> Any:
    """In the type that it came with, unless its values have left that type."""
    import pyarrow

    errors = (pyarrow.ArrowException, OverflowError, UnicodeError, TypeError)
    if given_type is not None:
        with suppress(*errors):
            return pyarrow.array(values, given_type)
    try:
        return pyarrow.array(values)
    except errors as error:
        raise InputError(
            f"Parquet needs one type in each column, and {name!r} has none ({error}). End the name in .jsonl."
        ) from error
