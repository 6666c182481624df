"""The dual active learner: `query` says whom to ask about what, `update` takes the answers."""

import math
from collections import Counter
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.special import expit
from torch import Tensor

from dal_trl.design.arrays import Array, host, indices, looked_up
from dal_trl.design.group import Group
from dal_trl.design.head.carried import Carried, CarriedFit
from dal_trl.design.head.fit import HeadFit
from dal_trl.design.head.posterior import Posterior
from dal_trl.design.labels import Labels
from dal_trl.design.pool import Pool
from dal_trl.design.rationality.shared import SharedReward
from dal_trl.design.rationality.table import RationalityTable, gold_labels, known_table
from dal_trl.design.rationality.trusted import TrustedReward, standard_style, trusted_mask
from dal_trl.design.responses import pool_of
from dal_trl.design.selection.availability import Availability, Pick
from dal_trl.design.selection.owed import fair_sample
from dal_trl.design.selection.rule import Model, SelectionRule
from dal_trl.design.selection.strategies import STRATEGIES
from dal_trl.design.verdicts.owner import Setting
from dal_trl.errors import InputError, PoolExhaustedError

# For the pool's labels, the heads are fitted anew once the labels, or the trusted ones, have grown by this factor.
REFIT_GROWTH = 1.12
MOST_PAIRS_TO_LABEL, MOST_DRAWN = 3_000_000, 2000


@dataclass(frozen=True)
class Query:
    """Ask `teachers[i]` about `pairs[i]`: indices into the table and into z."""

    pairs: Tensor
    teachers: Tensor

    def __len__(self) -> int:
        return len(self.pairs)


class DualActiveLearner:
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
            the reward only where `trusted` leaves someone out.
        prior_mean: [d], a head to start from.
        exact: float64, with H rebuilt every round. By default, for all but large pools.
        label_budget: the labels planned in all. It is accepted for older programs, and changes nothing.
        trusted: [m] booleans. The reward follows these teachers and gold; each of the others may have a taste of its
            own. By default, or with all trusted, or with none and no gold, everyone shares one reward.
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
    ) -> None:
        self._seed, self._given_precision = seed, given_precision(prior_precision)
        pool = pool_of(z, group or Group(), feature_scale)
        tuned = tuned and pool.size <= MOST_PAIRS_TO_LABEL
        self._rule = SelectionRule(
            strategy, criterion, batch, focus, initial_design, tie_tolerance, goal, random_share, tuned
        )
        self.initial_design = self._rule.initial_labels(pool.width)
        self.exact = not pool.is_large if exact is None else exact
        self.categories = np.zeros(pool.size, np.int64) if categories is None else indices(categories, "categories")
        if len(self.categories) != pool.size:
            raise InputError(f"`categories` has {len(self.categories)} entries for {pool.size} pairs. Give one each.")
        known = known_table(rationality, num_teachers or _count(trusted, rationality), int(self.categories.max()) + 1)
        if goal == "labels" and pool.size > MOST_PAIRS_TO_LABEL:
            raise InputError(
                f"goal='labels' takes up to {MOST_PAIRS_TO_LABEL:,} pairs, not {pool.size:,}. Split the pool."
            )
        self._known, self.goal, gold = known, goal, gold_labels(gold, pool.size)
        self._availability = Availability(self.categories, known.shape, repeats, cost, capacity, available)
        self.trusted = trusted_mask(trusted, len(known), len(gold) > 0)
        self.setting = Setting(self.categories, known.shape, self.trusted, gold, standard_style(style, pool.size))
        self._kinds = np.zeros(pool.width) if signal_columns is None else indices(signal_columns, "signal_columns", 3)
        if len(self._kinds) != pool.width:
            raise InputError(f"`signal_columns` must have an entry for each of the {pool.width} columns of z.")
        order = np.random.default_rng([seed % 2**63, 7]).choice(pool.size, min(pool.size, MOST_DRAWN), replace=False)
        self._drawn = order if drawn is None else indices(drawn, "drawn", pool.size)
        self.labels, self.prior_mean = Labels(), None if prior_mean is None else host(prior_mean)
        with self._full_precision(pool):
            self.model = self._new_model(pool)
        self._outstanding: Counter[Pick] = Counter()
        self._declined = 0
        self._posterior: Posterior | None = None

    def query(
        self, count: int, *, max_cost: float | None = None, allow_fewer: bool = False, teachers: Any = None
    ) -> Query:
        """The `count` queries worth most. They are outstanding until `update`, `decline` or `release`.

        Fewer come back only under `max_cost` or with `allow_fewer`; otherwise too small a pool is an error. With
        `teachers`, nobody else is asked.
        """
        if count < 0 or count != int(count):
            raise InputError(f"The number of queries must be a whole number, 0 or more; got {count}.")
        availability, outstanding = self._availability, sorted(self._outstanding.elements())
        availability.cost_limit = math.inf if max_cost is None else availability.spend + max_cost
        everyone = np.arange(len(self.trusted))
        availability.barred[:] = ~np.isin(everyone, everyone if teachers is None else host(teachers))[:, None]
        rng = np.random.default_rng([self._seed % 2**63, int(availability.load.sum()), self._declined])
        with self._full_precision(self._pool):
            picks = self._rule.select(self.model, self.labels, availability, int(count), outstanding, self._drawn, rng)
        pairs, asked = np.array(picks, np.int64).reshape(-1, 2).T.copy()
        self._outstanding.update(picks)
        if len(picks) < count and max_cost is None and not allow_fewer:
            self.release(pairs, asked)
            raise PoolExhaustedError(
                f"{count} queries were wanted but the pool has only {len(picks)} left. Ask for fewer (or pass "
                "`allow_fewer=True`), add pairs or capacity, or loosen `repeats`."
            )
        return Query(self._tensor(pairs), self._tensor(asked))

    def round_size(self, least: int) -> int:
        """How many queries to ask for at once. Labelling a pool takes so many that its rounds grow with the labels."""
        return max(least, self.num_labels // 12 if self.goal == "labels" else 0)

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
        if self.goal == "reward" or any(now > REFIT_GROWTH * then for now, then in zip(*counts, strict=True)):
            self.catch_up()

    def catch_up(self) -> None:
        """Fit the reward to every label so far. With goal="labels" it may otherwise lag by a tenth of them."""
        if len(waiting := self.labels[len(self.model.labels) :]):
            with self._full_precision(self._pool):
                self.model.learn(waiting)
            self._posterior = None

    def verdicts(self) -> Tensor:
        """[n]: the chance that the trusted teachers prefer b, given the features and every vote on that pair."""
        with self._full_precision(self._pool):
            return self._tensor(expit(self.model.verdicts.of_pool(self.labels, self._pool.numbers)[0]))

    def verdicts_on(self, pairs: Array) -> Array:
        """The same for some pairs, without a pass over a pool of pairs."""
        if self._pool.numbers and self._pool.size <= MOST_PAIRS_TO_LABEL:
            return host(self.verdicts())[pairs]
        with self._full_precision(self._pool):
            return expit(self.model.verdicts.log_odds(pairs, self.labels))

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
        self._declined += len(pairs)

    def set_features(self, z: Any, feature_scale: Any = None) -> None:
        """Go on with new features of the same pairs, from a backbone that has been trained on the labels.

        Those labels are no longer out of sample, so their margins stay as they were for rating teachers.
        """
        pool = pool_of(z, self._pool.group, feature_scale)
        if pool.size != len(self.categories):
            raise InputError(f"`z` has {pool.size} rows, but the pool has {len(self.categories)} pairs.")
        self.catch_up()
        with self._full_precision(pool):
            if isinstance(self.model, TrustedReward):
                self.model.move_to(pool, partial(self._new_fit, None))
            else:
                self.model.move_to(self._new_fit(None, pool, self.model.ratings))
        self._posterior = None

    def refitted(self, z: Any, feature_scale: Any = None) -> "DualActiveLearner":
        """A learner of these labels alone, on other features: `z` has a row for each of `labelled_pairs`."""
        rows = np.searchsorted(self.labelled_pairs, self.labels.pairs)
        return self._of_labels(self.labels, rows, z, feature_scale, self._pool.group, None)

    def theta_from(self, kept: Array) -> Tensor:
        """The head that the labels marked in `kept` would give by themselves, in float64."""
        labels, pool = self.labels[kept], self._pool
        pairs, rows = np.unique(labels.pairs, return_inverse=True)
        z = pool.rows(pairs, torch.float64) * pool.units
        return self._of_labels(labels, rows, z, pool.units, Group(), self.prior_mean).theta

    def _of_labels(
        self, labels: Labels, rows: Array, z: Any, feature_scale: Any, group: Group, prior_mean: Array | None
    ) -> "DualActiveLearner":
        pairs, gold, setting = np.empty(rows.max() + 1, np.int64), self.setting.gold, self.setting
        pairs[rows] = labels.pairs
        table, categories = np.where(self.trusted[:, None], self.model.table, self._known), self.categories[pairs]
        learner = DualActiveLearner(
            z,
            categories,
            np.abs(table),
            prior_precision=self._given_precision or "auto",
            gold=looked_up(pairs, gold.pairs, gold.y),
            group=group,
            feature_scale=feature_scale,
            trusted=self.trusted if self.trusted.any() or np.isin(pairs, gold.pairs).any() else None,
            style=setting.style(pairs),
            signal_columns=self._kinds,
            prior_mean=prior_mean,
        )
        y = np.where(table.ravel()[setting.cells(labels)] < 0, 1 - labels.y, labels.y)
        learner.update(rows, labels.teachers, y, weight=labels.weight)
        return learner

    def out_of_sample_margins(self) -> tuple[Array, Array]:
        """For each label, the mean and variance of theta . z under a head that saw no label on its pair."""
        fit, (mean, variance) = self.model.fit, self.model.out_of_sample_margins()
        rows = fit.pool.rows(self.labels.pairs[len(mean) :], fit.dtype)
        return np.r_[mean, host(rows @ fit.theta)], np.r_[variance, host(fit.covariance.variance(rows))]

    def training_targets(self) -> tuple[Array, Array, Array]:
        """y, beta and weight of each label, for training a backbone by gradient.

        A judge's label gives way to the verdict on its pair, so the backbone learns what it sees, less its lean.
        """
        labels, y, beta = self.labels, self.labels.y.copy(), self.label_rationality
        weight, is_judged = labels.weight.copy(), ~self.trusted[labels.teachers]
        if is_judged.any():
            _, pair, votes = np.unique(labels.pairs[is_judged], return_inverse=True, return_counts=True)
            y[is_judged], beta[is_judged] = self.verdicts_on(labels.pairs[is_judged]), self.model.ratings.typical
            weight[is_judged] /= votes[pair]
        return y, beta, weight

    def centred_theta(self, sums: Tensor, coefficient: float) -> Tensor:
        """The head under TRL's `center_rewards_coefficient`; `sums` [labels, d] is phi(a) + phi(b) for each label."""
        fit = self.model.fit
        rows = torch.cat([fit.likelihood.rows.double(), sums.to(fit.pool.device).double() / fit.pool.units])
        return fit.solve(replace(fit.likelihood, rows=rows, centring=coefficient)) / fit.pool.units

    def posterior_at(self, theta: Tensor) -> Posterior:
        """The posterior around a head that was found some other way."""
        theta, units = theta.to(self._pool.device, torch.float64), self._pool.units
        factor = self.model.fit.precision_factor(theta * units, self.model.ratings.scale_variance).mul_(units[:, None])
        return Posterior(theta, factor, self.prior_precision, self.num_labels)

    @property
    def posterior(self) -> Posterior:
        if self._posterior is None:
            self._posterior = self.posterior_at(self.model.fit.theta.double() / self._pool.units)
        return self._posterior

    @property
    def theta(self) -> Tensor:
        """[d] in the units of z, and in its float type (float32 for half precision)."""
        return (self.model.fit.theta.double() / self._pool.units).to(self._pool.result_dtype)

    @property
    def rationality(self) -> Tensor:
        """[m, g]: known cells as given, the others at their posterior mean."""
        return self._tensor(self.model.table.copy()).to(self._pool.result_dtype)

    @property
    def rationality_std(self) -> Tensor:
        return self._tensor(self.model.belief.std).to(self._pool.result_dtype)

    def rationality_interval(self, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """The lower and upper ends [m, g] of central credible intervals."""
        low, high = (self._tensor(self.model.belief.quantile((1 + side * level) / 2)) for side in (-1, 1))
        return low, high

    @property
    def label_rationality(self) -> Array:
        """The beta of each label so far."""
        return self.model.table.ravel()[self.setting.cells(self.labels)]

    @property
    def flagged_teachers(self) -> dict[int, str]:
        """Who guesses, always picks one side or is reliably wrong. Strategies that choose teachers skip them,
        unless the reason is only that they "may be guessing".
        """
        return dict(self.model.flagged)

    @property
    def prior_precision(self) -> float:
        return self.model.fit.prior_precision * self._pool.scale**2

    @property
    def log_det(self) -> float:
        """log det H. In fast mode it uses the weights that labels had at the last rebuild or on arrival."""
        return self.model.fit.covariance.log_det + 2 * float(self._pool.units.log().sum())

    @property
    def loss(self) -> float:
        """The mean loss of the labels so far, at `theta`."""
        likelihood = self.model.fit.likelihood
        return likelihood.loss(likelihood.margins(self.model.fit.theta)) / max(len(likelihood.y), 1)

    @property
    def num_labels(self) -> int:
        return len(self.labels)

    @property
    def labelled_pairs(self) -> Array:
        return np.unique(self.labels.pairs)

    @property
    def random_pairs(self) -> Array:
        """The pairs that the trusted teachers were asked at random."""
        if not STRATEGIES[self._rule.strategy].scores_pairs:
            pairs, teachers = self._availability.asked()
            return np.unique(pairs[self.trusted[teachers]])
        return fair_sample(self._drawn, self._availability, self.trusted)

    @property
    def cheapest_trusted_cost(self) -> float:
        """Among those who can be asked; 0 if there is none."""
        availability = self._availability
        return float(min(availability.cost[self.trusted & (availability.load > 0)], default=0))

    @property
    def gold_pairs(self) -> Array:
        return self.setting.gold.pairs

    @property
    def _pool(self) -> Pool:
        return self.model.fit.pool

    def _new_model(self, pool: Pool) -> Model:
        mean, setting = self.prior_mean, self.setting
        if mean is not None and (mean.shape != (pool.width,) or not np.isfinite(mean).all()):
            raise InputError(f"`prior_mean` must be {pool.width} finite numbers, got shape {list(mean.shape)}.")
        if not self.trusted.all():
            return TrustedReward(pool, self._known, setting, partial(self._new_fit, mean))
        ratings = RationalityTable(self._known, self.categories, setting.gold)
        return SharedReward(self._new_fit(mean, pool, ratings), ratings, setting)

    def _new_fit(
        self, mean: Array | None, pool: Pool, ratings: RationalityTable, carried: Carried | None = None
    ) -> Any:
        if carried is None and not self._kinds.any():
            return HeadFit(pool, self._given_precision, mean, ratings.typical, self.exact, ratings.is_learned)
        gold = ratings.gold if carried else Labels()
        return CarriedFit(pool, self._kinds, self._given_precision, mean, ratings.typical, gold, carried)

    @staticmethod
    def _full_precision(pool: Pool) -> AbstractContextManager[Any]:
        """A caller's autocast would put the fit in half precision."""
        return torch.autocast(pool.device.type, enabled=False)

    def _checked(self, pairs: Any, teachers: Any) -> tuple[Array, Array]:
        pairs = indices(pairs, "pairs", len(self.categories))
        teachers = indices(teachers, "teachers", len(self.trusted))
        if len(pairs) != len(teachers):
            raise InputError(f"There are {len(pairs)} pairs but {len(teachers)} teachers. Give one teacher each.")
        return pairs, teachers

    def _tensor(self, values: Array) -> Tensor:
        return torch.from_numpy(values).to(self._pool.device)


def given_precision(prior_precision: Any) -> float | None:
    """None for "auto"."""
    try:
        if prior_precision == "auto" or 0 < float(prior_precision) < math.inf:
            return None if prior_precision == "auto" else float(prior_precision)
    except (TypeError, ValueError):
        pass
    raise InputError(f'`prior_precision` must be "auto" or a positive number, got {prior_precision!r}.')


def _count(trusted: Any, rationality: Any) -> int | None:
    """The number of teachers, where only `trusted` gives it."""
    return (
        np.size(host(trusted)) if trusted is not None and (rationality is None or not host(rationality).ndim) else None
    )
