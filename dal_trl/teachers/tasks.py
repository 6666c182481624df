"""Files of tasks for people: spreadsheets, and Label Studio's import format."""

import csv
import re
from collections.abc import Callable
from pathlib import Path

from dal_trl._files import replacing, write_json, write_text
from dal_trl.data.records import Pair, digest, plain_text
from dal_trl.teachers.base import Person

COLUMNS = ["task", "prompt", "response_a", "response_b", "answer"]
XLSX_CELL_LIMIT = 32_767

# <Text> shows its value as text, never as markup. <Pairwise> has no tie, hence <Choices>.
LABEL_STUDIO_CONFIG = """\
<View>
  <Header value="Prompt"/>
  <Text name="prompt" value="$prompt"/>
  <View style="display: grid; grid-template-columns: 1fr 1fr; gap: 2em">
    <View><Header value="Response A"/><Text name="response_a" value="$response_a"/></View>
    <View><Header value="Response B"/><Text name="response_b" value="$response_b"/></View>
  </View>
  <Header value="Which is better?"/>
  <Choices name="answer" toName="prompt" choice="single-radio" showInline="true" required="true">
    <Choice value="A"/>
    <Choice value="B"/>
    <Choice value="Tie"/>
    <Choice value="Pass"/>
  </Choices>
</View>
"""


def write_tasks(folder: Path, person: Person, round_number: int, tasks: dict[str, Pair]) -> list[Path]:
    """One round's tasks in each of the person's formats. A file that exists is left alone: it may hold answers."""
    rows = [
        [task, *(plain_text(text) for text in (pair.prompt, pair.response_a, pair.response_b))]
        for task, pair in tasks.items()
    ]
    safe = re.sub(r"[^\w-]+", "_", person.name)[:60]
    stem = f"{safe if safe == person.name else f'{safe}-{digest(person.name)[:6]}'}-round-{round_number}"
    paths = []
    for format_ in person.formats:
        suffix, write = _WRITERS[format_]
        paths.append(folder / f"{stem}{suffix}")
        if not paths[-1].exists():
            write(paths[-1], rows)
    return paths


def _write_csv(path: Path, rows: list[list[str]]) -> None:
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8-sig", newline="") as file:
        writer = csv.writer(file, quoting=csv.QUOTE_ALL)
        writer.writerow(COLUMNS)
        # A leading apostrophe is how a spreadsheet is told that what follows is no formula.
        writer.writerows([*(re.sub(r"\A(?=\s*[=+\-@]|[\t\r])", "'", cell) for cell in row), ""] for row in rows)


def _write_xlsx(path: Path, rows: list[list[str]]) -> None:
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
    from openpyxl.styles import Alignment, Font
    from openpyxl.worksheet.datavalidation import DataValidation

    book = Workbook()
    sheet = book.active
    notice = " [cut at the cell limit]"
    for number, row in enumerate([COLUMNS, *rows], 1):
        for column, text in enumerate(row, 1):
            text = ILLEGAL_CHARACTERS_RE.sub("\ufffd", text)
            if len(text) > XLSX_CELL_LIMIT:
                text = text[: XLSX_CELL_LIMIT - len(notice)] + notice
            cell = sheet.cell(number, column, text)
            cell.data_type, cell.number_format = "s", "General" if len(text) > 255 else "@"
            cell.quotePrefix = True
            cell.alignment, cell.font = Alignment(wrap_text=True, vertical="top"), Font(bold=number == 1)
    for letter, width in zip("ABCDE", (20, 60, 60, 60, 10), strict=True):
        sheet.column_dimensions[letter].width = width
    sheet.freeze_panes = "A2"
    choices = DataValidation(type="list", formula1='"a,b,tie,pass"', allow_blank=True)
    choices.add(f"E2:E{len(rows) + 1}")
    sheet.add_data_validation(choices)
    with replacing(path) as scratch:
        book.save(scratch)


def _write_label_studio(path: Path, rows: list[list[str]]) -> None:
    write_text(path.with_name("label-studio-config.xml"), LABEL_STUDIO_CONFIG)
    write_json(path, [{"data": dict(zip(COLUMNS, row, strict=False))} for row in rows])


_WRITERS: dict[str, tuple[str, Callable[[Path, list[list[str]]], None]]] = {
    "csv": (".csv", _write_csv),
    "xlsx": (".xlsx", _write_xlsx),
    "label_studio": (".label-studio.json", _write_label_studio),
}
