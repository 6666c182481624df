"""A reward that keeps a team's own judge, and asks it about a share of the groups. Every teacher here is simulated."""

import asyncio
import json
import sqlite3
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from datasets import Dataset
from transformers import set_seed
from trl import GRPOConfig, GRPOTrainer

from dal_trl import ActiveReward, ActiveRewardConfig, OpenAIJudge, PagePerson, RatingSignal, RewardFuncTeacher, Teacher
from dal_trl.data.records import uniform_from
from dal_trl.errors import InputError, TeacherError
from dal_trl.labelling.buying import outages
from dal_trl.ledger.store import Ledger
from dal_trl.online import starting_point, window
from tests.helpers import json_lines, torchrun
from tests.online.test_active_reward import PROMPTS, SMALL, batch, correlation, goodness, step, teacher
from tests.teachers.judge_server import billed, judge_server, says, scores_goodness

GROUPS_A_STEP = 3
SIZE = 6


class Judge:
    """A reward function that remembers its calls."""

    def __init__(self, score=goodness):
        self.score = score
        self.calls = []

    def __call__(self, prompts, completions, **kwargs):
        self.calls.append({"prompts": prompts, "completions": completions, **kwargs})
        return [self.score(completion) for completion in completions]

    @property
    def responses(self):
        return sum(len(call["completions"]) for call in self.calls)


def active(model, folder, teachers, **settings):
    teachers = teachers if isinstance(teachers, list) else [RewardFuncTeacher("judge", teachers)]
    return ActiveReward(model, ActiveRewardConfig(str(folder), **{"wait": True} | settings), teachers)


def by_group(values):
    return np.reshape(values, (-1, SIZE))


def groups_that_teach(rewards):
    return int((np.ptp(by_group(rewards), axis=1) > 0).sum())


@pytest.mark.parametrize("chat", [False, True], ids=["plain", "chat"])
def test_asked_about_every_group_grpo_learns_exactly_as_from_the_judge(chat, base, deep, tmp_path):
    def judge(prompts, completions, completion_ids, bonus, trainer_state, log_metric, log_extra):
        log_metric("calls", 1)
        assert trainer_state.max_steps == 3
        return [float(extra * sum(ids) % 7) for ids, extra in zip(completion_ids, bonus, strict=True)]

    def weights_after(reward):
        prompts = [[{"role": "user", "content": prompt}] if chat else prompt for prompt in PROMPTS]
        rows = Dataset.from_dict({"prompt": prompts, "bonus": range(1, len(prompts) + 1)})
        set_seed(0)
        args = GRPOConfig(str(tmp_path), max_steps=3, learning_rate=1e-2, save_strategy="no", **SMALL)
        trainer = GRPOTrainer(base, reward, args, rows)
        trainer.train()
        return torch.nn.utils.parameters_to_vector(trainer.model.parameters()), trainer.state.log_history[-2]

    direct, _ = weights_after(judge)
    reward = active(deep, tmp_path / "rm", judge, ask_share=1, wait=False)
    through_ours, log = weights_after(reward)
    reward.close()
    torch.testing.assert_close(through_ours, direct, atol=1e-4, rtol=0)
    assert log["active_reward/judged_groups"] == 6


def test_a_share_is_asked_and_a_head_that_foresees_it_rewards_the_rest(deep, tmp_path, cli):
    judge = Judge()
    reward = active(deep, tmp_path, [RewardFuncTeacher("judge", judge, cost=0.5)], ask_share=0.25)
    rewards = [step(reward, number, steps=0) for number in range(20)]
    assert judge.responses == 15 * SIZE
    assert groups_that_teach(rewards[0]) == 1
    judged_lately = 3
    assert groups_that_teach(rewards[-4:]) >= judged_lately + 4
    assert reward.figures["head_trust"] > 0.5
    assert reward.figures["spend"] == 15 * SIZE * 0.5

    reward.save_model()
    status = json.loads(cli("status", tmp_path, "--json")[1])
    assert status["teachers"]["judge"]["answered"] == 15
    assert status["teachers"]["judge"]["unrequested"] == 0
    assert cli("report", tmp_path)[0] == 0
    assert "scored 15 of the policy" in (tmp_path / "report.html").read_text()
    assert cli("teachers", tmp_path)[0] == 0
    for label in json_lines(cli("labels", tmp_path)[1]):
        lead = goodness(label["response_b"]) - goodness(label["response_a"])
        assert label["preference"] == (1 + np.sign(lead)) / 2


def test_a_head_that_is_blind_rewards_few_groups(deep, tmp_path, caplog):
    """By chance its correlation over twelve groups of six has a standard error of 0.13, so it is not always none."""
    unjudged = 0
    by_the_head = 0
    for salt in ("", "a", "b"):
        judge = Judge(lambda text, salt=salt: uniform_from(text + salt))
        reward = active(deep, tmp_path / f"run{salt}", judge, ask_share=0.34)
        rewards = [step(reward, number) for number in range(24)]
        unjudged += reward.figures["groups"] - reward.figures["judged_groups"]
        by_the_head += groups_that_teach(rewards) - reward.figures["judged_groups"]
    assert by_the_head <= 0.2 * unjudged
    assert "raise `ask_share`" in caplog.text


def test_an_answer_is_stored_whole_and_counts_as_its_responses_less_one(deep, tmp_path):
    judge = Judge(uniform_from)
    reward = active(deep, tmp_path, judge, ask_share=0.1)
    step(reward, 0)
    reward.close()
    (call,) = judge.calls
    with sqlite3.connect(tmp_path / "ledger.sqlite") as database:
        ((responses, scores),) = database.execute("SELECT responses, scores FROM groups")
    assert json.loads(responses) == call["completions"]
    assert json.loads(scores) == list(map(uniform_from, call["completions"]))
    with Ledger(tmp_path) as ledger:
        assert sum(entry.weight for entry in ledger.entries()) == pytest.approx(SIZE - 1)


def test_steps_that_are_run_again_buy_nothing_and_the_trust_is_kept(deep, tmp_path):
    judge = Judge()
    first = active(deep, tmp_path, judge, ask_share=0.5)
    for number in range(16):
        step(first, number)
    first.close()
    bought = judge.responses
    second = active(deep, tmp_path, judge, ask_share=0.5)
    step(second, 14)
    assert second.figures["head_trust"] == pytest.approx(first.figures["head_trust"], abs=0.15)
    step(second, 15)
    assert judge.responses == bought
    assert correlation(second) > 0.6


def test_the_head_follows_a_judge_who_changes_and_a_restart_reads_the_latest_groups(
    deep, tmp_path, monkeypatch, caplog
):
    monkeypatch.setattr(window, "MOST_HELD", 90)
    monkeypatch.setattr(window, "KEPT", 45)
    monkeypatch.setattr(starting_point, "MOST_GROUPS_READ", 12)
    judge = Judge()
    reward = active(deep, tmp_path, judge, ask_share=1)
    for number in range(18):
        judge.score = goodness if number < 11 else lambda text: -goodness(text)
        step(reward, number)
    assert correlation(reward) < -0.5
    reward.save_model()
    assert reward.summary["labels"] <= 12 * SIZE * (SIZE - 1) / 2
    assert reward.summary["labels_bought"] == 54
    again = active(deep, tmp_path, judge, ask_share=1)
    step(again, 18)
    assert correlation(again) < -0.5
    assert "not in the pool" not in caplog.text


@pytest.mark.parametrize(("budget", "groups"), [({"cost_budget": 63}, 10), ({"label_budget": 7}, 7)])
def test_a_budget_alone_is_spread_over_the_steps(budget, groups, deep, tmp_path):
    judge = Judge()
    reward = active(deep, tmp_path, judge, **budget)
    for number in range(10):
        assert judge.responses < groups * SIZE
        step(reward, number)
    assert judge.responses == groups * SIZE


def test_once_the_budget_is_spent_the_unchecked_head_loses_its_trust(deep, tmp_path):
    judge = Judge()
    reward = active(deep, tmp_path, judge, ask_share=1, label_budget=24)
    rewards = [step(reward, number) for number in range(14)]
    assert judge.responses == 24 * SIZE
    assert groups_that_teach(rewards[8]) >= 1
    assert groups_that_teach(rewards[13]) == 0


def test_a_judge_who_is_down_costs_nothing_and_training_goes_on(deep, tmp_path, monkeypatch):
    monkeypatch.setattr(outages, "FIRST_PAUSE", 0.0)
    judge = Judge()
    reward = active(deep, tmp_path, judge, ask_share=1)
    step(reward, 0)
    judge.score = lambda _: 1 / 0
    assert len(step(reward, 1)) == GROUPS_A_STEP * SIZE
    judge.score = goodness
    assert step(reward, 2) == pytest.approx(list(map(goodness, batch(2)[1])))
    assert reward.figures["spend"] == 2 * GROUPS_A_STEP * SIZE


def test_an_async_function_keeps_one_event_loop(deep, tmp_path):
    loops = set()

    async def judge(completions, **_):
        loops.add(asyncio.get_running_loop())
        return np.array(list(map(goodness, completions)))

    reward = active(deep, tmp_path, judge, ask_share=1)
    for number in range(2):
        assert step(reward, number) == pytest.approx(list(map(goodness, batch(number)[1])))
    assert len(loops) == 1


def test_a_response_with_no_score_is_average_and_a_pass_teaches_nothing(deep, tmp_path):
    def judge(completions, **_):
        return [None, 1, 3, float("nan"), 1, 3] + [None] * (len(completions) - SIZE)

    reward = active(deep, tmp_path, judge, ask_share=1)
    rewards = by_group(step(reward, 0))
    (scored,) = rewards[np.ptp(rewards, axis=1) > 0]
    assert scored[0] == scored[3] == pytest.approx(2)
    assert scored[1] < 2 < scored[2]
    assert reward.figures["spend"] == SIZE


@pytest.mark.parametrize(
    ("judge", "message"),
    [
        (lambda completions, **_: [1.0], "1 replies for 18 completions"),
        (lambda completions, **_: ["good"] * len(completions), "a finite number for each"),
        (lambda completions, answer, **_: [], "missing a required argument: 'answer'"),
    ],
)
def test_a_function_that_is_set_up_wrongly_ends_the_job_at_its_fifth_failure(
    judge, message, deep, tmp_path, monkeypatch
):
    monkeypatch.setattr(outages, "FIRST_PAUSE", 0.0)
    reward = active(deep, tmp_path, judge, ask_share=1)
    for number in range(4):
        step(reward, number)
    with pytest.raises(TeacherError, match=message):
        step(reward, 4)


def test_a_judge_that_starts_badly_does_not_end_the_job(deep, tmp_path, monkeypatch):
    monkeypatch.setattr(outages, "FIRST_PAUSE", 0.0)
    faults = iter([ConnectionError("reset by peer"), [1.0], TimeoutError(), ["good"] * 18])

    def judge(completions, **_):
        fault = next(faults, None)
        if isinstance(fault, Exception):
            raise fault
        return fault or list(map(goodness, completions))

    reward = active(deep, tmp_path, judge, ask_share=1)
    for number in range(4):
        step(reward, number)
    assert step(reward, 4) == pytest.approx(list(map(goodness, batch(4)[1])))


def test_a_function_with_a_group_size_gets_parts_of_that_size_with_their_columns(deep, tmp_path):
    asked = []

    def ask(groups):
        asked.extend(groups)
        return [list(map(goodness, group.responses)) for group in groups]

    reward = active(deep, tmp_path, [Teacher("judge", ask, group_size=4)], ask_share=1)
    prompts, completions = batch(0)
    rewards = step(reward, 0, answer=[prompt.upper() for prompt in prompts], category=["maths"] * len(prompts))
    assert rewards == pytest.approx(list(map(goodness, completions)))
    assert [len(group.responses) for group in asked] == [3] * 6
    assert all(group.columns["answer"] == group.prompt.upper() for group in asked)
    assert {group.category for group in asked} == {"maths"}


def test_responses_that_are_all_alike_are_not_paid_for(deep, tmp_path):
    judge = Judge()
    reward = active(deep, tmp_path, judge, ask_share=1)
    rewards = reward(PROMPTS[:1] * 4, [" good"] * 4, trainer_state=SimpleNamespace(global_step=0, max_steps=1))
    assert len(set(rewards)) == 1
    assert not judge.calls


def test_a_trusted_teacher_overrules_a_judge_who_has_it_backwards(deep, tmp_path):
    person, _ = teacher("person", trusted=True)
    judge = RewardFuncTeacher("judge", Judge(lambda text: -goodness(text)), cost=0.01)
    reward = active(deep, tmp_path, [person, judge], ask_share=1, query_size=6)
    rewards = [step(reward, number, steps=0) for number in range(20)]
    truth = [list(map(goodness, batch(number)[1])) for number in range(16, 20)]
    centred = [by_group(values) - by_group(values).mean(1, keepdims=True) for values in (rewards[16:], truth)]
    assert np.corrcoef(centred[0].ravel(), centred[1].ravel())[0, 1] > 0.5


def test_a_person_is_never_waited_for(deep, tmp_path):
    teachers = [PagePerson("me", port=0), RewardFuncTeacher("judge", Judge())]
    reward = active(deep, tmp_path, teachers, ask_share=1, wait=False)
    rewards = [step(reward, number) for number in range(3)]
    reward.close()
    assert np.corrcoef(rewards[2], list(map(goodness, batch(2)[1])))[0, 1] > 0.8
    with Ledger(tmp_path) as ledger:
        assert ledger.entries(teacher="me")


def test_teachers_of_pairs_alone_get_a_pair_for_that_share_of_the_groups(deep, tmp_path):
    oracle, asked = teacher()
    reward = active(deep, tmp_path, [oracle], ask_share=0.9)
    rewards = [step(reward, number) for number in range(20)]
    assert 50 <= len(asked) <= 57
    assert groups_that_teach(rewards[0]) == 0
    assert groups_that_teach(rewards[-1]) >= 1


def test_a_judge_over_http_scores_groups_in_grpo_and_the_log_has_its_bill(base, deep, tmp_path):
    billing, usages = billed(scores_goodness)
    with judge_server(billing) as (url, requests):
        judge = OpenAIJudge("judge", "m", url, group_size=8, columns="hint", price={"input": 100, "output": 400})
        reward = active(deep, tmp_path / "rm", [judge], ask_share=0.5)
        rows = Dataset.from_dict({"prompt": PROMPTS, "hint": ["be kind"] * len(PROMPTS)})
        trainer = GRPOTrainer(base, reward, GRPOConfig(str(tmp_path), max_steps=4, save_strategy="no", **SMALL), rows)
        trainer.train()
        reward.close()
    log = trainer.state.log_history[-2]
    prompt_tokens = sum(one["prompt_tokens"] for one in usages)
    assert len(requests) == log["active_reward/judged_groups"] == 4
    assert all("be kind" in request["messages"][0]["content"] for request in requests)
    assert log["active_reward/tokens"] == prompt_tokens + 8
    assert log["active_reward/spend"] == pytest.approx((100 * prompt_tokens + 400 * 8) / 1e6)


def test_a_dry_run_asks_nobody_and_foresees_the_bill(deep, tmp_path):
    billing, usages = billed(scores_goodness, completion_tokens=40)
    with judge_server(billing) as (url, requests):
        judge = OpenAIJudge("judge", "m", url, group_size=8, price={"input": 100, "output": 400})
        reward = active(deep, tmp_path, [judge], ask_share=0.2)
        plan = reward.dry_run(*batch(0), groups=10 * GROUPS_A_STEP)["teachers"]["judge"]
        assert not requests
        assert not (tmp_path / "ledger.sqlite").exists()
        for number in range(10):
            step(reward, number)
    assert plan["requests"] == len(requests)
    assert plan["tokens"] == pytest.approx(sum(one["prompt_tokens"] for one in usages), rel=0.05)
    assert plan["cost"] == pytest.approx(reward.figures["spend"], rel=0.1)
    assert plan["cost_of_every_group"] == pytest.approx(5 * plan["cost"])


def test_ratings_stop_once_the_budget_is_spent_and_training_goes_on(deep, tmp_path, caplog):
    billing, usages = billed(lambda request, number: says(str(1 + number % 9)))
    with judge_server(billing) as (url, _):
        signal = RatingSignal("rubric", "m", base_url=url, price={"input": 3000, "output": 0})
        config = ActiveRewardConfig(str(tmp_path), cost_budget=20, wait=True)
        reward = ActiveReward(deep, config, [teacher()[0]], [signal])
        rewards = [step(reward, number) for number in range(10)]
    on_ratings = sum(3000 * one["prompt_tokens"] for one in usages) / 1e6
    assert 19 < reward.figures["spend"] <= 20
    assert reward.figures["spend"] == pytest.approx(on_ratings + reward.figures["labels"])
    assert np.isfinite(rewards).all()
    assert "now counts every response as average" in caplog.text


def test_with_a_random_share_the_other_groups_are_the_most_informative(deep, tmp_path):
    def with_one_varied_group(number):
        prompts, completions = batch(number)
        alike = [" kind"] * (SIZE - 1) + [" kind kind"]
        return prompts, completions[:SIZE] + alike * (GROUPS_A_STEP - 1)

    judge = Judge()
    reward = active(deep, tmp_path, judge, ask_share=1 / GROUPS_A_STEP, random_share=0.5)
    for number in range(12):
        reward(*with_one_varied_group(number), trainer_state=SimpleNamespace(global_step=number, max_steps=12))
    varied = [call for call in judge.calls if len(set(call["completions"])) > 2]
    assert len(varied) >= len(judge.calls) / 2


@pytest.mark.parametrize("share", [0, 1.5, "all"])
def test_a_share_that_is_none_is_refused(share, tmp_path):
    with pytest.raises(InputError, match="`ask_share` is a share"):
        ActiveRewardConfig(str(tmp_path), ask_share=share)


@pytest.mark.slow
@pytest.mark.many_processes
def test_a_group_that_is_split_between_processes_is_judged_whole(deep, tmp_path):
    torchrun(2, Path(__file__).with_name("split_groups_script.py"), deep, tmp_path)
    ranks = [json.loads((tmp_path / f"{rank}.json").read_text()) for rank in range(2)]
    assert ranks[0]["rewards"] + ranks[1]["rewards"] == pytest.approx(list(map(goodness, batch(0)[1])))
    assert ranks[0]["responses"] == GROUPS_A_STEP * SIZE
    assert ranks[1]["responses"] == 0
    with Ledger(tmp_path) as ledger:
        assert sum(entry.is_about_a_group for entry in ledger.entries()) == GROUPS_A_STEP
