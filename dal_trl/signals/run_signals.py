"""A run's signals: scored over its pool, and joined to each response's features."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from dal_trl.data.records import Record, digest
from dal_trl.design.arrays import Array
from dal_trl.design.group import Group
from dal_trl.errors import InputError
from dal_trl.features.tokenised import TokenisedPairs
from dal_trl.signals.base import Sample, Signal
from dal_trl.signals.columns import SignalColumns
from dal_trl.signals.scoring import ScoreStore, scores_of, unscored


def samples_of(records: Sequence[Record], tokenizer: Any = None) -> list[Sample]:
    samples = []
    for record in records:
        for side in record.sides:
            columns, own = record.beside.get(digest(side), ({}, {}))
            samples.append(Sample(record.pair.prompt, side, record.pair.template, columns, own, tokenizer))
    return samples


class RunSignals:
    """Every rank calls it, and the main one scores. `has_categories` is false for categories that a run made up."""

    columns: SignalColumns

    def __init__(
        self,
        signals: Sequence[Signal],
        run: str,
        group: Group,
        has_categories: bool,
        progress: bool,
        tokenizer: Any,
        budget: float | None = None,
    ) -> None:
        self.budget = budget
        self.signals, self._run, self._group = signals, Path(run), group
        self._has_categories, self._progress, self._tokenizer = has_categories, progress, tokenizer

    def fit(self, pool: TokenisedPairs, held_out: Sequence[TokenisedPairs]) -> None:
        """Find each signal's size on the pool, and join them to it and to the held-out sets."""
        parts = [pool, *held_out]
        scores = self._group.on_main(lambda: self._scores(parts, checks_first=True))
        names, sizes = [signal.name for signal in self.signals], pool.records.sizes
        blocks = np.split(scores[: sum(sizes)], np.cumsum(sizes)[:-1])
        self.columns = SignalColumns.fitted(names, blocks, self._categories(pool))
        self._join(parts, scores)

    def join(self, part: TokenisedPairs) -> None:
        self._join([part], self._group.on_main(lambda: self._scores([part])))

    def stored(self) -> dict[str, Any]:
        return {"specs": [signal.spec() for signal in self.signals], "columns": asdict(self.columns)}

    def _scores(self, parts: Sequence[TokenisedPairs], checks_first: bool = False) -> Array:
        """Those that cost nothing go first, so that a fault in one of them is found before anything is paid."""
        samples, sizes = (
            [one for part in parts for one in samples_of(part.records, self._tokenizer)],
            parts[0].records.sizes,
        )
        found = np.empty((len(samples), len(self.signals)))
        for signal in self.signals:
            signal.prepare()
        with closing(ScoreStore(self._run, budget=self.budget)) as store:
            self._check_affordable(samples, store)
            for column, signal in sorted(
                enumerate(self.signals), key=lambda one: (one[1].kind == "openai", one[1].is_stored)
            ):
                found[:, column] = scores_of(signal, samples, store, self._progress)
                signal.release()
                if checks_first:
                    SignalColumns.fitted(
                        [signal.name], np.split(found[: sum(sizes), [column]], np.cumsum(sizes)[:-1]), []
                    )
        return found

    def _check_affordable(self, samples: Sequence[Sample], store: ScoreStore) -> None:
        if self.budget is None:
            return
        stored = [signal for signal in self.signals if signal.is_stored]
        estimate = sum(signal.cost_of(one) for signal in stored for one in unscored(signal, samples, store))
        if estimate and estimate >= store.money_left():
            raise InputError(
                f"The signals would cost about {estimate:.3g}, and `cost_budget` has {store.money_left():.3g} left "
                "for them and the labels. Raise it, or use fewer criteria or a smaller pool."
            )

    def _join(self, parts: Sequence[TokenisedPairs], scores: Array) -> None:
        categories = [
            own
            for part in parts
            for own, size in zip(self._categories(part), part.records.sizes, strict=True)
            for _ in range(size)
        ]
        rows = iter(self.columns.of(scores, categories).astype(np.float32))
        for part in parts:
            part.texts[:] = [[text._replace(signals=next(rows)) for text in texts] for texts in part.texts]

    def _categories(self, part: TokenisedPairs) -> list[str | None]:
        return [record.pair.category if self._has_categories else None for record in part.records]
