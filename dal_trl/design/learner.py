"""The dual active learner: `query` says whom to ask about what, `update` takes the answers."""

import math
from collections import Counter
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy.special import expit
from torch import Tensor

from dal_trl.design.arrays import Array, host, indices, looked_up
from dal_trl.design.group import Group
from dal_trl.design.head.fit import HeadFit
from dal_trl.design.head.likelihood import moderated
from dal_trl.design.head.posterior import Posterior
from dal_trl.design.labels import Labels
from dal_trl.design.pool import Pool
from dal_trl.design.rationality.shared import SharedReward
from dal_trl.design.rationality.table import RationalityTable, gold_labels, known_table
from dal_trl.design.rationality.trusted import TrustedReward, standard_style, trusted_mask
from dal_trl.design.responses import pool_of
from dal_trl.design.selection.availability import Availability, Pick
from dal_trl.design.selection.rule import Model, SelectionRule
from dal_trl.errors import InputError, PoolExhaustedError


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
            in fast mode keeps the literal rule after the initial design.
        cost, capacity: [m]. Selection is by gain per cost.
        available: [n, m] booleans, or a scipy sparse matrix: who can be asked about what.
        gold: [n], 1 where b is known to be better, 0 where a is, else NaN. It rates teachers, and trains
            the reward only where `trusted` leaves someone out.
        prior_mean: [d], a head to start from.
        exact: float64, with H rebuilt every round. By default, for all but large pools.
        label_budget: the labels planned in all. It is no limit: it says how much knowing the teachers is worth.
        trusted: [m] booleans. The reward follows these teachers and gold; each of the others may have a taste of its
            own. By default, or with all trusted, or with none and no gold, everyone shares one reward.
        style: [n, s], b minus a in what an untrusted teacher may have a taste for, such as length; or a function
            that gives those rows for an array of pairs.
        tie_tolerance: gains this close, relatively, are a tie and are ordered at random.
        feature_scale: [d]. The prior, and `prior_precision`, apply to z divided by it; results are in the units of z.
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
    ) -> None:
        self._rule = SelectionRule(strategy, criterion, batch, focus, initial_design, label_budget, tie_tolerance)
        self._seed, self._given_precision = seed, given_precision(prior_precision)
        pool = pool_of(z, group or Group(), feature_scale)
        self.initial_design = self._rule.initial_labels(pool.width)
        self.exact = not pool.is_large if exact is None else exact
        self.categories = np.zeros(pool.size, np.int64) if categories is None else indices(categories, "categories")
        if len(self.categories) != pool.size:
            raise InputError(f"`categories` has {len(self.categories)} entries for {pool.size} pairs. Give one each.")
        known = known_table(rationality, num_teachers or _count(trusted, rationality), int(self.categories.max()) + 1)
        self._ratings = RationalityTable(known, self.categories, gold_labels(gold, pool.size))
        self._availability = Availability(self.categories, known.shape, repeats, cost, capacity, available)
        self.trusted = trusted_mask(trusted, len(known), len(self._ratings.gold) > 0)
        with self._full_precision(pool):
            self.model = self._new_model(pool, style, prior_mean)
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
            picks = self._rule.select(self.model, availability, int(count), outstanding, rng)
        pairs, asked = np.array(picks, np.int64).reshape(-1, 2).T.copy()
        self._outstanding.update(picks)
        if len(picks) < count and max_cost is None and not allow_fewer:
            self.release(pairs, asked)
            raise PoolExhaustedError(
                f"{count} queries were wanted but the pool has only {len(picks)} left. Ask for fewer (or pass "
                "`allow_fewer=True`), add pairs or capacity, or loosen `repeats`."
            )
        return Query(self._tensor(pairs), self._tensor(asked))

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
        with self._full_precision(self._pool):
            self.model.learn(labels)
        self._posterior = None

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
        with self._full_precision(pool):
            if isinstance(self.model, TrustedReward):
                self.model.move_to(pool)
            else:
                self.model.move_to(self._new_fit(pool, None))
        self._posterior = None

    def refitted(self, z: Any, feature_scale: Any = None) -> "DualActiveLearner":
        """A learner of these labels alone, on other features: `z` has a row for each label."""
        model, labels = self.model, self.model.labels
        is_mixed = isinstance(model, TrustedReward)
        own_table = model.own_table if isinstance(model, TrustedReward) else model.table
        categories = self.categories[labels.pairs]
        learner = DualActiveLearner(
            z,
            categories,
            np.abs(own_table),
            prior_precision=self._given_precision or "auto",
            gold=looked_up(labels.pairs, self._ratings.gold.pairs, self._ratings.gold.y) if is_mixed else None,
            group=self._pool.group,
            feature_scale=feature_scale,
            trusted=self.trusted,
            style=model.style(labels.pairs) if isinstance(model, TrustedReward) else None,
        )
        y = np.where(own_table[labels.teachers, categories] < 0, 1 - labels.y, labels.y)
        learner.update(np.arange(len(y)), labels.teachers, y, weight=labels.weight)
        return learner

    def out_of_sample_margins(self) -> tuple[Array, Array]:
        """For each label, the mean and variance of theta . z under a head that saw no label on its pair."""
        return self.model.out_of_sample_margins()

    def training_targets(self) -> tuple[Array, Array, Array]:
        """y, beta and weight of each label, for training a backbone by gradient.

        A judge's label gives way to the trusted reward's own belief about its pair, so its taste is never taught.
        """
        labels, fit = self.model.labels, self.model.fit
        y, beta = labels.y.copy(), self.label_rationality
        if len(judged := np.flatnonzero(~self.trusted[labels.teachers])):
            rows = fit.pool.rows(labels.pairs[judged], fit.dtype)
            beta[judged] = self._ratings.typical
            y[judged] = expit(
                moderated(
                    beta[judged] * host(rows @ fit.theta), beta[judged] ** 2 * host(fit.covariance.variance(rows))
                )
            )
        return y, beta, labels.weight

    def centred_theta(self, sums: Tensor, coefficient: float) -> Tensor:
        """The head under TRL's `center_rewards_coefficient`; `sums` [labels, d] is phi(a) + phi(b) for each label."""
        fit = self.model.fit
        rows = torch.cat([fit.likelihood.rows.double(), sums.to(fit.pool.device).double() / fit.pool.units])
        return fit.solve(replace(fit.likelihood, rows=rows, centring=coefficient)) / fit.pool.units

    def posterior_at(self, theta: Tensor) -> Posterior:
        """The posterior around a head that was found some other way."""
        theta, units = theta.to(self._pool.device, torch.float64), self._pool.units
        ratings = (self.model.people.model if isinstance(self.model, TrustedReward) else self.model).ratings
        factor = self.model.fit.precision_factor(theta * units, ratings.scale_variance).mul_(units[:, None])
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
        return self.model.table[self.model.labels.teachers, self.categories[self.model.labels.pairs]]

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
        return len(self.model.labels)

    @property
    def gold_pairs(self) -> Array:
        return self._ratings.gold.pairs

    @property
    def _pool(self) -> Pool:
        return self.model.fit.pool

    def _new_model(self, pool: Pool, style: Any, prior_mean: Any) -> Model:
        mean = None if prior_mean is None else host(prior_mean)
        if mean is not None and (mean.shape != (pool.width,) or not np.isfinite(mean).all()):
            raise InputError(f"`prior_mean` must be {pool.width} finite numbers, got shape {list(mean.shape)}.")
        if self.trusted.all():
            return SharedReward(self._new_fit(pool, mean), self._ratings)
        return TrustedReward(
            pool, self._ratings, self.trusted, standard_style(style, pool.size), self._given_precision, mean
        )

    def _new_fit(self, pool: Pool, prior_mean: Array | None) -> HeadFit:
        ratings = self._ratings
        return HeadFit(pool, self._given_precision, prior_mean, ratings.typical, self.exact, ratings.is_learned)

    @staticmethod
    def _full_precision(pool: Pool) -> AbstractContextManager[Any]:
        """A caller's autocast would put the fit in half precision."""
        return torch.autocast(pool.device.type, enabled=False)

    def _checked(self, pairs: Any, teachers: Any) -> tuple[Array, Array]:
        pairs = indices(pairs, "pairs", len(self.categories))
        teachers = indices(teachers, "teachers", len(self._ratings.table))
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
