"""A workbook of tasks that a labeller can fill in unaided."""

import math
from pathlib import Path
from typing import Any

from dal_trl._files import replacing

COLUMNS = ["task", "prompt", "response_a", "response_b", "answer"]
# In characters; together they fit a small laptop's screen, so the answer stays in view.
WIDTHS = (8, 42, 46, 46, 9)
CELL_LIMIT, LINE_HEIGHT, TALLEST_ROW = 32_767, 15, 409
HOW_TO = "For each row, pick in the yellow column which response is better: a, b, tie, or pass if you cannot tell."


def write_workbook(path: Path, rows: list[list[str]], rubric: str) -> None:
    from openpyxl import Workbook
    from openpyxl.styles import Alignment, Border, Font, PatternFill, Side
    from openpyxl.worksheet.datavalidation import DataValidation

    book = Workbook()
    sheet = book.active
    heading = f"{rubric}\n{HOW_TO} Do not sort a column by itself."
    _put(sheet, 1, 1, heading)
    sheet.merge_cells("A1:E1")
    sheet.row_dimensions[1].height = min(_height([heading], [sum(WIDTHS)]), TALLEST_ROW)
    line, number = Side(style="thin", color="BBBBBB"), 2
    for row in [COLUMNS, *rows]:
        cells = [_put(sheet, number, column, text) for column, text in enumerate(row, 1)]
        cells += [sheet.cell(number, len(COLUMNS))] * (len(row) < len(COLUMNS))
        for cell in cells:
            cell.border, cell.font = Border(line, line, line, line), Font(name="Calibri", size=11, bold=number == 2)
        cells[-1].fill, cells[-1].alignment = PatternFill("solid", fgColor="FFF6C8"), Alignment(vertical="top")
        # A row can be only so tall, so a long task takes several, merged.
        span = math.ceil((height := _height([text[:CELL_LIMIT] for text in row], WIDTHS)) / TALLEST_ROW)
        for column in range(1, len(COLUMNS) + 1) if span > 1 else ():
            sheet.merge_cells(start_row=number, end_row=number + span - 1, start_column=column, end_column=column)
        for taken in range(number, number + span):
            sheet.row_dimensions[taken].height = height / span
        number += span
    for letter, width in zip("ABCDE", WIDTHS, strict=True):
        sheet.column_dimensions[letter].width = width
    sheet.freeze_panes = "A3"
    sheet.page_setup.orientation, sheet.page_setup.fitToHeight = "landscape", 0
    sheet.sheet_properties.pageSetUpPr.fitToPage = True
    choices = DataValidation(
        type="list",
        formula1='"a,b,tie,pass"',
        allow_blank=True,
        showErrorMessage=True,
        error="Pick a, b, tie or pass.",
    )
    choices.add(f"E3:E{number - 1}")
    sheet.add_data_validation(choices)
    with replacing(path) as scratch:
        book.save(scratch)


def _put(sheet: Any, row: int, column: int, text: str) -> Any:
    """As a string, whatever it looks like."""
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
    from openpyxl.styles import Alignment

    text, notice = ILLEGAL_CHARACTERS_RE.sub("\ufffd", text), " [cut at the cell limit]"
    cell = sheet.cell(row, column, text if len(text) <= CELL_LIMIT else text[: CELL_LIMIT - len(notice)] + notice)
    cell.data_type, cell.number_format = "s", "General" if len(text) > 255 else "@"
    cell.quotePrefix, cell.alignment = True, Alignment(wrap_text=True, vertical="top")
    return cell


def _height(texts: list[str], widths: Any) -> float:
    """Spreadsheets do not fit a row to its text on opening, so its lines are counted here."""
    lines = max(
        sum(
            max(math.ceil(1.1 * sum(1 + (character > "\u2e7f") for character in line) / width), 1)
            for line in text.split("\n")
        )
        for text, width in zip(texts, widths, strict=False)
    )
    return LINE_HEIGHT * lines + 6
