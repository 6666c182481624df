"""People's answers, from a filled-in spreadsheet or a Label Studio export."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from dal_trl._files import PathLike
from dal_trl.data.formats.columns import ReadOptions
from dal_trl.data.formats.rows import Row, read_rows
from dal_trl.data.shapes.answers import PASSES, answer_word, parse_answer
from dal_trl.data.shapes.cells import name_cell
from dal_trl.errors import EncodingError, InputError


@dataclass(frozen=True)
class Reply:
    """An answer to `task`; a `preference` of None is a pass. `annotator` is set where the file names one."""

    place: str
    task: str
    preference: float | None
    annotator: str | None = None


def read_replies(path: PathLike, options: ReadOptions | None = None) -> tuple[list[Reply], list[str]]:
    """The replies, and a message for each row that cannot be understood. Rows left blank are neither."""
    replies, problems = [], []
    has_answers = False
    first: Row | None = None
    for row in _rows(path, options or ReadOptions()):
        is_export = "annotations" in row.raw
        first = first or row
        has_answers |= is_export or ("preference" in row.values and bool({"task", "id"} & row.values.keys()))
        try:
            for task, answer, annotator in _annotations(row.raw) if is_export else _sheet_row(row):
                # Numbers are refused: a person's 1 may mean the first response, and ours means the second.
                preference = parse_answer(answer, allow_numbers=False)
                if preference is not None or answer_word(answer) in PASSES:
                    replies.append(Reply(row.place, (name_cell(task) or "").casefold(), preference, annotator))
        except InputError as error:
            problems.append(f"{row.place}: {error}")
    if first and not has_answers:
        raise first.lacks("`task` and `answer`, as in the file of tasks, or to be Label Studio's JSON export")
    return replies, problems


def _rows(path: PathLike, options: ReadOptions) -> list[Row]:
    try:
        return list(read_rows(path, options))
    except EncodingError:
        # Task ids and answers are ASCII, so they read the same in every code page.
        return list(read_rows(path, replace(options, encoding="latin-1")))


def _sheet_row(row: Row) -> Iterator[tuple[Any, Any, str | None]]:
    values = row.values
    yield values.get("task", values.get("id")), values.get("preference"), name_cell(values.get("teacher"))


def _annotations(task: Any) -> Iterator[tuple[Any, Any, str | None]]:
    """Label Studio numbers tasks itself, so our id travels inside `data`."""
    try:
        for annotation in task["annotations"]:
            if annotation.get("was_cancelled"):
                continue
            author = annotation.get("completed_by")
            # Exports name a user by number or by an object, so the number is what stays the same.
            author = author.get("id", author.get("email")) if isinstance(author, dict) else author
            for result in annotation["result"]:
                value = result["value"]
                for answer in value.get("choices") or [value.get("selected")]:
                    yield task["data"]["task"], answer, name_cell(author)
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(
            f"not a dal-trl task in Label Studio's JSON export ({error}). Export the project as JSON, not JSON-MIN."
        ) from error
