"""A batch for a reward that follows trusted teachers: the largest fall in its mean variance over the pool, per cost.

Asking a teacher about z, with information weight w, lowers the variance of the reward of x by

    w Cov(theta . x, u)^2 / (1 + w Var(u))

where u is z's margin under that teacher's own head: theta itself for the trusted, and the judges' for a judge.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from dal_trl.design.arrays import Array, host
from dal_trl.design.head.carried import Fit
from dal_trl.design.head.likelihood import information_weight
from dal_trl.design.rationality.trusted import TrustedReward
from dal_trl.design.selection.availability import Availability, Pick
from dal_trl.design.selection.criteria import Shortlist, gain, novelty
from dal_trl.design.selection.focus import DEFAULT_FOCUS

CANDIDATES, TARGETS = 512, 256
# A judge's query is the best of this many pairs, drawn anew for each pick. Its many labels then cover the pool evenly:
# chosen from all, they crowd onto unusual responses, which on real votes teach less than the criterion expects.
JUDGE_CHOICES = 4


@dataclass
class Side:
    """The trusted teachers, or the judges: those `among` [m], their head, and their rationality [m, g] under it.

    `targets` is T with |z T|^2 = the mean, over a sample of x, of Cov(theta . x, u)^2.
    """

    among: Array
    fit: Fit
    table: Array
    targets: Tensor
    choices: int | None


@dataclass
class Candidates:
    """One side's pairs, of which the first are those of its `pending` queries."""

    side: Side
    pending: list[Pick]
    pairs: Array
    rows: Tensor
    margin: Array
    times_asked: Array


def sides(model: TrustedReward, rng: np.random.Generator) -> tuple[Side, Side]:
    fit, head, trusted = model.fit, model.carried.head, model.setting.trusted
    sample = rng.choice(fit.pool.size, min(fit.pool.size, TARGETS), replace=False)
    rows = fit.pool.rows(sample, fit.dtype) / math.sqrt(len(sample))
    through_prior = torch.nn.functional.pad(fit.still_to_learn(rows), (0, head.pool.width - fit.pool.width))
    theirs = math.sqrt(fit.carry_over[1]) * head.covariance.times(through_prior.to(head.dtype)).T
    return (
        Side(trusted, fit, np.maximum(model.table, 0), fit.covariance.times(rows).T, None),
        Side(~trusted, head, np.maximum(model.weights, 0), theirs, JUDGE_CHOICES),
    )


def select_for_trust(
    model: TrustedReward,
    availability: Availability,
    count: int,
    outstanding: list[Pick],
    focus: float | None,
    rng: np.random.Generator,
) -> list[Pick]:
    picks: list[Pick] = []
    while len(picks) < count:
        wanted, lists = min(count - len(picks), CANDIDATES // 4), []
        for side in sides(model, rng):
            size = side.choices * wanted if side.choices else CANDIDATES
            closest = focus or (1.0 if side.choices else DEFAULT_FOCUS)
            if len(fresh := availability.sample(math.ceil(size * min(1 / closest, 16)), side.among, rng)):
                pending = [pick for pick in outstanding + picks if side.among[pick[1]]]
                lists.append(_candidates(side, fresh, pending, size, availability))
        picked = availability.decided_on_main(model.fit.pool.group, partial(_greedy, lists, availability, wanted, rng))
        if not picked:
            break
        picks += picked
    return picks


def _candidates(side: Side, fresh: Array, pending: list[Pick], size: int, availability: Availability) -> Candidates:
    """The pairs of the `pending` queries, and then the closest `size` of the `fresh` ones."""
    fit, pairs = side.fit, np.r_[np.array([pair for pair, _ in pending], np.int64), fresh]
    rows = fit.pool.rows(pairs, fit.dtype)
    margin = fit.pool.group.gather(host(rows @ fit.theta))[0]
    kept = np.r_[: len(pending), len(pending) + np.argsort(np.abs(margin[len(pending) :]), kind="stable")[:size]]
    rows, asked = rows[torch.from_numpy(kept).to(rows.device)], availability.was_asked(pairs[kept], side.among)
    return Candidates(side, pending, pairs[kept], rows, margin[kept], asked.astype(int))


def _greedy(lists: list[Candidates], availability: Availability, wanted: int, rng: np.random.Generator) -> list[Pick]:
    """Within a batch, a pick changes the gains under its own head only."""
    rng = rng.spawn(1)[0]
    shortlists = [Shortlist(c.rows, c.side.fit.covariance, c.side.targets, len(c.pending) + wanted) for c in lists]
    for some, shortlist in zip(lists, shortlists, strict=True):
        for member, (pair, teacher) in enumerate(some.pending):
            beta = some.side.table[teacher, availability.categories[pair]]
            shortlist.observe(member, float(information_weight(beta, some.margin[member])))
    picked: list[Pick] = []
    while len(picked) < wanted and lists:
        order, offers = 1 + 1e-9 * rng.random(len(availability.cost)), []
        for some, shortlist in zip(lists, shortlists, strict=True):
            openings = availability.openings(some.pairs)
            weights = information_weight(openings.of(some.side.table), some.margin[:, None])
            gains = gain(weights, shortlist.variance, shortlist.reach) * novelty(some.times_asked)[:, None]
            scores = (gains + 1e-300) * (order / availability.price)[openings.teachers]
            scores = np.where(openings.is_open & some.side.among[openings.teachers], scores, -np.inf)
            if some.side.choices:
                scores[rng.permutation(np.flatnonzero(scores.max(1) > -np.inf))[some.side.choices :]] = -np.inf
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
