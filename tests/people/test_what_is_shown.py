"""People see all of what they judge, and how to answer."""

import openpyxl

from dal_trl import Pair, Person
from dal_trl.data.shapes.replies import read_replies
from dal_trl.people.tasks import write_tasks
from tests.people.sheets import tasks_in

LONG = "\n".join(f"line {number}" for number in range(100))
TASKS = {"task-1-a": Pair("1", "?", LONG, "short"), "task-2-b": Pair("2", "?", "if x:\n    y", "z")}


def test_every_format_shows_the_rubric_and_keeps_the_text_whole(tmp_path):
    sheet, book, _ = write_tasks(tmp_path, Person("ann", rubric="Prefer brevity."), 1, TASKS)
    assert all(words in tasks_in(sheet)[1]["instructions"] for words in ("Prefer brevity.", "a, b, tie, or pass"))
    assert "white-space: pre-wrap" in (tmp_path / "label-studio-config.xml").read_text()
    cells = (workbook := openpyxl.load_workbook(book)).active
    area = next(area for area in cells.merged_cells.ranges if area.start_cell.value == LONG)
    heights = [cells.row_dimensions[row].height for row in range(area.min_row, area.max_row + 1)]
    assert sum(heights) >= 100 * 15 and max(heights) <= 409
    cells.cell(area.min_row, 5, "b"), cells.cell(area.max_row + 1, 5, "a")
    workbook.save(book)
    replies, problems = read_replies(book)
    assert [(reply.task, reply.preference) for reply in replies] == [("task-1-a", 1), ("task-2-b", 0)] and not problems
