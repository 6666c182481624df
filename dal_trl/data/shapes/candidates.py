"""Prompts with responses to score or to choose from."""

from dataclasses import dataclass
from typing import Any

from dal_trl.data.formats.columns import ReadOptions
from dal_trl.data.formats.rows import Row
from dal_trl.data.records import Text
from dal_trl.data.shapes.cells import name_cell, structured_cell, template_cells, text_cell
from dal_trl.data.shapes.recognition import Reading, shaped_rows
from dal_trl.data.shapes.sides import matching_forms
from dal_trl.errors import InputError

NEEDED = "`prompt` with `completion` or a list of `responses`, or the two responses of a pair"


@dataclass(frozen=True)
class Candidates:
    id: str | None
    prompt: Text
    responses: list[Text]
    template: dict[str, Any]
    category: str | None = None


def read_candidates(source: Any, options: ReadOptions | None = None, prompts_only: bool = False) -> list[Candidates]:
    found = []
    for row in shaped_rows(source, options, None, Reading()):
        try:
            prompt, responses = _texts(row, prompts_only)
            template = template_cells(row.values)
        except InputError as error:
            raise error if str(error).startswith(row.place) else row.error(str(error)) from None
        found.append(
            Candidates(
                name_cell(row.values.get("id")), prompt, responses, template, name_cell(row.values.get("category"))
            )
        )
    if not found:
        raise InputError(f"{source} has no rows. Give it {'`prompt`' if prompts_only else NEEDED}.")
    return found


def _texts(row: Row, prompts_only: bool) -> tuple[Text, list[Text]]:
    values = row.values
    prompt = text_cell(values["prompt"], "prompt") if values.get("prompt") is not None else None
    for names in (("chosen", "rejected"), ("response_a", "response_b")):
        if all(name in values for name in names) and (values[names[0]] is not None or "responses" not in values):
            prompt, *sides = matching_forms(prompt, *(text_cell(values[name], name) for name in names))
            return prompt, sides
    if prompt is None or not (prompts_only or "responses" in values or "completion" in values):
        raise row.lacks("`prompt`" if prompts_only else NEEDED)
    if prompts_only:
        return prompt, []
    listed = structured_cell(values["responses"], "responses") if "responses" in values else [values["completion"]]
    if not isinstance(listed, list) or not listed:
        raise InputError("the list of candidates is empty, or is no list. Give each prompt at least one response.")
    return prompt, [text_cell(response, "a response") for response in listed]
