"""Every signal's score for many responses, each computed once. What a model gives is stored as it arrives."""

import logging
import math
import sqlite3
from collections.abc import Generator, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from dal_trl.data.records import digest
from dal_trl.design.arrays import Array
from dal_trl.errors import InputError, LedgerError
from dal_trl.ledger import signal_usage
from dal_trl.ledger.schema import LEDGER_FILE
from dal_trl.ledger.signal_usage import SCORES_FILE
from dal_trl.ledger.store import Ledger
from dal_trl.ledger.views import money_left
from dal_trl.signals.base import Sample, Signal
from dal_trl.teachers.price import Purse

logger = logging.getLogger(__name__)

FORMAT_VERSION = 1


class ScoreStore:
    """In a run's folder, or with None in memory. A null is a signal's None.

    Signals with a price stay within the run's `budget`. Once it is spent that is an error, or if the store
    `goes_on`, their scores are None.
    """

    def __init__(
        self, run: Path | None, creates: bool = True, budget: float | None = None, goes_on: bool = False
    ) -> None:
        self._folder = run
        self._budget = budget
        self._goes_on = goes_on
        self._purses: dict[str, Purse] = {}
        self._has_warned = False
        path = run / SCORES_FILE if run and (creates or (run / SCORES_FILE).is_file()) else ":memory:"
        self._path = path
        try:
            self._database = sqlite3.connect(path, timeout=60, check_same_thread=False)
        except sqlite3.Error as error:
            raise self._error(error) from error
        if self._run("PRAGMA user_version")[0][0] > FORMAT_VERSION:
            raise LedgerError(f"{path} was written by a newer dal-trl. Upgrade dal-trl to open it.")
        self._make_tables()

    def __reduce__(self) -> Any:
        return ScoreStore, (self._folder, True, self._budget, self._goes_on)

    def close(self) -> None:
        self._database.close()

    def known(self, signal: Signal, keys: Sequence[str]) -> dict[str, float]:
        statement, own = "SELECT text, score FROM scores WHERE signal = ? AND text = ?", digest(signal.identity())
        rows = (row for key in keys for row in self._run(statement, own, key))
        return {key: math.nan if score is None else score for key, score in rows}

    def keep(self, signal: Signal, scores: dict[str, float]) -> None:
        own = digest(signal.identity())
        try:
            with self._database:
                rows = [(own, key, score) for key, score in scores.items()]
                self._database.executemany("INSERT OR REPLACE INTO scores VALUES (?, ?, ?)", rows)
        except sqlite3.Error as error:
            self._go_on_without_the_file(error)
            self.keep(signal, scores)

    def money_left(self) -> float:
        if self._budget is None or self._folder is None:
            return math.inf
        if (self._folder / LEDGER_FILE).is_file():
            with Ledger(self._folder) as ledger:
                if ledger.has_tables:
                    return money_left(ledger, self._budget)
        return self._budget - sum(usage["money"] for usage in signal_usage.signal_usage(self._folder).values())

    def batches(self, signal: Signal, samples: Sequence[Sample]) -> Generator[Sequence[Sample], None, None]:
        """Those that the budget pays for. What a batch has used is recorded when the next is asked for."""
        estimates = [signal.cost_of(sample) for sample in samples] if self._budget is not None else []
        purse = self._purses.setdefault(signal.name, Purse())
        done = 0
        while done < len(samples):
            size = purse.how_many(estimates[done:], self.money_left()) if any(estimates) else len(samples)
            if not size:
                self._run_out(signal, len(samples) - done)
                return
            try:
                yield samples[done : done + size]
            finally:
                purse.note(sum(estimates[done : done + size]), self._record_usage(signal))
            done += size

    def _record_usage(self, signal: Signal) -> float:
        """Returns its money."""
        usage = {"prompt": 0, "completion": 0, "money": 0.0} | signal.take_usage()
        if any(usage.values()):
            try:
                with self._database:
                    self._database.execute(signal_usage.ADD, {"name": signal.name, **usage})
            except sqlite3.Error as error:
                self._go_on_without_the_file(error)
        return usage["money"]

    def _go_on_without_the_file(self, cause: sqlite3.Error) -> None:
        """What cannot be written down is not bought, so signals with a price stop."""
        if not self._goes_on or self._path == ":memory:":
            raise self._error(cause) from cause
        logger.error("%s Until the job is started again, scores are kept in memory.", self._error(cause))
        self._path = ":memory:"
        self._database = sqlite3.connect(self._path, check_same_thread=False)
        self._make_tables()
        self._budget = 0.0

    def _make_tables(self) -> None:
        self._run("CREATE TABLE IF NOT EXISTS scores (signal TEXT, text TEXT, score REAL, PRIMARY KEY (signal, text))")
        self._run(signal_usage.TABLE)
        self._run(f"PRAGMA user_version = {FORMAT_VERSION}")

    def _run_out(self, signal: Signal, left: int) -> None:
        if not self._goes_on:
            raise InputError(
                f"`cost_budget` is spent, and the signal {signal.name!r} has {left} responses left to score. Raise "
                "the budget and run again: the scores so far are kept."
            )
        if not self._has_warned:
            self._has_warned = True
            logger.warning(
                "`cost_budget` is spent, so the signal %r now counts every response as average.", signal.name
            )

    def _run(self, statement: str, *parameters: str) -> list[tuple]:
        try:
            with closing(self._database.execute(statement, parameters)) as cursor:
                return cursor.fetchall()
        except sqlite3.Error as error:
            raise self._error(error) from error

    def _error(self, cause: Exception) -> LedgerError:
        return LedgerError(f"{self._path} cannot be used ({cause}). Free some disk space, or restore it from a copy.")


def unscored(signal: Signal, samples: Sequence[Sample], store: ScoreStore) -> list[Sample]:
    """The distinct responses that a stored signal has yet to be asked about."""
    distinct = {sample.key: sample for sample in samples}
    known = store.known(signal, list(distinct))
    return [sample for key, sample in distinct.items() if key not in known]


def scores_of(signal: Signal, samples: Sequence[Sample], store: ScoreStore, progress: bool = False) -> Array:
    """[n], NaN where the signal gives None."""
    if not samples:
        return np.empty(0)
    if signal.is_stored:
        keys, wanted = [sample.key for sample in samples], unscored(signal, samples, store)
        with tqdm(total=len(wanted), desc=signal.name, unit="text", leave=False, delay=2, disable=not progress) as bar:
            _score_and_keep(signal, wanted, store, bar)
        found = store.known(signal, keys)
        return np.array([found.get(key, math.nan) for key in keys])
    # A response that recurs in several pairs is scored once. Its row's own scores belong to it.
    keys = [digest([sample.key, sample.own]) for sample in samples]
    distinct = dict(zip(keys[::-1], samples[::-1], strict=True))
    names, wanted = list(distinct)[::-1], list(distinct.values())[::-1]
    arrivals = (item for arrived in signal.scores(wanted) for item in arrived.items())
    found = {names[at]: signal.checked(score, wanted[at]) for at, score in arrivals}
    return np.array([found[key] for key in keys])


def _score_and_keep(signal: Signal, samples: Sequence[Sample], store: ScoreStore, bar: tqdm) -> None:
    with closing(store.batches(signal, samples)) as batches:
        for batch in batches:
            for arrived in signal.scores(batch):
                store.keep(signal, {batch[at].key: signal.checked(one, batch[at]) for at, one in arrived.items()})
                bar.update(len(arrived))
