"""What a run that labels a pool stores of each row, so that an export needs neither the file nor the model."""

import itertools
import json
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dal_trl._files import write_json_lines
from dal_trl.data.formats.typed_cells import pack_typed_cells, unpack_typed_cells
from dal_trl.data.records import Pair, Source
from dal_trl.design.arrays import Array
from dal_trl.errors import InputError
from dal_trl.labelling.choosing.chooser import Chooser
from dal_trl.ledger.schema import Entry
from dal_trl.report.run_files import POOL_FILE

FORMAT_VERSION = 2

Votes = list[list[Any]]  # each is a teacher, and its chance of b


@dataclass
class PoolRow:
    """Every figure is the chance that b is better: the `verdict`, the one `before` any trusted vote, and the `gold`.

    Attributes:
        is_covered: false for a row that a promise leaves out.
        same_as: the ids of all pairs with this text, each with whether its sides are the other way round.
    """

    pair: Pair
    verdict: float
    before: float
    votes: Votes
    gold: float | None
    is_covered: bool
    source: Source
    same_as: dict[str, bool]

    def votes_in(self, by_pair: Mapping[str, Votes]) -> Votes:
        return [
            [teacher, 1 - for_b if is_swapped else for_b]
            for pair_id, is_swapped in (self.same_as or {self.pair.id: False}).items()
            for teacher, for_b in by_pair.get(pair_id, [])
        ]


def votes_by_pair(entries: Sequence[Entry]) -> dict[str, Votes]:
    found: dict[str, Votes] = defaultdict(list)
    for entry in sorted((entry for entry in entries if entry.is_label), key=lambda entry: entry.number):
        found[entry.pair_id].append([entry.answered_by, entry.preference])
    return found


def pool_rows(chooser: Chooser, places: Array, verdicts: Array) -> list[PoolRow]:
    """`places` and `verdicts` have a pair for each record. A copy takes those of its original."""
    pool = chooser.index.pool
    copies = chooser.index.copies
    promise = chooser.learner.promise()
    is_covered = ~np.isin(places, promise["left_out"] if promise and promise["is_kept"] else [])
    before = chooser.learner.findings.unseen(places)
    own_places = pool.numbers.first_pair + (places - pool.numbers.first_pair)[copies.original]
    pairs = [pool.at(place).pair for place in own_places.tolist()]
    votes = votes_by_pair(chooser.labels)
    rows_by_original = defaultdict(list)
    for row, original in enumerate(copies.original.tolist()):
        rows_by_original[original].append(row)

    def for_own_b(for_b: float, row: int) -> float:
        return float(1 - for_b if copies.is_swapped[row] else for_b)

    rows = []
    for row, original in enumerate(copies.original.tolist()):
        alike = rows_by_original[original]
        same_as = {pairs[other].id: bool(copies.is_swapped[other] != copies.is_swapped[row]) for other in alike}
        gold = pool[original].gold
        found = PoolRow(
            pair=pairs[row],
            verdict=for_own_b(verdicts[original], row),
            before=for_own_b(before[original], row),
            votes=[],
            gold=None if gold is None else for_own_b(gold, row),
            is_covered=bool(is_covered[original]),
            source=pool[row].source or Source(),
            same_as=same_as if len(alike) > 1 else {},
        )
        found.votes = found.votes_in(votes)
        rows.append(found)
    return rows


def schema_of(rows: Sequence[PoolRow]) -> Any:
    return rows[0].source.schema if rows else None


def write_pool(folder: Path, rows: Sequence[PoolRow]) -> None:
    """The first line has the columns' types, and those cells that JSON has no type for."""
    header = {
        "format_version": FORMAT_VERSION,
        **pack_typed_cells([row.source.cells for row in rows], schema_of(rows)),
    }
    lines = (vars(row) | {"pair": asdict(row.pair), "source": vars(row.source) | {"schema": None}} for row in rows)
    write_json_lines(folder / POOL_FILE, itertools.chain([header], lines))


def read_pool(folder: Path) -> list[PoolRow]:
    path = folder / POOL_FILE
    try:
        with path.open(encoding="utf-8-sig") as file:
            header = json.loads(next(file))
            if header["format_version"] <= FORMAT_VERSION:
                lines = [json.loads(line) for line in file]
                return _rows_of(header, lines if header["format_version"] > 1 else list(map(_from_version_1, lines)))
    except (ValueError, KeyError, TypeError, StopIteration) as error:
        raise InputError(
            f"{path} is damaged. Run the same command again: it is rebuilt, and nothing is lost."
        ) from error
    raise InputError(f"{path} was written by a newer dal-trl. Upgrade dal-trl to open it.")


def _rows_of(header: dict[str, Any], lines: list[dict[str, Any]]) -> list[PoolRow]:
    schema = unpack_typed_cells([line["source"]["cells"] for line in lines], header)
    return [
        PoolRow(**line | {"pair": Pair(**line["pair"]), "source": Source(**line["source"] | {"schema": schema})})
        for line in lines
    ]


def _from_version_1(line: dict[str, Any]) -> dict[str, Any]:
    """It had the file's `label`, `cells` and `columns`, and no side for `chosen` where the file called it a tie."""
    label, cells, columns = (line.pop(name) for name in ("label", "cells", "columns"))
    if "chosen" in columns and label not in (0, 1):
        columns = {}
    source = {"cells": cells, "columns": columns, "winner": label, "needs_trl_columns": not columns}
    return line | {"source": source, "same_as": {}}
