"""Rows of `prompt`, `completion` and `policy`: what several policies wrote for the same prompts."""

import logging
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from dal_trl.data.formats.columns import POLICY, ReadOptions, tidy
from dal_trl.data.formats.rows import Row, read_rows
from dal_trl.data.records import OWN_LABELS, Text, digest
from dal_trl.data.shapes.answers import BLANKS, answer_word
from dal_trl.data.shapes.beside import beside
from dal_trl.data.shapes.cells import is_blank, name_cell, number_cell, structured_cell, template_cells, text_cell
from dal_trl.data.shapes.context import check_text_only, system_turns
from dal_trl.data.shapes.sides import as_messages
from dal_trl.errors import InputError

logger = logging.getLogger(__name__)

POLICY_COLUMNS = (POLICY, "model", "generator")
NEEDED = "`prompt`, `completion` and `policy`"


@dataclass(frozen=True)
class Prompt:
    """`template` has the row's `tools` and `chat_template_kwargs`, and `columns` the rest, for reward functions."""

    text: Text
    template: dict[str, Any] = field(default_factory=dict)
    category: str | None = None
    columns: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def key(self) -> str:
        """The same for a string and for a user's turn that holds it."""
        return digest([as_messages(self.text, "user"), self.template])


@dataclass(frozen=True)
class PolicyResponse:
    """`scores` are ratings that the file has of it, by teacher."""

    policy: str
    prompt: Prompt
    completion: Text
    scores: dict[str, float] = field(default_factory=dict)


def read_policy_rows(
    source: Any, options: ReadOptions | None = None, takes_bare_prompts: bool = False
) -> tuple[list[Prompt], list[PolicyResponse]]:
    """The distinct prompts, and the responses. With `takes_bare_prompts`, a row need not name a policy."""
    prompts: dict[str, Prompt] = {}
    responses = []
    for row in read_rows(source, options):
        column = _policy_column(row)
        policy = name_cell(row.raw[column]) if column else None
        is_whole = policy is not None and "completion" in row.values
        if column and "completion" in row.values and policy is None and not takes_bare_prompts:
            if not is_blank(row.values["completion"]):
                raise row.error(f"`{column}` is empty. Name the policy that wrote each completion.")
            logger.warning("%s has no policy and no completion, and is skipped.", row.place)
            continue
        if row.values.get("prompt") is None or not (is_whole or takes_bare_prompts):
            raise row.lacks("`prompt`" if takes_bare_prompts else NEEDED)
        try:
            prompt = _prompt(row, column)
            prompts.setdefault(prompt.key, prompt)
            if is_whole:
                completion = text_cell(row.values["completion"], "completion")
                responses.append(PolicyResponse(str(policy), prompt, completion, _scores(row.values.get("scores"))))
        except InputError as error:
            raise row.error(str(error)) from None
    if not prompts:
        raise InputError(f"There are no rows. Give rows of {NEEDED}.")
    return list(prompts.values()), responses


def _policy_column(row: Row) -> str | None:
    """Under the file's own name."""
    named = {ours or tidy(theirs): theirs for theirs, ours in zip(row.raw, row.names, strict=True)}
    return next((named[name] for name in POLICY_COLUMNS if name in named), None)


def _prompt(row: Row, policy_column: str | None) -> Prompt:
    text = text_cell(row.values["prompt"], "prompt")
    if system := system_turns(row.values.get("system")):
        text = system + as_messages(text, "user")
    check_text_only(row, [text])
    columns = {name: value for name, value in beside(row, 1)[0][0].items() if name != policy_column}
    return Prompt(text, template_cells(row.values), name_cell(row.values.get("category")), columns)


def _scores(cell: Any) -> dict[str, float]:
    """One number is the file's own rating. A mapping has one for each teacher."""
    if is_blank(cell):
        return {}
    is_mapping = isinstance(cell, dict) or str(cell).lstrip().startswith("{")
    given = structured_cell(cell, "scores") if is_mapping else {OWN_LABELS: cell}
    rated = {teacher: value for teacher, value in given.items() if answer_word(value) not in BLANKS}
    numbers = {str(teacher): number_cell(value, "scores") for teacher, value in rated.items()}
    return {teacher: number for teacher, number in numbers.items() if number is not None}
