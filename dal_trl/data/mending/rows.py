"""A file's rows with the winners that a run has found, in the file's own columns and words."""

from collections.abc import Sequence
from typing import Any

from dal_trl.data.formats.columns import tidy
from dal_trl.data.mending.nested import path_to, value_at, with_value_at
from dal_trl.data.mending.turning import is_ranked, lone_side_columns, repeating_columns, turned_round
from dal_trl.data.records import Pair, Source, plain_text
from dal_trl.data.shapes.answers import spelt_like, typed_like
from dal_trl.data.shapes.cells import holds_turns, is_blank, structured_cell, text_cell
from dal_trl.errors import InputError

TRL_COLUMNS = ("prompt", "chosen", "rejected", "messages")


class Mender:
    """It learns from all of a file's rows how the file spells a winner, and which columns repeat a side.

    Attributes:
        left_behind: columns that name a side, and could not move when a row was turned round.
    """

    def __init__(self, rows: Sequence[tuple[Pair, Source]]) -> None:
        self._repeats = repeating_columns(rows)
        self._spellings: dict[float | None, Any] = {}
        for _, source in rows:
            if "preference" in source.columns and not is_ranked(source):
                self._spellings[source.winner] = _cell_for(source, "preference")
        self.left_behind: set[str] = set()

    def mended(self, pair: Pair, source: Source, b_wins: bool, for_dpo: bool) -> dict[str, Any]:
        """With `for_dpo`, TRL's three columns hold the pair as teachers saw it, whatever the file had there."""
        cells = dict(source.cells)
        if is_turned(source, b_wins) and is_ranked(source):
            cells = turned_round(pair, source, self._repeats)
            self.left_behind.update(name for name in lone_side_columns(source) if name not in self._repeats)
        elif is_turned(source, b_wins) or source.winner in (None, 0.5):
            for role, column in source.columns.items():
                cells = with_value_at(cells, path_to(cells, column), self._stated(source, role, b_wins))
        if for_dpo:
            ours = _trl_columns(pair, b_wins)
            return {tidy(name) if tidy(name) in ours else name: value for name, value in cells.items()} | ours
        return _with_trl_columns(cells, pair, b_wins) if source.needs_trl_columns else cells

    def _stated(self, source: Source, role: str, b_wins: bool) -> Any:
        """What the column with this role must hold."""
        cell = _cell_for(source, role)
        flags = {"a_wins": not b_wins, "b_wins": b_wins, "is_tie": False}
        if role in flags:
            return typed_like(cell, str(int(flags[role])))
        if role in ("a_lead", "b_lead"):
            return typed_like(cell, "1" if b_wins == (role == "b_lead") else "-1")
        side = float(b_wins != (role == "loser"))
        if role != "preference":
            return spelt_like(cell, side, source.answers)
        if side in self._spellings:
            return self._spellings[side]
        examples = [self._spellings.get(1 - side), cell, *self._spellings.values()]
        return spelt_like(next((one for one in examples if not is_blank(one)), ""), side, source.answers)


def is_turned(source: Source, b_wins: bool) -> bool:
    """Whether the row named the other side as the winner."""
    return source.winner is not None and source.winner != 0.5 and (source.winner > 0.5) != b_wins


def with_columns(cells: dict[str, Any], added: dict[str, Any]) -> dict[str, Any]:
    """A column of the user's that has one of the `added` names is kept as NAME_before."""
    kept = {}
    for name, value in cells.items():
        if tidy(name) in added:
            name = f"{name}_before"
            while name in cells:
                name = f"{name}_before"
        kept[name] = value
    return kept | added


def with_turns_parsed(cells: dict[str, Any], is_from_table: bool) -> dict[str, Any]:
    """For a format that has lists. TRL would take a conversation that is JSON text for a plain string."""
    parsed = dict(cells)
    for name, cell in cells.items():
        if isinstance(cell, str) and (is_from_table or name in TRL_COLUMNS):
            is_settings = is_from_table and tidy(name) in ("tools", "chat_template_kwargs")
            if is_settings or holds_turns(cell):
                parsed[name] = structured_cell(cell, name)
    return parsed


def _cell_for(source: Source, role: str) -> Any:
    return value_at(source.cells, path_to(source.cells, source.columns[role]))


def _trl_columns(pair: Pair, b_wins: bool) -> dict[str, Any]:
    chosen = pair.response_b if b_wins else pair.response_a
    rejected = pair.response_a if b_wins else pair.response_b
    return {"prompt": pair.prompt, "chosen": chosen, "rejected": rejected, **pair.template}


def _with_trl_columns(cells: dict[str, Any], pair: Pair, b_wins: bool) -> dict[str, Any]:
    """The user's own prompt stays as it is, wherever the two sides can be given in its form."""
    ours = _trl_columns(pair, b_wins)
    own_names = {tidy(name): name for name in cells}
    for name in pair.template.keys() & own_names.keys():
        del ours[name]
    if "prompt" in own_names:
        prompt = cells[own_names["prompt"]]
        are_single_turns = all(
            isinstance(side, list) and len(side) == 1 for side in (pair.response_a, pair.response_b)
        )
        is_plain_prompt = isinstance(prompt, str) and not holds_turns(prompt) and not prompt.startswith('["')
        if is_plain_prompt and are_single_turns:
            ours |= {name: plain_text(ours[name]) for name in ("chosen", "rejected")}
        if (is_plain_prompt and are_single_turns) or _ends_the_prompt(prompt, pair):
            del ours["prompt"]
            cells = {"prompt" if name == own_names["prompt"] else name: value for name, value in cells.items()}
    return with_columns(cells, ours)


def _ends_the_prompt(cell: Any, pair: Pair) -> bool:
    """Whether the cell is the pair's prompt, but for any system turn from another column."""
    try:
        text = text_cell(cell, "prompt")
    except InputError:
        return False
    return text == pair.prompt or (isinstance(text, list) and text == pair.prompt[1:])
