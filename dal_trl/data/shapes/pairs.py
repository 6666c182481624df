"""Rows to records: pools, held-out sets, and votes that are wide or one to a row."""

import logging
import math
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

from dal_trl.data.formats.columns import ReadOptions, tidy
from dal_trl.data.formats.rows import Row, arrow_schema
from dal_trl.data.pair_pool import as_pairs
from dal_trl.data.records import OWN_LABELS, Record, digest, plain_text, shown_texts, uniform_from
from dal_trl.data.shapes.answers import answer_word
from dal_trl.data.shapes.beside import beside
from dal_trl.data.shapes.candidates import row_texts
from dal_trl.data.shapes.cells import is_blank
from dal_trl.data.shapes.context import check_text_only
from dal_trl.data.shapes.pair_rows import aligned, pair_record
from dal_trl.data.shapes.recognition import Reading, shaped_rows
from dal_trl.data.shapes.response_sets import merge_sets, response_set
from dal_trl.data.shapes.sides import as_messages
from dal_trl.data.shapes.sources import source_of
from dal_trl.data.shapes.spellings import unify_names
from dal_trl.errors import InputError

logger = logging.getLogger(__name__)

SIDES = ("chosen", "rejected", "response_a", "response_b")
_TOTAL = re.compile(r"(grand |sub-?)?totals?\W*|(sum|count|average|mean|summe|gesamt)\W*", re.IGNORECASE)
_FIGURE = re.compile(r"[-\d.,\s%]+|=.*|\d+ \w+")


@dataclass
class PairSet:
    """Records with distinct ids, and the rows passed over, each with its reason."""

    records: list[Record] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)
    reading: Reading = field(default_factory=Reading)

    def describe(self) -> dict[str, Any]:
        """A ranking of n responses counts as n - 1 labels."""
        records, votes = self.records, Counter(teacher for record in self.records for teacher in record.votes)
        ranked = sum(len(rated) - 1 for record in records for rated in record.scores.values())
        content = [
            [
                r.pair.id,
                r.pair.digest,
                r.pair.category,
                r.label,
                r.votes,
                r.gold,
                r.margin,
                *([list(r.responses), r.scores] if r.responses else []),
            ]
            for r in records
        ]
        return {
            "pairs": sum(math.comb(len(record.responses) or 2, 2) for record in records),
            "labels": votes.total() + sum(record.label is not None for record in records) + ranked,
            "gold": sum(record.gold is not None for record in records),
            "teachers": sorted(
                {*votes, *(name for record in records for name in record.scores if name != OWN_LABELS)}
            ),
            "categories": sorted({record.pair.category for record in records if record.pair.category}),
            "skipped": len(self.skipped),
            "digest": digest(content),
            **self.reading.describe(),
            "example": self.example(),
        }

    def in_words(self) -> str:
        about = self.reading.describe()
        lines = [f"The pool is read as {about['shape']}, from the columns {', '.join(about['columns_used'])}."] * bool(
            about["columns_used"]
        )
        lines += [f"Ignored: {', '.join(about['columns_ignored'])}."] * bool(about["columns_ignored"])
        return "\n".join(
            [*lines, "One pair as read:", *(f"  {key}: {text!r}" for key, text in (self.example() or {}).items())]
        )

    def example(self) -> dict[str, str] | None:
        """One pair as it was read, with its winner in words."""
        if not self.records:
            return None
        pairs = as_pairs([next((record for record in self.records if record.is_decided), self.records[0])])
        record = next((pair for pair in pairs if pair.is_decided), pairs[0])
        prompt, a, b = (
            text if len(text) <= 200 else f"{text[:130]} [...] {text[-60:]}" for text in shown_texts(record.pair)
        )
        side, text = ("b", b) if record.b_is_better else ("a", a)
        winner = (
            f"response_{side} wins: {text[:60]}" if record.is_decided else "a tie" if record.truth else "none is given"
        )
        return {"prompt": prompt, "response_a": a, "response_b": b, "winner": winner}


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
    lacking_prompts, schema = 0, None
    for row in shaped_rows(source, options, limit, result.reading):
        try:
            row.values = _as_responses(row, result.reading)
            reason = _reason_to_skip(row, is_first=not by_id)
            if not reason:
                is_set = "responses" in row.values and not any(row.values.get(name) is not None for name in SIDES)
                record, chosen_is_b = (response_set(row.values), False) if is_set else pair_record(row, need_text)
                if need_text:
                    check_text_only(row, [record.pair.prompt, *record.sides])
                if options and options.keeps_rows:
                    schema = schema if by_id else arrow_schema(source)
                    record.source = source_of(row, record, chosen_is_b, schema)
                reason = (_add_set if is_set else _add_pair)(record, row, by_id, copies)
                if options and options.keeps_other_columns and record.pair.id in by_id and not record.tokens:
                    by_id[record.pair.id].beside = _beside(row) | by_id[record.pair.id].beside
                lacking_prompts += _lacks_prompt(record, row)
        except InputError as error:
            raise error if str(error).startswith(row.place) else row.error(str(error)) from None
        if reason:
            result.skipped.append(f"{row.place}: {reason}")
    result.skipped += [f"id {key}: only one response" for key, record in by_id.items() if len(record.responses) == 1]
    result.records = [record for record in by_id.values() if len(record.responses) != 1]
    unify_names(result.records)
    result.reading.warn()
    if need_text and 2 * lacking_prompts > result.reading.shapes.total():
        logger.warning(
            "Most pairs have no prompt, or only a shared opening word. If the file has one under another name: "
            "--columns prompt=NAME."
        )
    if result.skipped:
        logger.warning("Skipped %d rows. The first: %s.", len(result.skipped), result.skipped[0])
    return result


def _as_responses(row: Row, reading: Reading) -> dict[str, Any]:
    """A row with one response is a part of its prompt's set, whatever its id. So are lists of chosen and rejected."""
    values = row.values
    if isinstance(listed := values.get("rejected"), list) and listed and all(isinstance(one, str) for one in listed):
        chosen = values["chosen"] if isinstance(values.get("chosen"), list) else [values.get("chosen")]
        rest = {name: value for name, value in values.items() if name not in SIDES}
        return rest | {"responses": chosen + listed, "scores": [1] * len(chosen) + [0] * len(listed)}
    if "completion" not in values or "prompt" not in values or values.keys() & {*SIDES, "responses"}:
        return values
    cells = {tidy(name): value for name, value in row.unread.items()} | values
    found = values | {"id": None, "responses": [values["completion"]]}
    for ours, names in (("ranks", ("ranks", "rank")), ("scores", ("scores", "score", "rating", "preference"))):
        if name := next((name for name in names if name in cells), None):
            reading.used.add(name)
            return found | {ours: [{"true": 1, "false": 0}.get(answer_word(cells[name]), cells[name])]}
    return found


def _beside(row: Row) -> dict[str, Any]:
    prompt, responses = row_texts(row, skips_nulls=True)
    is_chat = any(isinstance(text, list) for text in (prompt, *responses))
    texts = [as_messages(text, "assistant") if is_chat and text is not None else text for text in responses]
    return dict(zip(map(digest, texts), beside(row, len(texts)), strict=True))


def _add_pair(record: Record, row: Row, by_id: dict[str, Record], copies: Counter[str]) -> str | None:
    """The reason, if the row is left out."""
    if is_blank(row.values.get("id")) and is_blank(row.values.get("teacher")):
        _number_if_repeated(record, copies)
    if by_id.setdefault(record.pair.id, record) is record:
        return None
    try:
        return None if _merge(by_id[record.pair.id], record, row) else "repeats an earlier row"
    except InputError:
        if row.is_public and is_blank(row.values.get("id")):
            return "conflicts with an earlier row"
        raise


def _add_set(record: Record, row: Row, by_id: dict[str, Record], copies: Counter[str]) -> str | None:
    if not record.responses:
        return "holds no response"
    if by_id.setdefault(record.pair.id, record) is not record and not merge_sets(by_id[record.pair.id], record):
        copies[record.pair.id] = copies[record.pair.id] or 1
        _number_if_repeated(record, copies)
        by_id[record.pair.id] = record
    return None


def _number_if_repeated(record: Record, copies: Counter[str]) -> None:
    copies[record.pair.id] += 1
    if copies[record.pair.id] > 1:
        record.pair = replace(record.pair, id=f"{record.pair.id}-{copies[record.pair.id]}")


def _lacks_prompt(record: Record, row: Row) -> bool:
    prompt = record.pair.prompt
    if record.tokens or not isinstance(prompt, str):
        return not (prompt or record.tokens)
    is_implicit = row.values.get("prompt") is None and not prompt.endswith("Assistant:")
    return len(prompt[:200].split()) <= (3 if is_implicit and len(prompt) < 20 else 0)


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


def _reason_to_skip(row: Row, is_first: bool) -> str | None:
    """Notes, totals and the like, which have no responses and no answers; and rows with a null response."""
    values = row.values
    if _is_totals(row):
        return "holds totals"
    if "chosen_ids" in values or not is_blank(values.get("responses")):
        return None
    responses = [values[name] for name in (*SIDES, "responses") if name in values]
    answers = [value for name, value in values.items() if name.startswith(("votes", "gold", "preference"))]
    if all(map(is_blank, responses + answers)) and (responses or answers or (len(row.raw) == 1 and not is_first)):
        return "holds no pair"
    return "a response is null" if None in responses else None


def _is_totals(row: Row) -> bool:
    """A word such as "Total", and beside it nothing but numbers."""
    cells = (str(cell).strip() for cell in row.raw.values() if not is_blank(cell))
    first = next((cell for cell in row.raw.values() if not is_blank(cell)), None)
    return (
        isinstance(first, str)
        and bool(_TOTAL.fullmatch(first.strip()))
        and all(map(_FIGURE.fullmatch, list(cells)[1:]))
    )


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
