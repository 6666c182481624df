"""A batch for a reward that follows trusted teachers: the largest fall in its mean variance over the pool, per cost.

Asking a teacher about z, with information weight w, lowers the variance of the reward of x by

    w Cov(theta . x, u)^2 / (1 + w Var(u))

where u is z's margin under that teacher's own head: theta itself for the trusted, and w_j for judge j.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from dal_trl.design.arrays import Array, host, looked_up
from dal_trl.design.head.carried import CarriedFit
from dal_trl.design.head.likelihood import information_weight
from dal_trl.design.rationality.trusted import Source, TrustedReward
from dal_trl.design.selection.availability import Availability, Pick
from dal_trl.design.selection.criteria import Shortlist, gain
from dal_trl.design.selection.exploration import REPEAT_WORTH

CANDIDATES, TARGETS = 512, 256
# A judge's query is the best of this many pairs, drawn anew for each pick. Its many labels then cover the pool evenly:
# chosen from all, they crowd onto unusual responses, which on real votes teach less than the criterion expects.
JUDGE_CHOICES = 4


@dataclass
class Candidates:
    """Pairs for the teachers who share one head. `table` [m, g] is their rationality under it, and else NaN."""

    pairs: Array
    rows: Tensor
    margin: Array
    table: Array
    targets: Tensor
    source: Source
    choices: int | None
    times_asked: Array

    def gains(self, shortlist: Shortlist, teachers: Array, categories: Array) -> tuple[Array, Array]:
        """w and the fall in mean variance, each [k, c]."""
        weights = information_weight(self.table[teachers, categories], self.margin[:, None])
        return weights, gain(weights, shortlist.variance, shortlist.reach) * REPEAT_WORTH ** self.times_asked[:, None]


def select_for_trust(
    model: TrustedReward,
    availability: Availability,
    count: int,
    outstanding: list[Pick],
    focus: float,
    rng: np.random.Generator,
) -> list[Pick]:
    picks: list[Pick] = []
    while len(picks) < count:
        wanted = min(count - len(picks), CANDIDATES // 4)
        lists = []
        for source, targets in zip([model.people, *model.judges], covariances(model, rng), strict=True):
            among = np.isin(np.arange(len(availability.cost)), source.teachers)
            size = CANDIDATES if source is model.people else JUDGE_CHOICES * wanted
            fresh = availability.sample(math.ceil(size * min(1 / focus, 16)), among, rng)
            if len(fresh):
                pending = [pick for pick in outstanding + picks if among[pick[1]]]
                lists.append((candidates(source, fresh, targets, len(among), pending, size), pending))
        picked = model.fit.pool.group.on_main(partial(_greedy, lists, availability, wanted, rng))
        if not picked:
            break
        if not model.fit.pool.group.is_main:
            availability.count(*np.array(picked).T)
        picks += picked
    return picks


def covariances(model: TrustedReward, rng: np.random.Generator) -> list[Tensor]:
    """For the trusted head and then each judge's: T with |z T|^2 = mean over a sample of x of Cov(theta . x, u)^2."""
    fit = model.fit
    sample = rng.choice(fit.pool.size, min(fit.pool.size, TARGETS), replace=False)
    rows = fit.pool.rows(sample, fit.dtype) / math.sqrt(len(sample))
    through_prior = fit.still_to_learn(rows)
    found = [fit.covariance.times(rows).T]
    for judge, mean_square in zip(model.judges, fit.carry_over[1], strict=True):
        own = judge.model.fit
        found.append(math.sqrt(mean_square) * own.covariance.times(model.without_style(through_prior, own)).T)
    return found


def candidates(
    source: Source, fresh: Array, targets: Tensor, teachers: int, pending: list[Pick], size: int
) -> Candidates:
    """The pairs of the `pending` queries, and then the closest `size` of the `fresh` ones."""
    fit = source.model.fit
    pairs = np.r_[np.array([pair for pair, _ in pending], np.int64), fresh]
    rows = fit.pool.rows(pairs, fit.dtype)
    margin = fit.pool.group.gather(host(rows @ fit.theta))[0]
    kept = np.r_[: len(pending), len(pending) + np.argsort(np.abs(margin[len(pending) :]), kind="stable")[:size]]
    table = np.full((teachers, source.model.table.shape[1]), np.nan)
    table[source.teachers] = np.maximum(source.model.table, 0)[: len(source.teachers)]
    choices = None if isinstance(fit, CarriedFit) else JUDGE_CHOICES
    rows = rows[torch.from_numpy(kept).to(rows.device)]
    asked = np.unique(np.r_[source.model.labels.pairs, pairs[: len(pending)]], return_counts=True)
    return Candidates(
        pairs[kept], rows, margin[kept], table, targets, source, choices, looked_up(pairs[kept], *asked, 0)
    )


def _greedy(
    lists: list[tuple[Candidates, list[Pick]]], availability: Availability, wanted: int, rng: np.random.Generator
) -> list[Pick]:
    """Within a batch, a pick changes the gains under its own head only."""
    rng = rng.spawn(1)[0]
    shortlists = []
    for some, pending in lists:
        shortlists.append(Shortlist(some.rows, some.source.model.fit.covariance, some.targets, len(pending) + wanted))
        for member, (pair, teacher) in enumerate(pending):
            beta = some.table[teacher, availability.categories[pair]]
            shortlists[-1].observe(member, float(information_weight(beta, some.margin[member])))
    picked: list[Pick] = []
    while len(picked) < wanted and lists:
        order, offers = 1 + 1e-9 * rng.random(len(availability.cost)), []
        for (some, _), shortlist in zip(lists, shortlists, strict=True):
            openings = availability.openings(some.pairs)
            weights, gains = some.gains(shortlist, openings.teachers, openings.categories)
            scores = (gains + 1e-300) * (order / availability.price)[openings.teachers]
            scores = np.where(openings.is_open & ~np.isnan(scores), scores, -np.inf)
            if some.choices:
                passed_over = rng.permutation(np.flatnonzero(scores.max(1) > -np.inf))[some.choices :]
                scores[passed_over] = -np.inf
            member, column = divmod(int(scores.argmax()), scores.shape[1])
            pick = int(some.pairs[member]), int(openings.teachers[member, column])
            offers.append((scores[member, column], pick, some, shortlist, member, weights[member, column]))
        score, pick, some, shortlist, place, weight = max(offers, key=lambda offer: offer[0])
        if score == -np.inf:
            break
        picked.append(pick)
        availability.count(*pick)
        some.times_asked[some.pairs == pick[0]] += 1
        shortlist.observe(place, float(weight))
    return picked
