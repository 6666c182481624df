"""Argilla's exports: flat or nested, with a question that picks a response or ranks them."""

from collections.abc import Mapping
from typing import Any

from dal_trl.data.formats.columns import tidy
from dal_trl.data.shapes.cells import structured_cell
from dal_trl.errors import InputError

PROMPTS = ("prompt", "instruction", "question")
PAIRS = (("response_a", "response_b"), ("response1", "response2"), ("response_1", "response_2"))


def argilla_values(row: Mapping[str, Any]) -> dict[str, Any]:
    nested = structured_cell(row.get("fields"), "fields")
    fields = {tidy(name): text for name, text in nested.items() if text is not None} if nested else row
    answers = _answers(row)
    rankings = {user: _ranks(answer) for user, answer in answers.items() if isinstance(answer, list)}
    options = sorted({name for ranks in rankings.values() for name in ranks})
    sides = next((both for both in PAIRS if set(both) <= fields.keys()), options if len(options) == 2 else ())
    values = next(({"prompt": fields[name]} for name in PROMPTS if name in fields), {})
    if len(options) > 2:
        ranks = {user: [own.get(name) for name in options] for user, own in rankings.items()}
        return values | {"responses": [fields[name] for name in options], "ranks": ranks}
    for user, own in rankings.items():
        a, b = (own[name] for name in (sides if set(sides) == set(own) else ("a", "b")))
        answers[user] = "tie" if a == b else "ab"[b < a]
    words = dict(zip(sides, "ab", strict=False))
    values |= {ours: fields[theirs] for ours, theirs in zip(PAIRS[0], sides, strict=False)}
    return values | {"votes": {user: words.get(tidy(answer), answer) for user, answer in answers.items()}}


def _answers(row: Mapping[str, Any]) -> dict[str, Any]:
    """By user, those that were submitted."""
    if "fields" in row:
        given = {name: one for name, one in (structured_cell(row["responses"], "responses") or {}).items() if one}
        found = given.get(_ours(list(given), "preference"), [])
        return {one["user_id"]: one["value"] for one in found if one.get("status", "submitted") == "submitted"}
    ours = _ours(
        [name.removesuffix(".users") for name in row if name.endswith(".responses.users")], "preference.responses"
    )
    answers, users, states = (
        structured_cell(row.get(f"{ours}{part}"), ours) or [] for part in ("", ".users", ".status")
    )
    found = zip(users, answers, states or ["submitted"] * len(users), strict=True)
    return {user: answer for user, answer, state in found if state == "submitted"}


def _ours(questions: list[str], preferred: str) -> str:
    if preferred not in questions and len(questions) > 1:
        raise InputError(f"the export has several questions ({', '.join(questions)}). Name ours `preference`.")
    return preferred if preferred in questions or not questions else questions[0]


def _ranks(answer: list[Any]) -> dict[str, float]:
    """A ranking lists the fields best first, or gives each its `rank`."""
    return {
        tidy(one["value"] if isinstance(one, dict) else one): (isinstance(one, dict) and one.get("rank")) or place
        for place, one in enumerate(answer, 1)
    }
