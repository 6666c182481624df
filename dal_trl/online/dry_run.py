"""What an online reward would ask and cost, found without asking anyone."""

import math
from collections.abc import Sequence
from statistics import fmean
from typing import Any

from dal_trl.data.groups import ResponseGroup
from dal_trl.data.records import Pair
from dal_trl.labelling.plan import requests
from dal_trl.labelling.settings import RunSettings
from dal_trl.online.groups import in_parts
from dal_trl.signals.base import Sample, Signal
from dal_trl.signals.models import RatingSignal, as_pair
from dal_trl.teachers.base import Teacher
from dal_trl.teachers.price import about_tokens


def plan_of_job(
    settings: RunSettings,
    teachers: Sequence[Teacher],
    signals: Sequence[Signal],
    like: Sequence[ResponseGroup],
    groups: int,
) -> dict[str, Any]:
    """For so many `groups`, which are `like` these. A teacher's figures are for all questions going to it."""
    plan: dict[str, Any] = {"groups": groups, "teachers": {}, "signals": {}, "question": None}
    for teacher in teachers:
        some: list[Pair | ResponseGroup] = [group.first_pair() for group in like]
        if teacher.takes_groups:
            some = [part for group in like for part in in_parts(group, teacher.group_size)]
        cost = fmean(map(teacher.cost_of, some))
        every_group = groups * len(some) / len(like)
        count = int(_questions(settings, teacher, cost, every_group))
        figures = {"kind": teacher.kind, "labels": count, "cost": count * cost}
        if teacher.takes_groups:
            figures["cost_of_every_group"] = every_group * cost
        plan["teachers"][teacher.name] = figures | requests(teacher.requests_about, some, count, about_tokens)
        plan["question"] = plan["question"] or next(iter(teacher.requests_about(some[0])), None)

    samples = [Sample(group.prompt, response, group.template) for group in like for response in group.responses]
    rollouts = round(groups * len(samples) / len(like))
    for signal in signals:
        figures = {"kind": signal.kind, "responses": rollouts, "cost": rollouts * fmean(map(signal.cost_of, samples))}
        if isinstance(signal, RatingSignal):
            figures |= requests(signal.rater.questions, list(map(as_pair, samples)), rollouts, about_tokens)
        plan["signals"][signal.name] = figures
    return plan


def _questions(settings: RunSettings, teacher: Teacher, cost: float, every_group: float) -> float:
    limits: list[float | None] = [settings.label_budget, teacher.capacity]
    if settings.cost_budget is not None and cost:
        limits.append(settings.cost_budget / cost + 1e-9)
    if settings.ask_share is not None:
        limits.append(math.ceil(settings.ask_share * every_group - 1e-9))
    elif teacher.takes_groups:
        limits.append(every_group)
    return min((limit for limit in limits if limit is not None), default=every_group)
