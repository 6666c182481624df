"""What can be said of a judge beside trusted teachers: its agreement with them, its biases, and its worth."""

from typing import Any

import numpy as np
import torch

from dal_trl.data.style import SIDES, STYLES
from dal_trl.design.arrays import Array, host
from dal_trl.design.audit.measured import Z_90
from dal_trl.design.findings import Findings
from dal_trl.design.head.fit import laplace_fit
from dal_trl.design.head.likelihood import Likelihood
from dal_trl.design.labels import Labels
from dal_trl.design.learner import DualActiveLearner
from dal_trl.design.prior import Prior
from dal_trl.evaluation.accuracy import agreement, fair_labels
from dal_trl.evaluation.vote_table import VoteTable

FEWEST_SHARED_PAIRS = 20
# A bias is named from this size, in logits for a typical difference, and this many standard errors.
NOTABLE_BIAS, NOTABLE_ERRORS = 0.2, 2.0


def biases_in_run(learner: DualActiveLearner) -> dict[int, dict[str, Any]]:
    """By index. A judge's `worth` is what its next label would tell of the reward, in labels of the best trusted."""
    findings, labels, gold = learner.findings, learner.labels, learner.findings.gold
    if learner.trusted.all():
        return {}
    fair, margin, worth = fair_labels(learner) + gold, learner.out_of_sample_margins()[0], findings.judge_worth()
    columns = np.c_[findings.style(labels.pairs), np.ones(len(labels)), margin / (margin.std() or 1)]
    is_trusted = learner.trusted[labels.teachers]
    usual = _regression(columns[is_trusted], labels.y[is_trusted]) if is_trusted.any() else None
    is_checked = (is_trusted & (labels.y != 0.5)).sum() + len(gold) >= FEWEST_SHARED_PAIRS
    found = {}
    for teacher_index in np.unique(labels.teachers[~is_trusted]).tolist():
        mine = labels.teachers == teacher_index
        about = (
            _agreement_in_run(findings, labels[mine], fair) if is_checked else {"agreement": None, "shared_pairs": 0}
        )
        own = _regression(columns[mine], labels.y[mine])
        biases = _beyond(own, usual and _as_sharp_as(own, usual), slice(-1))
        found[teacher_index] = about | {"leans": biases, "worth": float(worth[teacher_index])}
    return found


def biases_in_votes(table: VoteTable, trusted: Array, rationality: Array) -> dict[int, dict[str, Any]]:
    """From the pairs that a judge shares with the trusted. `worth` is for noise alone: the square of the ratio of
    its rationality [m] to theirs.
    """
    consensus, found = table.majority(trusted), {}
    style = table.style / np.maximum(np.sqrt((table.style**2).mean(0)), 1e-9)
    theirs = rationality[trusted].mean() if trusted.any() else rationality.max()
    for teacher_index in np.flatnonzero(~trusted).tolist():
        mine = np.flatnonzero(table.teacher_index == teacher_index)
        mine = mine[~np.isnan(consensus[table.pair[mine]])]
        pairs, y = table.pair[mine], table.y[mine]
        if len(pairs) < FEWEST_SHARED_PAIRS:
            continue
        columns = np.c_[style[pairs], np.ones(len(pairs))]
        found[teacher_index] = {
            "agreement": _agreement(y, consensus[pairs]),
            "shared_pairs": len(pairs),
            "leans": _beyond(_regression(columns, y), _regression(columns, consensus[pairs])),
            "worth": float(max(rationality[teacher_index] / theirs, 0) ** 2),
        }
    return found


def _agreement_in_run(findings: Findings, own: Labels, fair: Labels) -> dict[str, Any]:
    """Counted on the random pairs that they share. Chosen pairs would mislead, so without enough it is the model's."""
    said = dict(zip(own.pairs.tolist(), own.y, strict=True))
    shared = fair[np.isin(fair.pairs, own.pairs)]
    if len(shared) >= FEWEST_SHARED_PAIRS:
        votes = np.array([said[pair] for pair in shared.pairs.tolist()])
        found = agreement(votes - 0.5, shared.y, shared.pairs) or {}
        return {"agreement": found["value"], "interval": [found["low"], found["high"]], "shared_pairs": len(shared)}
    mean, error = findings.judge_agreement(int(own.teachers[0]))
    value, *interval = (min(max((1 + mean + side * Z_90 * error) / 2, 0.0), 1.0) for side in (0, -1, 1))
    return {"agreement": value, "interval": interval, "shared_pairs": 0}


def _as_sharp_as(own: tuple[Array, Array], usual: tuple[Array, Array]) -> tuple[Array, Array]:
    """A fair judge who is less noisy than the trusted teachers has a stronger copy of their bias.

    The last coefficient is on the reward's margin. If the judge's is k times theirs, theirs are all multiplied by k.
    """
    (coefficients, _), (theirs, their_error) = own, usual
    their_slope = max(theirs[-1], NOTABLE_ERRORS * their_error[-1])
    sharpness = max(coefficients[-1] / their_slope, 1.0)
    return sharpness * theirs, sharpness * their_error


def _beyond(
    own: tuple[Array, Array], usual: tuple[Array, Array] | None, named: slice = slice(None)
) -> dict[str, float]:
    """A noisy judge has a weaker copy of the trusted teachers' own bias, so only what lies outside that counts."""
    (bias, error), (theirs, their_error) = own, usual or (0 * own[0], 0 * own[1])
    excess = bias - np.clip(bias, np.minimum(theirs, 0), np.maximum(theirs, 0))
    return _named(excess[named], np.hypot(error, their_error)[named])


def _regression(columns: Array, y: Array) -> tuple[Array, Array]:
    rows = torch.from_numpy(columns)
    likelihood = Likelihood.of(rows, Labels.checked(np.arange(len(y)), np.zeros(len(y)), y), np.ones(len(y)))
    fit = laplace_fit(likelihood, Prior.isotropic(0 * rows[0], 1.0))
    return host(fit.theta), np.sqrt(host(fit.covariance.matrix().diagonal()))


def _agreement(votes: Array, others: Array) -> float | None:
    """Where the others named a winner. A tie of its own counts half."""
    decided = others != 0.5
    return float((np.sign((votes - 0.5) * (others - 0.5))[decided] + 1).mean() / 2) if decided.any() else None


def _named(biases: Array, errors: Array) -> dict[str, float]:
    notable = (np.abs(biases) > NOTABLE_BIAS) & (np.abs(biases) > NOTABLE_ERRORS * errors)
    names = [*STYLES, SIDES]
    return {names[i][int(biases[i] > 0)]: round(float(abs(biases[i])), 2) for i in np.flatnonzero(notable)}
