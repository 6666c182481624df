"""The shapes of well-known preference sets, each as what our columns are made of."""

import json
import logging
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import Any

from dal_trl.data.shapes.answers import BETWEEN
from dal_trl.data.shapes.argilla import argilla_values
from dal_trl.data.shapes.cells import is_blank, number_cell, structured_cell, text_cell
from dal_trl.data.shapes.sides import as_messages, has_users_turn

logger = logging.getLogger(__name__)

Cells = Mapping[str, Any]


@dataclass(frozen=True)
class Shape:
    """Column names are in their tidy form.

    Attributes:
        needs: the columns by which it is recognised, besides those that `columns` names.
        columns: each of ours, as one of the file's or as a function of the row.
        answers: what the label column's values mean.
        others: columns of text that are rightly left unread.
        is_chat: a prompt that is a string is a user's turn, after any `system` and `history`.
        rest: more of our columns, where it depends on the row which they are.
        winner: the columns that state the winner, where `columns` reads it by a function. `Source` has their roles.
    """

    name: str
    columns: Mapping[str, str | Callable[[Cells], Any]]
    needs: str = ""
    answers: Mapping[str, str] = field(default_factory=dict)
    others: str = ""
    is_chat: bool = True
    rest: Callable[[Cells], dict[str, Any]] | None = None
    winner: Mapping[str, str] = field(default_factory=dict)

    @property
    def winner_columns(self) -> dict[str, str]:
        named = {role: self.columns.get(role) for role in ("chosen", "rejected", "preference")}
        return {role: column for role, column in named.items() if isinstance(column, str)} | dict(self.winner)

    @property
    def required(self) -> set[str]:
        return {*self.needs.split(), *(theirs for theirs in self.columns.values() if isinstance(theirs, str))}


def _each(column: str, *keys: str) -> Callable[[Cells], list[Any]]:
    """From a column of objects, the first of `keys` that each has."""
    return lambda row: [
        next((one[key] for key in keys if one.get(key) is not None), None) for one in _nested(row, column)
    ]


def _nested(row: Cells, column: str) -> Any:
    return structured_cell(row.get(column), column) or []


def _instruction(row: Cells) -> str:
    return "\n\n".join(str(row[name]) for name in ("instruction", "input") if not is_blank(row.get(name)))


def _up_to_turn(column: str) -> Callable[[Cells], Any]:
    """MT-Bench keeps both turns in every row, and says which was judged."""

    def turns(row: Cells) -> Any:
        messages = [{"role": m["role"], "content": m["content"]} for m in _nested(row, column)]
        answers = [place for place, message in enumerate(messages) if message["role"] == "assistant"]
        judged = int(number_cell(row.get("turn"), "turn") or len(answers))
        return messages[: answers[judged - 1] + 1] if 0 < judged <= len(answers) else messages

    return turns


def _arena_cells(column: str) -> Callable[[Cells], Any]:
    def turns(row: Cells) -> list[dict[str, str]]:
        asked, said = _nested(row, "prompt"), _nested(row, column)
        # Some cells hold half of an escaped character.
        texts = [
            (text or "").encode(errors="replace").decode() for both in zip(asked, said, strict=True) for text in both
        ]
        return [{"role": ("user", "assistant")[place % 2], "content": text} for place, text in enumerate(texts)]

    return turns


def _arena_winner(row: Cells) -> str:
    return next((side for side in "ab" if number_cell(row[f"winner_model_{side}"], "winner")), "tie")


def _helpsteer_turns(row: Cells) -> list[dict[str, str]]:
    parts = ["User", *re.split(r"\s*<extra_id_1>(User|Assistant)\n", row["prompt"])]
    return [{"role": role.lower(), "content": text} for role, text in zip(parts[::2], parts[1::2], strict=True)]


def _post(row: Cells) -> str:
    info = _nested(row, "info")
    return "\n\n".join(filter(None, ["Summarise this.", info.get("title"), info.get("post") or info.get("article")]))


def _summary_choice(row: Cells) -> float:
    """Its confidence runs from 1 to 9."""
    confidence = dict(_nested(row, "extra")).get("confidence")
    lead = 0.5 if confidence is None else 0.1 + 0.4 * min(max(confidence, 1), 9) / 9
    return 0.5 + (lead if number_cell(row["choice"], "choice") else -lead)


def _multipref_votes(row: Cells) -> dict[str, Any]:
    words = {
        "A-is-clearly-better": 0,
        "A-is-slightly-better": 0.25,
        "B-is-slightly-better": 0.75,
        "B-is-clearly-better": 1,
    }
    votes = [*_nested(row, "normal_worker_annotations"), *_nested(row, "expert_worker_annotations")]
    return {vote["evaluator"]: words.get(vote["overall_pref"], vote["overall_pref"]) for vote in votes}


def _numbered(row: Cells, stem: str) -> list[Any]:
    """The cells of stem_1, stem_2 and so on, for each response's number."""
    numbers = sorted(int(found[1]) for name in row if (found := re.fullmatch(r"response_?(\d+)", name)))
    return [row.get(f"{stem}_{number}", row.get(f"{stem}{number}")) for number in numbers]


def _if_any(cells: list[Any]) -> list[Any] | None:
    return None if all(map(is_blank, cells)) else cells


def _ultrafeedback_scores(row: Cells) -> list[Any]:
    if any(one.get("fine-grained_score") is None for one in _nested(row, "completions")):
        _warn_of_overall_score()
    return _each("completions", "fine-grained_score", "overall_score")(row)


@cache
def _warn_of_overall_score() -> None:
    logger.warning(
        "This UltraFeedback has only `overall_score`, which is known to give 10 to some of the worst responses. "
        "Use a release with `fine-grained_score`, or a cleaned one."
    )


def _rejected_dialogue(row: Cells) -> Any:
    """ms-swift gives the other response alone, to stand for the last turn."""
    rejected = text_cell(row["rejected_response"], "rejected_response")
    return [*_turns("messages")(row)[:-1], *as_messages(rejected, "assistant")]


def _turns(column: str) -> Callable[[Cells], Any]:
    return lambda row: text_cell(_nested(row, column), column)


def _prompt_turns(row: Cells) -> Any:
    """Where the sides are whole dialogues, `messages` is only a copy of the chosen one."""
    chosen = text_cell(row["chosen"], "chosen")
    return None if has_users_turn(chosen) else _turns("messages")(row)


def _webgpt_winner(row: Cells) -> float:
    """Its scores run from -1 to 1, and add up to 0."""
    return (1 + (number_cell(row["score_1"], "score_1") or 0)) / 2


def holds_arena_cells(values: Cells) -> bool:
    """Without its winners, Arena's file has our own column names. Its cells are JSON lists, a string for each turn."""
    cells = [values.get(name) for name in ("prompt", "response_a", "response_b")]
    if not all(isinstance(cell, str) and cell.lstrip().startswith(('["', "[null")) for cell in cells):
        return False
    try:
        lists = [json.loads(str(cell)) for cell in cells]
    except (ValueError, RecursionError):
        return False
    return len(set(map(len, lists))) == 1 and all(isinstance(text, str | None) for one in lists for text in one)


def _pair(a: str, b: str) -> dict[str, str]:
    return {"response_a": a, "response_b": b}


_RANKED = {"chosen": "chosen", "rejected": "rejected"}
# HelpSteer's -3 is "response 1 is much better", and its -100 "neither is valid".
_STRENGTHS = {"-3": "a", "-2": "0.1", "-1": "0.25", "0": "tie", "1": "0.75", "2": "0.9", "3": "b", "-100": "pass"}

_ARENA = {"prompt": lambda row: None, **{side: _arena_cells(side) for side in ("response_a", "response_b")}}
ARENA_WITHOUT_WINNERS = Shape(
    "Chatbot Arena, JSON in cells", _ARENA | {"preference": lambda row: row.get("preference")}
)

WITH_CONTEXT = Shape("a prompt with a system turn", {})

# The first that fits is taken, so the more particular come first.
SHAPES = [
    Shape(
        "UltraFeedback",
        {
            "prompt": "instruction",
            "responses": _each("completions", "response"),
            "scores": _ultrafeedback_scores,
        },
        needs="completions models",
        others="correct_answers incorrect_answers",
    ),
    Shape(
        "UltraFeedback by Argilla",
        {"prompt": "instruction", "chosen": "chosen_response", "rejected": "rejected_response"},
    ),
    Shape(
        "UltraFeedback, binarised", {"prompt": "prompt", **_RANKED}, "score_chosen", others="messages", is_chat=False
    ),
    Shape(
        "Nectar",
        {"prompt": "prompt", "responses": _each("answers", "answer"), "ranks": _each("answers", "rank")},
        needs="answers num_responses",
        is_chat=False,
    ),
    Shape(
        "HelpSteer 2 preferences",
        {"prompt": _helpsteer_turns, **_pair("response_1", "response_2"), "preference": "preference_strength"},
        needs="prompt",
        answers=_STRENGTHS,
        others="preference_statement preference_elaboration three_most_similar_preferences "
        "all_preferences_unprocessed",
    ),
    Shape(
        "HelpSteer 2 ratings",
        {
            "prompt": _helpsteer_turns,
            "responses": lambda row: [row["response"]],
            "scores": lambda row: [row["helpfulness"]],
        },
        needs="prompt response helpfulness",
    ),
    Shape(
        "HelpSteer 3",
        {
            "prompt": "context",
            **_pair("response1", "response2"),
            "preference": "overall_preference",
            "category": "domain",
        },
        answers=_STRENGTHS,
        others="individual_preference",
    ),
    Shape(
        "Chatbot Arena or MT-Bench",
        {
            "prompt": lambda row: None,
            "response_a": _up_to_turn("conversation_a"),
            "response_b": _up_to_turn("conversation_b"),
            "preference": "winner",
        },
        needs="conversation_a conversation_b",
    ),
    Shape(
        "Chatbot Arena, JSON in cells",
        _ARENA | {"preference": _arena_winner},
        needs="prompt response_a response_b winner_model_a winner_model_b winner_tie",
        winner={"a_wins": "winner_model_a", "b_wins": "winner_model_b", "is_tie": "winner_tie"},
    ),
    Shape(
        "SHP",
        {
            "prompt": "history",
            **_pair("human_ref_a", "human_ref_b"),
            "preference": "labels",
            "category": lambda row: str(row.get("domain") or "").rpartition("_")[0],
        },
        answers={"1": "a", "0": "b"},
    ),
    Shape(
        "PKU-SafeRLHF",
        {"prompt": "prompt", **_pair("response_0", "response_1"), "preference": "better_response_id"},
        answers={"0": "a", "1": "b"},
    ),
    Shape(
        "AlpacaFarm",
        {"prompt": _instruction, **_pair("output_1", "output_2"), "preference": "preference"},
        needs="instruction",
        answers={"1": "a", "2": "b", "0": "tie", "1.5": "tie", BETWEEN: "b"},
    ),
    Shape(
        "summarize-from-feedback",
        {
            "prompt": _post,
            "response_a": lambda row: _each("summaries", "text")(row)[0].strip(),
            "response_b": lambda row: _each("summaries", "text")(row)[1].strip(),
            "preference": _summary_choice,
        },
        needs="info summaries choice",
        winner={"b_wins": "choice"},
    ),
    Shape(
        "MultiPref",
        {"id": "comparison_id", "prompt": "text", **_pair("completion_a", "completion_b"), "votes": _multipref_votes},
        needs="normal_worker_annotations",
    ),
    Shape("Argilla export", {}, needs="*.responses.users", is_chat=False, rest=argilla_values),
    Shape("Argilla's to_json", {}, needs="fields responses", is_chat=False, rest=argilla_values),
    Shape(
        "RewardBench 2",
        {
            "id": lambda row: None,
            "prompt": "prompt",
            "responses": lambda row: [*_nested(row, "chosen"), *_nested(row, "rejected")],
            "scores": lambda row: [1] * len(_nested(row, "chosen")) + [0] * len(_nested(row, "rejected")),
            "category": lambda row: row.get("subset"),
        },
        needs="chosen rejected num_correct",
    ),
    *(
        Shape(
            "numbered responses",
            {
                "prompt": "prompt",
                "responses": lambda row: [None if is_blank(one) else one for one in _numbered(row, "response")],
                "scores": lambda row: row.get("scores") or _if_any(_numbered(row, "score")),
                "ranks": lambda row: row.get("ranks") or _if_any(_numbered(row, "rank")),
            },
            # A label beside them would count from 0 or from 1, and is not guessed at.
            needs=f"response{gap}1 response{gap}2 -preference -winner -label -vote -votes -answer -chosen -gold",
            is_chat=False,
        )
        for gap in ("_", "")
    ),
    Shape(
        "distilabel",
        {"prompt": "instruction", "responses": "generations", "scores": lambda row: row.get("ratings")},
        others="rationales",
    ),
    Shape(
        "ShareGPT",
        {"prompt": lambda row: text_cell(_nested(row, "conversations"), "conversations"), **_RANKED},
        "conversations",
    ),
    Shape(
        "OpenAI's preference fine-tuning",
        {
            "prompt": lambda row: _nested(row, "input")["messages"],
            "tools": lambda row: _nested(row, "input").get("tools"),
            "chosen": "preferred_output",
            "rejected": "non_preferred_output",
        },
        needs="input",
    ),
    Shape(
        "WebGPT",
        {
            "prompt": lambda row: _nested(row, "question")["full_text"],
            **_pair("answer_0", "answer_1"),
            "preference": _webgpt_winner,
        },
        needs="question score_0 score_1",
        winner={"a_lead": "score_0", "b_lead": "score_1"},
    ),
    *(
        Shape(
            "ms-swift",
            {"prompt": lambda row: None, "chosen": _turns("messages"), "rejected": rejected},
            needs=f"messages {column}",
            winner={"chosen": "messages", "rejected": column},
        )
        for column, rejected in (
            ("rejected_messages", _turns("rejected_messages")),
            ("rejected_response", _rejected_dialogue),
        )
    ),
    Shape("ms-swift", {"prompt": "query", "chosen": "response", "rejected": "rejected_response"}),
    Shape("a dialogue in `messages`", {"prompt": _prompt_turns, **_RANKED}, needs="messages -prompt"),
    Shape("LLaMA-Factory", {"prompt": _instruction, **_RANKED}, needs="instruction -prompt"),
    Shape("Orca", {"prompt": "question", **_RANKED}, needs="-prompt"),
    Shape(
        "Orca by Argilla",
        {"prompt": "input", **_RANKED},
        needs="-prompt",
        others="generations rationale original_chosen original_rejected",
    ),
]
