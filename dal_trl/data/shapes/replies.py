"""People's answers, from a filled-in spreadsheet or a Label Studio export."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from dal_trl._files import PathLike
from dal_trl.data.formats.columns import ReadOptions, tidy
from dal_trl.data.formats.rows import Row, read_rows
from dal_trl.data.shapes.answers import PASSES, answer_word, meaning_of, parse_answer
from dal_trl.data.shapes.cells import name_cell
from dal_trl.errors import EncodingError, InputError

OUR_QUESTION = "answer"
TEXTS = ("prompt", "response_a", "response_b")


@dataclass(frozen=True)
class Reply:
    """An answer to `task`; a `preference` of None is a pass.

    Attributes:
        annotator: set where the file names one.
        annotation: Label Studio's id of the answer, which is the same in every kind of export; "" where it has none.
        texts: whichever of the prompt and the responses the file shows beside the answer.
    """

    place: str
    task: str
    preference: float | None
    annotator: str | None = None
    annotation: str | None = None
    texts: Mapping[str, Any] = field(default_factory=dict)


def read_replies(path: PathLike, options: ReadOptions | None = None) -> tuple[list[Reply], list[str]]:
    """The replies, and a message for each row that cannot be understood. Rows left blank are neither."""
    options = options or ReadOptions()
    question = options.columns.get("preference")
    rows = _rows(path, replace(options, checks_columns=False))
    if any("annotations" in row.raw for row in rows):
        return label_studio_replies([(row.place, row.raw) for row in rows], question)
    if rows and not any("preference" in row.values and {"task", "id"} & row.values.keys() for row in rows):
        raise rows[0].lacks("`task` and `answer`, as in the file of tasks, or to be Label Studio's JSON export")
    return _gathered((row.place, _sheet_row(row, options.answers)) for row in rows)


def label_studio_replies(tasks: list[tuple[str, Any]], question: str | None = None) -> tuple[list[Reply], list[str]]:
    """From exported tasks, each with its place. A project may ask other questions too; only ours is read."""
    try:
        results = [part for _, task in tasks for answer in task["annotations"] for part in answer["result"]]
        asked = {part.get("from_name") for part in results if {"choices", "selected"} & part["value"].keys()}
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(
            f"{tasks[0][0]}: this is not Label Studio's JSON export ({error}). Export it again."
        ) from error
    if question is None and OUR_QUESTION not in asked and len(asked) > 1:
        names = ", ".join(sorted(map(str, asked)))
        raise InputError(f"The project asks several questions ({names}). Name ours: --columns preference=NAME.")
    ours = question or (OUR_QUESTION if len(asked) != 1 else asked.pop())
    return _gathered((place, _annotations(place, task, ours)) for place, task in tasks)


def _gathered(rows: Iterable[tuple[str, Iterator[Reply]]]) -> tuple[list[Reply], list[str]]:
    replies, problems = [], []
    for place, found in rows:
        try:
            replies += list(found)
        except InputError as error:
            problems.append(f"{place}: {error}")
    return replies, problems


def _rows(path: PathLike, options: ReadOptions) -> list[Row]:
    try:
        return list(read_rows(path, options))
    except EncodingError:
        # Task ids and answers are ASCII, so they read the same in every code page.
        return list(read_rows(path, replace(options, encoding="latin-1")))


def _reply(place: str, task: Any, answer: Any, **more: Any) -> Iterator[Reply]:
    # Numbers are refused: a person's 1 may mean the first response, and ours means the second.
    preference = parse_answer(answer, allow_numbers=False)
    if preference is not None or answer_word(answer) in PASSES:
        yield Reply(place, (name_cell(task) or "").casefold(), preference, **more)


def _sheet_row(row: Row, meanings: Mapping[str, str]) -> Iterator[Reply]:
    values, others = row.values, {tidy(name): value for name, value in row.unread.items()}
    is_export = bool({"annotation_id", "lead_time"} & others.keys())
    if not answer_word(values.get("preference")) and not is_export:
        for name, value in others.items():
            if answer_word(value) in ("a", "b", "tie"):
                raise InputError(
                    f"the answer {value!r} is in the column {name or 'with no name'!r}. Move it to `answer`."
                )
    yield from _reply(
        row.place,
        values.get("task", values.get("id")),
        meaning_of(values.get("preference"), meanings),
        annotator=name_cell(values.get("teacher")),
        annotation=name_cell(others.get("annotation_id")) or "" if is_export else None,
        texts={name: values[name] for name in TEXTS if name in values},
    )


def _annotations(place: str, task: Any, question: str | None) -> Iterator[Reply]:
    """Label Studio numbers tasks itself, so our id travels inside `data`."""
    try:
        for annotation in task["annotations"]:
            author = annotation.get("completed_by")
            # Exports name a user by number or by an object, so the number is what stays the same.
            author = author.get("id", author.get("email")) if isinstance(author, dict) else author
            about = {"annotator": name_cell(author), "annotation": name_cell(annotation.get("id")) or ""}
            texts = {name: task["data"][name] for name in TEXTS if name in task["data"]}
            for result in [] if annotation.get("was_cancelled") else annotation["result"]:
                value = result["value"]
                for answer in (
                    value.get("choices") or [value.get("selected")] if result.get("from_name") == question else []
                ):
                    yield from _reply(place, task["data"]["task"], answer, **about, texts=texts)
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(
            f"not a dal-trl task ({error} is missing). Export the project that holds this run's tasks."
        ) from error
