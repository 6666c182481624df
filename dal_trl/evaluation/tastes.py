"""What can be said of a judge beside trusted teachers: its agreement with them, its leans, and its worth."""

from typing import Any

import numpy as np
import torch
from scipy.special import expit

from dal_trl.data.style import SIDES, STYLES
from dal_trl.design.arrays import Array, host, like
from dal_trl.design.head.likelihood import Likelihood, fit_map, information_weight, moderated
from dal_trl.design.labels import Labels
from dal_trl.design.rationality.trusted import Source, TrustedReward
from dal_trl.design.selection.criteria import gain
from dal_trl.design.selection.for_trust import covariances
from dal_trl.evaluation.vote_table import VoteTable

FEWEST_SHARED_PAIRS = 20
# A lean is named from this size, in logits for a typical difference, and this many standard errors.
NOTABLE_LEAN, NOTABLE_ERRORS = 0.2, 2.0


def tastes_in_run(model: TrustedReward, categories: Array) -> dict[int, dict[str, Any]]:
    """By judge's seat. `worth` is what its next label would tell of the reward, in next labels of the best trusted."""
    sources = [model.people, *model.judges]
    targets = covariances(model, np.random.default_rng(0))
    people, *gains = (_mean_gains(model, *both, categories) for both in zip(sources, targets, strict=True))
    found = {}
    for judge, own_gains in zip(model.judges, gains, strict=True):
        leans = _leans_in_run(model, judge)
        for seat, worth in zip(judge.teachers.tolist(), own_gains / max(people.max(), 1e-300), strict=True):
            if (model.labels.teachers == seat).any():
                found[seat] = {**_agreement_in_run(model, judge, seat), "leans": leans, "worth": float(worth)}
    return found


def tastes_in_votes(table: VoteTable, trusted: Array, rationality: Array) -> dict[int, dict[str, Any]]:
    """From the pairs that a judge shares with the trusted. `worth` is for noise alone: the square of the ratio of
    its rationality [m] to theirs.
    """
    consensus, found = table.majority(trusted), {}
    style = table.style / np.maximum(np.sqrt((table.style**2).mean(0)), 1e-9)
    theirs = rationality[trusted].mean() if trusted.any() else rationality.max()
    for seat in np.flatnonzero(~trusted).tolist():
        mine = np.flatnonzero(table.seat == seat)
        mine = mine[~np.isnan(consensus[table.pair[mine]])]
        pairs, y = table.pair[mine], table.y[mine]
        if len(pairs) < FEWEST_SHARED_PAIRS:
            continue
        columns = np.c_[style[pairs], np.ones(len(pairs))]
        lean, error = _regression(columns, y)
        usual, usual_error = _regression(columns, consensus[pairs])
        # The trusted lean too. A noisy judge's lean is a weaker copy of theirs, so only what lies outside that counts.
        excess = lean - np.clip(lean, np.minimum(usual, 0), np.maximum(usual, 0))
        found[seat] = {
            "agreement": _agreement(y, consensus[pairs]),
            "shared_pairs": len(pairs),
            "leans": _named(excess, np.hypot(error, usual_error)),
            "worth": float(max(rationality[seat] / theirs, 0) ** 2),
        }
    return found


def _mean_gains(model: TrustedReward, source: Source, targets: torch.Tensor, categories: Array) -> Array:
    fit = source.model.fit
    rows = fit.pool.rows(model.sample, fit.dtype)
    weights = information_weight(
        np.maximum(source.model.table, 0).T[categories[model.sample]], host(rows @ fit.theta)[:, None]
    )
    return gain(weights, host(fit.covariance.variance(rows)), host((rows @ targets).square().sum(1))).mean(0)


def _agreement_in_run(model: TrustedReward, judge: Source, seat: int) -> dict[str, Any]:
    """Counted where they share enough pairs, and otherwise estimated from the judge's head on the trusted's pairs."""
    theirs, own = model.people.model.labels + model.gold, model.labels[model.labels.teachers == seat]
    said = dict(zip(own.pairs.tolist(), own.y, strict=True))
    shared = theirs[np.isin(theirs.pairs, own.pairs)]
    if len(shared) >= FEWEST_SHARED_PAIRS:
        votes = np.array([said[pair] for pair in shared.pairs.tolist()])
        return {"agreement": _agreement(votes, shared.y), "shared_pairs": len(shared)}
    fit, beta = judge.model.fit, judge.model.ratings.typical
    rows = fit.pool.rows(theirs.pairs, fit.dtype)
    for_b = expit(moderated(beta * host(rows @ fit.theta), beta**2 * host(fit.covariance.variance(rows))))
    agrees = np.where(theirs.y > 0.5, for_b, 1 - for_b)[theirs.y != 0.5]
    return {"agreement": float(agrees.mean()) if len(agrees) >= FEWEST_SHARED_PAIRS else None, "shared_pairs": 0}


def _leans_in_run(model: TrustedReward, judge: Source) -> dict[str, float]:
    """The judge's logit over the pool, regressed on the style beside the trusted reward."""
    fit, own = model.fit, judge.model.fit
    rows = own.pool.rows(model.sample, own.dtype)
    features, style = rows[:, : fit.pool.width].double(), rows[:, fit.pool.width :].double()
    columns = host(torch.cat([(features @ fit.theta)[:, None], style], dim=1))
    directions = like(np.linalg.pinv(columns)[1:], rows) @ rows
    beta = judge.model.ratings.typical
    return _named(beta * host(directions @ own.theta), beta * np.sqrt(host(own.covariance.variance(directions))))


def _regression(columns: Array, y: Array) -> tuple[Array, Array]:
    rows = torch.from_numpy(columns)
    likelihood = Likelihood.of(rows, Labels.checked(np.arange(len(y)), np.zeros(len(y)), y), np.ones(len(y)))
    theta = fit_map(likelihood, 0 * rows[0], 1.0, 0 * rows[0])
    weights = likelihood.derivatives(likelihood.margins(theta))[1]
    return host(theta), np.sqrt(np.linalg.inv(columns.T * weights @ columns + np.eye(len(theta))).diagonal())


def _agreement(votes: Array, others: Array) -> float | None:
    """Where the others named a winner. A tie of its own counts half."""
    decided = others != 0.5
    return float((np.sign((votes - 0.5) * (others - 0.5))[decided] + 1).mean() / 2) if decided.any() else None


def _named(leans: Array, errors: Array) -> dict[str, float]:
    notable = (np.abs(leans) > NOTABLE_LEAN) & (np.abs(leans) > NOTABLE_ERRORS * errors)
    names = [*STYLES, SIDES]
    return {names[i][int(leans[i] > 0)]: round(float(abs(leans[i])), 2) for i in np.flatnonzero(notable)}
