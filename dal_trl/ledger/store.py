"""The SQLite file that holds every query and answer of a run."""

import errno
import json
import secrets
import sqlite3
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from functools import wraps
from pathlib import Path
from typing import Any, Concatenate, ParamSpec

from filelock import FileLock, Timeout

from dal_trl._files import PathLike
from dal_trl.data.groups import ResponseGroup, Scores, response_keys
from dal_trl.data.pair_pool import PairPool, set_id_of
from dal_trl.data.records import Pair, Record
from dal_trl.errors import InputError, LedgerError
from dal_trl.ledger.schema import (
    ANSWERED,
    FORMAT_VERSION,
    LEDGER_FILE,
    MIGRATIONS,
    OUTSTANDING,
    PASSED,
    RELEASED,
    SUPERSEDED,
    Correction,
    Entry,
)

SPARE_BYTES = 1 << 20
# Every build of SQLite takes so many in one statement.
MOST_PARAMETERS = 999

P = ParamSpec("P")


def _using_the_spare_room(write: Callable[Concatenate["Ledger", P], None]) -> Callable[Concatenate["Ledger", P], None]:
    """For writing an answer, which is paid for. If the disk is full, the room that was kept for this is given up."""

    @wraps(write)
    def retried(ledger: "Ledger", /, *args: P.args, **kwargs: P.kwargs) -> None:
        try:
            write(ledger, *args, **kwargs)
        except LedgerError:
            if ledger.ran_out_of_space or ledger._depth:
                raise
            ledger.ran_out_of_space = True
            ledger._spare.unlink(missing_ok=True)
            write(ledger, *args, **kwargs)

    return retried


class Ledger:
    """A context manager. One writer at a time, any number of readers; a write is on disk when its call returns.

    The writer's threads take turns, by its `mutex`.
    """

    def __init__(self, run: PathLike, write: bool = False, create: bool = False) -> None:
        self.run = Path(run)
        self.path = self.run / LEDGER_FILE
        self.mutex = threading.RLock()
        if not create and not self.path.is_file():
            raise InputError(f"{run} is not a run: it has no {LEDGER_FILE}. Give the `output_dir` of `dal-trl train`.")
        self._lock = FileLock(self.run / ".ledger.lock") if write or create else None
        self._spare = self.run / ".ledger.spare"
        self._is_open = False
        self.open()

    def __enter__(self) -> "Ledger":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def open(self) -> None:
        """A new ledger is open already. This is for one that has been closed."""
        with self.mutex:
            if self._is_open:
                return
            self.ran_out_of_space = False
            try:
                self._connect()
            except BaseException:
                self.close()
                raise
            self._is_open = True

    def close(self) -> None:
        with self.mutex:
            self._is_open = False
            if hasattr(self, "_database"):
                self._database.close()
            if self._lock and self._lock.is_locked:
                self._spare.unlink(missing_ok=True)
                self._lock.release()

    @contextmanager
    def kept_open(self) -> Iterator[None]:
        """No other thread uses it during the block. If it has been closed, it is opened for the block alone."""
        with self.mutex:
            if self._is_open:
                yield
                return
            self.open()
            with self:
                yield

    @property
    def has_tables(self) -> bool:
        """False for a reader who comes while the writer is still making the file."""
        return self._version > 0

    def is_being_written(self) -> bool:
        """Whether another process has the run open, for a reader."""
        try:
            with FileLock(self.run / ".ledger.lock", timeout=0):
                return False
        except Timeout:
            return True
        except OSError:
            return False

    def entries(self, since: int = 0, teacher: str | None = None) -> list[Entry]:
        """In the order they were put, from number `since` on; all, or one teacher's."""
        statement = "SELECT * FROM queries WHERE number >= ? AND teacher = coalesce(?, teacher) ORDER BY number"
        return [Entry(*row) for row in self._read(statement, since, teacher)]

    def entries_on(self, pair_ids: Sequence[str]) -> list[Entry]:
        """Those on these pairs, and all that are outstanding, in the order they were put. No other row is read."""
        with self.mutex:
            found = {entry.number: entry for entry in self.outstanding()}
            for start in range(0, len(pair_ids), MOST_PARAMETERS):
                some = pair_ids[start : start + MOST_PARAMETERS]
                statement = f"SELECT * FROM queries WHERE pair_id IN ({', '.join('?' * len(some))})"
                found.update((row[0], Entry(*row)) for row in self._read(statement, *some))
        return [found[number] for number in sorted(found)]

    def outstanding(self) -> list[Entry]:
        """In the order they were put."""
        rows = self._read("SELECT * FROM queries WHERE requested AND status = ?", OUTSTANDING)
        return [Entry(*row) for row in sorted(rows)]

    def bought(self) -> dict[str, tuple[int, float]]:
        """By teacher: how many requested queries are answered, and their cost."""
        statement = (
            "SELECT teacher, count(*), total(cost) FROM queries WHERE requested AND status = ? GROUP BY teacher"
        )
        return {teacher: (count, cost) for teacher, count, cost in self._read(statement, ANSWERED)}

    def used(self, states: Sequence[str]) -> tuple[int, float]:
        """How many requested queries are in these states, and their cost."""
        statement = (
            f"SELECT count(*), total(cost) FROM queries WHERE requested AND status IN ({', '.join('?' * len(states))})"
        )
        return self._read(statement, *states)[0]

    def pairs(self, ids: Iterable[str] | None = None) -> dict[str, Pair]:
        """Every pair that has been asked about, or those of them with these ids."""
        ids = None if ids is None else set(ids)
        template = "template" if self._version > 1 else "'{}'"
        statement = f"SELECT id, prompt, response_a, response_b, {template} FROM texts"
        rows = (
            self._read(statement)
            if ids is None
            else [row for one in ids for row in self._read(f"{statement} WHERE id = ?", one)]
        )
        found = {}
        for pair_id, *texts in rows:
            prompt, a, b, settings = map(json.loads, texts)
            # A pair of a prompt's n responses has its category under that prompt's id.
            known = self._read(
                "SELECT category FROM pool WHERE id IN (?, ?) ORDER BY length(id) DESC", pair_id, set_id_of(pair_id)
            )
            found[pair_id] = Pair(pair_id, prompt, a, b, known[0][0] if known else None, settings)
        return found | self._pairs_of_groups(ids)

    def group_scores(self, group_id: str) -> dict[str, Scores]:
        """The answers about this group that are in use, by teacher. A pass is a list of None."""
        statement = (
            "SELECT teacher, scores FROM groups JOIN queries ON number = query "
            "WHERE id = ? AND scores IS NOT NULL AND NOT withdrawn"
        )
        return {teacher: json.loads(scores) for teacher, scores in self._read(statement, group_id)}

    def group_of(self, entry: Entry) -> ResponseGroup:
        """The question of a query about a group, with its responses in the order in which they were put."""
        ((group_id, *texts),) = self._read(
            "SELECT id, prompt, responses, template FROM groups WHERE query = ?", entry.number
        )
        prompt, responses, template = map(json.loads, texts)
        return ResponseGroup(group_id, prompt, responses, template=template)

    def corrections(self) -> list[Correction]:
        rows = self._read("SELECT * FROM corrections ORDER BY rowid") if self._version > 1 else []
        return [Correction(*row) for row in rows]

    def pool(self) -> dict[str, tuple[str, str | None]]:
        """The digest and category of every pair that the run has seen."""
        return {row[0]: (row[1], row[2]) for row in self._read("SELECT id, digest, category FROM pool")}

    def last_round(self) -> int:
        """Rounds only rise among the requested queries, so the last of those has it."""
        rows = self._read("SELECT round FROM queries WHERE requested ORDER BY number DESC LIMIT 1")
        return rows[0][0] if rows else 0

    def setting(self, key: str, default: Any = None) -> Any:
        rows = self._read("SELECT value FROM settings WHERE key = ?", key)
        return json.loads(rows[0][0]) if rows else default

    def run_id(self) -> str:
        """Drawn once, so that the run can find what it has made elsewhere."""
        if self.setting("run_id") is None:
            self.set_setting("run_id", secrets.token_hex(4))
        return self.setting("run_id")

    def set_setting(self, key: str, value: Any) -> None:
        with self.transaction() as database:
            database.execute("INSERT OR REPLACE INTO settings VALUES (?, ?)", (key, json.dumps(value)))

    def register_pool(self, pool: PairPool) -> None:
        """Note the pool's digests and categories, after checking that no label now points at another text."""
        asked = [(old, found.pair) for old in self.pairs().values() if (found := pool.get(old.id))]
        changed = [old.id for old, new in asked if new.digest != old.digest]
        if changed:
            raise InputError(
                f"The text of {len(changed)} pairs has changed since they were asked about, first id {changed[0]!r}. "
                "Restore the text, give the changed pairs new ids, or use a new `output_dir`. If the file is the same "
                "and is now read as a known shape, pass `--shape none`."
            )
        with self.transaction() as database:
            rows = ((pair.id, pair.digest, pair.category) for pair in (record.pair for record in pool))
            database.executemany("INSERT OR REPLACE INTO pool VALUES (?, ?, ?)", rows)
            templates = ((json.dumps(new.template), new.id) for old, new in asked if new.template != old.template)
            database.executemany("UPDATE texts SET template = ? WHERE id = ?", templates)

    def open_round(
        self, queries: Iterable[tuple[Pair | ResponseGroup, str, float]], step: int | None = None
    ) -> list[Entry]:
        """Write down (pair or group, teacher, cost) before anyone is asked."""
        with self.transaction() as database:
            number = self.last_round() + 1
            added = [self._insert(about, teacher, number, cost, requested=True) for about, teacher, cost in queries]
            if added and step is not None:
                database.execute("UPDATE queries SET step = ? WHERE number >= ?", (step, added[0]))
        return self.entries(since=added[0]) if added else []

    def add_label(
        self, pair: Pair, teacher: str, preference: float, parent: Entry | None = None, weight: float = 1.0
    ) -> None:
        """A label that was not requested: one the run starts from, or a further answer to the query `parent`."""
        with self.transaction() as database:
            number = self._insert(pair, teacher, parent.round if parent else 0, 0.0, requested=False)
            database.execute(
                "UPDATE queries SET status = ?, preference = ?, answered_by = teacher, settled_in = ?, parent = ?, "
                "weight = ? WHERE number = ?",
                (ANSWERED, preference, self.last_round() if parent else 0, parent and parent.number, weight, number),
            )

    @_using_the_spare_room
    def settle(
        self,
        entry: Entry,
        preference: float | None,
        by: str | None = None,
        status: str | None = None,
        reason: str | None = None,
        cost: float | None = None,
    ) -> None:
        """Record the answer to an outstanding query; None is a pass. A settled query is never overwritten.

        `cost` is what was billed, which takes the place of the estimate.
        """
        status = status or (PASSED if preference is None else ANSWERED)
        reason = (reason or "no reason given") if status == PASSED else None

        with self.transaction() as database:
            changed = database.execute(
                "UPDATE queries SET status = ?, preference = ?, answered_by = ?, settled_in = ?, reason = ?, "
                "cost = coalesce(?, cost) WHERE number = ? AND status = ?",
                (status, preference, by or entry.teacher, self.last_round(), reason, cost, entry.number, OUTSTANDING),
            )
        if changed.rowcount != 1:
            raise InputError(f"{entry.task} is already settled, and its answer is kept.")

    @_using_the_spare_room
    def settle_group(
        self, entry: Entry, scores: Scores, comparisons: Sequence[Record], reason: str | None, cost: float | None
    ) -> None:
        """Store the answer whole. The first of its comparisons settles the query, and the others are its children."""
        with self.transaction() as database:
            self.settle(entry, comparisons[0].label if comparisons else None, reason=reason, cost=cost)
            database.execute("UPDATE groups SET scores = ? WHERE query = ?", (json.dumps(scores), entry.number))
            if not comparisons:
                return
            first, *others = comparisons
            database.execute(
                "UPDATE queries SET pair_id = ?, weight = ? WHERE number = ?",
                (first.pair.id, first.weight, entry.number),
            )
            database.executemany(
                "INSERT INTO queries (pair_id, preference, weight, members, parent, cost, requested, round, teacher, "
                "status, answered_by, settled_in, step) SELECT ?, ?, ?, ?, number, 0, 0, round, teacher, status, "
                "answered_by, settled_in, step FROM queries WHERE number = ?",
                [
                    (other.pair.id, other.label, other.weight, " ".join(response_keys(other.pair.id)), entry.number)
                    for other in others
                ],
            )

    def take_back(self, entry: Entry) -> None:
        """An outstanding query that the run has no more use for. Unlike one that is released, it may be put again."""
        with self.transaction() as database:
            self.settle(entry, None, status=RELEASED)
            database.execute("UPDATE queries SET withdrawn = 1 WHERE number = ?", (entry.number,))

    def correct(self, entry: Entry, preference: float | None) -> None:
        """Replace an answer or, with None, withdraw an answer or a pass. The history is kept."""
        old, now = entry.preference if entry.is_label else None, datetime.now(UTC).isoformat(timespec="seconds")
        with self.transaction() as database:
            database.execute("INSERT INTO corrections VALUES (?, ?, ?, ?)", (entry.number, old, preference, now))
            database.execute(
                "UPDATE queries SET preference = coalesce(?, preference), withdrawn = ? WHERE number = ?",
                (preference, preference is None, entry.number),
            )

    def supersede(self, entry: Entry) -> None:
        """Note that a withdrawn answer was to another question than its teacher would be asked now."""
        with self.transaction() as database:
            database.execute("UPDATE queries SET reason = ? WHERE number = ?", (SUPERSEDED, entry.number))

    def reopen(self, entry: Entry) -> None:
        """Take an answer or a pass back, so that the same query is outstanding again. The history is kept."""
        with self.transaction() as database:
            self.correct(entry, None)
            database.execute(
                "UPDATE queries SET status = ?, preference = NULL, answered_by = NULL, settled_in = NULL, "
                "reason = NULL, withdrawn = 0 WHERE number = ?",
                (OUTSTANDING, entry.number),
            )
            if entry.is_about_a_group:
                database.execute("UPDATE groups SET scores = NULL WHERE query = ?", (entry.number,))
                database.execute("UPDATE queries SET withdrawn = 1 WHERE parent = ?", (entry.number,))

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        """All of the block's writes or none. Blocks may nest."""
        self.mutex.acquire()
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
            with suppress(sqlite3.Error):
                if not self._depth and self._database.in_transaction:
                    self._database.execute("ROLLBACK")
            self.mutex.release()

    def write_error(self, cause: object) -> LedgerError:
        lacks_locks = getattr(cause, "errno", None) in (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)
        if lacks_locks or isinstance(cause, NotImplementedError) or "LOCK" in getattr(cause, "sqlite_errorname", ""):
            return LedgerError(
                f"The file system of {self.run} has no working locks ({cause}), so the ledger is not safe there. "
                "Put `output_dir` on a local disk, or mount the share with locking."
            )
        return LedgerError(
            f"The ledger {self.path} cannot be written ({cause}). Free some disk space or check the folder's "
            "permissions, then run the same thing again: recorded answers are kept."
        )

    def _connect(self) -> None:
        self._depth = 0
        try:
            if self._lock:
                self.run.mkdir(parents=True, exist_ok=True)
                self._lock.acquire(timeout=0.3)  # `status` holds it for a moment
                self._spare.write_bytes(b"\xff" * SPARE_BYTES)
            self._database = sqlite3.connect(self.path, timeout=60, isolation_level=None, check_same_thread=False)
            self._version = self._read("PRAGMA user_version")[0][0]
            for step in MIGRATIONS[self._version :] if self._lock else []:
                self._database.executescript(step)
                self._version += 1
        except Timeout as error:
            raise LedgerError(
                f"Another process is writing to the run {self.run}. Wait for it to end, or use another `output_dir`."
            ) from error
        except (OSError, NotImplementedError, sqlite3.Error) as error:
            raise self.write_error(error) from error
        if self._version > FORMAT_VERSION:
            raise LedgerError(f"{self.path} was written by a newer dal-trl. Upgrade dal-trl to open it.")

    def _read(self, statement: str, *parameters: Any) -> list[Any]:
        try:
            with self.mutex:
                return self._database.execute(statement, parameters).fetchall()
        except sqlite3.Error as error:
            if "LOCK" in getattr(error, "sqlite_errorname", ""):
                raise self.write_error(error) from error
            raise LedgerError(
                f"{self.path} cannot be read as a ledger ({error}). Restore it from a copy, or use a new `output_dir`."
            ) from error

    def _pairs_of_groups(self, ids: set[str] | None) -> dict[str, Pair]:
        """A group's texts are stored once, and its pairs are made from them."""
        if self._version < 3:
            return {}
        if ids is None:
            wanted = [pair_id for (pair_id,) in self._read("SELECT pair_id FROM queries WHERE members != ''")]
        else:
            wanted = sorted(ids)
        groups = {group_id: self._group(group_id) for group_id in set(map(set_id_of, wanted))}
        found = {pair_id: group.pair(pair_id) for pair_id in wanted if (group := groups[set_id_of(pair_id)])}
        return {pair_id: pair for pair_id, pair in found.items() if pair}

    def _group(self, group_id: str) -> ResponseGroup | None:
        """With the responses of every question under this id, since a pool's prompt may be asked about in parts."""
        statement = "SELECT category, prompt, template, responses FROM groups JOIN pool USING (id) WHERE id = ?"
        rows = self._read(statement, group_id)
        if not rows:
            return None
        category, prompt, template, _ = rows[0]
        responses = [response for *_, some in rows for response in json.loads(some)]
        return ResponseGroup(group_id, json.loads(prompt), responses, category, template=json.loads(template))

    def _insert(self, about: Pair | ResponseGroup, teacher: str, round_: int, cost: float, requested: bool) -> int:
        database = self._database
        pair = about if isinstance(about, Pair) else about.first_pair()
        cursor = database.execute(
            "INSERT INTO queries (round, pair_id, teacher, cost, requested, status) VALUES (?, ?, ?, ?, ?, ?)",
            (round_, pair.id, teacher, cost, requested, OUTSTANDING),
        )
        number = int(cursor.lastrowid or 0)
        if isinstance(about, Pair):
            texts = _as_json(about.prompt, about.response_a, about.response_b, about.template)
            database.execute("INSERT OR IGNORE INTO texts VALUES (?, ?, ?, ?, ?)", (about.id, *texts))
        else:
            texts = _as_json(about.prompt, about.responses, about.template)
            database.execute("UPDATE queries SET members = ? WHERE number = ?", (" ".join(about.keys), number))
            database.execute("INSERT INTO groups VALUES (?, ?, ?, ?, ?, NULL)", (number, about.id, *texts))
        # What has joined the pool since the run was opened.
        database.execute(
            "INSERT INTO pool SELECT ?1, ?2, ?3 WHERE NOT EXISTS (SELECT * FROM pool WHERE id IN (?1, ?4))",
            (about.id, pair.digest, about.category, set_id_of(about.id)),
        )
        return number


def _as_json(*values: Any) -> list[str]:
    return [json.dumps(value, ensure_ascii=False) for value in values]
