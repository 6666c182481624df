"""What a run can tell of itself without a held-out set: its accuracy, its labels' and what each signal adds."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy.special import expit

from dal_trl.design.arrays import Array, host, sample_of
from dal_trl.design.audit.measured import Z_90
from dal_trl.design.head.posterior import Posterior
from dal_trl.design.learner import DualActiveLearner
from dal_trl.signals.columns import SignalColumns

# A signal can be dropped if the reward is expected to lose less accuracy than this without it.
NEGLIGIBLE_LOSS = 0.005
MORE_SPEND = 0.25


def label_quality(learner: DualActiveLearner, verdicts: Array, spend: float, is_single: Array) -> dict[str, Any]:
    """How many of the exported `verdicts` are expected to be wrong, and how many a quarter more spend would mend.

    That is a lower bound: it puts the money on the least sure of them, one trusted label each.
    """
    wrong, cost = np.minimum(verdicts, 1 - verdicts), learner.cheapest_trusted_cost
    mended = np.sort(wrong[is_single])[::-1][: int(MORE_SPEND * spend / cost) if cost else len(wrong)]
    figures = {
        "expected_wrong": float(wrong.sum()),
        "more_spend": len(mended) * cost,
        "would_mend": float(mended.sum()),
    }
    return {"rows": len(verdicts), **figures}


def signal_figures(
    learner: DualActiveLearner,
    posterior: Posterior,
    columns: SignalColumns,
    alone: Callable[[torch.Tensor], dict[str, Any] | None],
) -> dict[str, dict[str, Any]]:
    """By name. `weight` is for a usual gap of that signal, in logits, and `own_weight` for one of its own units.

    `alone` gives the accuracy of a reward with the coefficients [d] that it is given.
    """
    posterior, findings, count = posterior.to("cpu"), learner.findings, len(columns.names)
    theta, covariance = host(posterior.theta), host(posterior.covariance)
    z, first = findings.z(sample_of(len(learner.categories), 1024)), len(theta) - columns.width
    lead, found = z @ theta, {}
    for number, (name, scale) in enumerate(zip(columns.names, columns.scale, strict=True)):
        own = np.arange(first + number, len(theta), count)
        weight, reach = theta[own[0]], Z_90 * np.sqrt(covariance[own[0], own[0]])
        # The others make up for a dropped signal as far as the posterior ties them to it.
        without = theta - covariance[:, own] @ np.linalg.solve(covariance[np.ix_(own, own)], theta[own])
        loss = (np.abs(2 * expit(findings.typical_rationality * lead) - 1) * (lead * (z @ without) <= 0)).mean()
        found[name] = {
            "weight": weight,
            "low": weight - reach,
            "high": weight + reach,
            "own_weight": weight / scale,
            "by_category": dict(zip(columns.categories, (weight + theta[own[1:]]).tolist(), strict=True)),
            "alone": alone(torch.from_numpy(np.eye(1, len(theta), own[0])[0])),
            "loss_without": float(loss),
            "can_be_dropped": bool(loss < NEGLIGIBLE_LOSS),
        }
    return found
