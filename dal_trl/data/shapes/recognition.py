"""Rows under our column names whatever their shape, and an account of how they were read."""

import logging
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from functools import lru_cache
from typing import Any

from dal_trl.data.formats.columns import ADDED_COLUMNS, ALIASES, VOTE_PREFIX, ReadOptions, tidy
from dal_trl.data.formats.rows import Row, read_rows
from dal_trl.data.shapes.answers import BLANKS, answer_word, meaning_of, parse_answer
from dal_trl.data.shapes.cells import is_blank, structured_cell, text_cell
from dal_trl.data.shapes.context import earlier_turns, has_context, system_turns
from dal_trl.data.shapes.known import ARENA_WITHOUT_WINNERS, SHAPES, WITH_CONTEXT, Shape, holds_arena_cells
from dal_trl.errors import InputError

logger = logging.getLogger(__name__)

OWN_SHAPE = "dal-trl's own columns"
TEXT_COLUMNS = {"prompt", "chosen", "rejected", "response_a", "response_b", "responses", "completion"}
ROWS_LOOKED_AT = 200
_UNSPACED = re.compile("[\u0e00-\u0eff\u3040-\u30ff\u3400-\u9fff]")
_tidy = lru_cache(4096)(tidy)


@dataclass
class Reading:
    """Columns by their tidy names. All but `shapes` come from the first rows."""

    shapes: Counter[str] = field(default_factory=Counter)
    used: set[str] = field(default_factory=set)
    seen: set[str] = field(default_factory=set)
    unread_text: Counter[str] = field(default_factory=Counter)
    bare_labels: set[Any] = field(default_factory=set)

    def describe(self) -> dict[str, Any]:
        shape = "; ".join(self.shapes) or OWN_SHAPE
        return {"shape": shape, "columns_used": sorted(self.used), "columns_ignored": sorted(self.seen - self.used)}

    def warn(self) -> None:
        rows = min(self.shapes.total(), ROWS_LOOKED_AT)
        for name in sorted(name for name, count in self.unread_text.items() if 4 * count >= rows):
            logger.warning(
                "The column %r holds text and is not read. If it is the prompt: --columns prompt=%s.", name, name
            )
        if self.bare_labels and self.bare_labels <= {"0", "1", "0.5"}:
            logger.warning("The winner is given as 0 or 1, and is read as 0=a 1=b. If 1 means a: --answers 1=a 0=b.")


class _Cells(dict[str, Any]):
    """A row under tidy names, which notes the columns that are looked at."""

    def __init__(self, row: Row) -> None:
        super().__init__((_tidy(name), value) for name, value in row.raw.items())
        self.used: set[str] = set()

    def __getitem__(self, name: str) -> Any:
        self.used.add(name)
        return super().__getitem__(name)

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401


def shaped_rows(source: Any, options: ReadOptions | None, limit: int | None, reading: Reading) -> Iterator[Row]:
    options = options or ReadOptions()
    shapes: dict[tuple[str, ...], tuple[Shape | None, Mapping[str, str]]] = {}
    for number, row in enumerate(read_rows(source, options, limit)):
        if (header := tuple(row.raw)) not in shapes:
            shapes[header] = _reading_of(row, options)
        shape, meanings = shapes[header]
        if shape is None and options.shape != "none" and not options.columns and holds_arena_cells(row.values):
            shape = ARENA_WITHOUT_WINNERS
        reading.shapes[shape.name if shape else OWN_SHAPE] += 1
        try:
            values, used = _shaped(row, shape, options) if shape else (row.values, set())
            values = _with_letters_as_label(values)
            if _was_labelled_by_us(header) and "chosen" in values:
                values = {name: value for name, value in values.items() if name != "teacher"}
            else:
                if "chosen" in values and _is_level(row.raw, _marks_of_a_tie(header)):
                    values = values | {"is_level": True}
                _check_one_reading(row, values, shape, options)
            if number < ROWS_LOOKED_AT:
                _note(reading, row, shape, used, explained=bool(meanings))
            row.values, row.is_public = _with_meanings(values, meanings), bool(shape)
            row.answers, row.shape_columns = meanings, shape.winner_columns if shape else {}
        except InputError as error:
            raise row.error(str(error)) from None
        except (KeyError, IndexError, TypeError, AttributeError, ValueError) as error:
            if not shape:
                raise
            raise row.error(
                f"its columns are those of {shape.name}, but its cells are not ({error!r}). Mend the row, or pass "
                "`--shape none` and name the columns with --columns."
            ) from None
        yield row


def _reading_of(row: Row, options: ReadOptions) -> tuple[Shape | None, Mapping[str, str]]:
    """How all rows with this one's columns are read."""
    shape, meanings = _recognised(set(map(_tidy, row.raw)), options)
    if shape and _was_labelled_by_us(tuple(row.raw)) and {"chosen", "rejected"} <= row.values.keys():
        # Votes and scores are not mended, so their winner is in the columns that were added.
        has_own_label = bool(shape.winner_columns) and "teacher" not in row.values and "prompt_before" not in row.raw
        shape = shape if has_own_label or "chosen" in shape.columns else None
    if not has_context(row):
        return shape, meanings
    if options.shape == "none":
        logger.warning("With `--shape none`, teachers are not shown the `system` and `history` columns.")
        return shape, meanings
    return replace(shape or WITH_CONTEXT, is_chat=True), meanings


@lru_cache(64)
def _was_labelled_by_us(header: tuple[str, ...]) -> bool:
    return set(ADDED_COLUMNS) <= set(map(_tidy, header))


def _recognised(header: set[str], options: ReadOptions) -> tuple[Shape | None, Mapping[str, str]]:
    """The shape to apply, and what the answers mean. Where the user names the columns of text, those are read."""

    def fits(shape: Shape) -> bool:
        def has(name: str) -> bool:
            return name[1:] not in header if name[0] == "-" else any(fnmatchcase(column, name) for column in header)

        return all(map(has, shape.required))

    if options.shape not in (None, "auto", "none"):
        raise InputError(f"--shape must be auto or none, and not {options.shape!r}.")
    shape = next(filter(fits, SHAPES), None) if options.shape != "none" else None
    if shape is None:
        return None, options.answers
    given = {ours: tidy(theirs) for ours, theirs in options.columns.items()}
    if given.keys() & TEXT_COLUMNS and not shape.rest:
        agrees = all(given.get(name, name) == shape.columns.get(name) for name in ("response_a", "preference"))
        return None, options.answers or (shape.answers if agrees else {})
    return shape, options.answers or shape.answers


def _shaped(row: Row, shape: Shape, options: ReadOptions) -> tuple[dict[str, Any], set[str]]:
    cells = _Cells(row)
    own = {ours: theirs for ours, theirs in shape.columns.items() if ours not in options.columns}
    replaced = TEXT_COLUMNS | {"preference", "scores"} if shape.columns.keys() & TEXT_COLUMNS else set()
    values = {name: value for name, value in row.values.items() if name not in replaced or name in options.columns}
    cells.used |= {_tidy(theirs) for theirs, ours in zip(row.raw, row.names, strict=True) if ours in values}
    values |= {ours: cells[theirs] if isinstance(theirs, str) else theirs(cells) for ours, theirs in own.items()}
    if shape.rest:
        values.pop("responses", None)
        values |= {ours: value for ours, value in shape.rest(cells).items() if ours not in options.columns}
    return _as_chat(values, cells) if shape.is_chat else values, cells.used


def _as_chat(values: dict[str, Any], cells: _Cells) -> dict[str, Any]:
    system = system_turns(values.get("system"))
    sides = {
        name: text_cell(values[name], name) for name in TEXT_COLUMNS - {"responses"} if values.get(name) is not None
    }
    prompt = sides.pop("prompt", None)
    whole = {
        name: side
        for name, side in sides.items()
        if isinstance(side, list) and side[:1] and side[0]["role"] != "assistant"
    }
    if whole and not isinstance(prompt, list):
        return values | {name: side if side[0]["role"] == "system" else system + side for name, side in whole.items()}
    if isinstance(prompt, str):
        earlier = [] if "history" in cells.used else earlier_turns(cells.get("history"))
        prompt = [*earlier, {"role": "user", "content": prompt}]
    prompt = prompt or []
    return values | {"prompt": prompt if prompt[:1] and prompt[0]["role"] == "system" else system + prompt}


@lru_cache(64)
def _marks_of_a_tie(header: tuple[str, ...]) -> list[tuple[str, ...]]:
    """A column of status, and the columns that hold the score of `chosen` and of `rejected`."""
    names = {_tidy(name).replace("-", "_"): name for name in header}
    scores = [name for name in names if "chosen" in name and re.search("score|rating", name)]
    both = [(names[one], names[other]) for one in scores if (other := one.replace("chosen", "rejected")) in names]
    return [*both[:1], *([(names["status"],)] if "status" in names else [])]


def _is_level(raw: Mapping[str, Any], marks: list[tuple[str, ...]]) -> bool:
    """Some sets put a row under `chosen` and `rejected` though they rated the two alike."""
    words = ([answer_word(raw[name]).removesuffix(".0") for name in mark] for mark in marks)
    return any(one == ["tie"] or (len(one) == 2 and one[0] == one[1] and one[0] not in BLANKS) for one in words)


def _with_letters_as_label(values: dict[str, Any]) -> dict[str, Any]:
    """Beside two responses, a `chosen` that holds only a or b names the winner."""
    if not {"chosen", "response_a", "response_b"} <= values.keys() or not _is_answer(values["chosen"], or_blank=True):
        return values
    if not is_blank(values.get("preference")) and answer_word(values["preference"]) != answer_word(values["chosen"]):
        raise InputError("`chosen` and the label column name different winners. Drop one of the two.")
    return {name: value for name, value in values.items() if name not in ("chosen", "rejected")} | {
        "preference": values["chosen"]
    }


def _check_one_reading(row: Row, values: dict[str, Any], shape: Shape | None, options: ReadOptions) -> None:
    named = {"chosen", "rejected", "response_a", "response_b"}
    if named <= values.keys() and not any(is_blank(values[name]) for name in named):
        ranked, sides = (
            [values[name] for name in both] for both in (("chosen", "rejected"), ("response_a", "response_b"))
        )
        if ranked not in (sides, sides[::-1]) and not named & options.columns.keys():
            raise InputError(
                "the file can be read in two ways: as `chosen` and `rejected`, or as `response_a` and `response_b`. "
                "Drop one pair of columns, or say which: --columns chosen=chosen, or response_a=response_a."
            )
        if "response_a" in options.columns:
            del values["chosen"], values["rejected"]
    if (
        shape is None
        and "preference" in values
        and "preference" not in options.columns
        and len(row.raw) > len(row.values)
    ):
        for name, value in row.unread.items():
            if (
                _tidy(name) in ALIASES["preference"]
                and _is_label(value)
                and _is_label(values["preference"])
                and parse_answer(value) != parse_answer(values["preference"])
            ):
                raise InputError(
                    f"the file can be read in two ways, since {name!r} names another winner than the label column. "
                    "Say which: --columns preference=NAME."
                )


def _with_meanings(values: dict[str, Any], meanings: Mapping[str, str]) -> dict[str, Any]:
    if not meanings:
        return values
    labels = {name for name in values if name in ("preference", "gold") or name.startswith(VOTE_PREFIX)}
    values = values | {name: meaning_of(values[name], meanings) for name in labels}
    if isinstance(votes := structured_cell(values.get("votes"), "votes"), dict):
        values["votes"] = {teacher: meaning_of(vote, meanings) for teacher, vote in votes.items()}
    return values


def _note(reading: Reading, row: Row, shape: Shape | None, used: set[str], explained: bool) -> None:
    used = used or {_tidy(theirs) for theirs, ours in zip(row.raw, row.names, strict=True) if ours}
    reading.used |= used
    reading.seen |= set(map(_tidy, row.raw))
    quiet = used | set(shape.others.split() if shape else ())
    reading.unread_text.update(
        _tidy(name) for name, value in row.raw.items() if _tidy(name) not in quiet and _is_text(value)
    )
    # `dal-trl labels` writes its own numbers, beside `round` and `pair_id`.
    if not explained and not (shape and "preference" in shape.columns) and not {"round", "pair_id"} <= row.raw.keys():
        votes = row.values.get("votes") if isinstance(row.values.get("votes"), dict) else {}
        labels = [
            value
            for name, value in row.values.items()
            if name in ("preference", "gold") or name.startswith(VOTE_PREFIX)
        ]
        words = (answer_word(value).removesuffix(".0") for value in [*labels, *(votes or {}).values()])
        reading.bare_labels |= {word for word in words if word and not _is_answer(word)}


def _is_text(value: Any) -> bool:
    if isinstance(value, list):
        return any(isinstance(turn, dict) and ("role" in turn or "from" in turn) for turn in value[:1])
    if not isinstance(value, str):
        return False
    # Chinese, Japanese and Thai are written without spaces.
    return len(value) > 80 or len(value.split()) > 2 or len(_UNSPACED.findall(value)) > 5


def _is_answer(value: Any, or_blank: bool = False) -> bool:
    try:
        return parse_answer(value, allow_numbers=False) is not None or or_blank
    except InputError:
        return False


def _is_label(value: Any) -> bool:
    return _is_answer(value) or answer_word(value) in ("0", "1")
