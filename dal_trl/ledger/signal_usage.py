"""The tokens and the money that a run's signals have used.

They are kept beside the signals' scores and not in the ledger, since every process of a job scores its own rollouts.
"""

import sqlite3
from contextlib import closing
from pathlib import Path

SCORES_FILE = "signals.sqlite"
TABLE = "CREATE TABLE IF NOT EXISTS usage (name TEXT PRIMARY KEY, prompt INTEGER, completion INTEGER, money REAL)"
ADD = (
    "INSERT INTO usage VALUES (:name, :prompt, :completion, :money) ON CONFLICT (name) DO UPDATE SET "
    "prompt = prompt + :prompt, completion = completion + :completion, money = money + :money"
)


def signal_usage(run: Path) -> dict[str, dict[str, float]]:
    """By signal's name: its `prompt` and `completion` tokens, and their `money`."""
    if not (run / SCORES_FILE).is_file():
        return {}
    with closing(sqlite3.connect(run / SCORES_FILE, timeout=60)) as database:
        if not database.execute("SELECT 1 FROM sqlite_master WHERE name = 'usage'").fetchall():
            return {}
        rows = database.execute("SELECT * FROM usage").fetchall()
    return {name: dict(zip(("prompt", "completion", "money"), figures, strict=True)) for name, *figures in rows}
