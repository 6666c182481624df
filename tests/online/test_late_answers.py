"""Answers that come after `answer_timeout`. They were paid for, whatever the job has done since."""

import pytest

from dal_trl import RewardFuncTeacher, Teacher
from dal_trl.ledger.store import Ledger
from tests.helpers import labels_of
from tests.online.test_active_reward import goodness, step, teacher
from tests.online.test_groups import GROUPS_A_STEP, active, groups_that_teach
from tests.teachers.hanging import Hanging

TIMEOUT = 0.5


def by_goodness(completions, **_):
    return list(map(goodness, completions))


def questions_answered(folder):
    with Ledger(folder) as ledger:
        return sum(count for count, _ in ledger.bought().values())


def test_a_late_answer_is_not_waited_for_and_not_lost(deep, tmp_path, caplog):
    judge = Hanging(by_goodness)
    reward = active(deep, tmp_path, judge, ask_share=1, answer_timeout=TIMEOUT)
    assert groups_that_teach([step(reward, number) for number in range(3)]) == 0
    assert "`answer_timeout`" in caplog.text
    judge.answer()
    reward.save_model()
    assert reward.summary["labels_bought"] == GROUPS_A_STEP


@pytest.mark.parametrize("meanwhile", ["close", "save_model", "save_model and train on"])
@pytest.mark.parametrize("about", ["groups", "pairs"])
def test_it_is_recorded_after_the_ledger_was_let_go(about, meanwhile, deep, tmp_path):
    if about == "groups":
        judge = Hanging(by_goodness)
        teachers = [RewardFuncTeacher("judge", judge)]
    else:
        judge = Hanging(teacher()[0].ask)
        teachers = [Teacher("judge", judge)]
    reward = active(deep, tmp_path, teachers, ask_share=1, answer_timeout=TIMEOUT)
    step(reward, 0)
    with Ledger(tmp_path) as ledger:
        asked = [entry.number for entry in ledger.outstanding()]
    assert asked

    reward.close() if meanwhile == "close" else reward.save_model()
    if meanwhile.endswith("train on"):
        step(reward, 1)
    judge.answer()
    reward.close()
    with Ledger(tmp_path, write=True) as ledger:
        assert all(entry.is_label for entry in ledger.entries() if entry.number in asked)
    assert questions_answered(tmp_path) == judge.questions


def test_it_is_logged_in_full_if_another_writer_has_the_ledger(deep, tmp_path, caplog):
    judge = Hanging(lambda completions, **_: [12345 + place for place in range(len(completions))])
    reward = active(deep, tmp_path, judge, ask_share=1, answer_timeout=TIMEOUT)
    step(reward, 0)
    reward.close()
    with Ledger(tmp_path, write=True):
        judge.answer()
    assert not labels_of(tmp_path)
    assert "Another process is writing" in caplog.text
    assert "12345, 12346" in caplog.text
