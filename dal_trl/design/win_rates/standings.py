"""Where the policies stand, and whom the next trusted labels should be about."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dal_trl.design.arrays import Array
from dal_trl.design.win_rates.estimates import Z_90, Votes, WinRate, win_rates
from dal_trl.design.win_rates.posterior import Belief, belief_from
from dal_trl.design.win_rates.stopping import still_in_the_running

DEFAULT_CONFIDENCE = 0.95
# Every policy gets so many trusted labels, whatever the judges say of it.
FIRST_LABELS = 5
# A round has so many labels, or this share of those that are in.
SMALLEST_ROUND = 20
ROUND_GROWTH = 0.1
# So that no policy is written off, its chance counts as larger by this share of its outside chance, and by this much.
BENEFIT_OF_THE_DOUBT = 0.05
LEAST_CHANCE = 1e-5
# Policies that are closer than this are not worth telling apart.
SMALLEST_GAP = 0.02
# The variance of one label, where none is in yet.
LARGEST_VARIANCE = 0.25


@dataclass(frozen=True)
class Standings:
    """`is_in_the_running` and the `belief` have the baseline last."""

    policies: Sequence[Votes]
    rates: list[WinRate]
    belief: Belief
    is_in_the_running: Array

    @staticmethod
    def of(policies: Sequence[Votes], confidence: float | None = None) -> "Standings":
        rates = win_rates(policies)
        running = still_in_the_running(policies, confidence or DEFAULT_CONFIDENCE)
        return Standings(policies, rates, belief_from(policies, rates), running)

    @property
    def is_clear(self) -> bool:
        """Whether the trusted labels alone leave one winner, at the confidence."""
        return self.is_in_the_running.sum() == 1

    @property
    def best(self) -> int:
        return int(self.is_in_the_running.argmax()) if self.is_clear else self.belief.best

    def shares(self) -> Array:
        """[policies]: of the next labels. They go by p (1 - p), for a policy's chance p of being the best."""
        chance = self.belief.chance_best + BENEFIT_OF_THE_DOUBT * self.belief.outside_chance + LEAST_CHANCE
        shares = chance * (chance.sum() - chance)
        # A policy that is ruled out gets labels only when the others have no prompts left.
        return np.where(self.is_in_the_running, shares, 1e-12)[:-1]

    def labels_to_tell(self) -> Array:
        """[policies]: about how many more labels would part the two leaders, if their gap is what it seems."""
        mean = self.belief.mean
        contenders = [place for place, votes in enumerate(self.policies) if len(votes.trusted)] + [len(mean) - 1]
        leaders = sorted(contenders, key=lambda place: -mean[place])[:2]
        gap = max(mean[leaders[0]] - mean[leaders[-1]], SMALLEST_GAP)
        measured = [place for place in leaders if place < len(self.policies)]
        more = np.zeros(len(self.policies), np.int64)
        for place in measured:
            count = len(self.policies[place].labels)
            variance_of_a_label = self.rates[place].variance * count if count else LARGEST_VARIANCE
            needed = len(measured) * variance_of_a_label * (Z_90 / gap) ** 2
            more[place] = max(math.ceil(needed) - count, SMALLEST_ROUND / len(measured))
        return more


def round_size(labels: int) -> int:
    """After so many."""
    return max(SMALLEST_ROUND, round(ROUND_GROWTH * labels))


def next_policy(shares: Array, asked: Array, has_prompts: Array, rng: np.random.Generator) -> int | None:
    """The policy for one more label, given how often each has been `asked` about. None if no prompt is left."""
    if not has_prompts.any():
        return None
    if asked[has_prompts].min() < FIRST_LABELS:
        return int(np.where(has_prompts, asked, np.inf).argmin())
    chances = np.where(has_prompts, shares, 0)
    return int(rng.choice(len(chances), p=chances / chances.sum()))
