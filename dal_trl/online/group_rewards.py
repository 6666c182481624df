"""The rewards that a policy gets: a teacher's for the groups that were judged, and the head's as far as it is trusted.

GRPO scales each group's rewards to one size, so a group cannot be given a smaller weight. But a group whose rewards
are all equal teaches nothing. So a head that is trusted by the share w rewards that share of the unjudged groups, and
the others get equal rewards. That holds under any scaling, and beside other reward functions.
"""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from statistics import fmean

import numpy as np

from dal_trl.design.arrays import Array
from dal_trl.online.pacing import Allowance

logger = logging.getLogger(__name__)

# The head is held against so many of the latest judged groups, or against all of one step's if those are more.
LATEST_GROUPS = 12
# At this correlation with the teacher, the head is trusted in full. At 0.5 it was gamed where it was partly blind.
FULL_CORRELATION = 0.8
# In a judged group, a head that always agreed would have this weight, beside 1 for the answer.
HEAD_WEIGHT = 0.5
# The log warns below the first trust, and again only after the second has been reached.
LOW_TRUST = 0.15
RECOVERED_TRUST = 0.4


@dataclass(frozen=True)
class Judged:
    """What a step's teachers said. Groups go by their place in the batch.

    Attributes:
        scores: [n] for each judged group, with NaN for a response that has none.
        verdicts: [n] for those whose teacher is not trusted: what the trusted teachers would make of its answer.
        missed: how many groups were due and got no answer.
        unfair: the groups that are no fair test of the head, since they were not drawn at random or are not new.
        pair_agreement: where teachers of pairs decide, the share of their latest answers that the head had right.
    """

    scores: Mapping[int, Array] = field(default_factory=dict)
    verdicts: Mapping[int, Array] = field(default_factory=dict)
    missed: int = 0
    unfair: frozenset[int] = frozenset()
    pair_agreement: float | None = None


def standardised(values: Array) -> Array:
    """To the mean 0 and the standard deviation 1. NaN becomes 0, and so do values that are all alike."""
    known = values[~np.isnan(values)]
    if not len(known) or known.min() == known.max():
        return np.zeros(len(values))
    return np.nan_to_num((values - known.mean()) / known.std())


class GroupRewards:
    """Rewards are in the teacher's units. `earlier` is the last of the `figures` of a run that is being resumed."""

    def __init__(self, ask_share: float | None, earlier: Mapping[str, float]) -> None:
        self._ask_share = ask_share or 0.0
        self._correlations: list[float] = []
        self._means: list[float] = []
        self._stds: list[float] = []
        if "teacher_mean" in earlier:
            count = LATEST_GROUPS // 2
            self._correlations = [earlier["head_correlation"] * (count + 1) / count] * count
            self._means = [earlier["teacher_mean"]]
            self._stds = [earlier["teacher_std"]]
        self._pair_agreement: float | None = None
        self._groups_seen = int(earlier.get("groups", 0))
        self._groups_judged = int(earlier.get("judged_groups", 0))
        self._by_the_head = Allowance(0.0)
        self._has_warned = False

    @property
    def correlation(self) -> float:
        """Of the head with the teachers, on answers that it had not seen. It starts from one group at 0."""
        if self._pair_agreement is not None:
            return math.sin(math.pi * (self._pair_agreement - 0.5))  # Greiner's relation, for normal scores
        return sum(self._correlations) / (len(self._correlations) + 1)

    @property
    def trust(self) -> float:
        return min(max(self.correlation / FULL_CORRELATION, 0.0), 1.0)

    def figures(self) -> dict[str, float]:
        return {
            "head_trust": self.trust,
            "head_correlation": self.correlation,
            "groups": self._groups_seen,
            "judged_groups": self._groups_judged,
            "teacher_mean": self._teacher_mean,
            "teacher_std": self._teacher_std,
        }

    def rewards(self, heads: Sequence[Array], judged: Judged) -> list[Array]:
        """For each group of a step. `heads` has the head's rewards, from before it saw these answers."""
        self._take_in(heads, judged)
        rewards = [np.full(len(head), self._teacher_mean) for head in heads]
        for place, scores in judged.scores.items():
            if not np.isnan(scores).all():
                rewards[place] = self._combined(scores, judged.verdicts.get(place), heads[place])

        unjudged = [place for place in range(len(heads)) if place not in judged.scores]
        self._by_the_head.share = self.trust
        for place in unjudged[: self._by_the_head.take(len(unjudged))]:
            rewards[place] += self._teacher_std * standardised(heads[place])
        return rewards

    def _combined(self, scores: Array, verdicts: Array | None, head: Array) -> Array:
        """With the mean and the spread of the teacher's own scores. At `ask_share=1` it is those scores."""
        if verdicts is None:
            weight = HEAD_WEIGHT * max(self.correlation, 0.0) * (1 - self._ask_share)
            estimate = standardised(scores) + weight * standardised(head)
        else:
            estimate = verdicts  # the head is a part of these already
        estimate = np.where(np.isnan(scores), np.nan, estimate)
        return np.nanmean(scores) + np.nanstd(scores) * standardised(estimate)

    def _take_in(self, heads: Sequence[Array], judged: Judged) -> None:
        """An answer that was due and did not come counts as no correlation, so an unchecked head loses its trust."""
        correlations = [0.0] * judged.missed
        means = []
        stds = []
        for place, scores in judged.scores.items():
            is_scored = ~np.isnan(scores)
            if not is_scored.any():
                correlations.append(0.0)
                continue
            means.append(float(scores[is_scored].mean()))
            stds.append(float(scores[is_scored].std()))
            head = standardised(heads[place][is_scored])
            if head.any() and place not in judged.unfair:
                correlations.append(float(np.mean(head * standardised(scores[is_scored]))))
        self._correlations = _latest(self._correlations, correlations)
        self._means = _latest(self._means, means)
        self._stds = _latest(self._stds, stds)
        self._pair_agreement = judged.pair_agreement
        self._groups_seen += len(heads)
        self._groups_judged += len(means)
        self._warn_if_not_trusted()

    def _warn_if_not_trusted(self) -> None:
        is_measured = self._pair_agreement is not None or len(self._correlations) >= LATEST_GROUPS
        if self.trust >= RECOVERED_TRUST:
            self._has_warned = False
        elif is_measured and self.trust < LOW_TRUST and self._ask_share < 1 and not self._has_warned:
            self._has_warned = True
            logger.warning(
                "The head did not predict the latest answers (correlation %.2f), so the policy now learns almost "
                "only from the groups that are judged. If their rewards should still be rising, raise `ask_share`.",
                self.correlation,
            )

    @property
    def _teacher_mean(self) -> float:
        return fmean(self._means or [0.0])

    @property
    def _teacher_std(self) -> float:
        """Within a group."""
        return fmean(self._stds or [1.0])


def _latest(earlier: list[float], new: list[float]) -> list[float]:
    return (earlier + new)[-max(LATEST_GROUPS, len(new)) :]
