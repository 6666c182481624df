"""Queries that are bought for what they tell of the teachers, or of the run itself, and not by the criterion."""

import math

import numpy as np

from dal_trl.design.arrays import Array
from dal_trl.design.rationality.shared import SharedReward
from dal_trl.design.rationality.trusted import USELESS_AGREEMENT, TrustedReward
from dal_trl.design.selection.availability import Availability, Pick

# Checks take at most this share of the spend. Each teacher gets the fewest, and a judge who may be the best the most.
CHECK_SHARE, FEWEST_CHECKS, MOST_CHECKS = 0.25, 20, 150
# For the pool's labels, the first trusted ones are drawn at random: at most so many, for this share of the spend.
PILOT_LABELS, PILOT_SHARE = 100, 0.25
# Past this many random pairs, accuracy is known well enough, and only a small share more are drawn.
ENOUGH_AT_RANDOM, LATER_SHARE = 140, 0.1
# An unknown teacher has outdone a known one when this quantile of its rationality is worth more for the price.
PROOF_QUANTILE = 0.2


class Owed:
    """For one batch of `count`. `picks` are counted in the availability as they are made.

    `drawn` is the pool in a random order. The pairs at its start that the trusted have been asked are a fair sample.
    """

    def __init__(
        self,
        model: SharedReward | TrustedReward,
        availability: Availability,
        count: int,
        drawn: Array,
        rng: np.random.Generator,
    ) -> None:
        self._model, self._availability, self._count, self._drawn, self._rng = model, availability, count, drawn, rng
        self._trusted = model.setting.trusted
        self._spend = float(availability.load @ availability.price + count * availability.price.min())
        self.picks: list[Pick] = []

    def pilot(self) -> None:
        availability, trusted = self._availability, self._trusted
        if trusted.any() and not trusted.all():
            money = PILOT_SHARE * self._spend - (availability.load * availability.price)[trusted].sum()
            wanted = min(money / availability.price[trusted].min(), PILOT_LABELS - availability.load[trusted].sum())
            self._at_random(trusted, math.ceil(wanted))

    def anchor(self) -> None:
        """The best known teacher has an equal share of the spend until it is outdone. A head taught only by guessers
        learns nothing, and so could never show them up.
        """
        model, price = self._model, self._availability.price
        if isinstance(model, SharedReward) and model.ratings.is_learned:
            proven = np.maximum(model.belief.quantile(PROOF_QUANTILE), 0) ** 2 @ model.ratings.category_share
            best = int((proven / price).argmax())
            if proven[best] > 0 and not np.isnan(model.ratings.known[best]).any():
                wanted = self._spend / len(price) / price[best] - self._availability.load[best]
                self._at_random(np.arange(len(price)) == best, math.floor(wanted))

    def checks(self) -> None:
        """A teacher who is not yet rated is asked about pairs that have gold, or a trusted teacher's vote."""
        model, availability, gold = self._model, self._availability, self._model.setting.gold.pairs
        if isinstance(model, TrustedReward):
            mean, error = model.overall
            may_be_best = mean + error >= max((mean - error).max(), USELESS_AGREEMENT)
            wanted = np.where(may_be_best, MOST_CHECKS, FEWEST_CHECKS) * ~self._trusted
        else:
            wanted = np.where(np.isnan(model.ratings.known).any(1) & (len(self._trusted) > 1), FEWEST_CHECKS, 0)
        pairs, teachers = availability.asked()
        # Where all share the reward, a second vote on a pair was measured to teach less than a first on another.
        known = np.unique(pairs[self._trusted[teachers] & ~self._trusted.all()])
        is_check = np.isin(pairs, np.r_[gold, known])
        done = np.bincount(teachers[is_check], minlength=len(wanted))
        money = CHECK_SHARE * self._spend - (np.minimum(done, MOST_CHECKS * (wanted > 0)) * availability.price).sum()
        if not (done < wanted).any():
            return
        # Gold and random pairs come first. The order is kept from round to round, so teachers meet on the same pairs.
        pairs, drawn = np.union1d(gold, known), fair_sample(self._drawn, availability, self._trusted)
        order = np.lexsort((pairs * 2654435761 % 2**32, ~np.isin(pairs, drawn), ~np.isin(pairs, gold)))
        pairs = pairs[order[: 8 * MOST_CHECKS]]
        while len(self.picks) < self._count and len(pairs):
            openings = availability.openings(pairs)
            is_owed = ((done < wanted) & (availability.price <= money))[openings.teachers] & openings.is_open
            if not is_owed.any():
                break
            spent = np.where(is_owed, ((done + 1) * availability.price)[openings.teachers], np.inf)
            member, column = divmod(int(spent.argmin()), spent.shape[1])
            self._take(pairs[member], teacher := openings.teachers[member, column])
            done[teacher] += 1
            money -= availability.price[teacher]

    def with_fair_sample(self, picks: list[Pick], share: float) -> list[Pick]:
        """The last trusted picks give way to random pairs, until those are this share of the trusted queries."""
        availability, trusted = self._availability, self._trusted
        theirs = [place for place, (_, teacher) in enumerate(picks) if trusted[teacher]]
        given = availability.load[trusted].sum()
        wanted = math.ceil(min(share * given, ENOUGH_AT_RANDOM + LATER_SHARE * given))
        if not (theirs and (wanted := min(wanted, len(self._drawn))) > 0):
            return picks
        for _ in range(min(len(theirs), wanted - len(fair_sample(self._drawn, availability, trusted)))):
            pair, teacher = picks[place := theirs.pop()]
            availability.count(pair, teacher, change=-1)
            found = self._next_drawn(trusted & (availability.price <= availability.price[teacher]), teacher)
            picks[place] = found or picks[place]
            availability.count(*picks[place])
        return picks

    def _at_random(self, among: Array, wanted: int) -> None:
        for _ in range(min(wanted, self._count - len(self.picks))):
            if pick := self._next_drawn(among):
                self._take(*pick)

    def _next_drawn(self, among: Array, preferred: int | None = None) -> Pick | None:
        availability = self._availability
        unasked = self._drawn[
            ~availability.was_asked(self._drawn, among if not self._trusted.all() else self._trusted)
        ]
        for pair in availability.open_pairs(unasked, among)[:1]:
            openings = availability.openings(pair[None])
            teachers = openings.teachers[openings.is_open & among[openings.teachers]]
            cheapest = teachers[availability.price[teachers] == availability.price[teachers].min()]
            return int(pair), preferred if preferred in teachers else int(self._rng.choice(cheapest))  # type: ignore[return-value]
        return None

    def _take(self, pair: int, teacher: int) -> None:
        self.picks.append((int(pair), int(teacher)))
        self._availability.count(pair, teacher)


def fair_sample(drawn: Array, availability: Availability, trusted: Array) -> Array:
    """The pairs of `drawn` that the trusted were asked, up to the first that they could have been and were not."""
    is_asked = availability.was_asked(drawn, trusted)
    gaps = np.flatnonzero(~is_asked & availability.could_ask(drawn, trusted))
    return drawn[: gaps[0] if len(gaps) else None][is_asked[: gaps[0] if len(gaps) else None]]
