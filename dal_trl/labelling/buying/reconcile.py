"""Bringing a ledger in line with the pool, teachers and budgets of the run that opens it."""

import logging
import shlex
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from dal_trl.data.pair_pool import PairPool
from dal_trl.errors import InputError
from dal_trl.labelling.buying.briefs import check_briefs, record_briefs
from dal_trl.labelling.existing import UNNAMED_TEACHER, ExistingLabel
from dal_trl.labelling.settings import RunSettings
from dal_trl.ledger.schema import (
    ANSWERED,
    LABELS_TO_GO,
    LEDGER_FILE,
    OUTSTANDING,
    PASSED,
    PEOPLE_KINDS,
    RELEASED,
    Entry,
)
from dal_trl.ledger.store import Ledger
from dal_trl.people.person import Person
from dal_trl.teachers.base import Teacher
from dal_trl.teachers.recorded import DATASET_TEACHER

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Opening:
    """What a run brings to its ledger: labels that are paid for, its clusters' typical prompts, and what is known of
    the trust in those who gave the labels.
    """

    labels: Sequence[ExistingLabel] = ()
    clusters: Mapping[str, list[str]] = field(default_factory=dict)
    trust: Mapping[str, bool] = field(default_factory=dict)


def earlier_run(run: str, teachers: Sequence[Teacher] | None) -> tuple[dict[str, str | None], list[Entry]]:
    """The clusters of the pairs that a run in this folder has seen, and its entries. Its open tasks are checked."""
    if not Path(run, LEDGER_FILE).is_file():
        return {}, []
    with Ledger(run, write=True) as ledger:
        check_open_tasks(ledger, {teacher.name: teacher for teacher in teachers or []})
        check_briefs(ledger, teachers or [])
        saved = ledger.pool() if ledger.setting("clusters") else {}
        return {pair_id: category for pair_id, (_, category) in saved.items()}, ledger.entries()


def check_open_tasks(ledger: Ledger, teachers: Mapping[str, Teacher]) -> None:
    """A person may be at work on these, so they are never released without being asked to."""
    before = ledger.setting("teachers", {})
    for name, count in Counter(entry.teacher for entry in ledger.entries() if entry.status == OUTSTANDING).items():
        if before.get(name, {}).get("kind") in PEOPLE_KINDS and not isinstance(teachers.get(name), Person):
            raise InputError(
                f"{name!r} has {count} open tasks in this run, but is not among the people given now. Pass the same "
                f"teachers as before, or take the tasks back: {_release_command(ledger, name)}"
            )


def reconcile(
    ledger: Ledger,
    settings: RunSettings,
    pool: PairPool,
    teachers: Mapping[str, Teacher],
    opening: Opening,
    under_way: Collection[int],
) -> None:
    """The queries with the numbers `under_way` were put by this process, and may still be answered."""
    with ledger.transaction():
        check_open_tasks(ledger, teachers)
        check_briefs(ledger, teachers.values())
        if not settings.pool_grows:  # there, old pairs leave the pool by design
            _check_coverage(ledger, pool)
        ledger.register_pool(pool)
        _record_teachers(ledger, teachers, opening.trust)
        record_briefs(ledger, teachers.values())
        ledger.set_setting("clusters", dict(opening.clusters))
        ledger.set_setting("named_as_trusted", settings.trusted)
        ledger.set_setting("label_budget", settings.label_budget)
        ledger.set_setting("cost_budget", settings.cost_budget)
        ledger.set_setting(LABELS_TO_GO, None)
        _add_existing(ledger, pool, list(teachers), opening.labels)
        _reopen_unexplained_passes(ledger, teachers)
        _release_stranded(ledger, settings, pool, teachers, under_way)


def _check_coverage(ledger: Ledger, pool: PairPool) -> None:
    labelled = [entry for entry in ledger.entries() if entry.status == ANSWERED]
    missing = sum(pool.place(entry.pair_id) is None for entry in labelled)
    if missing and missing == len(labelled):
        raise InputError(
            f"{ledger.run} holds {missing} labels, none on a pair of this pool. Give the pool that the run began "
            "with, or use a new `output_dir`. If the file is now read as a known shape, pass `--shape none`."
        )
    if missing:
        logger.warning("%d labels are on pairs that are not in the pool. They are kept, and not used.", missing)


def _record_teachers(ledger: Ledger, teachers: Mapping[str, Teacher], known_trust: Mapping[str, bool]) -> None:
    before = ledger.setting("teachers", {})
    if gone := [name for name in before if name not in teachers]:
        logger.warning(
            "%d earlier teachers are not given now, first %r. Their labels are still used.", len(gone), gone[0]
        )
    # Later sources overrule earlier ones.
    trust = {name: True for name, terms in before.items() if terms["kind"] in PEOPLE_KINDS}
    trust.update(known_trust)
    trust.update(ledger.setting("trusted", {}))
    trust.update({name: teacher.trusted for name, teacher in teachers.items() if teacher.trusted is not None})
    ledger.set_setting("trusted", trust)
    terms = {
        name: {"kind": t.kind, "cost": t.cost, "capacity": t.capacity, "categories": t.categories}
        for name, t in teachers.items()
    }
    ledger.set_setting("teachers", terms)


def _add_existing(ledger: Ledger, pool: PairPool, names: list[str], existing: Sequence[ExistingLabel]) -> None:
    answered = [entry for entry in ledger.entries() if entry.status == ANSWERED]
    known = {(entry.pair_id, entry.answered_by) for entry in answered}
    unnamed = DATASET_TEACHER if names == [DATASET_TEACHER] else UNNAMED_TEACHER
    for label in existing:
        teacher = label.teacher or unnamed
        if (label.pair_id, teacher) not in known and (record := pool.get(label.pair_id)):
            known.add((label.pair_id, teacher))
            ledger.add_label(record.pair, teacher, label.preference, weight=label.weight)


def _reopen_unexplained_passes(ledger: Ledger, teachers: Mapping[str, Teacher]) -> None:
    """Version 1 took a server's fault for a pass, and kept no reason by which to tell the two apart."""
    judges = {name for name, teacher in teachers.items() if teacher.kind == "openai"}
    passes = [
        e for e in ledger.entries() if e.status == PASSED and e.teacher in judges and not (e.reason or e.withdrawn)
    ]
    for entry in passes:
        ledger.correct(entry, None)
    if passes:
        logger.info(
            "%d passes have no recorded reason and may have been faults. Those pairs can be asked again.", len(passes)
        )


def _release_stranded(
    ledger: Ledger, settings: RunSettings, pool: PairPool, teachers: Mapping[str, Teacher], under_way: Collection[int]
) -> None:
    """Queries whose teacher or pair has gone, and those that a lowered budget cannot pay for.

    A person's answer that still arrives is kept, as a label that was not requested.
    """
    committed = [entry for entry in ledger.entries() if entry.is_committed]
    labels = len(committed)
    spend = sum(entry.cost for entry in committed)
    label_limit = settings.label_budget or labels
    cost_limit = settings.cost_budget
    waiting = [entry for entry in committed if entry.status == OUTSTANDING and entry.number not in under_way]
    for entry in reversed(waiting):
        teacher = teachers.get(entry.teacher)
        has_left_pool = pool.place(entry.pair_id) is None
        if has_left_pool and isinstance(teacher, Person):
            raise InputError(
                f"{entry.teacher!r} has open tasks on pairs that are not in this pool. Give the same pool as before, "
                f"or take the tasks back: {_release_command(ledger, entry.teacher)}"
            )
        is_over_budget = labels > label_limit or (cost_limit is not None and spend > cost_limit * (1 + 1e-9))
        is_stale_group = entry.is_about_a_group and not _can_be_put_again(entry, settings, pool, teacher)
        if teacher is None or has_left_pool or is_over_budget or is_stale_group:
            if isinstance(teacher, Person) or is_stale_group:
                ledger.take_back(entry)
            else:
                ledger.settle(entry, None, status=RELEASED)
            labels -= 1
            spend -= entry.cost


def _can_be_put_again(entry: Entry, settings: RunSettings, pool: PairPool, teacher: Teacher | None) -> bool:
    """A query about a group. One about a policy's rollouts was of use only at its own step."""
    if settings.pool_grows or teacher is None or not teacher.takes_groups:
        return False
    return all(pool.place(pair_id) is not None for pair_id in entry.pair_ids)


def _release_command(ledger: Ledger, teacher: str) -> str:
    return shlex.join(["dal-trl", "release", str(ledger.run), teacher])
