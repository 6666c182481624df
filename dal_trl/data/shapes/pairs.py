"""Rows to records: pools, held-out sets, and votes that are wide or one to a row."""

import logging
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

from dal_trl.data.formats.columns import VOTE_PREFIX, ReadOptions
from dal_trl.data.formats.rows import Row, read_rows
from dal_trl.data.records import Pair, Record, digest, plain_text, uniform_from
from dal_trl.data.shapes.answers import parse_answer
from dal_trl.data.shapes.cells import is_blank, name_cell, number_cell, structured_cell, template_cells, text_cell
from dal_trl.data.shapes.sides import chosen_is_b, matching_forms
from dal_trl.data.shapes.spellings import unify_names
from dal_trl.errors import InputError

logger = logging.getLogger(__name__)

NEEDED = "`chosen` and `rejected`, or `prompt`, `response_a` and `response_b`"


@dataclass
class PairSet:
    """Records with distinct ids, and the rows passed over, each with its reason."""

    records: list[Record] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)

    def describe(self) -> dict[str, Any]:
        votes = Counter(teacher for record in self.records for teacher in record.votes)
        content = [
            [r.pair.id, r.pair.digest, r.pair.category, r.label, r.votes, r.gold, r.margin] for r in self.records
        ]
        return {
            "pairs": len(self.records),
            "labels": votes.total() + sum(record.label is not None for record in self.records),
            "gold": sum(record.gold is not None for record in self.records),
            "teachers": sorted(votes),
            "categories": sorted({record.pair.category for record in self.records if record.pair.category}),
            "skipped": len(self.skipped),
            "digest": digest(content),
        }


def read_pairs(
    source: Any, options: ReadOptions | None = None, limit: int | None = None, need_text: bool = True
) -> PairSet:
    """Read a file, a dataset or a list of mappings. Rows that share an id, or are votes on one text, are merged.

    Without `need_text`, an id may stand for a pair, as in a file of votes alone.
    """
    if isinstance(source, PairSet):
        return source
    result, by_id = PairSet(), dict[str, Record]()
    copies: Counter[str] = Counter()
    for row in read_rows(source, options, limit):
        if reason := _reason_to_skip(row, is_first=not by_id):
            result.skipped.append(f"{row.place}: {reason}")
            continue
        try:
            record = _record(row, need_text)
        except InputError as error:
            raise error if str(error).startswith(row.place) else row.error(str(error)) from None
        if is_blank(row.values.get("id")) and is_blank(row.values.get("teacher")):
            copies[record.pair.id] += 1
            if copies[record.pair.id] > 1:
                record.pair = replace(record.pair, id=f"{record.pair.id}-{copies[record.pair.id]}")
        if record.pair.id not in by_id:
            by_id[record.pair.id] = record
        elif not _merge(by_id[record.pair.id], record, row):
            result.skipped.append(f"{row.place}: repeats an earlier row")
    result.records = list(by_id.values())
    unify_names(result.records)
    if need_text and 2 * sum(not (r.pair.prompt or r.tokens) for r in result.records) > len(result.records):
        logger.warning("Most pairs have no prompt. If the file has one under another name: --columns prompt=NAME.")
    if result.skipped:
        logger.warning("Skipped %d rows. The first: %s.", len(result.skipped), result.skipped[0])
    return result


def hold_out_prompts(
    records: list[Record], share: float, trained_on: Iterable[Record] = ()
) -> tuple[list[Record], list[Record]]:
    """A pool and a held-out set with no prompt in common. A prompt stays on its side when the file grows."""

    def draw_of(record: Record) -> float:
        return uniform_from("held out", plain_text(record.pair.prompt) or record.pair.id)

    draws = [draw_of(record) for record in records]
    decided = sorted({draw_of(record) for record in records if record.is_decided} - set(map(draw_of, trained_on)))
    held = {draw for draw in decided if draw < share} or set(decided[: share > 0])
    if len(held) == len(set(draws)):
        held.discard(max(held, default=0.0))
    pool = [record for draw, record in zip(draws, records, strict=True) if draw not in held]
    return pool, [record for draw, record in zip(draws, records, strict=True) if draw in held]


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


def _reason_to_skip(row: Row, is_first: bool) -> str | None:
    """Notes, totals and the like, which have no responses and no answers; and rows with a null response."""
    values = row.values
    if "chosen_ids" in values:
        return None
    responses = [values[name] for name in ("chosen", "rejected", "response_a", "response_b") if name in values]
    answers = [value for name, value in values.items() if name.startswith(("votes", "gold", "preference"))]
    if all(map(is_blank, responses + answers)) and (responses or answers or (len(row.raw) == 1 and not is_first)):
        return "holds no pair"
    return "a response is null" if None in responses else None


def _record(row: Row, need_text: bool) -> Record:
    values = row.values
    tokens = None
    if "chosen_ids" in values and "rejected_ids" in values:
        tokens = (_token_ids(values, "chosen_ids"), _token_ids(values, "rejected_ids"))
    ranked = tokens is not None or ("chosen" in values and "rejected" in values)
    first, second = ("chosen", "rejected") if ranked else ("response_a", "response_b")
    texts: tuple[Any, Any, Any] = "", "", ""
    if values.get(first) is not None and values.get(second) is not None:
        if need_text and not ranked and "prompt" not in values and isinstance(values[first], str):
            raise row.lacks(NEEDED)
        prompt = None if values.get("prompt") is None else text_cell(values["prompt"], "prompt")
        texts = matching_forms(prompt, text_cell(values[first], first), text_cell(values[second], second))
    elif tokens is None and (need_text or is_blank(values.get("id"))):
        raise row.lacks(NEEDED if need_text else f"`id`, or {NEEDED}")
    prompt, a, b = texts
    record = Record(Pair("", prompt, a, b), votes=_votes(values), gold=_answer(values.get("gold"), "gold"))
    if ranked:
        # Votes and gold on such a row call the chosen side a.
        sides = (a, b) if a or b or tokens is None else tokens
        record.label = 0.5 if sides[0] == sides[1] else 0.0
        if chosen_is_b(prompt, *sides):
            record, tokens = _turned_round(record), tokens and (tokens[1], tokens[0])
    else:
        record.label = _answer(values.get("preference"), "preference")
    if (teacher := name_cell(values.get("teacher"))) and record.label is not None:
        record.votes[teacher], record.label = record.label, None
    own_id = digest(tokens) if tokens and not (a or b) else record.pair.digest
    category = name_cell(values.get("category"))
    pair_id = name_cell(values.get("id")) or own_id
    record.pair = replace(record.pair, id=pair_id, category=category, template=template_cells(values))
    record.tokens, record.margin = tokens, number_cell(values.get("margin"), "margin")
    return record


def _token_ids(values: dict[str, Any], column: str) -> list[int]:
    ids = structured_cell(values[column], column)
    if not (isinstance(ids, list) and ids and all(isinstance(token, int) for token in ids)):
        raise InputError(f"`{column}` must be a list of token ids, and not an empty one.")
    return ids


def _votes(values: dict[str, Any]) -> dict[str, float]:
    given = structured_cell(values.get("votes"), "votes") or {}
    if not isinstance(given, dict):
        raise InputError('`votes` must map each teacher to an answer, as in {"judge": "a"}.')
    given = given | {name.removeprefix(VOTE_PREFIX): v for name, v in values.items() if name.startswith(VOTE_PREFIX)}
    answers = {str(teacher).strip(): _answer(value, f"the vote of {teacher}") for teacher, value in given.items()}
    return {teacher: answer for teacher, answer in answers.items() if answer is not None}


def _answer(value: Any, what: str) -> float | None:
    try:
        return parse_answer(value)
    except InputError as error:
        raise InputError(f"{what}: {error}") from None


def _merge(kept: Record, later: Record, row: Row) -> bool:
    """Add what `later` says to `kept`; False if it says nothing new."""
    turned = aligned(later, kept.pair)
    if turned is None or (later.tokens and sorted(later.tokens) != sorted(kept.tokens or ())):
        raise row.error(f"the id {kept.pair.id!r} is already used for another text. Give each pair its own id.")
    before = (kept.label, kept.gold, len(kept.votes))
    said = [("the label", kept.label, turned.label), ("gold", kept.gold, turned.gold)]
    for what, old, new in said + [(f"the vote of {t}", kept.votes.get(t), y) for t, y in turned.votes.items()]:
        if None not in (old, new) and old != new:
            raise row.error(f"{what} on pair {kept.pair.id!r} conflicts with an earlier row. Keep one of them.")
    kept.votes |= turned.votes
    kept.label = turned.label if kept.label is None else kept.label
    kept.gold = turned.gold if kept.gold is None else kept.gold
    return before != (kept.label, kept.gold, len(kept.votes))
