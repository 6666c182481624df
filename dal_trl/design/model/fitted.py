"""What the labels say: a reward, a rating of each teacher and a verdict on each pair.

The reward follows the trusted teachers, who share it and differ only in how rational they are. With nobody else, that
is the paper's model. Every other teacher is a judge, and is rated by agreeing with them.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from torch import Tensor

from dal_trl.design.arrays import Array, host, looked_up
from dal_trl.design.config import LearnerConfig
from dal_trl.design.head.pool_head import Head
from dal_trl.design.head.posterior import Posterior
from dal_trl.design.head.reward_prior import RewardPrior
from dal_trl.design.labels import Labels
from dal_trl.design.model.judges import Judges, judge_worth
from dal_trl.design.model.trusted_ratings import can_check_each_other, ratings_from, skill
from dal_trl.design.pool import Pool
from dal_trl.design.rationality.belief import Ratings
from dal_trl.design.rationality.screening import screen_teachers
from dal_trl.design.verdicts.verdicts import Verdicts, fit_verdicts

# So many pairs' features are read at once.
CHUNK = 16384


@dataclass(frozen=True)
class EarlierMargins:
    """For the sorted `pairs` that a backbone has been trained on: their out-of-sample margins from before that."""

    pairs: Array = field(default_factory=lambda: np.empty(0, np.int64))
    reward: Array = field(default_factory=lambda: np.empty(0))
    reward_variance: Array = field(default_factory=lambda: np.empty(0))
    judges: Array = field(default_factory=lambda: np.empty(0))


@dataclass(frozen=True)
class FittedModel:
    """`fitting.fit` makes one, and it is not changed afterwards. What is costly is computed when it is first wanted.

    Attributes:
        head: the reward. Its labels are any gold that trains it, and then the `trusted_labels`.
        trusted_labels, trusted_ratings: with the trusted teachers numbered from 0.
        rated_at: how many trusted labels the ratings rest on.
    """

    config: LearnerConfig
    labels: Labels
    prior: RewardPrior
    head: Head
    judges: Judges
    trusted_labels: Labels
    trusted_ratings: Ratings
    rated_at: int
    earlier_margins: EarlierMargins

    @property
    def pool(self) -> Pool:
        return self.head.pool

    @property
    def theta(self) -> Tensor:
        """[d] in float64, in the units of z."""
        return self.head.theta.double() / self.pool.units

    @property
    def prior_precision(self) -> float:
        """The features' lambda, in the units of z."""
        return self.pool.scale**2 / float(self.head.prior.variance[0])

    @property
    def log_det(self) -> float:
        """Of H, in the units of z."""
        return self.head.covariance.log_det + 2 * float(self.pool.units.log().sum())

    @property
    def mean_loss(self) -> float:
        likelihood = self.head.likelihood
        return float(likelihood.loss(likelihood.margins(self.head.theta))) / max(len(likelihood.y), 1)

    @cached_property
    def ratings(self) -> Ratings:
        """[m, g]: every teacher's rationality. A judge who always agrees with the trusted has their typical one."""
        config = self.config
        if not config.has_judges:
            return self.trusted_ratings
        agreement = self.verdicts.agreement
        ratings = Ratings(agreement.mean, agreement.std, agreement.std).times(config.typical_rationality)
        for table, of_trusted in zip(ratings, self.trusted_ratings, strict=True):
            table[config.trusted] = of_trusted
        return ratings

    @cached_property
    def flagged(self) -> dict[int, str]:
        """The reason against each teacher who has one."""
        config = self.config
        return screen_teachers(
            self.labels, self.ratings, config.category_share, config.trusted, config.typical_rationality
        )

    @cached_property
    def verdicts(self) -> Verdicts:
        config = self.config
        ratings = ratings_from(config, self.trusted_labels) if can_check_each_other(config) else self.trusted_ratings
        head_logits = self.pool_margins * [config.typical_rationality, 1]
        return fit_verdicts(config, self.labels, head_logits, skill(config, ratings))

    @cached_property
    def judge_worth(self) -> Array:
        """[m, g]: what a judge's next label tells of the reward, in labels of the best trusted teacher; else 0."""
        if self.config.trusted.any():
            best_beta = self.trusted_ratings.mean.max(0).clip(0)
        else:
            best_beta = np.full(1, self.config.typical_rationality)
        return judge_worth(self.judges, self.head, self.verdicts, best_beta)

    @cached_property
    def pool_margins(self) -> Array:
        """[n, 2]: the reward's and the judges' head's, each as if no label on that pair had been seen."""
        reward = self.pool.all_margins(self.head.theta)
        reward[self.head.pairs] = self.head.leave_pair_out()[0]
        margins = np.c_[reward, self.pool.all_margins(self.judges.theta)]
        # Judges' votes have moved their own head, and through it the reward.
        margins[self.judges.head.pairs] -= np.outer(self.judges.own_part(), [self.judges.coefficient_in(self.head), 1])
        earlier = self.earlier_margins
        margins[earlier.pairs] = np.c_[earlier.reward, earlier.judges]
        return margins

    @cached_property
    def posterior(self) -> Posterior:
        return self.posterior_at(self.theta)

    def log_odds(self, labels: Labels) -> Array:
        """[n]: the verdict on each pair, given these labels, which may be more than the model was fitted to."""
        return self.verdicts.of_pool(labels, self.pool.numbers)[0]

    def rationality_quantile(self, level: float) -> Array:
        """[m, g]. A judge's rationality is an agreement, which lies between -1 and 1 in the trusted teachers' unit."""
        limit = np.where(self.config.trusted, np.inf, self.config.typical_rationality)[:, None]
        return self.ratings.quantile(level).clip(-limit, limit)

    def posterior_at(self, theta: Tensor) -> Posterior:
        """Around `theta`, in the units of z, with the uncertainty about the prior. Weak signals keep all of theirs."""
        prior = self.head.prior
        if self.prior.signals:
            prior = self.prior.with_directions(self.judges.direction, prior)
        return self._posterior(theta, self.head.precision_factor(theta * self.pool.units, prior, averaged=True))

    def laplace_posterior(self) -> Posterior:
        return self._posterior(self.theta, self.head.precision_factor(self.head.theta.double(), self.head.prior))

    def out_of_sample_margins(self) -> tuple[Array, Array]:
        """For each label, the mean and variance of theta . z under a head that saw no label on its pair."""
        pairs, place = np.unique(self.labels.pairs, return_inverse=True)
        chunks = np.array_split(pairs, len(pairs) // CHUNK + 1)
        variance = np.concatenate([host(self.head.covariance.variance(self.head.rows(some))) for some in chunks])
        variance[np.searchsorted(pairs, self.trusted_labels.pairs)] = self.trusted_margins()[1]
        return self.pool_margins[self.labels.pairs, 0], variance[place]

    def trusted_margins(self) -> tuple[Array, Array]:
        """The same for the trusted labels alone, with no pass over the pool."""
        mean, variance = self.head.leave_pair_out()
        after_gold = slice(len(mean) - len(self.trusted_labels), None)
        earlier = self.earlier_margins
        pairs = self.trusted_labels.pairs
        return (
            looked_up(pairs, earlier.pairs, earlier.reward, mean[after_gold]),
            looked_up(pairs, earlier.pairs, earlier.reward_variance, variance[after_gold]),
        )

    def _posterior(self, theta: Tensor, scaled_factor: Tensor) -> Posterior:
        return Posterior(theta, scaled_factor.mul_(self.pool.units[:, None]), self.prior_precision, len(self.labels))
