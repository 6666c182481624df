"""Rows of a prompt with n responses, and any scores or ranks of them."""

from dataclasses import replace
from typing import Any

from dal_trl.data.records import OWN_LABELS, Pair, Record, digest
from dal_trl.data.shapes.answers import BLANKS, answer_word
from dal_trl.data.shapes.cells import name_cell, number_cell, structured_cell, template_cells, text_cell
from dal_trl.data.shapes.sides import as_messages
from dal_trl.errors import InputError


def response_set(values: dict[str, Any]) -> Record:
    """Responses are put in the order of their digests, which cannot tell how they were ranked."""
    listed = structured_cell(values["responses"], "responses")
    if values.get("prompt") is None or not isinstance(listed, list):
        raise InputError("`responses` must be a list, with a `prompt` beside it.")
    prompt = text_cell(values["prompt"], "prompt")
    texts = [None if response is None else text_cell(response, "a response") for response in listed]
    if any(isinstance(text, list) for text in (prompt, *texts)):
        prompt, texts = (
            as_messages(prompt, "user"),
            [None if t is None else as_messages(t, "assistant") for t in texts],
        )
    keys = [None if text is None else digest(text) for text in texts]
    template = template_cells(values)
    pair = Pair(
        name_cell(values.get("id")) or digest([prompt, template]),
        prompt,
        "",
        "",
        name_cell(values.get("category")),
        template,
    )
    record = Record(pair, scores=_scores(values, keys))
    add_responses(record, {key: text for key, text in zip(keys, texts, strict=True) if key and text is not None})
    return record


def add_responses(record: Record, more: dict[str, Any]) -> None:
    record.responses = dict(sorted((record.responses | more).items()))
    first, second = [*record.responses.values(), "", ""][:2]
    record.pair = replace(record.pair, response_a=first, response_b=second)


def merge_sets(kept: Record, later: Record) -> bool:
    """Add `later`'s responses and scores to `kept`; False if it holds another ranking by the same teacher."""
    if not kept.responses or kept.pair.prompt != later.pair.prompt:
        raise InputError(f"the id {kept.pair.id!r} is already used for another text. Give each prompt its own id.")
    for teacher, rated in later.scores.items():
        if len(rated) > 1 and teacher in kept.scores and not rated.items() <= kept.scores[teacher].items():
            return False
    add_responses(kept, later.responses)
    kept.scores = {name: kept.scores.get(name, {}) | later.scores.get(name, {}) for name in kept.scores | later.scores}
    return True


def _scores(values: dict[str, Any], keys: list[str | None]) -> dict[str, dict[str, float]]:
    """Rank 1 is the best, so ranks change sign."""
    found: dict[str, dict[str, float]] = {}
    for column, sign in (("scores", 1), ("ranks", -1)):
        given = structured_cell(values.get(column), column) or {}
        by_teacher = given if isinstance(given, dict) else {name_cell(values.get("teacher")) or OWN_LABELS: given}
        for teacher, numbers in by_teacher.items():
            if numbers is None:
                continue
            if not isinstance(numbers, list) or len(numbers) != len(keys):
                raise InputError(f"`{column}` must hold one number for each of the {len(keys)} responses, or null.")
            if teacher in found:
                raise InputError("the row can be read in two ways, since it has both `scores` and `ranks`. Drop one.")
            rated = (
                (key, number) for key, number in zip(keys, numbers, strict=True) if answer_word(number) not in BLANKS
            )
            found[str(teacher).strip()] = {
                key: sign * (number_cell(number, column) or 0.0) for key, number in rated if key
            }
    return {teacher: rated for teacher, rated in found.items() if rated}
