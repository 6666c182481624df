"""CSV, TSV and xlsx: finding the header, and the rows under it."""

import csv
import datetime
import io
import itertools
import logging
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from dal_trl.data.formats.columns import ReadOptions, tidy
from dal_trl.data.formats.json_text import MAX_RECORD_CHARACTERS, too_large
from dal_trl.errors import InputError

logger = logging.getLogger(__name__)

HEADER_SEARCH_ROWS = 50
MAX_WORKBOOK_BYTES = 2_000_000_000
DELIMITERS = ",;\t|"

# Spreadsheet row numbers with their cells.
Grid = Iterable[tuple[int, list[str]]]
Table = tuple[list[str], Grid]

# A second header row: units or types, as in "(text)", "[0-1]" or "string".
_UNIT = re.compile(
    r"\([^()]{0,24}\)|\[[^\[\]{}\"']{0,24}\]|text|str(ing)?|int(eger)?|float|number|unit|n/a|-+", re.IGNORECASE
)


def csv_table(chunks: Iterator[str], source: str, options: ReadOptions) -> Table:
    """The delimiter is the one under which a header shows the most columns that we know."""
    text = re.sub(r'\A"?sep=."?\r?\n', "\n", next(chunks, ""))

    def known_columns(delimiter: str) -> int:
        rows = csv.reader(io.StringIO(text[:100_000], newline=""), delimiter=delimiter)
        return max((_known(cells, options) for cells in itertools.islice(rows, HEADER_SEARCH_ROWS)), default=0)

    csv.field_size_limit(max(csv.field_size_limit(), MAX_RECORD_CHARACTERS))
    delimiter = max(DELIMITERS, key=known_columns)
    return _under_header(_csv_grid(text, chunks, delimiter, source, options), source, options)


def xlsx_table(path: Path, options: ReadOptions) -> Table:
    """The one sheet that has a header we know."""
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_WORKBOOK_BYTES:
                raise InputError(f"{path} unpacks to over {MAX_WORKBOOK_BYTES:,} bytes. Save it as Parquet or CSV.")
        with warnings.catch_warnings(), path.open("rb") as file:
            warnings.simplefilter("ignore")
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            grids = {sheet.title: _sheet_grid(sheet) for sheet in book.worksheets if sheet.sheet_state == "visible"}
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise InputError(f"{path} is not a readable workbook ({error}). Save it again as .xlsx or CSV.") from error
    found = {title: _under_header(grid, str(path), options) for title, grid in grids.items()}
    tables = {title: (header, list(rows)) for title, (header, rows) in found.items()}
    usable = [title for title, (header, rows) in tables.items() if _known(header, options) >= 2 and rows]
    if len(usable) > 1:
        raise InputError(f"{path} has data on several sheets ({', '.join(usable)}). Keep one sheet in the file.")
    return tables[usable[0]] if usable else next(iter(tables.values()), ([], []))


def _csv_grid(
    text: str, rest: Iterator[str], delimiter: str, source: str, options: ReadOptions
) -> Iterator[tuple[int, list[str]]]:
    # A space after the delimiter is padding only if the header has it too; elsewhere it is the user's text.
    head = [line.split(delimiter) for line in text[:100_000].splitlines()[:HEADER_SEARCH_ROWS]]
    header = max(head, key=lambda cells: _known([cell.strip(' "') for cell in cells], options), default=[])
    padded = len(header) > 1 and not header[0].startswith(" ") and all(cell.startswith(" ") for cell in header[1:])
    rows = csv.reader(_lines(itertools.chain([text], rest)), delimiter=delimiter, strict=True, skipinitialspace=padded)
    number = 0
    try:
        for number, cells in enumerate(rows, 1):
            yield number, cells
    except csv.Error as error:
        place = f"{source}, row {number + 1}"
        if "field limit" in str(error):
            raise too_large(place) from error
        raise InputError(f"{place}: a quote is not closed or not doubled ({error}). Mend that row.") from error


def _lines(chunks: Iterable[str]) -> Iterator[str]:
    held: list[str] = []
    for chunk in chunks:
        whole, feed, rest = chunk.rpartition("\n")
        if feed:
            yield from io.StringIO("".join([*held, whole, feed]), newline="")
            held = []
        held.append(rest)
    yield from io.StringIO("".join(held), newline="")


def _sheet_grid(sheet: Any) -> Grid:
    sheet.reset_dimensions()
    rows = [(number, [_cell_text(value) for value in row]) for number, row in enumerate(sheet.values, 1) if row]
    width = max((len(cells) for _, cells in rows), default=0)
    return [(number, cells + [""] * (width - len(cells))) for number, cells in rows]


def _cell_text(value: Any) -> str:
    if isinstance(value, str):
        return re.sub(r"_x(00[01][0-9A-Fa-f])_", lambda code: chr(int(code[1], 16)), value)
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return "" if value is None else str(value)


def _known(cells: list[str], options: ReadOptions) -> int:
    return len({name for name in options.rename([cell[:200] for cell in cells]) if name})


def _under_header(grid: Grid, source: str, options: ReadOptions) -> Table:
    rows = ((number, cells) for number, cells in grid if any(cell.strip() for cell in cells))
    head = list(itertools.islice(rows, HEADER_SEARCH_ROWS))
    if not head:
        return [], []
    at = max(range(len(head)), key=lambda index: known if (known := _known(head[index][1], options)) > 1 else 0)
    header, body = head[at][1], head[at + 1 :]
    if len(body) > 1 and _holds_units(body[0][1]) and not _holds_units(body[1][1]):
        logger.warning("%s, row %d: this looks like a row of units, and is skipped.", source, body.pop(0)[0])
    return header, _body(itertools.chain(body, rows), header, source, _known(header, options) > 1)


def _holds_units(cells: list[str]) -> bool:
    filled = [cell.strip() for cell in cells if cell.strip()]
    return all(map(_UNIT.fullmatch, filled))


def _body(rows: Grid, header: list[str], source: str, is_known: bool) -> Grid:
    names = [tidy(cell) for cell in header]
    for number, cells in rows:
        if tidy(cells[0][:200]) == names[0] and [tidy(cell[:200]) for cell in cells] == names:
            continue
        if is_known and any(cell.strip() for cell in cells[len(header) :]):
            raise InputError(
                f"{source}, row {number}: {len(cells)} cells under a header of {len(header)}. Keep to the header's "
                "columns, and put quotes round text that holds the delimiter."
            )
        yield number, cells
