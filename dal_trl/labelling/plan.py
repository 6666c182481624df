"""What a run would ask and cost at most, found without asking anyone."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dal_trl.data.pair_pool import PairPool
from dal_trl.data.records import Pair, shown_texts
from dal_trl.labelling.buying.budgets import label_limit, labels_left
from dal_trl.labelling.index import RunIndex
from dal_trl.labelling.settings import RunSettings
from dal_trl.ledger.schema import Entry
from dal_trl.teachers.base import Teacher

# Tokens are counted on this many pairs, and estimated from characters where there is no tokenizer.
SAMPLED_PAIRS = 200
CHARACTERS_PER_TOKEN = 4

CountTokens = Callable[[list[str]], int]


def about_tokens(texts: list[str]) -> int:
    return sum(map(len, texts)) // CHARACTERS_PER_TOKEN


def requests(
    ask: Callable[[Pair], list[str]], some: Sequence[Pair], count: int, tokens: CountTokens
) -> dict[str, int]:
    """For `count` pairs like `some`."""
    texts = [text for pair in some for text in ask(pair)]
    totals = {"requests": len(texts), "tokens": tokens(texts) if texts else 0}
    return {name: round(count * total / max(len(some), 1)) for name, total in totals.items()}


def plan_of_run(
    settings: RunSettings,
    pool: PairPool,
    teachers: Sequence[Teacher],
    entries: Sequence[Entry],
    tokens: CountTokens = about_tokens,
) -> dict[str, Any]:
    """Each teacher's figures are for all that is left of the budget going to it. Tokens are counted on a sample, and
    not by a judge's own tokenizer, so its count differs somewhat.
    """
    index = RunIndex(pool, teachers, entries)
    committed = [entry for entry in entries if entry.is_committed]
    labels = label_limit(settings, index) - len(committed)
    money = math.inf if settings.cost_budget is None else settings.cost_budget - sum(one.cost for one in committed)
    places = np.random.default_rng(0).choice(pool.pair_count, min(pool.pair_count, SAMPLED_PAIRS), replace=False)
    pairs = [pool.at(place).pair for place in places.tolist()]
    plan: dict[str, Any] = {"pairs": pool.pair_count, "labels_bought": len(committed), "teachers": {}, "signals": {}}
    for teacher, supply in zip(teachers, labels_left(index, settings.repeats), strict=False):
        affordable = money / teacher.cost + 1e-9 if teacher.cost else math.inf
        most = max(int(min(labels, supply, affordable)), 0)
        figures = {"kind": teacher.kind, "labels": most, "cost": most * teacher.cost}
        plan["teachers"][teacher.name] = figures | requests(teacher.questions, pairs, most, tokens)
    question = next((texts[0] for teacher in teachers if (texts := teacher.questions(pairs[0]))), None)
    shown = dict(zip(("prompt", "response_a", "response_b"), shown_texts(pairs[0]), strict=True))
    return plan | {"pair": shown, "question": question, "feature_seconds": None}
