"""The dual active learner: `query` says whom to ask about what, `update` takes the answers."""

import math
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from dal_trl.design.arrays import Array, host, indices
from dal_trl.design.audit.promise import Promise, check_max_error
from dal_trl.design.group import Group
from dal_trl.design.labels import Labels
from dal_trl.design.pool import Pool
from dal_trl.design.refitting import Refitting
from dal_trl.design.responses import pool_of
from dal_trl.design.results import MOST_PAIRS_TO_LABEL
from dal_trl.design.selection.availability import Availability
from dal_trl.design.selection.rule import Batch, SelectionRule
from dal_trl.design.selection.strategies import STRATEGIES
from dal_trl.design.setting import Setting, given_precision, gold_labels, known_table, standard_style, trusted_mask
from dal_trl.errors import InputError, PoolExhaustedError

# For the pool's labels, the heads are fitted anew once the labels, or the trusted ones, have grown by this factor.
REFIT_GROWTH = 1.12
MOST_DRAWN = 2000
FEWEST_BEFORE_FREEZING = 10


@dataclass(frozen=True)
class Query:
    """Ask `teachers[i]` about `pairs[i]`: indices into the table and into z."""

    pairs: Tensor
    teachers: Tensor

    def __len__(self) -> int:
        return len(self.pairs)


class DualActiveLearner(Refitting):
    """Learns a linear reward from pairwise labels, choosing each pair and its teacher.

    Its state depends only on its arguments and on the calls to `update`, `reserve`, `release` and `decline`, so
    replaying those brings a run back.

    Args:
        z: [n, d], features of b minus features of a: a tensor, or a numpy array that may be memory-mapped.
            Or `Responses`, which stands for every pair of each prompt's responses.
            With a `group`, this rank's rows; every other argument covers the whole pool.
        categories: [n] integers.
        rationality: a number (Model I), [m] (Model II) or [m, g] (Model III). None or NaN is learned.
        num_teachers: m, where `rationality` does not give it.
        strategy: dual, conversation, teacher, best_teacher, apo, linear or random.
        prior_precision: lambda in the units of z, or "auto" to maximise the evidence.
        repeats: whether a pair may be asked again: "other_teacher", "never" or "always".
        criterion: "d_optimal" or "i_optimal".
        batch: "greedy", where each pick accounts for the earlier ones, or the paper's "top_k".
        initial_design: how many first labels are I-optimal; by default 4 d, at most 200.
        focus: pick among this share of the pool, the closest pairs; 1 is the whole pool.
            By default 0.06 in the initial design and, with several teachers, up to 4 d labels; else 1. A known table
            in fast mode keeps the literal rule after the initial design. Beside judges, it is 0.06 for the trusted.
        cost, capacity: [m]. Selection is by gain per cost.
        available: [n, m] booleans, or a scipy sparse matrix: who can be asked about what.
        gold: [n], 1 where b is known to be better, 0 where a is, else NaN. It rates teachers, and trains
            the reward unless every teacher is trusted.
        prior_mean: [d], a head to start from.
        exact: float64, with H rebuilt every round. By default, for all but large pools.
        label_budget: the labels planned in all. It is accepted for older programs, and changes nothing.
        trusted: [m] booleans. The reward follows these teachers and gold; each of the others may have a taste of its
            own. With all trusted, or with none and no gold, everyone shares one reward. By default nobody is, unless
            `rationality` is given in full, or the pool is to be labelled by its only teacher or under `max_error`.
        style: [n, s], b minus a in what an untrusted teacher may have a taste for, such as length; or a function
            that gives those rows for an array of pairs.
        tie_tolerance: gains this close, relatively, are a tie and are ordered at random.
        feature_scale: [d]. The prior, and `prior_precision`, apply to z divided by it; results are in the units of z.
        goal: what queries are chosen for: the "reward", or the pool's own "labels", which `verdicts` gives.
        signal_columns: [d]: 0 for a feature, 1 for a signal, 2 for a signal within one category. Signals must be of
            one size. The prior is centred on their equal sum.
        random_share: the share of the trusted teachers' queries that are random pairs, so that accuracy can be told.
        drawn: the pairs in the random order in which those are taken; by default one drawn from the seed.
        tuned: whether a backbone learns from the labels. Beside judges, queries are then chosen as for "labels".
        max_error: with goal="labels", queries end once at most this share of the verdicts would be overruled by the
            trusted teachers, with 95% confidence.
        copies: [n], how many rows of a file each pair stands for; by default 1. Shares of wrong verdicts count rows.
        min_confidence: rows below it will not be used, so `max_error` must hold without them.
    """

    def __init__(
        self,
        z: Any,
        categories: Any = None,
        rationality: Any = None,
        num_teachers: int | None = None,
        strategy: str = "dual",
        prior_precision: float | str = "auto",
        repeats: str = "other_teacher",
        seed: int = 0,
        *,
        criterion: str = "d_optimal",
        batch: str = "greedy",
        initial_design: int | None = None,
        focus: float | None = None,
        cost: Any = None,
        capacity: Any = None,
        available: Any = None,
        gold: Any = None,
        prior_mean: Any = None,
        exact: bool | None = None,
        label_budget: int | None = None,
        tie_tolerance: float = 1e-10,
        group: Group | None = None,
        feature_scale: Any = None,
        trusted: Any = None,
        style: Any = None,
        goal: str = "reward",
        signal_columns: Any = None,
        random_share: float = 0.0,
        drawn: Any = None,
        tuned: bool = False,
        max_error: float | None = None,
        copies: Any = None,
        min_confidence: float = 0.5,
    ) -> None:
        precision, pool = given_precision(prior_precision), pool_of(z, group or Group(), feature_scale)
        tuned = tuned and pool.size <= MOST_PAIRS_TO_LABEL
        self._rule = SelectionRule(
            strategy, criterion, batch, focus, initial_design, tie_tolerance, goal, random_share, tuned
        )
        if goal == "labels" and pool.size > MOST_PAIRS_TO_LABEL:
            raise InputError(
                f"goal='labels' takes up to {MOST_PAIRS_TO_LABEL:,} pairs, not {pool.size:,}. Split the pool."
            )
        categories = np.zeros(pool.size, np.int64) if categories is None else indices(categories, "categories")
        if len(categories) != pool.size:
            raise InputError(f"`categories` has {len(categories)} entries for {pool.size} pairs. Give one each.")
        kinds = indices(np.zeros(pool.width) if signal_columns is None else signal_columns, "signal_columns", 3)
        if len(kinds) != pool.width:
            raise InputError(f"`signal_columns` must have an entry for each of the {pool.width} columns of z.")
        mean = None if prior_mean is None else host(prior_mean)
        if mean is not None and (mean.shape != (pool.width,) or not np.isfinite(mean).all()):
            raise InputError(f"`prior_mean` must be {pool.width} finite numbers, got shape {list(mean.shape)}.")
        known = known_table(rationality, num_teachers or _count(trusted, rationality), int(categories.max()) + 1)
        gold, style = gold_labels(gold, pool.size), standard_style(style, pool.size)
        is_anchored = len(gold) > 0 or (len(known) == 1 if trusted is None else bool(host(trusted).any()))
        is_one_voice = max_error is not None or (goal == "labels" and len(known) == 1)
        if trusted is None and len(gold) and np.isnan(known).any() and not is_one_voice:
            trusted = np.zeros(len(known), bool)
        trusted = trusted_mask(trusted, len(known), len(gold) > 0)
        exact = not pool.is_large if exact is None else exact
        copies = np.broadcast_to(1, pool.size) if copies is None else indices(copies, "copies")
        if len(copies) != pool.size:
            raise InputError(f"`copies` has {len(copies)} entries for {pool.size} pairs. Give one each.")
        setting = Setting(
            categories,
            known,
            trusted,
            gold,
            style,
            kinds,
            precision,
            mean,
            exact,
            goal,
            is_anchored,
            copies,
            min_confidence,
        )
        order = np.random.default_rng([seed % 2**63, 7]).choice(pool.size, min(pool.size, MOST_DRAWN), replace=False)
        drawn = order if drawn is None else indices(drawn, "drawn", pool.size)
        availability = Availability(setting, repeats, cost, capacity, available)
        if max_error is not None:
            check_max_error(max_error, goal, strategy, repeats, tuned)
            _check_promise(setting, availability, pool)
        promise = None if max_error is None else Promise(max_error, availability, seed, setting)
        super().__init__(pool, setting, availability, drawn, promise)
        self._scores_pairs = STRATEGIES[strategy].scores_pairs
        self.initial_design, self._seed = self._rule.initial_labels(pool.width), seed
        self._outstanding: Counter[tuple[int, int]] = Counter()

    def query(
        self, count: int, *, max_cost: float | None = None, allow_fewer: bool = False, teachers: Any = None
    ) -> Query:
        """The `count` queries worth most. They are outstanding until `update`, `decline` or `release`.

        Fewer come back only under `max_cost`, `allow_fewer` or `max_error`; otherwise too small a pool is an error.
        With `teachers`, nobody else is asked.
        """
        if count < 0 or count != int(count):
            raise InputError(f"The number of queries must be a whole number, 0 or more; got {count}.")
        availability = self._availability
        pending = np.array(sorted(self._outstanding.elements()), np.int64).reshape(-1, 2)
        availability.cost_limit = math.inf if max_cost is None else availability.spend + max_cost
        everyone, load = np.arange(len(self.trusted)), int(availability.load.sum())
        rng = np.random.default_rng([self._seed % 2**63, load, availability.queries - load])
        batch = Batch(self._rule, self.model, self.labels, availability, self._drawn, pending, int(count), rng)
        with self._full_precision():
            picks = self._promised(batch).picks(np.isin(everyone, everyone if teachers is None else host(teachers)))
        pairs, asked = picks.T.copy()
        self._outstanding.update(zip(pairs.tolist(), asked.tolist(), strict=True))
        if len(picks) < count and max_cost is None and not (allow_fewer or self._promise):
            self.release(pairs, asked)
            raise PoolExhaustedError(
                f"{count} queries were wanted but the pool has only {len(picks)} left. Ask for fewer (or pass "
                "`allow_fewer=True`), add pairs or capacity, or loosen `repeats`."
            )
        return Query(self._tensor(pairs), self._tensor(asked))

    def round_size(self, least: int) -> int:
        """How many queries to ask for at once. A pool takes so many that rounds grow with the labels bought."""
        availability = self._availability
        return max(
            least, int(availability.load[availability.can_be_asked].sum()) // 12 if self.goal == "labels" else 0
        )

    def update(
        self, pairs: Any, teachers: Any, y: Any, *, margin: Any = None, asked: Any = None, weight: Any = None
    ) -> None:
        """Learn from labels, asked for or not. y is 1 if b won, 0 if a did, 0.5 for a tie, or a probability.

        `margin` is TRL's: the lead, in logits, that the winner should have. `asked` is who each query was put to,
        where another teacher answered in its place. `weight` is below 1 for labels that are not independent, such as
        the pairs of one ranking.
        """
        labels = Labels.checked(*self._checked(pairs, teachers), y, margin, weight)
        asked = labels.teachers if asked is None else self._checked(pairs, asked)[1]
        if not len(labels):
            return
        self.release(labels.pairs, asked)
        self._availability.count(labels.pairs, asked)
        self.labels += labels
        counts = [(len(some), self.trusted[some.teachers].sum()) for some in (self.labels, self.model.labels)]
        is_unfrozen = self._promise is not None and self._promise.audit is None
        if (
            self.goal == "reward"
            or is_unfrozen
            or any(now > REFIT_GROWTH * then for now, then in zip(*counts, strict=True))
        ):
            self.catch_up()
        if self._promise and is_unfrozen:
            self._promise.consider(self._log_odds(), self._said())

    def reserve(self, pairs: Any, teachers: Any) -> None:
        """Mark queries as outstanding, as `query` does with its own."""
        pairs, teachers = self._checked(pairs, teachers)
        self._availability.count(pairs, teachers)
        self._outstanding.update(zip(pairs.tolist(), teachers.tolist(), strict=True))

    def release(self, pairs: Any, teachers: Any) -> None:
        """Take back those of these queries that are outstanding."""
        pairs, teachers = self._checked(pairs, teachers)
        released = Counter(zip(pairs.tolist(), teachers.tolist(), strict=True)) & self._outstanding
        self._outstanding -= released
        if released:
            pairs, teachers = np.array(list(released.elements())).T
            self._availability.count(pairs, teachers, change=-1)

    def decline(self, pairs: Any, teachers: Any) -> None:
        """A pass: no label, no cost. That teacher is not asked about the pair again, though another may be."""
        pairs, teachers = self._checked(pairs, teachers)
        self.release(pairs, teachers)
        self._availability.withdraw(pairs, teachers)

    def _promised(self, batch: Batch) -> Batch:
        """Under a promise, a batch is the audit's pairs, or else is kept small enough not to run past the freezing."""
        promise, availability = self._promise, self._availability
        if promise is None:
            return batch
        if promise.audit:
            return replace(batch, audit=promise.wanted(self._said()))
        labels = max(promise.until_ready(self._log_odds(), self._said()) / 3, FEWEST_BEFORE_FREEZING)
        most = availability.spend + labels * availability.price[self.trusted].max()
        availability.cost_limit = min(availability.cost_limit, most)
        return batch

    def _checked(self, pairs: Any, teachers: Any) -> tuple[Array, Array]:
        pairs = indices(pairs, "pairs", len(self.categories))
        teachers = indices(teachers, "teachers", len(self.trusted))
        if len(pairs) != len(teachers):
            raise InputError(f"There are {len(pairs)} pairs but {len(teachers)} teachers. Give one teacher each.")
        return pairs, teachers


def _count(trusted: Any, rationality: Any) -> int | None:
    """The number of teachers, where only `trusted` gives it."""
    return (
        np.size(host(trusted)) if trusted is not None and (rationality is None or not host(rationality).ndim) else None
    )


def _check_promise(setting: Setting, availability: Availability, pool: Pool) -> None:
    if not setting.is_anchored or not availability.may_get_a_trusted_label(np.arange(pool.size)).any():
        raise InputError("`max_error` is a promise about what trusted teachers would say. Name one who can be asked.")
    if pool.numbers:
        raise InputError("`max_error` is a promise about pairs, and this pool has n responses a prompt. Give pairs.")
