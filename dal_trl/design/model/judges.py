"""The judges' head: fitted to their votes, beside terms for their bias to style and to a side.

It reaches the reward only as a direction in its prior, so however many votes they give, the trusted labels decide how
far it counts.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from dal_trl.design.arrays import Array, host, like
from dal_trl.design.config import LearnerConfig
from dal_trl.design.head.likelihood import information_weight
from dal_trl.design.head.newton import fit_map
from dal_trl.design.head.pool_head import Head, fit_head, unlabelled_head
from dal_trl.design.head.reward_prior import FEATURES_LOG_VARIANCE_STD, LOGIT_STD, Direction
from dal_trl.design.labels import Labels
from dal_trl.design.pool import Pool, StyledPool
from dal_trl.design.prior import Prior
from dal_trl.design.verdicts.panel import signed, vote_scales
from dal_trl.design.verdicts.verdicts import Verdicts

# The share of the reward that the judges' head is expected to give, for each unit of the best judge's agreement.
TRANSFER_PER_AGREEMENT = 1.6
MOST_TRANSFER = 0.6
# A vote's beta is its judge's agreement over the best judge's, which counts as at least this. It is at most that.
LEAST_BEST_AGREEMENT = 0.02
HIGHEST_BETA = 1.5
# For the pool's labels, the head is fitted to their first votes only: past these it adds next to nothing.
MOST_VOTES_FOR_LABELS = 20_000
# So many pairs stand for the pool when a label's worth is estimated.
WORTH_SAMPLE = 128


@dataclass(frozen=True)
class Judges:
    """Their `head` has the reward's d columns first. `direction` is its part in the reward's prior, once they vote."""

    config: LearnerConfig
    head: Head
    reward_width: int
    direction: Direction | None
    variance_at_the_start: float = 0.0  # of the margins under the prior's mean

    @property
    def theta(self) -> Tensor:
        """v [d]: without the terms for style and side."""
        return self.head.theta[: self.reward_width]

    @property
    def full_coefficient(self) -> float:
        """The coefficient at which v alone would give the reward's logits all of their standard deviation."""
        variance = self.head.prior.variance[0] + self.variance_at_the_start
        return LOGIT_STD / self.config.typical_rationality / math.sqrt(variance)

    def coefficient_in(self, reward: Head) -> float:
        """a: how much of v the reward has in it."""
        if self.direction is None:
            return MOST_TRANSFER * self.full_coefficient
        return self.direction.coefficient_in(reward)

    def own_part(self) -> Array:
        """For each vote, how far the votes on its pair have moved that pair's margin under this head."""
        return self.head.likelihood.margins(self.head.theta) - self.head.leave_pair_out()[0]


def judges_without_votes(pool: Pool, config: LearnerConfig) -> Judges:
    styled = StyledPool(pool, config.style)
    mean = torch.zeros(styled.width, dtype=torch.float32 if pool.fits_float32 else torch.float64, device=pool.device)
    variance_at_the_start = 0.0
    if config.judges_mean is not None:
        mean[: pool.width] = like(config.judges_mean, pool.units) * pool.units
        variance_at_the_start = float(np.mean(pool.all_margins(mean[: pool.width]) ** 2))
    prior = Prior.isotropic(mean, LOGIT_STD**2, FEATURES_LOG_VARIANCE_STD)
    return Judges(config, unlabelled_head(styled, prior, exact=False), pool.width, None, variance_at_the_start)


def head_from_some_votes(judges: Judges, counted: Array, pool: Pool) -> Array:
    """v [d] in the units of z, from the prior and the votes marked as `counted`. Later votes start from it."""
    head = judges.head
    likelihood = replace(head.likelihood, weight=head.likelihood.weight * counted)
    theta = fit_map(likelihood, head.prior, head.theta, head.covariance)
    return host(theta[: pool.width] / pool.units)


def fit_judges(previous: Judges, votes: Labels, verdicts: Verdicts, reward_dtype: torch.dtype) -> Judges:
    """To all of the judges' `votes` so far. `verdicts` says how far each judge agrees with the trusted."""
    config = previous.config
    if config.goal == "labels":
        votes = votes[:MOST_VOTES_FOR_LABELS]
    y = (1 + signed(votes, vote_scales(votes, config.shape[0]))) / 2
    # Votes on one pair share what the features miss in it, so k of them count as the root of k.
    _, pair_of_vote, votes_on_pair = np.unique(votes.pairs, return_inverse=True, return_counts=True)
    weight = votes.weight / np.sqrt(votes_on_pair[pair_of_vote])
    beta = _betas(config, verdicts).ravel()[config.cells(votes)]
    head = fit_head(previous.head, replace(votes, y=y, offset=np.zeros(len(y)), weight=weight), beta)
    judges = replace(previous, head=head)
    return replace(judges, direction=_direction(judges, verdicts, reward_dtype))


def judge_worth(judges: Judges, reward: Head, verdicts: Verdicts, best_beta: Array) -> Array:
    """[m, g]: what a judge's next label tells of the reward, in labels of the best trusted teacher.

    A judge's label moves v, and the fitted reward of x follows v by a x' H^-1 C^-1.
    """
    x = reward.rows(reward.pool.sample(WORTH_SAMPLE))
    slopes_on_v = judges.coefficient_in(reward) * reward.prior.solve(reward.covariance.times(x))
    betas = np.maximum(_betas(judges.config, verdicts), 0)
    from_judge = _fall_in_variance(judges.head, betas, slopes_on_v.to(judges.head.dtype))
    directly = _fall_in_variance(reward, best_beta, x).max()
    # A trusted label also takes away uncertainty about v, which the reward's prior leaves out.
    from_trusted = np.maximum((np.sqrt(directly) + np.sqrt(from_judge)) ** 2, 1e-300)
    return np.where(judges.config.trusted[:, None], 0, from_judge / from_trusted)


def _direction(judges: Judges, verdicts: Verdicts, dtype: torch.dtype) -> Direction:
    """The prior of a follows the best judge's agreement, and is wider while that is uncertain."""
    agreement = verdicts.overall_agreement
    best = np.abs(agreement.mean).argmax()

    def coefficient(size: float) -> float:
        return float(min(TRANSFER_PER_AGREEMENT * size, MOST_TRANSFER) * judges.full_coefficient)

    mean = coefficient(abs(agreement.mean[best]))
    std = coefficient(np.hypot(agreement.mean[best], agreement.std[best]))
    return Direction(judges.theta.to(dtype), mean, std)


def _betas(config: LearnerConfig, verdicts: Verdicts) -> Array:
    """[m, g]: the rationality of a judge's vote under this head. The best judge's is about 1."""
    best_agreement = max(np.abs(verdicts.overall_agreement.mean).max(), LEAST_BEST_AGREEMENT)
    learned = (verdicts.agreement.mean / best_agreement).clip(-HIGHEST_BETA, HIGHEST_BETA)
    best_known = np.nan_to_num(config.known_rationality[~config.trusted]).max() or 1
    given = config.known_rationality / best_known
    return np.where(np.isnan(given), learned, given)


def _fall_in_variance(head: Head, beta: Array, x: Tensor) -> Array:
    """For each of `beta`: how far a label on a random pair z lowers the mean variance of theta . x, for x [k, d].

    That is the mean over z of the I-optimal gain, w mean((x' H^-1 z)^2) / (1 + w z' H^-1 z).
    """
    z = head.rows(head.pool.sample(len(x)))
    z_covariance = head.covariance.times(z)
    variance = host((z_covariance * z).sum(1))
    squared_covariances = host((z_covariance[:, : x.shape[1]] @ x.T).square())
    # x and z are the same sample. In the pool, a pair meets itself only once in n.
    np.fill_diagonal(squared_covariances, squared_covariances.diagonal() * len(z) / head.pool.size)
    weight = information_weight(beta[..., None], host(z @ head.theta))
    return (weight * squared_covariances.mean(1) / (1 + weight * variance)).mean(-1)
