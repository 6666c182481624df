"""Features on disk, shared between runs and processes."""

import logging
import sqlite3
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

import numpy as np
import torch
import xxhash
from torch import Tensor

logger = logging.getLogger(__name__)

FORMAT_VERSION = 1

Key = tuple[bytes, int]  # token ids as little-endian int32, and the response's start


class FeatureCache:
    """One SQLite file a backbone, keyed by token ids, which stand for the text, tokenizer and template together.

    A batch is committed whole or not at all. A cache that cannot be used is passed over with one warning.
    """

    def __init__(self, folder: Path, fingerprint: str) -> None:
        self.path = folder / f"v{FORMAT_VERSION}-{fingerprint}.sqlite"
        self._warned = False

    def read(self, keys: Sequence[Key]) -> dict[Key, Tensor]:
        found = {}
        try:
            with closing(self._connect()) as database:
                for key in keys:
                    row = database.execute("SELECT feature FROM features WHERE key = ?", (_digest(key),)).fetchone()
                    if row:
                        found[key] = torch.from_numpy(np.frombuffer(row[0], dtype="<f4").copy())
        except (sqlite3.Error, OSError) as error:
            self._warn(error)
        return found

    def write(self, features: dict[Key, Tensor]) -> None:
        rows = [(_digest(key), feature.numpy().astype("<f4").tobytes()) for key, feature in features.items()]
        try:
            with closing(self._connect()) as database, database:
                database.executemany("INSERT OR IGNORE INTO features VALUES (?, ?)", rows)
        except (sqlite3.Error, OSError) as error:
            self._warn(error)

    def _connect(self) -> sqlite3.Connection:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        database = sqlite3.connect(self.path, timeout=120)
        database.execute("CREATE TABLE IF NOT EXISTS features (key BLOB PRIMARY KEY, feature BLOB NOT NULL)")
        return database

    def _warn(self, error: Exception) -> None:
        if not self._warned:
            logger.warning("Going on without the feature cache %s (%s). Delete it or free space.", self.path, error)
        self._warned = True


def _digest(key: Key) -> bytes:
    return xxhash.xxh3_128_digest(key[0], seed=key[1])
