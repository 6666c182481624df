"""What a ranking would ask and cost at most, found without asking anyone."""

import math
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dal_trl.errors import InputError
from dal_trl.labelling.plan import plan_of_questions
from dal_trl.ledger.schema import LEDGER_FILE
from dal_trl.ledger.store import Ledger
from dal_trl.ledger.views import Snapshot
from dal_trl.ranking import questions
from dal_trl.ranking.comparisons import Contest
from dal_trl.ranking.settings import RankingSettings
from dal_trl.ranking.teachers import trusted_names
from dal_trl.ranking.votes import Answers
from dal_trl.teachers.base import Teacher
from dal_trl.teachers.trust import trusted_among


def plan_of_ranking(settings: RankingSettings, contest: Contest, teachers: Sequence[Teacher]) -> dict[str, Any]:
    pool = contest.pool()
    if not len(pool):
        raise InputError(
            "Every response is the same as the baseline's, so there is nothing to ask. Check that the policies are "
            "other models than the baseline."
        )
    for teacher in teachers:
        teacher.size_up(pool)
    snapshot = _snapshot(settings.output_dir)
    committed = [entry for entry in snapshot.entries if entry.is_committed]
    names = list(dict.fromkeys([*(one.name for one in teachers), *(entry.teacher for entry in snapshot.entries)]))
    trusted = trusted_names(names, trusted_among(names, teachers, settings.trusted, snapshot.trusted), teachers)
    panel = questions.Panel.of(teachers, trusted)
    answers = Answers(snapshot.entries, trusted)
    budget = settings.money_limit
    money = max(budget - snapshot.side_spend - sum(entry.cost for entry in committed), 0)
    given = Counter(entry.teacher for entry in committed)

    planned = list(panel.for_judges(settings, contest.contenders, answers, money, given))
    money -= sum(judge.cost_of(pair) for pair, judge in planned)
    count = min(settings.label_limit - sum(given[name] for name in trusted), len(pool))
    shares = dict.fromkeys((contender.name for contender in contest.contenders), 1.0)
    allowance = questions.Allowance(money, given)
    rng = np.random.default_rng(0)
    planned += questions.for_the_trusted(
        panel.trusted, shares, contest.contenders, answers, allowance, math.floor(count), rng
    )
    return plan_of_questions(pool, teachers, planned, len(committed))


def _snapshot(run: str) -> Snapshot:
    if not Path(run, LEDGER_FILE).is_file():
        return Snapshot([], {}, {})
    with Ledger(run) as ledger:
        return Snapshot.of(ledger)
