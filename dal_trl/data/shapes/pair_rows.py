"""One row as a pair with its labels."""

from dataclasses import replace
from typing import Any

from dal_trl.data.formats.columns import VOTE_PREFIX, tidy
from dal_trl.data.formats.rows import Row
from dal_trl.data.records import Pair, Record, digest, with_digest
from dal_trl.data.shapes.answers import parse_answer
from dal_trl.data.shapes.cells import is_blank, name_cell, number_cell, structured_cell, template_cells, text_cell
from dal_trl.data.shapes.sides import last_turn, matching_forms, ordered
from dal_trl.errors import InputError

NEEDED = (
    "`chosen` and `rejected`, `prompt` with `response_a` and `response_b`, or `prompt` with `responses` or one "
    "`completion` a row"
)
PROMPT_LIKE = {"question", "instruction", "query", "input", "context", "text", "problem", "request", "prompts", "post"}


def pair_record(row: Row, need_text: bool) -> tuple[Record, bool]:
    """The record, and whether the row's `chosen` has become its side b."""
    values = row.values
    tokens = None
    if "chosen_ids" in values and "rejected_ids" in values:
        tokens = (_token_ids(values, "chosen_ids"), _token_ids(values, "rejected_ids"))
    ranked = tokens is not None or ("chosen" in values and "rejected" in values)
    first, second = ("chosen", "rejected") if ranked else ("response_a", "response_b")
    texts: tuple[Any, Any, Any] = "", "", ""
    if values.get(first) is not None and values.get(second) is not None:
        if need_text and not ranked and "prompt" not in values and isinstance(values[first], str):
            _check_no_prompt_is_unread(row)
        prompt = None if values.get("prompt") is None else text_cell(values["prompt"], "prompt")
        texts = matching_forms(prompt, text_cell(values[first], first), text_cell(values[second], second))
    elif tokens is None and (need_text or is_blank(values.get("id"))):
        raise row.lacks(NEEDED if need_text else f"`id`, or {NEEDED}")
    prompt, a, b = texts
    record = Record(Pair("", prompt, a, b), votes=_votes(values), gold=_answer(values.get("gold"), "gold"))
    text_digest, chosen_is_b = None, False
    if ranked:
        # Votes and gold on such a row call the chosen side a, unless the row says which is a.
        if chosen_is_response_b(values):
            record = replace(_turned_round(record), pair=record.pair)
        sides = (a, b) if a or b or tokens is None else tokens
        record.label = 0.5 if sides[0] == sides[1] or values.get("is_level") else 0.0
        chosen_is_b, ordered_digest = ordered(prompt, *sides)
        text_digest = ordered_digest if a or b else None
        if chosen_is_b:
            record, tokens = _turned_round(record), tokens and (tokens[1], tokens[0])
    else:
        record.label = _answer(values.get("preference"), "preference")
    if (teacher := name_cell(values.get("teacher"))) and record.label is not None:
        record.votes[teacher], record.label = record.label, None
    text_digest = text_digest or record.pair.digest
    own_id = digest(tokens) if tokens and not (a or b) else text_digest
    category = name_cell(values.get("category"))
    pair_id = name_cell(values.get("id")) or own_id
    record.pair = replace(record.pair, id=pair_id, category=category, template=template_cells(values))
    with_digest(record.pair, text_digest)
    record.tokens, record.margin = tokens, number_cell(values.get("margin"), "margin")
    return record, chosen_is_b


def chosen_is_response_b(values: dict[str, Any]) -> bool:
    names = ("chosen", "rejected", "response_a", "response_b")
    if any(values.get(name) is None for name in names):
        return False
    chosen, rejected, a, b = (last_turn(text_cell(values[name], name)) for name in names)
    # A start that the two responses share may have been taken for the prompt.
    return b.endswith(chosen) and a.endswith(rejected) and len(b) - len(chosen) == len(a) - len(rejected) and a != b


def _check_no_prompt_is_unread(row: Row) -> None:
    """Two texts can be compared with no prompt, but not if it is only under another name."""
    if any(tidy(name) in PROMPT_LIKE for name in row.unread):
        raise row.lacks(NEEDED)


def _token_ids(values: dict[str, Any], column: str) -> list[int]:
    ids = structured_cell(values[column], column)
    if not (isinstance(ids, list) and ids and all(isinstance(token, int) for token in ids)):
        raise InputError(f"`{column}` must be a list of token ids, and not an empty one.")
    return ids


def _votes(values: dict[str, Any]) -> dict[str, float]:
    if not any(name.startswith("votes") for name in values):
        return {}
    given = structured_cell(values.get("votes"), "votes") or {}
    if not isinstance(given, dict):
        raise InputError('`votes` must map each teacher to an answer, as in {"judge": "a"}.')
    given = given | {name.removeprefix(VOTE_PREFIX): v for name, v in values.items() if name.startswith(VOTE_PREFIX)}
    answers = {str(teacher).strip(): _answer(value, f"the vote of {teacher}") for teacher, value in given.items()}
    return {teacher: answer for teacher, answer in answers.items() if answer is not None}


def _answer(value: Any, what: str) -> float | None:
    try:
        return None if value is None else parse_answer(value)
    except InputError as error:
        raise InputError(f"{what}: {error}") from None


def aligned(record: Record, pair: Pair) -> Record | None:
    """`record` with its labels turned to fit the sides of `pair`, or None if it is about other text."""
    own = record.pair
    if own.digest == pair.digest or not (own.prompt or own.response_a or own.response_b):
        return record
    turned = _turned_round(record)
    return turned if turned.pair.digest == pair.digest else None


def _turned_round(record: Record) -> Record:
    pair = replace(record.pair, response_a=record.pair.response_b, response_b=record.pair.response_a)
    label, gold = (None if value is None else 1 - value for value in (record.label, record.gold))
    return replace(record, pair=pair, label=label, gold=gold, votes={t: 1 - y for t, y in record.votes.items()})
