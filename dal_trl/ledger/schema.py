"""The ledger's tables and the rows read from them. docs/formats.md describes them."""

import itertools
from dataclasses import dataclass

from dal_trl.data.pair_pool import set_id_of
from dal_trl.data.records import digest

LEDGER_FILE = "ledger.sqlite"
FORMAT_VERSION = 3

OUTSTANDING, ANSWERED, PASSED, RELEASED = "outstanding", "answered", "passed", "released"
# The reason kept with a withdrawn answer once its teacher has another rubric or model.
SUPERSEDED = "given under an earlier brief"
# A setting: about how many more trusted labels the run will ask for, where that is not what its budgets say.
LABELS_TO_GO = "labels_to_go"
PEOPLE_KINDS = ("person", "label_studio", "page")

SCHEMA = f"""
BEGIN IMMEDIATE;
CREATE TABLE settings (key TEXT PRIMARY KEY, value TEXT NOT NULL);
CREATE TABLE pool (id TEXT PRIMARY KEY, digest TEXT NOT NULL, category TEXT);
CREATE TABLE texts (id TEXT PRIMARY KEY, prompt TEXT NOT NULL, response_a TEXT NOT NULL, response_b TEXT NOT NULL);
CREATE TABLE queries (
    number INTEGER PRIMARY KEY,
    round INTEGER NOT NULL,
    pair_id TEXT NOT NULL REFERENCES texts (id),
    teacher TEXT NOT NULL,
    cost REAL NOT NULL,
    requested INTEGER NOT NULL,
    status TEXT NOT NULL CHECK (status IN ('{OUTSTANDING}', '{ANSWERED}', '{PASSED}', '{RELEASED}')),
    preference REAL CHECK ((status = '{ANSWERED}') = (preference IS NOT NULL) AND preference BETWEEN 0 AND 1),
    answered_by TEXT,
    settled_in INTEGER,
    parent INTEGER REFERENCES queries (number)
);
PRAGMA user_version = 1;
COMMIT;
"""
# A new ledger takes the same steps as an old one: entry v leads from version v to v + 1.
MIGRATIONS = [
    SCHEMA,
    """
BEGIN IMMEDIATE;
ALTER TABLE texts ADD COLUMN template TEXT NOT NULL DEFAULT '{}';
ALTER TABLE queries ADD COLUMN reason TEXT;
ALTER TABLE queries ADD COLUMN withdrawn INTEGER NOT NULL DEFAULT 0;
ALTER TABLE queries ADD COLUMN weight REAL NOT NULL DEFAULT 1;
CREATE TABLE corrections (
    query INTEGER NOT NULL REFERENCES queries (number),
    old REAL,
    new REAL,
    time TEXT NOT NULL
);
PRAGMA user_version = 2;
COMMIT;
""",
    """
BEGIN IMMEDIATE;
ALTER TABLE queries ADD COLUMN members TEXT NOT NULL DEFAULT '';
ALTER TABLE queries ADD COLUMN step INTEGER;
CREATE TABLE groups (
    query INTEGER PRIMARY KEY REFERENCES queries (number),
    id TEXT NOT NULL,
    prompt TEXT NOT NULL,
    responses TEXT NOT NULL,
    template TEXT NOT NULL,
    scores TEXT
);
CREATE INDEX groups_by_id ON groups (id);
CREATE INDEX queries_by_pair ON queries (pair_id);
CREATE INDEX requested_queries ON queries (status, teacher, cost, requested) WHERE requested;
PRAGMA user_version = 3;
COMMIT;
""",
]


@dataclass(frozen=True)
class Entry:
    """One query and what became of it.

    Attributes:
        round: when it was put, from 1; 0 for labels that the run started from.
        requested: False for a label that the run did not ask for, which no budget counts.
        preference: the probability that b is better.
        answered_by: the teacher, or one of several annotators who work under that teacher's name.
        settled_in: the last round that had been opened when it stopped being outstanding.
        parent: the query that this is a further answer to; or the query about a group, for its further pairs.
        reason: why it was passed. Version 1 kept none.
        withdrawn: an answer that is paid for and no longer used, or a pass on a pair that may be asked again.
        weight: below 1 for a pair taken from a ranking.
        members: the digests of a group's responses, with spaces between. Each further pair of it has its own two.
        step: of the policy's training, for a query about its rollouts.
    """

    number: int
    round: int
    pair_id: str
    teacher: str
    cost: float
    requested: bool
    status: str
    preference: float | None
    answered_by: str | None
    settled_in: int | None
    parent: int | None
    reason: str | None = None
    withdrawn: bool = False
    weight: float = 1.0
    members: str = ""
    step: int | None = None

    @property
    def is_about_a_group(self) -> bool:
        return bool(self.members and self.requested)

    @property
    def pair_ids(self) -> list[str]:
        """Every pair that it asks about."""
        if not self.members:
            return [self.pair_id]
        pairs = itertools.combinations(sorted(self.members.split()), 2)
        return [f"{set_id_of(self.pair_id)}#{a}-{b}" for a, b in pairs]

    @property
    def is_label(self) -> bool:
        return self.status == ANSWERED and not self.withdrawn

    @property
    def may_be_asked_again(self) -> bool:
        return bool(self.withdrawn) and (self.status != ANSWERED or self.reason == SUPERSEDED)

    @property
    def task(self) -> str:
        """The id that people's files carry. The digest keeps another run's file from fitting by chance."""
        return f"task-{self.number}-{digest([self.pair_id, self.teacher])[:8]}"

    @property
    def is_committed(self) -> bool:
        """Whether the budgets count it."""
        return bool(self.requested) and self.status in (OUTSTANDING, ANSWERED)


@dataclass(frozen=True)
class Correction:
    """A change to the answer of the query numbered `query`. None stands for no label."""

    query: int
    old: float | None
    new: float | None
    time: str
