"""The judges' head: fitted to their votes, beside a taste for style and for a side.

It reaches the reward only as a hint in its prior, so however many votes they give, the trusted labels decide how far
it counts.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from dal_trl.design.arrays import Array, host
from dal_trl.design.head.likelihood import information_weight
from dal_trl.design.head.pool_head import Head
from dal_trl.design.head.reward_prior import DOUBT, LOGIT_SPREAD, Hint
from dal_trl.design.labels import Labels
from dal_trl.design.pool import Pool, StyledPool
from dal_trl.design.prior import Prior
from dal_trl.design.setting import Setting
from dal_trl.design.verdicts.panel import signed, vote_scales
from dal_trl.design.verdicts.verdicts import Verdicts

# How far the judges' head is expected to carry over, for each unit of the best judge's agreement above chance.
CARRIED_PER_AGREEMENT, MOST_CARRIED = 1.6, 0.6
# For the pool's labels, the head is fitted to their first votes only: past these it adds next to nothing.
MOST_VOTES_FOR_LABELS = 20_000


class Judges:
    """`hint` is what they suggest to the `reward`, once they have voted."""

    def __init__(self, reward: Head, setting: Setting) -> None:
        self._reward, self._setting = reward, setting
        self.hint: Hint | None = None
        pool: Pool = StyledPool(reward.pool, setting.style)
        dtype = torch.float32 if 1e-12 < reward.pool.scale < 1e12 else torch.float64
        mean = torch.zeros(pool.width, dtype=dtype, device=pool.device)
        self._head = Head(pool, Prior.isotropic(mean, LOGIT_SPREAD**2, DOUBT), exact=False)

    def learn(self, votes: Labels, verdicts: Verdicts) -> None:
        setting = self._setting
        votes = votes[:MOST_VOTES_FOR_LABELS] if setting.goal == "labels" else votes
        y = (1 + signed(votes, vote_scales(votes, setting.shape[0]))) / 2
        beta = self._weights(verdicts).ravel()[setting.cells(votes)]
        # Votes on one pair share what the features miss in it, so k of them count as the root of k.
        _, pair, counts = np.unique(votes.pairs, return_inverse=True, return_counts=True)
        weight = votes.weight / np.sqrt(counts[pair])
        self._head.learn(replace(votes, y=y, offset=np.zeros(len(y)), weight=weight), beta)
        mean, error = verdicts.overall
        best = np.abs(mean).argmax()
        sizes = np.minimum(CARRIED_PER_AGREEMENT * np.hypot(mean[best], [0, error[best]]), MOST_CARRIED) * self._unit
        self.hint = Hint(self._theta.to(self._reward.dtype), *sizes.tolist())

    def beside(self, margins: Array) -> Array:
        """[n, 2]: the reward's `margins` and this head's, each as if no judge had voted on that pair."""
        head, both = self._head, np.c_[margins, self._reward.pool.all_margins(self._theta)]
        both[head.pairs] -= np.outer(head.likelihood.margins(head.theta) - head.left_out()[0], [self._carried, 1])
        return both

    def worth(self, verdicts: Verdicts, best: Array) -> Array:
        """[m, g]: what a judge's next label tells of the reward, in labels of the `best` [g] rationality.

        It moves the judges' head, and the fitted reward of x follows that by a x' H^-1 C^-1.
        """
        reward, head = self._reward, self._head
        x = reward.rows(reward.pool.sample(128))
        following = self._carried * reward.prior.solve(reward.covariance.times(x))
        theirs = _fall_in_variance(head, np.maximum(self._weights(verdicts), 0), following.to(head.dtype))
        own = _fall_in_variance(reward, best, x).max()
        # A trusted label also takes away doubt about the judges' head, which the reward's prior leaves out.
        return theirs * ~self._setting.trusted[:, None] / np.maximum((np.sqrt(own) + np.sqrt(theirs)) ** 2, 1e-300)

    def _weights(self, verdicts: Verdicts) -> Array:
        """[m, g]: the beta of a judge's vote under this head. The best judge's is about 1."""
        known, learned = self._setting.known, verdicts.agreement / max(np.abs(verdicts.overall[0]).max(), 0.02)
        given = known / (np.nan_to_num(known[~self._setting.trusted]).max() or 1)
        return np.where(np.isnan(given), learned.clip(-1.5, 1.5), given)

    @property
    def _theta(self) -> Tensor:
        return self._head.theta[: self._reward.pool.width]

    @property
    def _carried(self) -> float:
        """a: how much of this head the reward has in it."""
        return self.hint.weight_in(self._reward) if self.hint else MOST_CARRIED * self._unit

    @property
    def _unit(self) -> float:
        """The a at which this head would give the trusted logits all of their spread."""
        return LOGIT_SPREAD / self._setting.typical / math.sqrt(self._head.prior.variance[0])


def _fall_in_variance(head: Head, beta: Array, x: Tensor) -> Array:
    """For each of `beta`: how far a label on a random pair lowers the mean variance of theta . x, for a sample x."""
    rows = head.rows(head.pool.sample(len(x)))
    spread, margin = head.covariance.times(rows), host(rows @ head.theta)
    variance, reach = host((spread * rows).sum(1)), host((spread[:, : x.shape[1]] @ x.T).square())
    np.fill_diagonal(reach, reach.diagonal() * len(rows) / head.pool.size)
    weight = information_weight(beta[..., None], margin)
    return (weight * reach.mean(1) / (1 + weight * variance)).mean(-1)
