"""Cells that JSON has no type for, such as bytes, dates and decimals, stored beside it in Arrow's own format."""

import base64
from collections.abc import Sequence
from contextlib import suppress
from typing import Any


def pack_typed_cells(rows: Sequence[dict[str, Any]], schema: Any) -> dict[str, str]:
    """The schema, and every column that JSON would change, as JSON values."""
    if schema is None:
        return {}
    import pyarrow

    columns = {}
    for column in (column for column in schema if not _fits_json(column.type)):
        with suppress(pyarrow.ArrowException, TypeError):  # `datasets` has decoded it to an object of its own
            columns[column.name] = pyarrow.array([row.get(column.name) for row in rows], column.type)
    table = pyarrow.table(columns)
    content = pyarrow.BufferOutputStream()
    with pyarrow.ipc.new_stream(content, table.schema) as stream:
        stream.write_table(table)
    return {"schema": _encoded(schema.serialize()), "typed_cells": _encoded(content.getvalue())}


def unpack_typed_cells(rows: Sequence[dict[str, Any]], packed: dict[str, Any]) -> Any:
    """Put the cells back into `rows`, and return the schema."""
    if "schema" not in packed:
        return None
    import pyarrow

    table = pyarrow.ipc.open_stream(base64.b64decode(packed["typed_cells"])).read_all()
    for row, typed in zip(rows, table.to_pylist(maps_as_pydicts="strict"), strict=False):
        row |= {name: value for name, value in typed.items() if name in row}
    return pyarrow.ipc.read_schema(pyarrow.py_buffer(base64.b64decode(packed["schema"])))


def _fits_json(arrow_type: Any) -> bool:
    from pyarrow import types

    if types.is_map(arrow_type):
        return False
    if types.is_nested(arrow_type):
        return all(_fits_json(arrow_type.field(number).type) for number in range(arrow_type.num_fields))
    plain = (
        types.is_null,
        types.is_boolean,
        types.is_integer,
        types.is_floating,
        types.is_string,
        types.is_large_string,
    )
    return any(is_plain(arrow_type) for is_plain in plain)


def _encoded(buffer: Any) -> str:
    return base64.b64encode(buffer.to_pybytes()).decode()
