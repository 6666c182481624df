"""Turning round a row that has a chosen and a rejected side. Whatever belongs to a side moves with it."""

import re
from collections.abc import Iterable, Mapping
from functools import lru_cache
from os.path import commonprefix
from typing import Any

from dal_trl.data.formats.columns import VOTE_PREFIX, tidy
from dal_trl.data.mending.nested import path_to, stored_like, value_at, with_value_at
from dal_trl.data.records import Pair, Source, Text, plain_text
from dal_trl.data.shapes.answers import meaning_of, parse_answer, spelt_like, typed_like
from dal_trl.data.shapes.cells import holds_turns, is_blank, structured_cell, text_cell
from dal_trl.data.shapes.sides import has_users_turn, last_turn
from dal_trl.errors import InputError

SideWords = tuple[tuple[str, str], ...]
# Words by which a column's name says that it belongs to the winner or to the loser.
SIDE_WORDS: SideWords = (
    ("chosen", "rejected"),
    ("preferred", "non_preferred"),
    ("preferred", "dispreferred"),
    ("winner", "loser"),
    ("winning", "losing"),
)
# A column of this kind says what is right, whichever response it happens to equal.
_REFERENCE = re.compile("answer|reference|gold|solution|truth|target|label|expected|correct")


def is_ranked(source: Source) -> bool:
    return "chosen" in source.columns or "chosen_ids" in source.columns


def turned_round(pair: Pair, source: Source, repeats: Mapping[str, bool]) -> dict[str, Any]:
    """The row's cells with the other side as `chosen`. `repeats` is what `repeating_columns` has found."""
    columns = source.columns
    cells = _with_named_sides_swapped(source.cells, _side_words(columns.get("chosen"), columns.get("rejected")))
    for roles in (("chosen", "rejected"), ("chosen_ids", "rejected_ids")):
        if set(roles) <= columns.keys():
            cells = _with_responses_swapped(cells, source, columns[roles[0]], columns[roles[1]])
    for name, is_of_chosen in repeats.items():
        if (replaced := _with_other_response(source.cells.get(name), pair, source, is_of_chosen)) is not None:
            cells[name] = replaced
    for role, column in columns.items():
        path = path_to(cells, column)
        if role == "margin" and not is_blank(margin := value_at(source.cells, path)):
            cells = with_value_at(cells, path, typed_like(margin, "0"))  # the old lead no longer holds
        elif role in ("gold", "votes", "preference") or role.startswith(VOTE_PREFIX):
            cells = with_value_at(cells, path, _mirrored(value_at(source.cells, path), role, source.answers))
    return cells


def repeating_columns(rows: Iterable[tuple[Pair, Source]]) -> dict[str, bool]:
    """Columns that repeat one side in every row, like UltraFeedback's `messages`: whether it is the chosen one."""
    possible: dict[str, list[bool]] = {}
    for pair, source in rows:
        if not is_ranked(source) or pair.response_a == pair.response_b:
            continue
        words = _side_words(source.columns.get("chosen"), source.columns.get("rejected"))
        partners = _partners(tuple(source.cells), words)
        for name, cell in source.cells.items():
            if name in source.columns.values() or name in partners or is_blank(cell):
                continue
            if name not in possible:
                possible[name] = [] if _REFERENCE.search(tidy(name)) else [True, False]
            possible[name] = [
                side for side in possible[name] if _with_other_response(cell, pair, source, side) is not None
            ]
    return {name: sides[0] for name, sides in possible.items() if len(sides) == 1}


def lone_side_columns(source: Source) -> list[str]:
    """Those that name a side but have no partner to change places with, such as `chosen_score` alone."""
    partners = _partners(tuple(source.cells), SIDE_WORDS)
    named = [name for name in source.cells if {"chosen", "rejected"} & set(tidy(name).split("_"))]
    return [name for name in named if name not in partners and name not in source.columns.values()]


@lru_cache(64)
def _side_words(chosen: str | None, rejected: str | None) -> SideWords:
    """The usual ones, and those in which the file's own two columns differ, such as `good` and `bad`."""
    winner_words = tidy(chosen).split("_")
    loser_words = tidy(rejected).split("_")
    only_winners = "_".join(word for word in winner_words if word not in loser_words)
    only_losers = "_".join(word for word in loser_words if word not in winner_words)
    return (*SIDE_WORDS, (only_winners, only_losers)) if only_winners and only_losers else SIDE_WORDS


@lru_cache(256)
def _partners(names: tuple[str, ...], words: SideWords) -> dict[str, str]:
    """For each name that belongs to a side, the name of the same thing on the other side."""
    by_tidy_name = {tidy(name): name for name in names}
    partners: dict[str, str] = {}
    for winner_word, loser_word in words:
        # A long word is found inside a name too, as in `chosenscore`.
        edge = ("", "") if len(winner_word) > 5 else ("(?<![a-z])", "(?![a-z])")
        for tidy_name, name in by_tidy_name.items():
            other = by_tidy_name.get(re.sub(f"{edge[0]}{re.escape(winner_word)}{edge[1]}", loser_word, tidy_name))
            if other is not None and other != name:
                partners |= {name: other, other: name}
    return partners


def _with_named_sides_swapped(cells: dict[str, Any], words: SideWords) -> dict[str, Any]:
    partners = _partners(tuple(cells), words)
    swapped = {name: cells[partners.get(name, name)] for name in cells}
    for name, value in cells.items():
        if isinstance(value, dict) and name not in partners:
            swapped[name] = _with_named_sides_swapped(value, words)
    return swapped


def _with_responses_swapped(cells: dict[str, Any], source: Source, chosen: str, rejected: str) -> dict[str, Any]:
    first = path_to(source.cells, chosen)
    second = path_to(source.cells, rejected)
    depth = len(commonprefix([first, second])) + 1
    if first[depth:] == second[depth:]:
        # With `answers.0.text`, all of `answers.0` belongs to that side.
        first, second = first[:depth], second[:depth]
    was_chosen = value_at(source.cells, first)
    was_rejected = value_at(source.cells, second)
    if _is_dialogue(was_chosen) and not _is_dialogue(was_rejected):
        # ms-swift gives the rejected response alone, to stand for the dialogue's last turn.
        *prompt, reply = structured_cell(was_chosen, chosen)
        turns = text_cell(was_rejected, rejected)
        if isinstance(turns, str):
            dialogue, alone = [*prompt, _with_content(reply, turns)], last_turn(text_cell(reply, chosen))
        else:
            dialogue, alone = [*prompt, *turns], stored_like(was_rejected, [reply])
        was_chosen, was_rejected = alone, stored_like(was_chosen, dialogue)
    return with_value_at(with_value_at(cells, first, was_rejected), second, was_chosen)


def _with_other_response(cell: Any, pair: Pair, source: Source, is_of_chosen: bool) -> Any:
    """A cell that ends in one side's response, with the other's in its place. None if it does not end in it."""
    holds_b = (source.winner == 1) == is_of_chosen
    own: Text = pair.response_b if holds_b else pair.response_a
    other: Text = pair.response_a if holds_b else pair.response_b
    if holds_turns(cell):
        turns = structured_cell(cell, "")
        turns = turns if isinstance(turns, list) else [turns]
        if isinstance(own, list) and (len(own), len(other)) != (1, 1):
            is_same = bool(own) and text_cell(turns[-len(own) :], "") == own
            return stored_like(cell, [*turns[: -len(own)], *other]) if is_same else None
        if last_turn(text_cell(turns, "")).strip() != plain_text(own).strip():
            return None
        reply = _with_content(turns[-1], plain_text(other))
        return reply if isinstance(cell, dict) else stored_like(cell, [*turns[:-1], reply])
    if not (isinstance(cell, str) and cell.endswith(plain_text(own))):
        return None
    start = cell[: len(cell) - len(plain_text(own))]
    return start + plain_text(other) if not start or last_turn(pair.prompt).strip() in start else None


def _is_dialogue(cell: Any) -> bool:
    return holds_turns(cell) and has_users_turn(text_cell(cell, ""))


def _with_content(turn: dict[str, Any], text: str) -> dict[str, Any]:
    return turn | {"content" if "role" in turn else "value": text}


def _mirrored(cell: Any, role: str, meanings: Mapping[str, str]) -> Any:
    """An answer with a and b exchanged, or a mapping of such answers."""
    if role == "votes":
        votes = structured_cell(cell, role)
        return (
            stored_like(cell, {name: _mirrored(one, "", meanings) for name, one in votes.items()}) if votes else cell
        )
    try:
        for_b = parse_answer(meaning_of(cell, meanings))
    except InputError:
        return cell  # such as an `answer` column that holds no label
    return cell if for_b in (None, 0.5) else spelt_like(cell, 1 - (for_b or 0), meanings)
