"""Driving a run that is not waited for: it buys a little at a time, and goes on without a teacher who is busy."""

import math
from collections.abc import Sequence
from dataclasses import replace

from dal_trl.data.pair_pool import PairPool
from dal_trl.labelling.buying.budgets import affordable_labels
from dal_trl.labelling.run import Run
from dal_trl.labelling.settings import RunSettings
from dal_trl.teachers.base import Teacher

# The budget goes in at least so many rounds, so that labels arrive all along.
FEWEST_ROUNDS = 20
# People are waited for until there are so many labels to begin with.
FIRST_LABELS = 8


def paced_run(settings: RunSettings, pool: PairPool, teachers: Sequence[Teacher]) -> Run:
    """For one process, and a pool that grows."""
    labels = min(settings.label_budget or math.inf, affordable_labels(settings, teachers))
    query_size = math.ceil(min(settings.query_size, labels / FEWEST_ROUNDS))
    return Run(replace(settings, query_size=max(query_size, 1)), pool, teachers, is_unattended=True)


def top_up(run: Run, share: float, most: int) -> None:
    """Buy until this share of the budget is answered or outstanding, or about `most` queries have been added."""
    listen(run)
    limit = run.tallies.committed_labels + most
    for _ in range(most):
        if not run.is_short_of(share) or run.tallies.committed_labels >= limit:
            break
        if not run.open_round(left_out=_not_worth_waiting_for(run)):
            break
        run.ask_and_learn()


def listen(run: Run) -> None:
    """Take in people's answers and corrections, and try again whoever was down."""
    if run.tallies.outstanding:
        run.ask_and_learn()
    elif run.buyer.people:
        run.take_in(run.buyer.exchange_with_people())


def wait_for_people(run: Run) -> None:
    """With the setting `wait`, for all of their answers. Otherwise, only until there are labels to begin with."""
    names = {person.name for person in run.buyer.people.values()}
    while any(entry.teacher in names for entry in run.tallies.outstanding.values()):
        if not run.settings.wait and len(run.labels) >= FIRST_LABELS:
            return
        run.take_in(run.buyer.wait_for_people())


def _not_worth_waiting_for(run: Run) -> list[int]:
    """Whoever is busy or down. But while no trusted teacher is free, their share is not handed to the judges."""
    busy = run.buyer.busy_teachers()
    free = [index for index in range(len(run.buyer.teachers)) if index not in busy]
    return busy if run.learner.trusted[free].any() else []
