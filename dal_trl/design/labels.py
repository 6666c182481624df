"""The labels so far, as parallel vectors."""

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from dal_trl.design.arrays import Array, host
from dal_trl.errors import InputError


@dataclass(frozen=True)
class Labels:
    """`y` is the probability that b is better, `offset` the logit that TRL's margin takes off, and `weight` how many
    independent labels each counts as.
    """

    pairs: Array = field(default_factory=lambda: np.empty(0, np.int64))
    teachers: Array = field(default_factory=lambda: np.empty(0, np.int64))
    y: Array = field(default_factory=lambda: np.empty(0))
    offset: Array = field(default_factory=lambda: np.empty(0))
    weight: Array = field(default_factory=lambda: np.empty(0))

    @staticmethod
    def checked(pairs: Array, teachers: Array, y: Any, margin: Any = None, weight: Any = None) -> "Labels":
        y = np.atleast_1d(host(y))
        if y.shape != pairs.shape:
            raise InputError(f"`y` has shape {list(y.shape)} for {len(pairs)} pairs. Give one label each.")
        if not ((y >= 0) & (y <= 1)).all():
            raise InputError("`y` must lie in [0, 1], with no NaN. For a teacher who passed, call `decline`.")
        offset = np.zeros(len(y)) if margin is None else np.broadcast_to(host(margin), y.shape) * (2 * y - 1)
        weight = np.ones(len(y)) if weight is None else np.broadcast_to(host(weight), y.shape)
        if not (np.isfinite(offset).all() and np.isfinite(weight).all() and (weight > 0).all()):
            raise InputError("`margin` must be finite, and `weight` finite and above 0.")
        return Labels(pairs, teachers, y, offset, weight)

    @property
    def margin(self) -> Array:
        """TRL's, as it was given. A tie has none."""
        return self.offset / np.where(self.y == 0.5, 1, 2 * self.y - 1)

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, members: Array | slice) -> "Labels":
        return Labels(*(getattr(self, part.name)[members] for part in fields(self)))

    def on(self, pairs: Array) -> "Labels":
        return self[np.isin(self.pairs, pairs, kind="table")]

    def __add__(self, later: "Labels") -> "Labels":
        return Labels(*(np.concatenate([getattr(self, p.name), getattr(later, p.name)]) for p in fields(self)))
