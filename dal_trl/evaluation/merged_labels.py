"""A run's labels as one row a pair, with its teachers merged by their rationality and trust."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from scipy.special import log_expit, logsumexp

from dal_trl.design.head.fit import EXPECTED_LOGIT_SPREAD
from dal_trl.ledger.views import preference_row

# Sizes of a pair's true margin, in standard deviations, with their log prior.
_SIZES = np.linspace(0.025, 4.975, 100)
_LOG_PRIOR = -(_SIZES**2) / 2


def merged_preferences(labels: Iterable[dict[str, Any]], teachers: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """`prompt`, `chosen`, `rejected`, and the `confidence` that they are the right way round, unless it is level.

    `teachers` is the summary's. Judges are wrong together, so between them they count as the best one does, and they
    decide only where the trusted teachers have not.
    """
    by_pair = defaultdict(list)
    for label in labels:
        by_pair[label["pair_id"]].append(label)
    known = [
        abs(cell["rationality"])
        for about in teachers.values()
        if about.get("trusted", True)
        for cell in about["categories"].values()
    ]
    spread = EXPECTED_LOGIT_SPREAD / (float(np.mean(known or [1])) or 1)
    for votes in by_pair.values():
        sides: dict[bool, list[tuple[float, float]]] = {True: [], False: []}
        for vote in votes:
            about = teachers[vote["teacher"]]
            cell = about["categories"].get(vote["category"] or "all") or next(iter(about["categories"].values()))
            sides[about.get("trusted", True)].append((spread * cell["rationality"], vote["preference"]))
        trusted = log_odds_for_b(sides[True])
        most = max((abs(log_odds_for_b([vote])) for vote in sides[False]), default=0.0)
        most = min(most, 0.9 * abs(trusted)) if abs(trusted) > 1e-9 else most
        lead = trusted + float(np.clip(log_odds_for_b(sides[False]), -most, most))
        if abs(lead) > 1e-9:
            row = preference_row(votes[0], lead > 0)
            yield row | {"confidence": round(float(np.exp(log_expit(abs(lead)))), 4), "votes_merged": len(votes)}


def log_odds_for_b(votes: list[tuple[float, float]]) -> float:
    """log P(u > 0) / P(u < 0) for u ~ N(0, 1), given votes (beta, y) that are b with probability sigmoid(beta u)."""

    def log_chance(sign: int) -> float:
        terms = (y * log_expit(sign * beta * _SIZES) + (1 - y) * log_expit(-sign * beta * _SIZES) for beta, y in votes)
        return float(logsumexp(sum(terms, _LOG_PRIOR)))

    return log_chance(1) - log_chance(-1)
