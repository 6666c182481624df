"""Any supported file or dataset as rows under our column names."""

import itertools
import json
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from dal_trl.data.formats.columns import ReadOptions, tidy
from dal_trl.data.formats.decoding import text_chunks
from dal_trl.data.formats.grids import Table, csv_table, xlsx_table
from dal_trl.data.formats.json_text import JsonStream, check_limits
from dal_trl.errors import InputError

FILE_SUFFIXES = {".jsonl", ".ndjson", ".json", ".csv", ".tsv", ".txt", ".xlsx", ".xls", ".parquet", ".gz"}


class MissingColumnError(InputError):
    """A row lacks a column that the job needs."""


@dataclass
class Row:
    """`values` has the columns that dal-trl reads, and `raw` all of them as the file names them.

    Attributes:
        cells: `raw` without the nested values that `--columns` reached into.
        is_from_table: whether it comes from a CSV or a workbook, where every cell is text.
        answers, shape_columns: what its shape says of the label's values, and of the columns that state the winner.
    """

    place: str
    values: dict[str, Any]
    raw: Mapping[str, Any]
    names: Sequence[str | None] = ()
    is_public: bool = False  # in the shape of a published set, which the user cannot be asked to mend
    cells: Mapping[str, Any] = field(default_factory=dict)
    is_from_table: bool = False
    answers: Mapping[str, str] = field(default_factory=dict)
    shape_columns: Mapping[str, str] = field(default_factory=dict)

    @property
    def unread(self) -> dict[str, Any]:
        return {key: value for (key, value), name in zip(self.raw.items(), self.names, strict=True) if not name}

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.place}: {problem}")

    def lacks(self, columns: str) -> InputError:
        found = ", ".join(repr(str(name)[:40]) for name in list(self.raw)[:20])
        return MissingColumnError(
            f"{self.place}: a column is missing. It needs {columns}; it has {found}. Rename the columns, or map them "
            "with --columns OURS=YOURS."
        )


class _TableCells(dict[str, Any]):
    """A row of a CSV or a workbook."""


def read_rows(source: Any, options: ReadOptions | None = None, limit: int | None = None) -> Iterator[Row]:
    """Rows of a file, of a saved `datasets` folder, or of any iterable of mappings; at most `limit`."""
    options = options or ReadOptions()
    is_path = isinstance(source, str | os.PathLike)
    if isinstance(source, Mapping):
        raise InputError(f"Got a dictionary of splits ({', '.join(map(str, source))}). Pass one of them.")
    if hasattr(source, "with_format"):
        source = source.with_format(None)
    placed = _file_rows(Path(source), options) if is_path else _numbered(source, "row")
    renamed: dict[tuple[str, ...], list[str | None]] = {}
    for place, cells in itertools.islice(placed, limit):
        if not isinstance(cells, Mapping):
            raise InputError(f"{place}: expected an object with named fields, got {type(cells).__name__}.")
        check_limits(cells, place)
        raw = _with_nested(cells, options.columns.values()) if options.columns else cells
        header = tuple(raw)
        if header not in renamed:
            if header and not renamed and options.checks_columns:
                _check_named_columns(header, options, place)
            _check_distinct(header, options, place)
            renamed[header] = options.rename(header)
        if header:
            yield Row(
                place,
                {name: raw[key] for name, key in zip(renamed[header], header, strict=True) if name},
                raw,
                renamed[header],
                cells=cells,
                is_from_table=isinstance(cells, _TableCells),
            )


def arrow_schema(source: Any) -> Any:
    """The types of the columns, where the source states them: a Parquet file, or a dataset."""
    if not isinstance(source, str | os.PathLike):
        return getattr(getattr(source, "features", None), "arrow_schema", None)
    if _is_saved_dataset(path := Path(source)):
        return arrow_schema(_saved_split(path, "train"))
    with path.open("rb") as file:
        if file.read(4) != b"PAR1":
            return None
    import pyarrow.parquet

    return pyarrow.parquet.read_schema(path)


def load_split(name: str, split: str, config: str | None = None, streaming: bool = False) -> Any:
    """A local file as its path; a saved folder or a hub name as a dataset."""
    path = Path(name)
    if path.is_file():
        return path
    if _is_saved_dataset(path):
        return _saved_split(path, split)
    if not path.exists() and (path.suffix.lower() in FILE_SUFFIXES or path.is_absolute() or name.startswith(".")):
        raise InputError(f"There is no file {name}. Check the path.")
    from datasets import load_dataset

    try:
        return load_dataset(name, name=config, split=split, streaming=streaming)
    except Exception as error:  # the hub's client has no common base for its errors
        raise InputError(
            f"{name!r} is not a local file, and loading it as a dataset failed ({error}). Check the name, the split "
            "and the network, or give a file."
        ) from error


def _with_nested(raw: Mapping[str, Any], names: Iterable[str]) -> Mapping[str, Any]:
    """A name such as `input.messages` or `answers.0.text` reaches into a cell, which may hold JSON."""
    for name in (name for name in names if "." in name and name not in raw):
        found: Any = raw
        with suppress(LookupError, ValueError, TypeError, RecursionError):
            for step in name.split("."):
                found = json.loads(found) if isinstance(found, str) else found
                found = found[int(step)] if isinstance(found, list) else found[step]
            raw = {**raw, name: found}
    return raw


def _numbered(rows: Iterable[Any], prefix: str) -> Iterator[tuple[str, Any]]:
    return ((f"{prefix} {number}", row) for number, row in enumerate(rows, 1))


def _file_rows(path: Path, options: ReadOptions) -> Iterator[tuple[str, Any]]:
    if _is_saved_dataset(path):
        return _numbered(_saved_split(path, "train"), f"{path}, row")
    if not path.is_file():
        raise InputError(f"There is no file or saved dataset at {path}. Check the path.")
    try:
        with path.open("rb") as file:
            magic = file.read(4)
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}). Check its permissions.") from error
    if magic == b"PAR1":
        return _numbered(_parquet_rows(path), f"{path}, row")
    if magic == b"PK\x03\x04":
        return _table_rows(xlsx_table(path, options), path, options)
    if magic == b"\xd0\xcf\x11\xe0":
        raise InputError(f"{path} is an old or password-protected Excel file. Save it as .xlsx or CSV.")
    chunks = text_chunks(path, options.encoding)
    head = next(chunks, "")
    chunks, suffixes = itertools.chain([head], chunks), {suffix.lower() for suffix in path.suffixes[-2:]}
    if suffixes & {".json", ".jsonl", ".ndjson"} or (head.lstrip()[:1] in ("{", "[") and ".csv" not in suffixes):
        return _json_rows(JsonStream(chunks, str(path)), path)
    return _table_rows(csv_table(chunks, str(path), options), path, options)


def _json_rows(stream: JsonStream, path: Path) -> Iterator[tuple[str, Any]]:
    if stream.peek() == "[":
        return _numbered(stream.elements(), f"{path}, row")
    values = stream.values()
    first = list(itertools.islice(values, 2))
    if len(first) == 1 and isinstance(whole := first[0][1], dict):
        wrapped = [rows for key, rows in whole.items() if tidy(key) in ("data", "rows", "train", "records")]
        if len(wrapped) == 1 and isinstance(wrapped[0], list):
            return _numbered(wrapped[0], f"{path}, row")
    return ((f"{path}, line {line}", value) for line, value in itertools.chain(first, values))


def _table_rows(table: Table, path: Path, options: ReadOptions) -> Iterator[tuple[str, Any]]:
    header, rows = table
    # A cell with no heading still has to be told from its neighbours.
    header = [name if name.strip() else f"column {number}" for number, name in enumerate(header, 1)]
    _check_distinct(tuple(header), options, f"{path}, header")
    return ((f"{path}, row {number}", _TableCells(zip(header, cells, strict=False))) for number, cells in rows)


def _parquet_rows(path: Path) -> Iterator[dict[str, Any]]:
    import pyarrow
    import pyarrow.parquet

    try:
        for batch in pyarrow.parquet.ParquetFile(path).iter_batches(1024):
            yield from batch.to_pylist(maps_as_pydicts="strict")
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(f"{path} is not a whole Parquet file ({error}). Write it again.") from error


def _is_saved_dataset(path: Path) -> bool:
    return (path / "state.json").is_file() or (path / "dataset_dict.json").is_file()


def _saved_split(path: Path, split: str) -> Any:
    from datasets import load_from_disk

    saved = load_from_disk(str(path))
    if isinstance(saved, Mapping) and split not in saved:
        raise InputError(f"{path} has no split {split!r}, only {', '.join(saved)}. Give {path}/SPLIT.")
    return saved[split] if isinstance(saved, Mapping) else saved


def _check_named_columns(header: tuple[str, ...], options: ReadOptions, place: str) -> None:
    for ours, theirs in options.columns.items():
        if tidy(theirs) not in map(tidy, header):
            found = ", ".join(repr(str(name)[:40]) for name in header[:20])
            raise InputError(f"{place}: --columns {ours}={theirs} names a column that is not there. It has {found}.")


def _check_distinct(header: tuple[str, ...], options: ReadOptions, place: str) -> None:
    names = [name for name in options.rename(header) if name]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"{place}: two columns are both read as {name!r}. Rename or remove one.")
