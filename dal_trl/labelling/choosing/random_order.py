"""The order in which random pairs go to the trusted teachers. It follows from ids, so a reordered file keeps it."""

from collections.abc import Sequence

import numpy as np

from dal_trl.data.pair_pool import PairPool
from dal_trl.data.records import Record, digest, uniform_from
from dal_trl.design.arguments import MOST_DRAWN
from dal_trl.design.arrays import Array
from dal_trl.labelling.settings import RunSettings
from dal_trl.teachers.base import Teacher

# With no held-out set, this share of the first trusted labels is random, so that the run can tell its accuracy.
RANDOM_SHARE = 0.75
# A backbone cannot be trained again without each prompt, so it never sees this share of the prompts, and fewer
# labels are drawn at random, all from those.
SET_ASIDE = 0.2
RANDOM_SHARE_WHEN_TUNING = 0.4
# With fewer pairs set aside than this, no accuracy is measured.
FEWEST_SET_ASIDE = 15


def prompt_key(record: Record) -> str:
    return digest(record.pair.prompt or record.pair.id)


def random_plan(
    args: RunSettings, pool: PairPool, teachers: Sequence[Teacher], tells_accuracy: bool, seed: int
) -> tuple[float, Array]:
    """The share of trusted labels that are random, and [records] whether a backbone is kept from each."""
    share = _default_share(args, teachers, tells_accuracy) if args.random_share is None else args.random_share
    nothing = np.zeros(len(pool), bool)
    if not share or args.tune == "head":
        return share, nothing
    is_set_aside = np.array([uniform_from(seed, "set aside", prompt_key(record)) < SET_ASIDE for record in pool])
    if pool.numbers.counts[is_set_aside].sum() < FEWEST_SET_ASIDE or is_set_aside.all():
        return 0.0, nothing
    return share, is_set_aside


def _default_share(args: RunSettings, teachers: Sequence[Teacher], tells_accuracy: bool) -> float:
    """A run that is set up as one of the paper's experiments keeps its literal picks."""
    has_known_table = len(teachers) > 1 and all(t.rationality is not None and t.trusted is None for t in teachers)
    has_own_rule = args.strategy != "dual" or args.batch != "greedy" or args.initial_design is not None
    if has_known_table or has_own_rule or not tells_accuracy:
        return 0.0
    return RANDOM_SHARE if args.tune == "head" else RANDOM_SHARE_WHEN_TUNING


def random_order(pool: PairPool, seed: int, among: Array | None = None) -> Array:
    """The first places of a random order of the pool's pairs, or of those of the records marked in `among`."""
    rows = np.arange(len(pool)) if among is None else np.flatnonzero(among)
    draws = np.array([uniform_from(seed, "order", pool[row].pair.id) for row in rows.tolist()])
    # Each pair has an exponential waiting time, so a record with k pairs has its first after one k times as short.
    first = -np.log1p(-draws) / pool.numbers.counts[rows]
    times = [np.empty(0)]
    places = [np.empty(0, np.int64)]
    for member in np.argsort(first)[:MOST_DRAWN].tolist():
        count = pool.counts[rows[member]]
        if count == 1:
            times.append(first[member : member + 1])
            places.append(pool.numbers.first_pair[rows[member : member + 1]])
            continue
        rng = np.random.default_rng(int(draws[member] * 2**53))
        some = rng.choice(count, min(count, MOST_DRAWN), replace=False)
        waits = rng.exponential(1 / (count - np.arange(1, len(some))))
        times.append(first[member] + np.r_[0, np.cumsum(waits)])
        places.append(pool.numbers.first_pair[rows[member]] + some)
    return np.concatenate(places)[np.argsort(np.concatenate(times))[:MOST_DRAWN]]
