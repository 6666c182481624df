"""Cells that are named by a path, such as `answers.0.text`, or that hold JSON as text."""

import json
from collections.abc import Sequence
from typing import Any

from dal_trl.data.shapes.cells import structured_cell


def path_to(cells: dict[str, Any], column: str) -> list[str]:
    return [column] if column in cells else column.split(".")


def value_at(holder: Any, path: Sequence[str]) -> Any:
    for step in path:
        holder = structured_cell(holder, step)
        holder = holder[int(step)] if isinstance(holder, list) else holder[step]
    return holder


def with_value_at(holder: Any, path: Sequence[str], value: Any) -> Any:
    """A copy of `holder`, which stays JSON text if it was."""
    if not path:
        return value
    changed = structured_cell(holder, path[0]).copy()
    key: Any = int(path[0]) if isinstance(changed, list) else path[0]
    changed[key] = with_value_at(changed[key], path[1:], value)
    return stored_like(holder, changed)


def stored_like(cell: Any, value: Any) -> Any:
    return json.dumps(value, ensure_ascii=False) if isinstance(cell, str) and not isinstance(value, str) else value
