"""What reports ask of a learner, so that none of them looks inside its model."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import expit

from dal_trl.design.arrays import Array, host
from dal_trl.design.head.likelihood import information_weight, moderated
from dal_trl.design.labels import Labels
from dal_trl.design.rationality.model import TeacherModel
from dal_trl.design.verdicts.panel import signed
from dal_trl.design.verdicts.verdicts import CHUNK

_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(41)


@dataclass(frozen=True)
class Findings:
    _model: TeacherModel
    _labels: Labels

    @property
    def typical_rationality(self) -> float:
        return self._model.setting.typical

    def z(self, pairs: Array) -> Array:
        """[k, d], from whichever rank holds them."""
        pool = self._model.head.pool
        return host(pool.rows(pairs, torch.float64) * pool.units)

    def style(self, pairs: Array) -> Array:
        return self._model.setting.style(pairs)

    @property
    def gold(self) -> Labels:
        return self._model.setting.gold

    def without_own_vote(self) -> Array:
        """For each label, the chance that b wins from all else that is known. A judge's own vote stays in."""
        return expit(self._model.verdicts.without_own_vote(self._labels))

    def unseen(self, pairs: Array) -> Array:
        """For sorted `pairs`, the chance that b wins had no trusted teacher been asked about each."""
        chunks = np.array_split(pairs, len(pairs) // CHUNK + 1)
        return expit(np.concatenate([self._model.verdicts.unseen(some, self._labels) for some in chunks]))

    def trusted_ties(self, pairs: Array) -> Array:
        """Whether the trusted teachers' votes on each pair are level."""
        trusted = self._labels[self._model.setting.trusted[self._labels.teachers]]
        voted, place = np.unique(trusted.pairs, return_inverse=True)
        is_level = np.bincount(place, self._model.verdicts.evidence(trusted), len(voted)).round(9) == 0
        return np.isin(pairs, voted[is_level]) & self._model.setting.is_anchored

    def judge_worth(self) -> Array:
        """[m]: what a judge's next label would tell of the reward, in next labels of the best trusted teacher."""
        return self._model.judge_worth @ self._model.setting.category_share

    def judge_agreement(self, seat: int) -> tuple[float, float]:
        """How far above chance the model takes a judge to agree with the trusted, up to 1, and its error."""
        verdicts = self._model.verdicts
        # A vote that is a probability is smaller than 1, which does not make it agree less.
        sizes = np.abs(signed(self._labels[self._labels.teachers == seat], verdicts.scales))
        mean, error = (float(one[seat] / (sizes[sizes > 0].mean() if sizes.any() else 1)) for one in verdicts.overall)
        return mean, error

    def gain_from_doubling(self) -> float:
        """The accuracy that as many trusted labels again would add, as the posterior expects it."""
        head, beta = self._model.head, self.typical_rationality
        count = int(self._model.setting.trusted[self._labels.teachers].sum())
        rows = head.rows(head.pool.sample(2048))
        margin, new = host(rows @ head.theta), np.resize(np.arange(0, len(rows), 2), min(count, 1024))
        weights = information_weight(np.full(len(new), beta), margin[new]) * count / max(len(new), 1)
        later = head.covariance.observing(rows[new], weights)[0] if count else head.covariance
        now, then = (beta**2 * host(covariance.variance(rows[1::2])) for covariance in (head.covariance, later))
        moved = beta * margin[1::2, None] + np.sqrt(np.maximum(now - then, 0))[:, None] * _NODES
        for_b = expit(moderated(moved, then[:, None]))
        right_now = np.where(margin[1::2, None] > 0, for_b, 1 - for_b)
        gains = (np.maximum(for_b, 1 - for_b) - right_now) @ _NODE_WEIGHTS / _NODE_WEIGHTS.sum()
        return float(gains.mean()) if len(gains) else 0.0
