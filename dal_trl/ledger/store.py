"""The SQLite file that holds every query and answer of a run."""

import json
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from dal_trl._files import PathLike
from dal_trl.data.records import Pair
from dal_trl.errors import InputError, LedgerError
from dal_trl.ledger.schema import ANSWERED, FORMAT_VERSION, LEDGER_FILE, OUTSTANDING, PASSED, SCHEMA, Entry

SPARE_BYTES = 1 << 20


class Ledger:
    """A context manager. One writer at a time, any number of readers; a write is on disk when its call returns."""

    def __init__(self, run: PathLike, write: bool = False, create: bool = False) -> None:
        self.run = Path(run)
        self.path = self.run / LEDGER_FILE
        self.ran_out_of_space = False
        if not create and not self.path.is_file():
            raise InputError(f"{run} is not a run: it has no {LEDGER_FILE}. Give the `output_dir` of `dal-trl train`.")
        self._lock = FileLock(self.run / ".ledger.lock") if write or create else None
        self._spare = self.run / ".ledger.spare"
        try:
            self._open()
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> "Ledger":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        if hasattr(self, "_database"):
            self._database.close()
        if self._lock and self._lock.is_locked:
            self._spare.unlink(missing_ok=True)
            self._lock.release()

    def entries(self, since: int = 0) -> list[Entry]:
        """In the order they were put, from number `since` on."""
        return [Entry(*row) for row in self._read("SELECT * FROM queries WHERE number >= ? ORDER BY number", since)]

    def pairs(self) -> dict[str, Pair]:
        """Every pair that has been asked about."""
        rows = self._read("SELECT id, prompt, response_a, response_b, category FROM texts LEFT JOIN pool USING (id)")
        return {row[0]: Pair(row[0], *map(json.loads, row[1:4]), category=row[4]) for row in rows}  # type: ignore[misc]

    def pool(self) -> dict[str, tuple[str, str | None]]:
        """The digest and category of every pair that the run has seen."""
        return {row[0]: (row[1], row[2]) for row in self._read("SELECT id, digest, category FROM pool")}

    def last_round(self) -> int:
        return self._read("SELECT coalesce(max(round), 0) FROM queries")[0][0]

    def setting(self, key: str, default: Any = None) -> Any:
        rows = self._read("SELECT value FROM settings WHERE key = ?", key)
        return json.loads(rows[0][0]) if rows else default

    def set_setting(self, key: str, value: Any) -> None:
        with self.transaction() as database:
            database.execute("INSERT OR REPLACE INTO settings VALUES (?, ?)", (key, json.dumps(value)))

    def register_pool(self, pairs: Sequence[Pair]) -> None:
        """Note the pool's digests and categories, after checking that no label now points at another text."""
        current = {pair.id: pair for pair in pairs}
        changed = [id_ for id_, old in self.pairs().items() if id_ in current and current[id_].digest != old.digest]
        if changed:
            raise InputError(
                f"The text of {len(changed)} pairs has changed since they were asked about, first id {changed[0]!r}. "
                "Restore the text, give the changed pairs new ids, or use a new `output_dir`."
            )
        with self.transaction() as database:
            rows = ((pair.id, pair.digest, pair.category) for pair in pairs)
            database.executemany("INSERT OR REPLACE INTO pool VALUES (?, ?, ?)", rows)

    def open_round(self, queries: Iterable[tuple[Pair, str, float]]) -> list[Entry]:
        """Write down (pair, teacher, cost) before anyone is asked."""
        with self.transaction():
            number = self.last_round() + 1
            added = [self._insert(pair, teacher, number, cost, requested=True) for pair, teacher, cost in queries]
        return self.entries(since=added[0]) if added else []

    def add_label(self, pair: Pair, teacher: str, preference: float, parent: Entry | None = None) -> None:
        """A label that was not requested: one the run starts from, or a further answer to the query `parent`."""
        with self.transaction() as database:
            number = self._insert(pair, teacher, parent.round if parent else 0, 0.0, requested=False)
            database.execute(
                "UPDATE queries SET status = ?, preference = ?, answered_by = teacher, settled_in = ?, parent = ? "
                "WHERE number = ?",
                (ANSWERED, preference, self.last_round() if parent else 0, parent and parent.number, number),
            )

    def settle(self, entry: Entry, preference: float | None, by: str | None = None, status: str | None = None) -> None:
        """Record the answer to an outstanding query; None is a pass. A settled query is never overwritten."""
        status = status or (PASSED if preference is None else ANSWERED)

        def write() -> None:
            with self.transaction() as database:
                changed = database.execute(
                    "UPDATE queries SET status = ?, preference = ?, answered_by = ?, settled_in = ? "
                    "WHERE number = ? AND status = ?",
                    (status, preference, by or entry.teacher, self.last_round(), entry.number, OUTSTANDING),
                )
            if changed.rowcount != 1:
                raise InputError(f"{entry.task} is already settled, and its answer is kept.")

        try:
            write()
        except LedgerError:
            if self.ran_out_of_space or self._depth:
                raise
            # The answer is paid for: give up the room kept for this, so that it and the rest of its batch fit.
            self.ran_out_of_space = True
            self._spare.unlink(missing_ok=True)
            write()

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        """All of the block's writes or none. Blocks may nest."""
        self._depth += 1
        try:
            if self._depth == 1:
                self._database.execute("BEGIN IMMEDIATE")
            yield self._database
            if self._depth == 1:
                self._database.execute("COMMIT")
        except sqlite3.Error as error:
            raise self.write_error(error) from error
        finally:
            self._depth -= 1
            if not self._depth and self._database.in_transaction:
                with suppress(sqlite3.Error):
                    self._database.execute("ROLLBACK")

    def write_error(self, cause: object) -> LedgerError:
        return LedgerError(
            f"The ledger {self.path} cannot be written ({cause}). Free some disk space or check the folder's "
            "permissions, then run the same thing again: recorded answers are kept."
        )

    def _open(self) -> None:
        self._depth = 0
        try:
            if self._lock:
                self.run.mkdir(parents=True, exist_ok=True)
                self._lock.acquire(timeout=0)
                self._spare.write_bytes(b"\xff" * SPARE_BYTES)
            self._database = sqlite3.connect(self.path, timeout=60, isolation_level=None)
            version = self._read("PRAGMA user_version")[0][0]
            if version == 0 and self._lock:
                self._database.executescript(SCHEMA)
        except Timeout as error:
            raise LedgerError(
                f"Another process is writing to the run {self.run}. Wait for it to end, or use another `output_dir`."
            ) from error
        except (OSError, sqlite3.Error) as error:
            raise self.write_error(error) from error
        if version > FORMAT_VERSION:
            raise LedgerError(f"{self.path} was written by a newer dal-trl. Upgrade dal-trl to open it.")

    def _read(self, statement: str, *parameters: Any) -> list[Any]:
        try:
            return self._database.execute(statement, parameters).fetchall()
        except sqlite3.Error as error:
            raise LedgerError(
                f"{self.path} cannot be read as a ledger ({error}). Restore it from a copy, or use a new `output_dir`."
            ) from error

    def _insert(self, pair: Pair, teacher: str, round_: int, cost: float, requested: bool) -> int:
        texts = (json.dumps(text, ensure_ascii=False) for text in (pair.prompt, pair.response_a, pair.response_b))
        self._database.execute("INSERT OR IGNORE INTO texts VALUES (?, ?, ?, ?)", (pair.id, *texts))
        cursor = self._database.execute(
            "INSERT INTO queries (round, pair_id, teacher, cost, requested, status) VALUES (?, ?, ?, ?, ?, ?)",
            (round_, pair.id, teacher, cost, requested, OUTSTANDING),
        )
        return int(cursor.lastrowid or 0)
