"""The dual active learner: `query` says whom to ask about what, `update` takes the answers."""

from collections import Counter
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from scipy.special import expit
from torch import Tensor

from dal_trl.design import arguments, refits
from dal_trl.design.arrays import Array, host, indices
from dal_trl.design.audit.answers import TrustedAnswers, trusted_answers
from dal_trl.design.audit.label_errors import error_of_best_judge, error_of_verdicts
from dal_trl.design.audit.measured import Share
from dal_trl.design.audit.promise import checked_promise
from dal_trl.design.config import LearnerConfig
from dal_trl.design.findings import Findings
from dal_trl.design.group import Group
from dal_trl.design.head.posterior import Posterior
from dal_trl.design.labels import Labels
from dal_trl.design.model.fitting import fit
from dal_trl.design.plans.batch import Budget, History
from dal_trl.design.plans.for_audit import plan_for_audit
from dal_trl.design.plans.for_labels import is_for_labels, plan_for_labels
from dal_trl.design.plans.for_reward import plan_for_reward
from dal_trl.design.responses import pool_of
from dal_trl.design.selection.counts import QueryCounts
from dal_trl.design.strategies import SelectionRule
from dal_trl.design.terms import checked_terms
from dal_trl.errors import InputError, PoolExhaustedError

# For the pool's labels, the model is fitted anew once the labels, or the trusted ones, have grown by this factor.
REFIT_GROWTH = 1.12
# A round then has one query for every so many that have been bought.
BOUGHT_PER_NEW_QUERY = 12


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
    replaying those brings a run back. `model/fitting.py` does the learning, and the plans in `plans/` the choosing.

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
        trusted: [m] booleans. The reward follows these teachers and gold; each of the others may have a bias of its
            own. With all trusted, or with none and no gold, everyone shares one reward. By default nobody is, unless
            `rationality` is given in full, or the pool is to be labelled by its only teacher or under `max_error`.
        style: [n, s], b minus a in what an untrusted teacher may be biased to, such as length; or a function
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
        judges_mean: [d], a head for the judges to start from.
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
        judges_mean: Any = None,
    ) -> None:
        precision = arguments.given_precision(prior_precision)
        pool = pool_of(z, group or Group(), feature_scale)
        tuned = tuned and pool.size <= arguments.MOST_PAIRS_TO_LABEL
        rule = SelectionRule(
            strategy, criterion, batch, focus, initial_design, tie_tolerance, goal, random_share, tuned
        )
        arguments.check_goal(goal, pool.size)
        if max_error is not None:
            arguments.check_max_error(max_error, goal, strategy, repeats, tuned)
        categories = arguments.one_for_each_pair(categories, "categories", pool.size, default=0)
        num_teachers = arguments.teacher_count(num_teachers, trusted, rationality)
        known = arguments.known_table(rationality, num_teachers, int(categories.max()) + 1)
        gold = arguments.gold_labels(gold, pool.size)
        has_gold = len(gold) > 0
        is_anchored = arguments.has_anchor(trusted, len(known), has_gold)
        if trusted is None:
            trusted = arguments.default_trust(known, has_gold, goal, has_promise=max_error is not None)

        self.config = LearnerConfig(
            categories=categories,
            copies=arguments.one_for_each_pair(copies, "copies", pool.size, default=1),
            gold=gold,
            style=arguments.standard_style(style, pool.size),
            known_rationality=known,
            trusted=arguments.trusted_mask(trusted, len(known), has_gold),
            is_anchored=is_anchored,
            terms=checked_terms(pool.size, len(known), repeats, cost, capacity, available),
            column_kinds=arguments.column_kinds(signal_columns, pool.width),
            prior_precision=precision,
            prior_mean=arguments.given_mean(prior_mean, pool.width),
            judges_mean=arguments.given_mean(judges_mean, pool.width),
            exact=not pool.is_large if exact is None else exact,
            rule=rule,
            random_order=arguments.random_order(drawn, pool.size, seed),
            min_confidence=min_confidence,
            seed=seed,
        )
        self.labels = Labels()
        self._counts = QueryCounts(self.config)
        self._pending: Counter[tuple[int, int]] = Counter()
        self._promise = None if max_error is None else checked_promise(max_error, self._counts, pool)
        with _full_precision(pool.device):
            self.model = fit(pool, self.config, self.labels)

    # Choosing

    def query(
        self, count: int, *, max_cost: float | None = None, allow_fewer: bool = False, teachers: Any = None
    ) -> Query:
        """The `count` queries worth most. They are outstanding until `update`, `decline` or `release`.

        Fewer come back only under `max_cost`, `allow_fewer` or `max_error`; otherwise too small a pool is an error.
        With `teachers`, nobody else is asked.
        """
        budget = Budget.checked(count, max_cost, teachers, len(self.trusted))
        pending = np.array(sorted(self._pending.elements()), np.int64).reshape(-1, 2)
        history = History(self.labels, pending, self._counts)
        with _full_precision(self._device):
            if self._promise is not None:
                picks = plan_for_audit(self.model, history, budget, self._promise)
            elif is_for_labels(self.config):
                picks = plan_for_labels(self.model, history, budget)
            else:
                picks = plan_for_reward(self.model, history, budget)

        may_be_fewer = allow_fewer or max_cost is not None or self._promise is not None
        if len(picks) < count and not may_be_fewer:
            raise PoolExhaustedError(
                f"{count} queries were wanted but the pool has only {len(picks)} left. Ask for fewer (or pass "
                "`allow_fewer=True`), add pairs or capacity, or loosen `repeats`."
            )
        pairs, asked = picks.T.copy()
        self.reserve(pairs, asked)
        return Query(self._tensor(pairs), self._tensor(asked))

    def round_size(self, least: int) -> int:
        """How many queries to ask for at once. A pool takes so many that rounds grow with the labels bought."""
        if self.goal != "labels":
            return max(least, 0)
        bought = int(self._counts.by_teacher[self.config.terms.can_be_asked].sum())
        return max(least, bought // BOUGHT_PER_NEW_QUERY)

    def reserve(self, pairs: Any, teachers: Any) -> None:
        """Mark queries as outstanding, as `query` does with its own."""
        pairs, teachers = self._checked(pairs, teachers)
        self._counts.add(pairs, teachers)
        self._pending.update(zip(pairs.tolist(), teachers.tolist(), strict=True))

    def release(self, pairs: Any, teachers: Any) -> None:
        """Take back those of these queries that are outstanding."""
        pairs, teachers = self._checked(pairs, teachers)
        released = Counter(zip(pairs.tolist(), teachers.tolist(), strict=True)) & self._pending
        self._pending -= released
        if released:
            pairs, teachers = np.array(list(released.elements())).T
            self._counts.add(pairs, teachers, change=-1)

    def decline(self, pairs: Any, teachers: Any) -> None:
        """A pass: no label, no cost. That teacher is not asked about the pair again, though another may be."""
        pairs, teachers = self._checked(pairs, teachers)
        self.release(pairs, teachers)
        self._counts.add_passes(pairs, teachers)

    # Learning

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
        self._counts.add(labels.pairs, asked)
        self.labels += labels
        if self._promise is not None and self._promise.audit is None:
            self.catch_up()
            queries = int(self._counts.by_teacher.sum() + self._counts.passes.sum())
            self._promise = self._promise.frozen_if_ready(self._model_log_odds(), self._answers(), queries)
        elif self.goal == "reward" or self._has_outgrown_its_model():
            self.catch_up()

    def catch_up(self) -> None:
        """Fit the reward to every label so far. With goal="labels" it may otherwise lag by a tenth of them."""
        with _full_precision(self._device):
            self.model = fit(self.model.pool, self.config, self.labels, self.model)

    def set_features(self, z: Any, feature_scale: Any = None) -> None:
        """Go on with new features of the same pairs, from a backbone that has been trained on the labels.

        Those labels are no longer out of sample, so their margins stay as they were for rating teachers.
        """
        pool = pool_of(z, self.model.pool.group, feature_scale)
        if pool.size != len(self.categories):
            raise InputError(
                f"`z` has {pool.size} rows, but the pool has {len(self.categories)} pairs. Give a row for each pair, "
                "in the same order as before."
            )
        self.catch_up()
        with _full_precision(self._device):
            self.model = fit(pool, self.config, self.labels, self.model)

    # The reward

    @property
    def theta(self) -> Tensor:
        """[d] in the units of z, and in its float type (float32 for half precision)."""
        return self.model.theta.to(self.model.pool.result_dtype)

    @property
    def posterior(self) -> Posterior:
        return self.model.posterior

    def posterior_at(self, theta: Tensor) -> Posterior:
        """The posterior around a head that was found some other way."""
        return self.model.posterior_at(theta.to(self._device, torch.float64))

    def quick_posterior(self) -> Posterior:
        """Laplace's alone, without the uncertainty about the prior that makes `posterior` slow."""
        return self.model.laplace_posterior()

    @property
    def prior_precision(self) -> float:
        return self.model.prior_precision

    @property
    def log_det(self) -> float:
        """log det H. In fast mode it uses the weights that labels had at the last rebuild or on arrival."""
        return self.model.log_det

    @property
    def loss(self) -> float:
        """The mean loss of the labels so far, at `theta`."""
        return self.model.mean_loss

    def out_of_sample_margins(self) -> tuple[Array, Array]:
        """For each label, the mean and variance of theta . z under a head that saw no label on its pair."""
        mean, variance = self.model.out_of_sample_margins()
        head = self.model.head
        not_yet_fitted = head.rows(self.labels.pairs[len(mean) :])
        mean = np.r_[mean, host(not_yet_fitted @ head.theta)]
        variance = np.r_[variance, host(head.covariance.variance(not_yet_fitted))]
        return mean, variance

    # The teachers

    @property
    def rationality(self) -> Tensor:
        """[m, g]: known cells as given, the others at their posterior mean."""
        return self._tensor(self.model.ratings.mean.copy()).to(self.model.pool.result_dtype)

    @property
    def rationality_std(self) -> Tensor:
        return self._tensor(self.model.ratings.std.copy()).to(self.model.pool.result_dtype)

    def rationality_interval(self, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """The lower and upper ends [m, g] of central credible intervals."""
        low = self.model.rationality_quantile((1 - level) / 2)
        high = self.model.rationality_quantile((1 + level) / 2)
        return self._tensor(low), self._tensor(high)

    @property
    def label_rationality(self) -> Array:
        """The beta of each label so far."""
        return self.model.ratings.mean.ravel()[self.config.cells(self.labels)]

    @property
    def flagged_teachers(self) -> dict[int, str]:
        """Who guesses, always picks one side or is reliably wrong. Strategies that choose teachers skip them,
        unless the reason is only that they "may be guessing".
        """
        return dict(self.model.flagged)

    @property
    def cheapest_trusted_cost(self) -> float:
        """Among those who have been asked; 0 if there is none."""
        return float(min(self.config.terms.cost[self.trusted & (self._counts.by_teacher > 0)], default=0))

    # The pool's labels

    def verdicts(self) -> Tensor:
        """[n]: the chance that the trusted teachers prefer b, given the features and every vote on that pair.

        Once `max_error` is promised, these are the verdicts that the promise is about.
        """
        promised = self._promised_log_odds()
        return self._tensor(expit(self._model_log_odds() if promised is None else promised))

    def verdicts_on(self, pairs: Array) -> Array:
        """`verdicts` for some pairs, without a pass over a pool of pairs."""
        pool = self.model.pool
        promised = self._promised_log_odds()
        if promised is not None:
            return expit(promised[pairs])
        if pool.numbers and pool.size <= arguments.MOST_PAIRS_TO_LABEL:
            return expit(self._model_log_odds()[pairs])
        with _full_precision(self._device):
            return expit(self.model.verdicts.log_odds(pairs, self.labels))

    def label_error(self) -> Share | None:
        """The share of the verdicts that the trusted teachers would overrule: `value`, and `low` and `high` for 90%.

        It is None with nobody trusted, or while they have answered too few random pairs.
        """
        if not (self.config.is_anchored and self.trusted.any()):
            return None
        answers = self._answers()
        if self._promise is not None and self._promise.is_kept(answers) and (by_audit := self._promise.error(answers)):
            return by_audit
        with _full_precision(self._device):
            return error_of_verdicts(self.model, self.labels, answers, self.random_pairs)

    def best_judge_error(self) -> tuple[int, Share] | None:
        """The judge who is rated best, and the same share for its votes alone. Its tie is half an error."""
        return error_of_best_judge(self.model, self.labels, self._answers(), self.random_pairs)

    def promise(self) -> dict[str, Any] | None:
        """With `max_error`: whether it `is_kept`, the pairs that are `left_out` of it, and about the `cost_to_go`."""
        if self._promise is None:
            return None
        answers = self._answers()
        return {
            "max_error": self._promise.max_error,
            "is_kept": self._promise.is_kept(answers),
            "left_out": self._promise.left_out(answers),
            "cost_to_go": self._promise.cost_to_go(self._model_log_odds(), answers),
        }

    def labels_to_the_promise(self) -> float:
        """With `max_error`: about how many more trusted labels it takes."""
        assert self._promise is not None
        return self._promise.labels_to_go(self._model_log_odds(), self._answers())

    @property
    def random_pairs(self) -> Array:
        """The pairs that the trusted teachers were asked at random."""
        if self.config.rule.strategy.scores_pairs:
            return self._counts.fair_sample()
        return np.flatnonzero(self._counts.trusted_by_pair)

    @property
    def findings(self) -> Findings:
        """What only reports need."""
        return Findings(self.model, self.labels)

    # For a trainer

    def training_targets(self) -> tuple[Array, Array, Array]:
        """y, beta and weight of each label, for training a backbone by gradient."""
        return refits.training_targets(self.model, self.labels, self.verdicts_on)

    def centred_theta(self, sums: Tensor, coefficient: float) -> Tensor:
        """The head under TRL's `center_rewards_coefficient`; `sums` [labels, d] is phi(a) + phi(b) for each label."""
        return refits.centred_theta(self.model, sums, coefficient)

    def refitted(self, z: Any, feature_scale: Any = None) -> Self:
        """A learner of these labels alone, on other features: `z` has a row for each of `labelled_pairs`."""
        refit = refits.refit_on(self.model, self.labels, self.labelled_pairs)
        learner = type(self)(z, feature_scale=feature_scale, group=self.model.pool.group, **refit.arguments)
        learner.update(**refit.update)
        return learner

    def theta_from(self, kept: Array, kept_gold: Array | None = None) -> Tensor:
        """The head that the labels marked in `kept` would give by themselves, in float64.

        `kept_gold` marks those of `gold_pairs` that it may use; by default, all but the pairs that are left out.
        """
        labels = self.labels[kept]
        if kept_gold is None:
            kept_gold = ~np.isin(self.gold_pairs, np.setdiff1d(self.labels.pairs, labels.pairs))
        pairs = np.union1d(labels.pairs, self.gold_pairs[kept_gold])
        pool = self.model.pool
        z = pool.rows(pairs, torch.float64) * pool.units
        refit = refits.refit_on(self.model, labels, pairs)
        learner = type(self)(z, feature_scale=pool.units / pool.scale, prior_mean=self.prior_mean, **refit.arguments)
        learner.update(**refit.update)
        return learner.theta

    # What it was given

    @property
    def num_labels(self) -> int:
        return len(self.labels)

    @property
    def labelled_pairs(self) -> Array:
        return np.unique(self.labels.pairs)

    @property
    def gold_pairs(self) -> Array:
        return self.config.gold.pairs

    @property
    def categories(self) -> Array:
        return self.config.categories

    @property
    def trusted(self) -> Array:
        return self.config.trusted

    @property
    def goal(self) -> str:
        return self.config.goal

    @property
    def exact(self) -> bool:
        return self.config.exact

    @property
    def prior_mean(self) -> Array | None:
        return self.config.prior_mean

    @property
    def initial_design(self) -> int:
        return self.config.rule.initial_labels(self.model.pool.width)

    def _has_outgrown_its_model(self) -> bool:
        trusted_labels = self.trusted[self.labels.teachers].sum()
        has_more_labels = len(self.labels) > REFIT_GROWTH * len(self.model.labels)
        return has_more_labels or trusted_labels > REFIT_GROWTH * len(self.model.trusted_labels)

    def _answers(self) -> TrustedAnswers:
        return trusted_answers(self.labels, self._counts)

    def _model_log_odds(self) -> Array:
        with _full_precision(self._device):
            return self.model.log_odds(self.labels)

    def _promised_log_odds(self) -> Array | None:
        if self._promise is None:
            return None
        answers = self._answers()
        return self._promise.promised_log_odds(answers) if self._promise.is_kept(answers) else None

    def _checked(self, pairs: Any, teachers: Any) -> tuple[Array, Array]:
        pairs = indices(pairs, "pairs", len(self.categories))
        teachers = indices(teachers, "teachers", len(self.trusted))
        if len(pairs) != len(teachers):
            raise InputError(f"There are {len(pairs)} pairs but {len(teachers)} teachers. Give one teacher each.")
        return pairs, teachers

    @property
    def _device(self) -> torch.device:
        return self.model.pool.device

    def _tensor(self, values: Array) -> Tensor:
        return torch.from_numpy(values).to(self._device)


def _full_precision(device: torch.device) -> AbstractContextManager[Any]:
    """A caller's autocast would put the fit in half precision."""
    return torch.autocast(device.type, enabled=False)
