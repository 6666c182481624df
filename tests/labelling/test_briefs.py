"""A teacher whose rubric or model changes between two runs. The teachers here are simulated."""

from contextlib import closing

import numpy as np
import pytest

from dal_trl import ActiveReward, ActiveRewardConfig, LocalJudge, OpenAIJudge, Person, RewardModelTeacher, Teacher
from dal_trl.data.pair_pool import PairPool
from dal_trl.data.shapes.pairs import read_pairs
from dal_trl.errors import InputError
from dal_trl.labelling.run import Run
from dal_trl.labelling.settings import RunSettings
from tests import tiny
from tests.helpers import labels_of, trained

PAIRS = 120


def judge(rubric="Prefer a.", model="small"):
    teacher = Teacher("judge", lambda pairs: [rubric.strip(". \n")[-1]] * len(pairs))
    teacher.rubric = rubric
    teacher.model = model
    return teacher


def label(folder, teacher, budget):
    pool = PairPool(read_pairs(tiny.unlabelled(PAIRS)).records)
    with closing(Run(RunSettings(str(folder), label_budget=budget), pool, [teacher])) as run:
        run.open()
        run.start(np.random.default_rng(0).normal(size=(PAIRS, 2)))
        run.advance()
    return [one["preference"] for one in labels_of(folder)]


@pytest.mark.parametrize(("change", "words"), [({"rubric": "Prefer b."}, "rubric"), ({"model": "large"}, "model")])
def test_a_change_stops_the_run_and_offers_the_choices(change, words, tmp_path):
    label(tmp_path, judge(), 10)
    with pytest.raises(InputError, match=f"(?s)10 labels.*its {words} has changed.*dal-trl keep.*dal-trl withdraw"):
        label(tmp_path, judge(**change), 20)
    assert len(labels_of(tmp_path)) == 10


def test_white_space_is_no_change(tmp_path):
    label(tmp_path, judge(), 10)
    assert len(label(tmp_path, judge("Prefer\na.\n"), 20)) == 20


def test_kept_labels_stay_and_the_next_change_stops_again(tmp_path, cli):
    label(tmp_path, judge(), 10)
    assert "Kept 10 labels" in cli("keep", tmp_path, "--teacher", "judge")[1]
    assert label(tmp_path, judge("Prefer b."), 20) == [0] * 10 + [1] * 10
    with pytest.raises(InputError, match="rubric"):
        label(tmp_path, judge(), 30)
    assert "no teacher 'jugde'" in cli("keep", tmp_path, "--teacher", "jugde")[2]


def test_withdrawn_labels_can_be_asked_again_under_the_new_rubric(tmp_path, cli):
    label(tmp_path, judge(), PAIRS)
    cli("withdraw", tmp_path, "--teacher", "judge")
    assert label(tmp_path, judge("Prefer b."), 2 * PAIRS) == [1] * PAIRS


def test_an_online_reward_checks_the_run_that_it_starts_from(base, tmp_path):
    trained(base, tmp_path / "rm", teachers=[judge()], label_budget=10).save_model()
    with pytest.raises(InputError, match="rubric"):
        ActiveReward(str(tmp_path / "rm"), ActiveRewardConfig(str(tmp_path / "online"), label_budget=9), [judge("b")])


def test_each_kind_of_teacher_has_its_brief(base):
    assert OpenAIJudge("j", "gpt", rubric="Be kind.").brief() == {"rubric": "Be kind.", "model": "gpt"}
    assert Person("p", rubric="Be kind.").brief() == {"rubric": "Be kind."}
    assert RewardModelTeacher("r", "someone/rm").brief() == {"model": "someone/rm"}
    local = LocalJudge("l", base)
    before_loading = local.brief()
    local.prepare([])
    assert local.brief() == before_loading
