"""Driving a run that is not waited for: it buys a little at a time, and goes on without a teacher who is busy."""

import math
from collections.abc import Sequence
from dataclasses import replace

from dal_trl.data.pair_pool import PairPool
from dal_trl.labelling.buying.background import Unattended
from dal_trl.labelling.buying.budgets import affordable_labels
from dal_trl.labelling.buying.outages import LASTING_FAILURES
from dal_trl.labelling.run import Run
from dal_trl.labelling.settings import RunSettings
from dal_trl.teachers.base import Teacher

# The budget goes in at least so many rounds, so that labels arrive all along.
FEWEST_ROUNDS = 20
# People are waited for until there are so many labels to begin with.
FIRST_LABELS = 8
# Under `ask_share` the number of labels is not known beforehand, so rounds of pairs are this small.
ROUND_UNDER_ASK_SHARE = 4
# A top-up ends after so many rounds that brought no label, through passes or failures.
MOST_EMPTY_ROUNDS = 3


def paced_run(settings: RunSettings, pool: PairPool, teachers: Sequence[Teacher], unattended: Unattended) -> Run:
    """For one process, and a pool that grows."""
    labels = min(settings.label_budget or math.inf, affordable_labels(settings, teachers))
    query_size = math.ceil(min(settings.query_size, labels / FEWEST_ROUNDS))
    if settings.ask_share is not None:
        query_size = min(query_size, ROUND_UNDER_ASK_SHARE)
    return Run(replace(settings, query_size=max(query_size, 1)), pool, teachers, unattended=unattended)


def top_up(run: Run, share: float, most: int, left_out: Sequence[int] = ()) -> None:
    """Buy until this share of the budget is answered or outstanding, or about `most` queries have been added."""
    listen(run)
    limit = run.tallies.committed_labels + most
    empty_rounds = 0
    while run.is_short_of(share) and run.tallies.committed_labels < limit and not run.buyer.is_stopping:
        before = run.tallies.committed_labels
        if not run.open_round(left_out=[*left_out, *_not_worth_waiting_for(run, left_out)]):
            break
        run.ask_and_learn()
        empty_rounds += run.tallies.committed_labels <= before
        if empty_rounds >= MOST_EMPTY_ROUNDS:
            break
    if not run.labels:
        run.buyer.wait_for_judges()
        listen(run)


def insist_on_a_first_label(run: Run, share: float, most: int) -> None:
    """Without one every reward would be 0. So teachers who all fail are tried until they answer or are given up."""
    for _ in range(LASTING_FAILURES * len(run.buyer.teachers)):
        if run.labels or run.buyer.is_stopping or not run.buyer.wait_out_an_outage():
            return
        top_up(run, share, most)


def listen(run: Run) -> None:
    """Take in the answers and corrections that have come since the last look."""
    if run.tallies.outstanding:
        run.ask_and_learn()
    elif run.buyer.people:
        run.take_in(run.buyer.exchange_with_people())


def wait_for_people(run: Run) -> None:
    """With the setting `wait`, for all of their answers. Otherwise, only until there are labels to begin with."""
    names = {person.name for person in run.buyer.people.values()}
    while any(entry.teacher in names for entry in run.tallies.outstanding.values()):
        if run.buyer.is_stopping or (not run.settings.wait and len(run.labels) >= FIRST_LABELS):
            return
        run.take_in(run.buyer.wait_for_people())


def _not_worth_waiting_for(run: Run, left_out: Sequence[int]) -> list[int]:
    """Whoever is busy or down. But while no trusted teacher is free, their share is not handed to the judges."""
    busy = run.buyer.busy_teachers()
    free = [index for index in range(len(run.buyer.teachers)) if index not in (*busy, *left_out)]
    return busy if run.learner.trusted[free].any() else []
