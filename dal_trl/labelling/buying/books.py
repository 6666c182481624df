"""One reading of a ledger, for a pool and its teachers."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dal_trl.data.pair_pool import PairPool
from dal_trl.labelling.buying.tallies import Tallies
from dal_trl.labelling.index import RunIndex
from dal_trl.labelling.settings import RunSettings
from dal_trl.ledger.views import Snapshot
from dal_trl.teachers.base import Teacher
from dal_trl.teachers.trust import trusted_among


@dataclass(frozen=True)
class Books:
    """`trusted` has an entry for each teacher of the `index`, and is None where nothing is said of anyone."""

    index: RunIndex
    tallies: Tallies
    trusted: list[bool] | None

    @staticmethod
    def of(snapshot: Snapshot, settings: RunSettings, pool: PairPool, teachers: Sequence[Teacher]) -> "Books":
        index = RunIndex(pool, teachers, snapshot.entries, settings.pool_grows, snapshot.unlisted.by_teacher)
        trusted = trusted_among(index.names, teachers, settings.trusted, remembered=snapshot.trusted)
        return Books(index, Tallies(snapshot.entries, settings.pool_grows, snapshot.unlisted), trusted)

    @property
    def can_ask_someone_trusted(self) -> bool:
        if self.trusted is None:
            return len(self.index.names) == 1
        return any(self.trusted[: len(self.index.teachers)])

    @property
    def has_no_anchor(self) -> bool:
        """Whether several teachers are rated with no trusted one, no gold and no given rationality to hold them to."""
        index = self.index
        if len(index.names) == 1 or any(self.trusted or []):
            return False
        has_gold = any(record.gold is not None for record in index.pool)
        return not has_gold and bool(np.isnan(index.known_rationality()).all())
