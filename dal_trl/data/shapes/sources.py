"""What is kept of a row so that it can be written back with another winner."""

from typing import Any

from dal_trl.data.formats.columns import VOTE_PREFIX, tidy
from dal_trl.data.formats.rows import Row
from dal_trl.data.records import Record, Source
from dal_trl.data.shapes.cells import is_blank, name_cell


def source_of(row: Row, record: Record, chosen_is_b: bool, schema: Any) -> Source:
    """`record` is what the row alone has been read as, which may have put its `chosen` second."""
    if record.responses:
        return Source(dict(row.cells), is_from_table=row.is_from_table, schema=schema)
    own = {ours: str(theirs) for theirs, ours in zip(row.raw, row.names, strict=True) if ours}
    by_tidy_name = {tidy(name): str(name) for name in row.raw} if row.shape_columns else {}
    of_shape = {role: by_tidy_name[name] for role, name in row.shape_columns.items()}
    is_ranked = record.tokens is not None or {"chosen", "rejected"} <= row.values.keys()
    if is_ranked:
        columns = _ranked_columns(own, row) | of_shape
        winner: float | None = float(chosen_is_b)
        is_in_trl_form = {"chosen", "rejected"} <= own.keys()
        return Source(
            dict(row.cells), columns, winner, dict(row.answers), not is_in_trl_form, row.is_from_table, schema
        )
    if not is_blank(row.values.get("teacher")):
        # One teacher's vote is theirs, and is left as they gave it.
        vote = record.votes.get(name_cell(row.values["teacher"]) or "")
        return Source(dict(row.cells), {}, vote, is_from_table=row.is_from_table, schema=schema)
    label_columns = _label_columns(own, row)
    columns = (label_columns | of_shape) if "preference" in row.values else {}
    is_known = "preference" in label_columns and columns.get("preference") == label_columns["preference"]
    return Source(dict(row.cells), columns, record.label, dict(row.answers), not is_known, row.is_from_table, schema)


def _ranked_columns(own: dict[str, str], row: Row) -> dict[str, str]:
    """Without `response_a`, votes and gold call the chosen side a, so they turn with it."""
    roles = ["chosen", "rejected", "chosen_ids", "rejected_ids", "margin"]
    if "response_a" in row.values:
        roles += ["response_a", "response_b"]
        roles += [] if "teacher" in own else ["preference"]
    else:
        roles += ["gold", "votes", *(role for role in own if role.startswith(VOTE_PREFIX))]
    return {role: own[role] for role in roles if role in own}


def _label_columns(own: dict[str, str], row: Row) -> dict[str, str]:
    """Beside two responses, `chosen` and `rejected` may hold letters."""
    found = {"preference": own["preference"]} if "preference" in own else {}
    if "chosen" in own and row.values.get("preference") == row.raw[own["chosen"]]:
        found["second_label" if found else "preference"] = own["chosen"]
        found |= {"loser": own["rejected"]} if "rejected" in own else {}
    return found
