"""Checks that turn the learner's arguments into the arrays of its config."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from dal_trl.design.arrays import Array, host, indices, random_stream, sample_of
from dal_trl.design.labels import Labels
from dal_trl.errors import InputError

MOST_PAIRS_TO_LABEL = 3_000_000
# So many pairs are put in a random order, for the queries that must be a fair sample.
MOST_DRAWN = 2000
# So many pairs tell the size of a style's columns.
STYLE_SAMPLE = 4096
RANDOM_ORDER_STREAM = 7


def check_goal(goal: str, pairs: int) -> None:
    if goal == "labels" and pairs > MOST_PAIRS_TO_LABEL:
        raise InputError(f"goal='labels' takes up to {MOST_PAIRS_TO_LABEL:,} pairs, not {pairs:,}. Split the pool.")


def check_max_error(max_error: float, goal: str, strategy: str, repeats: str, is_tuned: bool) -> None:
    if isinstance(max_error, str) or not 0 <= max_error < 1:
        raise InputError(f"`max_error` is a share of the pool, such as 0.05; got {max_error!r}.")
    if (goal, strategy) != ("labels", "dual") or repeats == "never" or is_tuned:
        raise InputError("`max_error` needs goal='labels'. Leave `strategy`, `repeats` and `tune` at their defaults.")


def one_for_each_pair(values: Any, name: str, pairs: int, default: int) -> Array:
    """[n] whole numbers."""
    if values is None:
        return np.broadcast_to(default, pairs)
    found = indices(values, name)
    if len(found) != pairs:
        raise InputError(f"`{name}` has {len(found)} entries for {pairs} pairs. Give one each.")
    return found


def column_kinds(signal_columns: Any, width: int) -> Array:
    kinds = indices(np.zeros(width) if signal_columns is None else signal_columns, "signal_columns", 3)
    if len(kinds) != width:
        raise InputError(f"`signal_columns` must have an entry for each of the {width} columns of z.")
    return kinds


def given_mean(prior_mean: Any, width: int) -> Array | None:
    if prior_mean is None:
        return None
    mean = host(prior_mean)
    if mean.shape != (width,) or not np.isfinite(mean).all():
        raise InputError(f"`prior_mean` must be {width} finite numbers, got shape {list(mean.shape)}.")
    return mean


def random_order(drawn: Any, pairs: int, seed: int) -> Array:
    if drawn is not None:
        return indices(drawn, "drawn", pairs)
    return random_stream(seed, RANDOM_ORDER_STREAM).choice(pairs, min(pairs, MOST_DRAWN), replace=False)


def teacher_count(num_teachers: int | None, trusted: Any, rationality: Any) -> int | None:
    """As it is given, or from `trusted` where nothing else says."""
    has_table = rationality is not None and host(rationality).ndim > 0
    if num_teachers:
        return num_teachers
    return None if has_table or trusted is None else int(np.size(host(trusted)))


def has_anchor(trusted: Any, teachers: int, has_gold: bool) -> bool:
    """Whether the user has said whom to follow. A lone teacher needs no naming."""
    if has_gold:
        return True
    return teachers == 1 if trusted is None else bool(host(trusted).any())


def default_trust(known: Array, has_gold: bool, goal: str, has_promise: bool) -> Array:
    """[m], where nobody is named. Gold is trusted, so beside it the teachers are judges.

    They stay trusted under the paper's known table, and where the job is to find out what they would say.
    """
    is_about_their_answers = has_promise or (goal == "labels" and len(known) == 1)
    are_judges = has_gold and np.isnan(known).any() and not is_about_their_answers
    return np.full(len(known), not are_judges)


def given_precision(prior_precision: Any) -> float | None:
    """None for "auto"."""
    with suppress(TypeError, ValueError):
        if prior_precision == "auto":
            return None
        if 0 < float(prior_precision) < np.inf:
            return float(prior_precision)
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
    sizes = np.sqrt((style(sample_of(size, STYLE_SAMPLE)) ** 2).mean(0))
    return lambda pairs: style(pairs) / np.where(sizes > 0, sizes, 1)
