"""What a run would ask and cost at most, found without asking anyone."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dal_trl.data.groups import ResponseGroup
from dal_trl.data.pair_pool import PairPool
from dal_trl.data.records import Pair, shown_texts
from dal_trl.labelling.buying.budgets import label_limit, labels_left
from dal_trl.labelling.choosing.groups import question_cost, typical_questions
from dal_trl.labelling.index import RunIndex
from dal_trl.labelling.settings import RunSettings
from dal_trl.ledger.schema import Entry
from dal_trl.teachers.base import Teacher
from dal_trl.teachers.price import about_tokens

# Tokens are counted on this many pairs.
SAMPLED_PAIRS = 200

CountTokens = Callable[[list[str]], int]


def requests(ask: Callable[[Any], list[str]], some: Sequence[Any], count: int, tokens: CountTokens) -> dict[str, int]:
    """For `count` questions like `some`."""
    texts = [text for question in some for text in ask(question)]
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
    by_teacher = {}
    texts: list[str] = []
    for teacher, supply in zip(teachers, labels_left(index, settings.repeats), strict=False):
        some: Sequence[Pair | ResponseGroup] = pairs
        if teacher.takes_groups:
            some = typical_questions(teacher, pool)
            supply = _groups_left(teacher, index)
        cost = question_cost(teacher, pool)
        affordable = money / cost + 1e-9 if cost else math.inf
        most = max(int(min(labels, supply, affordable)), 0)
        by_teacher[teacher.name] = _figures(teacher, some, most, most * cost, tokens)
        texts += teacher.requests_about(some[0])
    return _plan(pool, len(committed), by_teacher, pairs[0], texts)


def plan_of_questions(
    pool: PairPool, teachers: Sequence[Teacher], questions: Sequence[tuple[Pair, Teacher]], bought: int
) -> dict[str, Any]:
    """The same figures, for a run that knows which questions it would put."""
    by_teacher = {}
    for teacher in teachers:
        own = [pair for pair, asked in questions if asked is teacher]
        cost = sum(map(teacher.cost_of, own))
        by_teacher[teacher.name] = _figures(teacher, own[:SAMPLED_PAIRS], len(own), cost, about_tokens)
    pair = pool[0].pair
    return _plan(pool, bought, by_teacher, pair, [text for one in teachers for text in one.requests_about(pair)])


def _figures(teacher: Teacher, some: Sequence[Any], count: int, cost: float, tokens: CountTokens) -> dict[str, Any]:
    return {"kind": teacher.kind, "labels": count, "cost": cost} | requests(
        teacher.requests_about, some, count, tokens
    )


def _plan(pool: PairPool, bought: int, by_teacher: dict[str, Any], pair: Pair, texts: list[str]) -> dict[str, Any]:
    return {
        "pairs": pool.pair_count,
        "labels_bought": bought,
        "teachers": by_teacher,
        "signals": {},
        "pair": dict(zip(("prompt", "response_a", "response_b"), shown_texts(pair), strict=True)),
        "question": texts[0] if texts else None,
        "feature_seconds": None,
    }


def _groups_left(teacher: Teacher, index: RunIndex) -> float:
    """About how many questions would cover the pairs that it has not been asked about."""
    sizes = [index.pool.sizes[row] for row in teacher.rows_in(index.pool)]
    needed = sum(math.ceil(math.comb(size, 2) / math.comb(int(min(size, teacher.group_size)), 2)) for size in sizes)
    asked = sum(entry.is_committed and entry.teacher == teacher.name for entry in index.entries)
    return min(needed, math.inf if teacher.capacity is None else teacher.capacity) - asked
