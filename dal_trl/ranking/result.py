"""From the standings to the result that is printed and stored."""

import math
import re
from dataclasses import dataclass

from dal_trl.design.win_rates.standings import DEFAULT_CONFIDENCE, Standings
from dal_trl.ranking.comparisons import Contest
from dal_trl.report.ranking import PolicyFigures, Ranking

_STEP = re.compile(r"(?:checkpoint|step)[-_ ]?(\d+)\Z")


@dataclass(frozen=True)
class Purchases:
    """`labels` are the trusted ones, and `label_cost` is what another would cost."""

    labels: int = 0
    judges_votes: int = 0
    spend: float = 0.0
    label_cost: float = 0.0
    labels_digest: str | None = None


def ranking_of(
    contest: Contest, standings: Standings, purchases: Purchases, confidence: float | None, status: str
) -> Ranking:
    chance_best = standings.belief.chance_best
    policies = [
        PolicyFigures(
            name=contender.name,
            win_rate=_share(rate.value),
            low=round(rate.low, 4),
            high=round(rate.high, 4),
            chance_best=round(float(chance), 4),
            judges_win_rate=_share(votes.by_the_judges()),
            mean_length=round(contender.mean_length, 1),
            labels=len(votes.labels),
            prompts=votes.total,
            equal=votes.equal,
            step=int(found[1]) if (found := _STEP.search(contender.name)) else None,
        )
        for contender, votes, rate, chance in zip(
            contest.contenders, standings.policies, standings.rates, chance_best, strict=False
        )
    ]
    baseline = PolicyFigures(
        name=contest.baseline,
        win_rate=0.5,
        low=0.5,
        high=0.5,
        chance_best=round(float(chance_best[-1]), 4),
        judges_win_rate=None,
        mean_length=round(contest.baseline_length, 1),
        labels=0,
        prompts=contest.baseline_prompts,
        equal=0,
        step=None,
    )
    more = standings.labels_to_tell()
    unlabelled = [len(votes.trusted) - len(votes.labels) for votes in standings.policies]
    return Ranking(
        status=status,
        baseline=contest.baseline,
        best=[*policies, baseline][standings.best].name,
        is_clear=bool(standings.is_clear),
        confidence=confidence or DEFAULT_CONFIDENCE,
        policies=[*policies, baseline],
        labels=purchases.labels,
        judges_votes=purchases.judges_votes,
        spend=purchases.spend,
        labels_to_tell=int(more.sum()),
        cost_to_tell=float(more.sum() * purchases.label_cost),
        needs_more_prompts=bool((more > unlabelled).any()),
        labels_digest=purchases.labels_digest,
    )


def _share(value: float) -> float | None:
    return None if math.isnan(value) else round(value, 4)
