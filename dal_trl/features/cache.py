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

from dal_trl.features.packing import Tokens

logger = logging.getLogger(__name__)

FORMAT_VERSION = 1


class FeatureCache:
    """One SQLite file a backbone, keyed by token ids, which stand for the text, tokenizer and template together.

    A batch is committed whole or not at all. A cache that cannot be used is passed over with one warning.
    """

    def __init__(self, folder: Path, fingerprint: str) -> None:
        self.path = folder / f"v{FORMAT_VERSION}-{fingerprint}.sqlite"
        self._warned = False

    def read(self, sequences: Sequence[Tokens]) -> dict[Tokens, Tensor]:
        found = {}
        try:
            with closing(self._connect()) as database:
                for sequence in sequences:
                    row = database.execute("SELECT feature FROM features WHERE key = ?", (_key(sequence),)).fetchone()
                    if row:
                        found[sequence] = torch.from_numpy(np.frombuffer(row[0], dtype="<f4").copy())
        except (sqlite3.Error, OSError) as error:
            self._warn(error)
        return found

    def write(self, features: dict[Tokens, Tensor]) -> None:
        rows = [(_key(sequence), feature.numpy().astype("<f4").tobytes()) for sequence, feature in features.items()]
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


def _key(sequence: Tokens) -> bytes:
    return xxhash.xxh3_128_digest(np.array(sequence, dtype="<i4").tobytes())
