"""Every signal's score for many responses, each computed once. What a model gives is stored as it arrives."""

import math
import sqlite3
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

import numpy as np
from tqdm.auto import tqdm

from dal_trl.data.records import digest
from dal_trl.design.arrays import Array
from dal_trl.errors import LedgerError
from dal_trl.signals.base import Sample, Signal

SCORES_FILE = "signals.sqlite"
FORMAT_VERSION = 1


class ScoreStore:
    """In a run's folder, or with None in memory. A null is a signal's None."""

    def __init__(self, run: Path | None, creates: bool = True) -> None:
        path = run / SCORES_FILE if run and (creates or (run / SCORES_FILE).is_file()) else ":memory:"
        self._path = path
        try:
            self._database = sqlite3.connect(path, timeout=60, check_same_thread=False)
        except sqlite3.Error as error:
            raise self._error(error) from error
        if self._run("PRAGMA user_version")[0][0] > FORMAT_VERSION:
            raise LedgerError(f"{path} was written by a newer dal-trl. Upgrade dal-trl to open it.")
        self._run("CREATE TABLE IF NOT EXISTS scores (signal TEXT, text TEXT, score REAL, PRIMARY KEY (signal, text))")
        self._run(f"PRAGMA user_version = {FORMAT_VERSION}")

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
            raise self._error(error) from error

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
            for arrived in signal.scores(wanted) if wanted else []:
                store.keep(signal, {wanted[at].key: signal.checked(one, wanted[at]) for at, one in arrived.items()})
                bar.update(len(arrived))
        found = store.known(signal, keys)
        return np.array([found[key] for key in keys])
    # A response that recurs in several pairs is scored once. Its row's own scores belong to it.
    keys = [digest([sample.key, sample.own]) for sample in samples]
    distinct = dict(zip(keys[::-1], samples[::-1], strict=True))
    names, wanted = list(distinct)[::-1], list(distinct.values())[::-1]
    arrivals = (item for arrived in signal.scores(wanted) for item in arrived.items())
    found = {names[at]: signal.checked(score, wanted[at]) for at, score in arrivals}
    return np.array([found[key] for key in keys])
