"""The rest of a row, for signals: what speaks of its prompt, and what of each response."""

import re
from collections.abc import Sequence
from typing import Any

from dal_trl.data.formats.columns import tidy
from dal_trl.data.formats.rows import Row
from dal_trl.data.shapes.cells import structured_cell
from dal_trl.errors import InputError

Beside = tuple[dict[str, Any], dict[str, Any]]
# Among a response's columns, the key under which its own values travel.
OWN = "__own__"
_SIDES = {"a": 0, "b": 1, "chosen": 0, "rejected": 1}
_OF_A_SIDE = re.compile(r"(?P<name>.+)_(?P<side>a|b|chosen|rejected)|(?P<lead>a|b|chosen|rejected)_(?P<rest>.+)")


def beside(row: Row, count: int) -> list[Beside]:
    """For each of the row's `count` responses, in the row's order: the columns that are not read, and its own values.

    What holds a label is left out, and a column that names the chosen or the rejected side is kept only as that
    response's own. So no signal sees who won.
    """
    own: Sequence[dict[str, Any]] = [{} for _ in range(count)]
    columns = {name: row.values[name] for name in ("category",) if name in row.values}
    # `answer` is read as the winner only beside a and b, or as the score of one completion.
    has_winner = "response_a" in row.values or "responses" in row.values and "completion" in row.values
    spare = {"id", "task", "teacher", "system"} | (set() if has_winner else {"preference"})
    others = {key: value for (key, value), ours in zip(row.raw.items(), row.names, strict=True) if ours in spare}
    for name, value in (others | row.unread).items():
        if count == 2 and (sided := _OF_A_SIDE.fullmatch(tidy(name))):
            own[_SIDES[sided["side"] or sided["lead"]]][sided["name"] or sided["rest"]] = value
            if (sided["side"] or sided["lead"]) in ("chosen", "rejected"):
                continue
        columns[name] = value
        for one, part in zip(own, one_each(value, count), strict=False):
            one[tidy(name)] = part
    for one, part in zip(own, one_each(row.values.get("scores"), count), strict=False):
        one["scores"] = part
    return [(columns, one) for one in own]


def one_each(value: Any, count: int) -> Sequence[Any]:
    """A list of one number a response, or nothing."""
    try:
        value = structured_cell(value, "") if isinstance(value, str) and value.lstrip().startswith("[") else value
    except InputError:
        return []
    if not isinstance(value, list):
        return [value] if count == 1 and value is not None else []
    return value if len(value) == count and all(one is None or isinstance(one, int | float) for one in value) else []
