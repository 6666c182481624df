"""A run as its ledger has it, for when it has not summed itself up. It asks nobody, and writes nothing."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dal_trl.data.pair_pool import PairPool
from dal_trl.data.records import Record
from dal_trl.data.style import style_of
from dal_trl.design.group import Group
from dal_trl.design.responses import Responses
from dal_trl.errors import InputError
from dal_trl.labelling.buying.books import Books
from dal_trl.labelling.choosing.chooser import Chooser, Features
from dal_trl.labelling.settings import RunSettings
from dal_trl.labelling.state import RunState
from dal_trl.ledger.store import Ledger
from dal_trl.ledger.views import Snapshot
from dal_trl.teachers.base import Teacher

# A style's standard deviation counts as at least this. Formatting's weight is expected to be half of length's.
LEAST_STYLE_STD = 0.1
STYLE_SHRINKAGE = (1, 2)


def style_features(pool: PairPool) -> tuple[Any, np.ndarray]:
    """For a run with no model: z from each response's length and formatting, and the scale of its columns."""
    styles = np.array([style_of(side) for record in pool for side in record.sides])
    scale = np.maximum(styles.std(0), LEAST_STYLE_STD) * STYLE_SHRINKAGE
    if pool.pair_count > len(pool):
        return Responses(styles, pool.sizes), scale
    return styles[1::2] - styles[::2], scale


def state_from_ledger(ledger: Ledger, records: Sequence[Record] = ()) -> RunState:
    """Its learner has the votes, and each response's style for features. The pool is the asked pairs and `records`."""
    asked = {pair_id: Record(pair) for pair_id, pair in ledger.pairs().items()}
    pool = PairPool((asked | {record.pair.id: record for record in records}).values())
    if not len(pool):
        raise InputError(f"{ledger.run} stopped before anyone was asked. Run the same command again to go on.")
    settings = RunSettings(
        str(ledger.run),
        label_budget=ledger.setting("label_budget"),
        cost_budget=ledger.setting("cost_budget"),
        trusted=ledger.setting("named_as_trusted"),
        pool_grows=True,
    )
    snapshot = Snapshot.of(ledger)
    teachers = [
        _stand_in(name, terms, snapshot.trusted.get(name)) for name, terms in ledger.setting("teachers", {}).items()
    ]
    books = Books.of(snapshot, settings, pool, teachers)
    z, scale = style_features(pool)
    chooser = Chooser(settings, books.index, books.trusted, Features(z, feature_scale=scale), Group())
    chooser.reserve(list(books.tallies.outstanding.values()))
    chooser.learn(books.tallies.settle_as_recorded(0))
    return RunState(settings, snapshot, books, chooser)


def _stand_in(name: str, terms: dict[str, Any], trusted: bool | None) -> Teacher:
    """A teacher with the terms that the ledger has of it. It is never asked."""
    teacher = Teacher(name, list, cost=terms["cost"], categories=terms["categories"], trusted=trusted)
    teacher.kind = terms["kind"]
    return teacher
