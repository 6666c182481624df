"""What is fixed for a run, checked once."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dal_trl.design.arrays import Array, host, sample_of
from dal_trl.design.labels import Labels
from dal_trl.design.rationality.inference import typical_rationality
from dal_trl.errors import InputError


@dataclass(frozen=True)
class Setting:
    """The learner's arguments as arrays. `known` [m, g] is NaN where rationality is to be learned, `style` gives
    [k, s] for pairs [k], and `prior_precision` is None where it is automatic.

    `is_anchored` is false where teachers are only taken as trusted because nobody has been named.
    """

    categories: Array
    known: Array
    trusted: Array
    gold: Labels
    style: Callable[[Array], Array]
    kinds: Array
    prior_precision: float | None
    prior_mean: Array | None
    exact: bool
    goal: str
    is_anchored: bool
    copies: Array
    min_confidence: float

    @property
    def shape(self) -> tuple[int, int]:
        return self.known.shape  # type: ignore[return-value]

    @cached_property
    def has_judges(self) -> bool:
        return not self.trusted.all()

    @cached_property
    def typical(self) -> float:
        """The trusted teachers' rationality, which is the unit of the reward."""
        return typical_rationality(self.known[self.trusted])

    @cached_property
    def is_learned(self) -> bool:
        """Whether the trusted have a table to learn. One cell alone only sets the scale."""
        return bool(np.isnan(known := self.known[self.trusted]).any()) and known.size > 1

    @cached_property
    def category_share(self) -> Array:
        return np.bincount(self.categories, minlength=self.shape[1]) / len(self.categories)

    def cells(self, labels: Labels) -> Array:
        return labels.teachers * self.shape[1] + self.categories[labels.pairs]


def given_precision(prior_precision: Any) -> float | None:
    """None for "auto"."""
    try:
        if prior_precision == "auto" or 0 < float(prior_precision) < np.inf:
            return None if prior_precision == "auto" else float(prior_precision)
    except (TypeError, ValueError):
        pass
    raise InputError(f'`prior_precision` must be "auto" or a positive number, got {prior_precision!r}.')


def known_table(rationality: Any, num_teachers: int | None, categories: int) -> Array:
    """Model I is a number, Model II a vector [m] or a column [m, 1], Model III a table [m, g]."""
    if num_teachers is not None and num_teachers < 1:
        raise InputError(f"`num_teachers` must be 1 or more, got {num_teachers}.")
    table = host(np.nan if rationality is None else rationality)
    if table.ndim == 0:
        table = np.full(num_teachers or 1, table)
    if table.ndim == 1:
        table = table[:, None]
    if table.ndim == 2 and table.shape[1] == 1:
        table = np.repeat(table, categories, axis=1)
    if table.ndim != 2 or not table.size or table.shape[1] < categories or num_teachers not in (None, len(table)):
        raise InputError(
            f"`rationality` has shape {list(host(rationality).shape)}, but must be [teachers, categories], here "
            f"[{num_teachers or 'm'}, {categories}]: a row for each teacher and a column for each category."
        )
    if np.isinf(table).any() or (table < 0).any():
        raise InputError("`rationality` must be finite and 0 or more; NaN marks a cell that is to be learned.")
    return table.copy()


def gold_labels(gold: Any, size: int) -> Labels:
    """From [n] values: 1 where b is known to be better, 0 where a is, else NaN."""
    if gold is None:
        return Labels()
    values = host(gold)
    if values.shape != (size,) or (np.abs(values - 0.5) > 0.5).any():
        raise InputError(f"`gold` must hold, for each of the {size} pairs, 1 (b), 0 (a) or NaN.")
    pairs = np.flatnonzero(~np.isnan(values))
    return Labels.checked(pairs, np.zeros_like(pairs), values[pairs])


def trusted_mask(trusted: Any, teachers: int, has_gold: bool) -> Array:
    """[m]. Where there is nobody and no gold to hold a judge against, all share the reward, as if all were trusted."""
    if trusted is None:
        return np.ones(teachers, bool)
    mask = host(trusted)
    if mask.shape != (teachers,) or not np.isin(mask, (0, 1)).all():
        raise InputError(f"`trusted` must be true or false for each of the {teachers} teachers; got {trusted}.")
    return mask.astype(bool) if mask.any() or has_gold else np.ones(teachers, bool)


def standard_style(style: Any, size: int) -> Callable[[Array], Array]:
    """A function from pairs [k] to their style [k, s], each column scaled to a root mean square of 1."""
    if not callable(style):
        values = np.empty((size, 0)) if style is None else host(style)
        values = values[:, None] if values.ndim == 1 else values
        if values.ndim != 2 or len(values) != size or not np.isfinite(values).all():
            raise InputError(
                f"`style` must be finite, with a row for each of the {size} pairs; got {list(values.shape)}."
            )
        style = values.__getitem__
    spread = np.sqrt((style(sample_of(size, 4096)) ** 2).mean(0))
    return lambda pairs: style(pairs) / np.where(spread > 0, spread, 1)
