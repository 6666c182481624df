"""What reports ask of a learner, so that none of them looks inside its model."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import expit

from dal_trl.design.arrays import Array, host
from dal_trl.design.head.likelihood import information_weight, moderated
from dal_trl.design.labels import Labels
from dal_trl.design.model.fitted import FittedModel
from dal_trl.design.verdicts.panel import signed

# To foretell what more labels would add, so many pairs are sampled. Half stand for the labels, and half are scored.
FORECAST_SAMPLE = 2048
_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(41)


@dataclass(frozen=True)
class Findings:
    _model: FittedModel
    _labels: Labels

    @property
    def typical_rationality(self) -> float:
        return self._model.config.typical_rationality

    def z(self, pairs: Array) -> Array:
        """[k, d], from whichever rank holds them."""
        pool = self._model.pool
        return host(pool.rows(pairs, torch.float64) * pool.units)

    def style(self, pairs: Array) -> Array:
        return self._model.config.style(pairs)

    @property
    def gold(self) -> Labels:
        return self._model.config.gold

    def without_own_vote(self) -> Array:
        """For each label, the probability that b wins from all else that is known. A judge's own vote stays in."""
        return expit(self._model.verdicts.without_own_vote(self._labels))

    def unseen(self, pairs: Array) -> Array:
        """For sorted `pairs`, the probability that b wins had no trusted teacher been asked about each."""
        return expit(self._model.verdicts.unseen(pairs, self._labels))

    def trusted_ties(self, pairs: Array) -> Array:
        """Whether the trusted teachers' votes on each pair are level."""
        config = self._model.config
        if not config.is_anchored:
            return np.zeros(len(pairs), bool)
        votes = config.trusted_among(self._labels)
        voted, place = np.unique(votes.pairs, return_inverse=True)
        log_odds = np.bincount(place, self._model.verdicts.evidence.vote_log_odds(votes), len(voted))
        return np.isin(pairs, voted[log_odds.round(9) == 0])

    def judge_worth(self) -> Array:
        """[m]: what a judge's next label would tell of the reward, in next labels of the best trusted teacher."""
        return self._model.judge_worth @ self._model.config.category_share

    def judge_agreement(self, teacher_index: int) -> tuple[float, float]:
        """How far above chance the model takes a judge to agree with the trusted, up to 1, and its standard error."""
        verdicts = self._model.verdicts
        # A vote that is a probability is smaller than 1, which does not make it agree less.
        sizes = np.abs(signed(self._labels[self._labels.teachers == teacher_index], verdicts.evidence.vote_scales))
        usual_size = sizes[sizes > 0].mean() if sizes.any() else 1
        agreement = verdicts.overall_agreement
        return float(agreement.mean[teacher_index] / usual_size), float(agreement.std[teacher_index] / usual_size)

    def gain_from_doubling(self) -> float:
        """The accuracy that as many trusted labels again would add. This is a preposterior analysis.

        The new labels would move each pair's logit by as much variance as they take away from it. The gain is the
        accuracy of the moved logit's sign, less that of the present one, both as they would then be judged.
        """
        logits, variance_now, variance_then = self._logits_before_and_after_doubling()
        if not len(logits):
            return 0.0
        moved = logits[:, None] + np.sqrt(np.maximum(variance_now - variance_then, 0))[:, None] * _NODES
        for_b = expit(moderated(moved, variance_then[:, None]))
        right_now = np.where(logits[:, None] > 0, for_b, 1 - for_b)
        right_then = np.maximum(for_b, 1 - for_b)
        return float(((right_then - right_now) @ _NODE_WEIGHTS / _NODE_WEIGHTS.sum()).mean())

    def _logits_before_and_after_doubling(self) -> tuple[Array, Array, Array]:
        """For a sample of pairs: their logits, and their variances now and after as many random labels again."""
        head = self._model.head
        beta = self.typical_rationality
        rows = head.rows(head.pool.sample(FORECAST_SAMPLE))
        margins = host(rows @ head.theta)
        labels = len(self._model.config.trusted_among(self._labels))
        later = head.covariance
        if labels:
            labelled = np.resize(np.arange(0, len(rows), 2), min(labels, FORECAST_SAMPLE // 2))
            weights = information_weight(np.full(len(labelled), beta), margins[labelled]) * labels / len(labelled)
            later = head.covariance.observing(rows[labelled], weights)[0]
        scored = rows[1::2]
        variance_now = beta**2 * host(head.covariance.variance(scored))
        variance_then = beta**2 * host(later.variance(scored))
        return beta * margins[1::2], variance_now, variance_then
