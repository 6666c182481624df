"""What a query is worth for what it tells about its teacher."""

import math

import numpy as np
from scipy.special import ndtr

from dal_trl.design.arrays import Array, looked_up
from dal_trl.design.head.likelihood import sigmoid_slope
from dal_trl.design.rationality.table import RationalityTable
from dal_trl.design.selection.availability import Availability, Openings

# docs/benchmarks.md has what each of these is worth.
CURIOSITY = 0.3
REPEAT_WORTH = 0.1
# Each unknown teacher is tried on this many labels, for at most this share of the spend among them all.
TRIAL_LABELS, TRIAL_SHARE = 20, 0.3
# An unknown teacher has outdone a known one when this quantile of its rationality is worth more for the price.
PROOF_QUANTILE, ANCHOR_SHARE = 0.2, 1.0


class Exploration:
    """A bonus for pairs whose answer would test an uncertain teacher.

    Such pairs are those whose margin is known: the head is sure of it, another teacher has voted, or it is gold.
    """

    def __init__(self, ratings: RationalityTable, labels_to_come: float) -> None:
        belief, category_share = ratings.belief, ratings.category_share
        self._belief, self._gold, self._voted = belief, ratings.gold.pairs, ratings.voted_pairs
        self._mean, std = np.maximum(belief.mean, 0), belief.std
        self._variance = std**2
        self._is_unknown = (self._variance > 1e-12).any(1)
        self._proven_worth = np.maximum(belief.quantile(PROOF_QUANTILE), 0) ** 2 @ category_share
        # Labels saved by each unit of variance removed: the chance that the cell trades places with its category's
        # best other teacher, times the labels still to be bought there, which are worth beta^2 each.
        first, second = np.argsort(-self._mean, axis=0, kind="stable")[:2]
        rival = np.where(np.arange(len(std))[:, None] == first, second, first)
        gap = self._mean - np.take_along_axis(self._mean, rival, 0)
        spread = np.sqrt(self._variance + np.take_along_axis(self._variance, rival, 0)) + 1e-9
        crossing = np.exp(-((gap / spread) ** 2) / 2) / (math.sqrt(2 * math.pi) * spread)
        self._stake = CURIOSITY * labels_to_come * category_share * crossing / (self._mean.max(0) + 1e-9)

    def owed_first(self, scores: Array, openings: Openings, availability: Availability) -> Array:
        """Only the scores of the teachers who are owed a label, if any of those can be asked."""
        load, price = availability.load, availability.price
        is_owed = self._owed_a_trial(load, load * price, price) | self._owed_as_anchor(load * price, price)
        owed = np.where(is_owed[openings.teachers], scores, -np.inf)
        return owed if owed.max() > -np.inf else scores

    def _owed_as_anchor(self, spend: Array, price: Array) -> Array:
        """The best known teacher has an equal share of the spend until it is outdone. A head taught only by
        guessers learns nothing, and so could never show them up.
        """
        worth = self._proven_worth / price
        return ~self._is_unknown & (worth > 0) & (worth == worth.max()) & (spend < ANCHOR_SHARE * spend.mean())

    def _owed_a_trial(self, load: Array, spend: Array, price: Array) -> Array:
        """Unknown teachers with few labels and little of the spend, whom price alone would leave untried."""
        is_affordable = spend + price <= TRIAL_SHARE * spend.sum() / len(load)
        return (load < TRIAL_LABELS) & is_affordable & self._is_unknown

    def novelty(self, times_asked: Array) -> Array:
        """The share of its gain that a pair keeps: answers on one pair share whatever the features miss in it."""
        return REPEAT_WORTH**times_asked

    def worth(self, pairs: Array, openings: Openings, margin: Array, variance: Array) -> Array:
        """[k, c], in ordinary labels: the stake times the fall in the variance of beta."""
        place = looked_up(pairs, self._voted, np.arange(len(self._voted)), -1)
        mean, spread = self._true_margin(np.isin(pairs, self._gold), place, margin, variance)
        beta, uncertainty = openings.of(self._mean), openings.of(self._variance)
        damping = 1 / np.sqrt(1 + math.pi / 8 * beta**2 * spread[:, None])
        fisher = sigmoid_slope(beta * mean[:, None] * damping) * (mean[:, None] * damping**3) ** 2
        # A second vote also tests the teacher who gave the first.
        fisher = fisher * np.where(place >= 0, 2, 1)[:, None]
        return openings.of(self._stake) * uncertainty**2 * fisher / (1 + uncertainty * fisher)

    def _true_margin(self, gold: Array, place: Array, margin: Array, variance: Array) -> tuple[Array, Array]:
        mean, spread = margin.copy(), variance + self._belief.residual**2
        # Gold will give the sign, whichever it is, so |u| is what counts.
        size, deviation = np.abs(mean[gold]), np.sqrt(spread[gold]) + 1e-12
        folded = deviation * math.sqrt(2 / math.pi) * np.exp(-((size / deviation) ** 2) / 2)
        mean[gold] = folded + size * (2 * ndtr(size / deviation) - 1)
        spread[gold] = np.maximum(size**2 + spread[gold] - mean[gold] ** 2, 0)
        voted = place >= 0
        mean[voted], spread[voted] = self._belief.margin_mean[place[voted]], self._belief.margin_variance[place[voted]]
        return mean, spread
