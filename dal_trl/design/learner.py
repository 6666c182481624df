"""The dual active learner: `query` says whom to ask about what, `update` takes the answers."""

import math
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dal_trl.design.arrays import Array, check_choice, host, indices
from dal_trl.design.group import Group
from dal_trl.design.head.covariance import cholesky, lower_gram
from dal_trl.design.head.fit import HeadFit
from dal_trl.design.head.likelihood import fit_map
from dal_trl.design.head.posterior import Posterior
from dal_trl.design.pool import Pool
from dal_trl.design.rationality.screening import SUSPECTED
from dal_trl.design.rationality.table import RationalityTable
from dal_trl.design.selection.availability import Availability
from dal_trl.design.selection.batch import Selection, Stage
from dal_trl.design.selection.exploration import Exploration
from dal_trl.design.selection.strategies import STRATEGIES
from dal_trl.errors import InputError, PoolExhaustedError

LONGEST_INITIAL_DESIGN = 200
# With few labels to a feature the prior shrinks every margin, w is nearly level, and gain follows the length of z
# rather than doubt about the winner. Looking only at the closest pairs puts that doubt back.
THIN_LABELS_PER_FEATURE = 4
DEFAULT_FOCUS = 0.06
# Unless told, selection is exact while n d^2, the work of a round, is below this.
EXACT_WORK_LIMIT = 1e10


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
            By default 0.06 in the initial design and, with a learned table, up to 4 d labels; else 1.
        cost, capacity: [m]. Selection is by gain per cost.
        available: [n, m] booleans: who can be asked about what.
        gold: [n], 1 where b is known to be better, 0 where a is, else NaN. It rates teachers, and trains nothing.
        prior_mean: [d], a head to start from.
        exact: float64, with H rebuilt every round. By default, for all but large pools.
        label_budget: the labels planned in all. It is no limit: it says how much knowing the teachers is worth.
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
    ) -> None:
        check_settings(strategy, criterion, batch, prior_precision, focus)
        self._focus = focus
        pool = Pool(z, group or Group(), feature_scale)
        self.categories = np.zeros(pool.size, np.int64) if categories is None else indices(categories, "categories")
        if len(self.categories) != pool.size:
            raise InputError(f"`categories` has {len(self.categories)} entries for {pool.size} pairs. Give one each.")
        self._ratings = RationalityTable(rationality, num_teachers, self.categories, gold)
        self._availability = Availability(
            self.categories, self._ratings.table.shape, repeats, cost, capacity, available
        )
        self._strategy, self._criterion, self._batch = STRATEGIES[strategy], criterion, batch
        self._seed, self._label_budget, self._tie_tolerance = seed, label_budget, tie_tolerance
        self.initial_design = (
            min(LONGEST_INITIAL_DESIGN, THIN_LABELS_PER_FEATURE * pool.width)
            if initial_design is None
            else initial_design
        )
        self.exact = pool.size * pool.width**2 <= EXACT_WORK_LIMIT if exact is None else exact
        self._given_precision = None if prior_precision == "auto" else float(prior_precision)
        self._fit = self._new_fit(pool, prior_mean)
        self._pairs, self._teachers = np.empty(0, np.int64), np.empty(0, np.int64)
        self._y, self._offset = np.empty(0), np.empty(0)
        self._outstanding: Counter[tuple[int, int]] = Counter()
        self._declined = 0
        self._frozen_margins = np.empty(0), np.empty(0)
        self._posterior: Posterior | None = None

    def query(self, count: int, *, max_cost: float | None = None, allow_fewer: bool = False) -> Query:
        """The `count` queries worth most. They are outstanding until `update`, `decline` or `release`.

        Fewer come back only under `max_cost` or with `allow_fewer`; otherwise too small a pool is an error.
        """
        if count < 0 or count != int(count):
            raise InputError(f"The number of queries must be a whole number, 0 or more; got {count}.")
        count, committed = int(count), int(self._availability.load.sum())
        self._availability.cost_limit = math.inf if max_cost is None else self._availability.spend + max_cost
        self._availability.barred[:] = False
        if self._strategy.chooses_teachers:
            self._availability.barred[[seat for seat, why in self.flagged_teachers.items() if why != SUSPECTED]] = True
        picks = Selection(
            fit=self._fit,
            availability=self._availability,
            strategy=self._strategy,
            table=np.maximum(self._ratings.table, 0),
            rng=np.random.default_rng([self._seed % 2**63, committed, self._declined]),
            top_k=self._batch == "top_k",
            tie_tolerance=self._tie_tolerance,
            exploration=self._exploration(committed),
        ).run(count, self._stages(count, committed), sorted(self._outstanding.elements()))
        pairs, teachers = np.array(picks, np.int64).reshape(-1, 2).T.copy()
        self._outstanding.update(picks)
        if len(picks) < count and max_cost is None and not allow_fewer:
            self.release(pairs, teachers)
            raise PoolExhaustedError(
                f"{count} queries were wanted but the pool has only {len(picks)} left. Ask for fewer (or pass "
                "`allow_fewer=True`), add pairs or capacity, or loosen `repeats`."
            )
        return Query(self._tensor(pairs), self._tensor(teachers))

    def update(self, pairs: Any, teachers: Any, y: Any, *, margin: Any = None, asked: Any = None) -> None:
        """Learn from labels, asked for or not. y is 1 if b won, 0 if a did, 0.5 for a tie, or a probability.

        `margin` is TRL's: the lead, in logits, that the winner should have. `asked` is who each query was put to,
        where another teacher answered in its place.
        """
        pairs, teachers = self._checked(pairs, teachers)
        y = np.atleast_1d(host(y))
        if y.shape != pairs.shape:
            raise InputError(f"`y` has shape {list(y.shape)} for {len(pairs)} pairs. Give one label each.")
        if not ((y >= 0) & (y <= 1)).all():
            raise InputError("`y` must lie in [0, 1], with no NaN. For a teacher who passed, call `decline`.")
        offset = np.zeros(len(y)) if margin is None else np.broadcast_to(host(margin), y.shape) * (2 * y - 1)
        if not np.isfinite(offset).all():
            raise InputError("`margin` must be finite.")
        asked = teachers if asked is None else self._checked(pairs, asked)[1]
        if not len(pairs):
            return
        self.release(pairs, asked)
        self._availability.count(pairs, asked)
        self._pairs, self._teachers = np.concatenate([self._pairs, pairs]), np.concatenate([self._teachers, teachers])
        self._y, self._offset = np.concatenate([self._y, y]), np.concatenate([self._offset, offset])
        self._fit.add(self._pairs, self.label_rationality, self._y, self._offset)
        if self._ratings.is_learned:
            # Head and table lean on each other: after a large batch they need a few turns to agree.
            for _ in range(3 if len(y) > 100 and 2 * len(y) > len(self._y) else 1):
                sign = self._ratings.learn(self._pairs, self._teachers, self._y, *self.out_of_sample_margins())
                self._frozen_margins[0][:] *= sign
                self._fit.reweigh(self.label_rationality)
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
        pool = Pool(z, self._fit.pool.group, feature_scale)
        if pool.size != len(self.categories):
            raise InputError(f"`z` has {pool.size} rows, but the pool has {len(self.categories)} pairs.")
        self._frozen_margins = self.out_of_sample_margins()
        self._fit = self._new_fit(pool, None)
        if len(self._y):
            self._fit.add(self._pairs, self.label_rationality, self._y, self._offset)
        self._posterior = None

    def refitted(self, z: Any, feature_scale: Any = None) -> "DualActiveLearner":
        """A learner of these labels alone, on other features: `z` has a row for each label."""
        prior, group = self._given_precision or "auto", self._fit.pool.group
        learner = DualActiveLearner(
            z,
            self.categories[self._pairs],
            np.abs(self._ratings.table),
            prior_precision=prior,
            group=group,
            feature_scale=feature_scale,
        )
        y = np.where(self.label_rationality < 0, 1 - self._y, self._y)
        learner.update(np.arange(len(y)), self._teachers, y)
        return learner

    def out_of_sample_margins(self) -> tuple[Array, Array]:
        """For each label, the mean and variance of theta . z under a head that saw no label on its pair."""
        mean, variance = self._fit.left_out()
        frozen = len(self._frozen_margins[0])
        mean[:frozen], variance[:frozen] = self._frozen_margins
        return mean, variance

    def centred_theta(self, sums: Tensor, coefficient: float) -> Tensor:
        """The head under TRL's `center_rewards_coefficient`; `sums` [labels, d] is phi(a) + phi(b) for each label."""
        fit = self._fit
        rows = torch.cat([fit.likelihood.rows.double(), sums.to(fit.pool.device).double() / fit.pool.units])
        likelihood = replace(fit.likelihood, rows=rows, centring=coefficient)
        return fit_map(likelihood, fit.prior_mean.double(), fit.prior_precision, fit.theta.double()) / fit.pool.units

    def posterior_at(self, theta: Tensor) -> Posterior:
        """The Laplace posterior around a head that was found some other way."""
        fit, scale = self._fit, self._fit.pool.units
        theta = theta.to(fit.pool.device, torch.float64)
        likelihood = replace(fit.likelihood, rows=fit.likelihood.rows.to(torch.float64, copy=True))
        weights = likelihood.derivatives(likelihood.margins(theta * scale))[1]
        likelihood.rows *= self._tensor(np.sqrt(weights))[:, None]
        gram = lower_gram(likelihood.rows)
        del likelihood
        return Posterior(
            theta, cholesky(gram, fit.prior_precision).mul_(scale[:, None]), self.prior_precision, len(self._y)
        )

    @property
    def posterior(self) -> Posterior:
        if self._posterior is None:
            self._posterior = self.posterior_at(self._fit.theta.double() / self._fit.pool.units)
        return self._posterior

    @property
    def theta(self) -> Tensor:
        """[d] in the units of z, and in its float type (float32 for half precision)."""
        return (self._fit.theta.double() / self._fit.pool.units).to(self._fit.pool.result_dtype)

    @property
    def rationality(self) -> Tensor:
        """[m, g]: known cells as given, the others at their posterior mean."""
        return self._tensor(self._ratings.table.copy()).to(self._fit.pool.result_dtype)

    @property
    def rationality_std(self) -> Tensor:
        return self._tensor(self._ratings.belief.std).to(self._fit.pool.result_dtype)

    def rationality_interval(self, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """The lower and upper ends [m, g] of central credible intervals."""
        low, high = (self._tensor(self._ratings.belief.quantile((1 + side * level) / 2)) for side in (-1, 1))
        return low, high

    @property
    def label_rationality(self) -> Array:
        """The beta of each label so far."""
        return self._ratings.table[self._teachers, self.categories[self._pairs]]

    @property
    def flagged_teachers(self) -> dict[int, str]:
        """Who guesses, always picks one side or is reliably wrong. Strategies that choose teachers skip them,
        unless the reason is only that they "may be guessing".
        """
        return dict(self._ratings.flagged)

    @property
    def prior_precision(self) -> float:
        return self._fit.prior_precision * self._fit.pool.scale**2

    @property
    def log_det(self) -> float:
        """log det H. In fast mode it uses the weights that labels had at the last rebuild or on arrival."""
        return self._fit.covariance.log_det + 2 * float(self._fit.pool.units.log().sum())

    @property
    def loss(self) -> float:
        """The mean loss of the labels so far, at `theta`."""
        likelihood = self._fit.likelihood
        return likelihood.loss(likelihood.margins(self._fit.theta)) / max(len(self._y), 1)

    @property
    def num_labels(self) -> int:
        return len(self._y)

    def _new_fit(self, pool: Pool, prior_mean: Any) -> HeadFit:
        mean = None if prior_mean is None else host(prior_mean)
        if mean is not None and (mean.shape != (pool.width,) or not np.isfinite(mean).all()):
            raise InputError(f"`prior_mean` must be {pool.width} finite numbers, got shape {list(mean.shape)}.")
        return HeadFit(pool, self._given_precision, mean, self._ratings.typical, self.exact, self._ratings.is_learned)

    def _stages(self, count: int, committed: int) -> list[Stage]:
        i_optimal = self._criterion == "i_optimal"
        if not self._strategy.has_initial_design:
            return [Stage(count, i_optimal, 1.0)]
        is_thin = committed < THIN_LABELS_PER_FEATURE * self._fit.pool.width
        later = DEFAULT_FOCUS if self._ratings.is_learned and is_thin else 1.0
        initial = Stage(self.initial_design - committed, True, self._focus or DEFAULT_FOCUS)
        return [initial, Stage(count, i_optimal, self._focus or later)]

    def _exploration(self, committed: int) -> Exploration | None:
        ratings = self._ratings
        if not (ratings.is_learned and self._strategy.chooses_teachers and len(ratings.table) > 1):
            return None
        # Planning for no more than a doubling keeps the model good at every budget on the way.
        to_come = min(max(committed, 50), max((self._label_budget or math.inf) - committed, 0))
        return Exploration(
            ratings.belief, ratings.voted_pairs, ~np.isnan(ratings.gold), ratings.category_share, to_come
        )

    def _checked(self, pairs: Any, teachers: Any) -> tuple[Array, Array]:
        pairs = indices(pairs, "pairs", len(self.categories))
        teachers = indices(teachers, "teachers", len(self._ratings.table))
        if len(pairs) != len(teachers):
            raise InputError(f"There are {len(pairs)} pairs but {len(teachers)} teachers. Give one teacher each.")
        return pairs, teachers

    def _tensor(self, values: Array) -> Tensor:
        return torch.from_numpy(values).to(self._fit.pool.device)


def check_settings(
    strategy: str, criterion: str, batch: str, prior_precision: float | str, focus: float | None
) -> None:
    if focus is not None and not 0 < focus <= 1:
        raise InputError(f"`focus` is a share of the pool, above 0 and at most 1; got {focus}.")
    check_choice("strategy", strategy, STRATEGIES)
    check_choice("criterion", criterion, ("d_optimal", "i_optimal"))
    check_choice("batch", batch, ("greedy", "top_k"))
    try:
        usable = prior_precision == "auto" or 0 < float(prior_precision) < math.inf
    except (TypeError, ValueError):
        usable = False
    if not usable:
        raise InputError(f'`prior_precision` must be "auto" or a positive number, got {prior_precision!r}.')
