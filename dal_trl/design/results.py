"""What a learner has learned, in the units of z."""

from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import torch
from scipy.special import expit
from torch import Tensor

from dal_trl.design.arrays import Array, host
from dal_trl.design.audit.measured import FEWEST_DRAWN, Share, measured_error, wilson
from dal_trl.design.audit.promise import Promise
from dal_trl.design.findings import Findings
from dal_trl.design.head.posterior import Posterior
from dal_trl.design.labels import Labels
from dal_trl.design.pool import Pool
from dal_trl.design.rationality.model import TeacherModel
from dal_trl.design.selection.availability import Availability
from dal_trl.design.setting import Setting

MOST_PAIRS_TO_LABEL = 3_000_000


class Results:
    """The part of `DualActiveLearner` that is read."""

    _scores_pairs: bool

    def __init__(
        self, pool: Pool, setting: Setting, availability: Availability, drawn: Array, promise: Promise | None
    ) -> None:
        self._promise = promise
        self.setting, self.labels, self._availability, self._drawn = setting, Labels(), availability, drawn
        self.categories, self.trusted, self.goal = setting.categories, setting.trusted, setting.goal
        self.exact, self.prior_mean, self._pool = setting.exact, setting.prior_mean, pool
        self._posterior: Posterior | None = None
        with self._full_precision():
            self.model = TeacherModel(pool, setting)

    @property
    def findings(self) -> Findings:
        """What only reports need."""
        return Findings(self.model, self.labels)

    def catch_up(self) -> None:
        """Fit the reward to every label so far. With goal="labels" it may otherwise lag by a tenth of them."""
        if len(waiting := self.labels[len(self.model.labels) :]):
            with self._full_precision():
                self.model.learn(waiting)
            self._posterior = None

    def verdicts(self) -> Tensor:
        """[n]: the chance that the trusted teachers prefer b, given the features and every vote on that pair.

        Once `max_error` is promised, these are the verdicts that the promise is about.
        """
        promised = self._promised_log_odds()
        return self._tensor(expit(self._log_odds() if promised is None else promised))

    def label_error(self) -> Share | None:
        """The share of the verdicts that the trusted teachers would overrule: `value`, and `low` and `high` for 90%.

        It is None with nobody trusted, or while they have answered too few random pairs.
        """
        if not (self.setting.is_anchored and self.trusted.any()):
            return None
        said = self._said()
        if self._promise and self._promise.is_kept(said) and (found := self._promise.error(said)):
            return found
        drawn, copies = self._drawn_and_answered(said), self.setting.copies
        unchecked, decided = np.flatnonzero(np.isnan(said)), np.flatnonzero(np.nan_to_num(said))
        with self._full_precision():
            doubt = np.repeat(expit(-np.abs(self.model.verdicts.log_odds(unchecked, self.labels))), copies[unchecked])
            before = self.model.verdicts.unseen(drawn, self.labels)
            is_against = self.model.verdicts.log_odds(decided, self.labels) * said[decided] < 0
        is_wrong = (said[drawn] != 0) * (1 - np.sign(before * said[drawn])) / 2
        size, known_wrong = int(copies[said != 0].sum()), float(copies[decided][is_against].sum())
        return measured_error(doubt, expit(-np.abs(before)), is_wrong, size, copies[drawn], known_wrong)

    def best_judge_error(self) -> tuple[int, Share] | None:
        """The judge who is rated best, and the same share for its votes alone. Its tie is half an error."""
        said, seat = self._said(), int(np.where(self.trusted, -np.inf, self.model.verdicts.overall[0]).argmax())
        votes = self.labels[self.labels.teachers == seat].on(self._drawn_and_answered(said))
        if self.trusted[seat] or len(votes) < FEWEST_DRAWN:
            return None
        is_wrong = (said[votes.pairs] != 0) * (1 - np.sign((votes.y - 0.5) * said[votes.pairs])) / 2
        return seat, wilson(float(is_wrong.mean()), len(votes), len(votes))

    def promise(self) -> dict[str, Any] | None:
        """With `max_error`: whether it `is_kept`, the pairs that are `left_out` of it, and about the `cost_to_go`."""
        if not self._promise:
            return None
        said, availability = self._said(), self._availability
        price = float(availability.cost[self.trusted & (availability.capacity > 0)].min())
        return {
            "max_error": self._promise.max_error,
            "is_kept": self._promise.is_kept(said),
            "left_out": self._promise.left_out(said),
            "cost_to_go": price * float(self._promise.labels_to_go(self._log_odds(), said)),
        }

    def verdicts_on(self, pairs: Array) -> Array:
        """`verdicts` for some pairs, without a pass over a pool of pairs."""
        if (promised := self._promised_log_odds()) is not None:
            return expit(promised[pairs])
        if self._pool.numbers and self._pool.size <= MOST_PAIRS_TO_LABEL:
            return host(self.verdicts())[pairs]
        with self._full_precision():
            return expit(self.model.verdicts.log_odds(pairs, self.labels))

    def posterior_at(self, theta: Tensor) -> Posterior:
        """The posterior around a head that was found some other way."""
        theta, units = theta.to(self._pool.device, torch.float64), self._pool.units
        factor = self.model.precision_factor(theta * units).mul_(units[:, None])
        return Posterior(theta, factor, self.prior_precision, self.num_labels)

    @property
    def posterior(self) -> Posterior:
        if self._posterior is None:
            self._posterior = self.posterior_at(self.model.head.theta.double() / self._pool.units)
        return self._posterior

    def quick_posterior(self) -> Posterior:
        """Laplace's alone, without the doubt about the prior that makes `posterior` slow."""
        head, units = self.model.head, self._pool.units
        factor = head.precision_factor(head.theta.double(), head.prior).mul_(units[:, None])
        return Posterior(head.theta.double() / units, factor, self.prior_precision, self.num_labels)

    @property
    def theta(self) -> Tensor:
        """[d] in the units of z, and in its float type (float32 for half precision)."""
        return (self.model.head.theta.double() / self._pool.units).to(self._pool.result_dtype)

    @property
    def rationality(self) -> Tensor:
        """[m, g]: known cells as given, the others at their posterior mean."""
        return self._tensor(self.model.belief.mean.copy()).to(self._pool.result_dtype)

    @property
    def rationality_std(self) -> Tensor:
        return self._tensor(self.model.belief.std).to(self._pool.result_dtype)

    def rationality_interval(self, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """The lower and upper ends [m, g] of central credible intervals."""
        # A judge's rationality is an agreement, which lies between -1 and 1 in the trusted teachers' unit.
        limit = np.where(self.trusted, np.inf, self.setting.typical)[:, None]
        low = self.model.belief.quantile((1 - level) / 2).clip(-limit, limit)
        high = self.model.belief.quantile((1 + level) / 2).clip(-limit, limit)
        return self._tensor(low), self._tensor(high)

    @property
    def label_rationality(self) -> Array:
        """The beta of each label so far."""
        return self.model.belief.mean.ravel()[self.setting.cells(self.labels)]

    @property
    def flagged_teachers(self) -> dict[int, str]:
        """Who guesses, always picks one side or is reliably wrong. Strategies that choose teachers skip them,
        unless the reason is only that they "may be guessing".
        """
        return dict(self.model.flagged)

    @property
    def prior_precision(self) -> float:
        return self._pool.scale**2 / float(self.model.head.prior.variance[0])

    @property
    def log_det(self) -> float:
        """log det H. In fast mode it uses the weights that labels had at the last rebuild or on arrival."""
        return self.model.head.covariance.log_det + 2 * float(self._pool.units.log().sum())

    @property
    def loss(self) -> float:
        """The mean loss of the labels so far, at `theta`."""
        likelihood = self.model.head.likelihood
        return likelihood.loss(likelihood.margins(self.model.head.theta)) / max(len(likelihood.y), 1)

    @property
    def num_labels(self) -> int:
        return len(self.labels)

    @property
    def labelled_pairs(self) -> Array:
        return np.unique(self.labels.pairs)

    @property
    def cheapest_trusted_cost(self) -> float:
        """Among those who can be asked; 0 if there is none."""
        availability = self._availability
        return float(min(availability.cost[self.trusted & (availability.load > 0)], default=0))

    @property
    def gold_pairs(self) -> Array:
        return self.setting.gold.pairs

    def out_of_sample_margins(self) -> tuple[Array, Array]:
        """For each label, the mean and variance of theta . z under a head that saw no label on its pair."""
        head, (mean, variance) = self.model.head, self.model.out_of_sample_margins()
        rows = head.pool.rows(self.labels.pairs[len(mean) :], head.dtype)
        return np.r_[mean, host(rows @ head.theta)], np.r_[variance, host(head.covariance.variance(rows))]

    def _log_odds(self) -> Array:
        with self._full_precision():
            return self.model.verdicts.of_pool(self.labels, self._pool.numbers)[0]

    def _promised_log_odds(self) -> Array | None:
        if not (self._promise and self._promise.audit and self._promise.is_kept(said := self._said())):
            return None
        return np.where(np.nan_to_num(said) != 0, said, self._promise.audit.log_odds)

    def _said(self) -> Array:
        return self.model.verdicts.said(self.labels)

    def _drawn_and_answered(self, said: Array) -> Array:
        return np.sort((drawn := self.random_pairs)[~np.isnan(said[drawn]) & (self.setting.copies[drawn] > 0)])

    @property
    def random_pairs(self) -> Array:
        """The pairs that the trusted teachers were asked at random."""
        if self._scores_pairs:
            return self._availability.fair_sample(self._drawn)
        return np.flatnonzero(self._availability.trusted_of_pair)

    def _full_precision(self) -> AbstractContextManager[Any]:
        """A caller's autocast would put the fit in half precision."""
        return torch.autocast(self._pool.device.type, enabled=False)

    def _tensor(self, values: Array) -> Tensor:
        return torch.from_numpy(values).to(self._pool.device)
