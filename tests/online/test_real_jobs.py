"""What a long job brings: faults, signals, wrappers and other trainers. Every teacher here is simulated."""

import importlib
import pickle
import signal
import sqlite3
import subprocess
import sys
import threading
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from datasets import Dataset
from trl import GRPOConfig, GRPOTrainer

from dal_trl import PessimisticReward, RewardFuncTeacher, Signal, Teacher
from dal_trl.errors import InputError
from dal_trl.labelling.buying import buyer
from dal_trl.ledger.store import Ledger
from dal_trl.online import buying_thread
from tests import tiny
from tests.helpers import ROOT, json_lines, labels_of
from tests.online.test_active_reward import ON_CPU, PROMPTS, SMALL, active, batch, goodness, step, teacher
from tests.online.test_groups import Judge
from tests.teachers.hanging import Hanging

ROWS = Dataset.from_dict({"prompt": PROMPTS})


def grpo(model, rewards, folder, rows=ROWS, config=None, **arguments):
    args = GRPOConfig(str(folder), **{"max_steps": 3, "save_strategy": "no"} | SMALL | (config or {}))
    return GRPOTrainer(model, rewards, args, rows, rows, **arguments)


@pytest.mark.parametrize("is_async", [False, True], ids=["plain", "async"])
def test_behind_a_wrapper_it_buys_in_training_and_not_in_evaluation(is_async, base, deep, tmp_path, caplog):
    oracle, asked = teacher()
    reward = active(deep, tmp_path / "rm", [oracle], label_budget=12)

    def clipped(prompts, completions, **_):
        return [min(score, 5.0) for score in reward(prompts, completions)]

    async def awaited(prompts, completions, **_):
        return clipped(prompts, completions)

    trainer = grpo(base, awaited if is_async else clipped, tmp_path)
    trainer.evaluate()
    assert not asked
    assert "Do not pick a checkpoint" in caplog.text
    trainer.train()
    assert len(asked) == 12


def test_online_dpo_which_passes_no_state_buys_too(base, deep, tmp_path):
    from trl.experimental.online_dpo import OnlineDPOConfig, OnlineDPOTrainer

    judge = Judge()
    reward = active(deep, tmp_path / "rm", [RewardFuncTeacher("judge", judge)], ask_share=1)
    args = OnlineDPOConfig(
        str(tmp_path), max_steps=2, per_device_train_batch_size=3, max_new_tokens=4, save_strategy="no", **ON_CPU
    )
    OnlineDPOTrainer(
        base, reward_funcs=reward, args=args, train_dataset=ROWS, processing_class=tiny.tokenizer()
    ).train()
    assert judge.responses == 12
    assert all(call["prompts"][::2] == call["prompts"][1::2] for call in judge.calls)


@pytest.mark.parametrize("method", ["SDPO", "GMPO"])
def test_an_experimental_trainer_buys_too(method, base, deep, tmp_path):
    module = importlib.import_module(f"trl.experimental.{method.lower()}")
    config_class = getattr(module, f"{method}Config")
    trainer_class = getattr(module, f"{method}Trainer")

    oracle, asked = teacher()
    reward = active(deep, tmp_path / "rm", [oracle], label_budget=6)
    args = config_class(str(tmp_path), max_steps=2, save_strategy="no", **SMALL)
    trainer_class(base, reward_funcs=reward, args=args, train_dataset=ROWS).train()
    assert len(asked) == 6


@pytest.mark.parametrize("chat", [False, True], ids=["plain", "chat"])
def test_a_group_whose_prompts_differ_is_found_by_its_place(chat, deep, tmp_path):
    def as_given(number):
        prompts, completions = batch(number)
        prompts = [f"{prompt} {tiny.FILLER[place % 6]}" for place, prompt in enumerate(prompts)]
        if not chat:
            return prompts, completions
        return [[{"role": "user", "content": one}] for one in prompts], [
            [{"role": "assistant", "content": one}] for one in completions
        ]

    class Trainer:
        model = SimpleNamespace(training=True)
        args = SimpleNamespace(generation_batch_size=18)
        accelerator = state = None
        num_generations = 6

        def log(self, *_):
            pass

    judge = Judge()
    oracle, asked = teacher(trusted=True)
    reward = active(deep, tmp_path, [RewardFuncTeacher("judge", judge, trusted=True), oracle], ask_share=1)
    locks = [threading.Lock() for _ in range(18)]
    for number in range(3):
        state = SimpleNamespace(global_step=number, max_steps=3)
        reward(*as_given(number), trainer_state=state, log_metric=Trainer().log, environments=locks)
    reward.save_model()
    given = sorted(map(str, zip(*as_given(0), strict=True)))
    assert sorted(map(str, zip(judge.calls[0]["prompts"], judge.calls[0]["completions"], strict=True))) == given
    assert set(judge.calls[0]["environments"]) == set(locks)
    assert asked
    assert active(deep, tmp_path, [oracle])(*as_given(0))


def test_with_nothing_to_compare_it_warns_within_a_few_steps(deep, tmp_path, caplog):
    reward = active(deep, tmp_path)
    for number in range(3):
        prompts = [f"{prompt} {tiny.FILLER[number]}" for prompt in PROMPTS]
        reward(prompts, [" kind"] * len(prompts), trainer_state=SimpleNamespace(global_step=number, max_steps=99))
    assert caplog.text.count("`num_generations`") == 1


def test_it_says_when_the_budget_is_not_spent(deep, tmp_path, caplog):
    step(active(deep, tmp_path, label_budget=500), 0, steps=1)
    assert "of the budget is spent" in caplog.text


def test_two_rewards_log_under_their_own_names(base, deep, tmp_path):
    rewards = [active(deep, tmp_path / name, label_budget=budget) for name, budget in (("helpful", 9), ("safe", 4))]
    trainer = grpo(base, rewards, tmp_path)
    trainer.train()
    log = trainer.state.log_history[-2]
    assert log["active_reward/spend"] == 9
    assert log["active_reward_safe/spend"] == 4
    assert log["active_reward/head_age"] == 0
    assert log["rewards/active_reward/mean"] != log["rewards/active_reward_safe/mean"]


@pytest.mark.parametrize("fault", ["a reply", "a short list", "an exception"])
@pytest.mark.parametrize("at_call", [1, 4])
def test_one_bad_call_costs_its_own_questions_and_they_are_not_bought_again(fault, at_call, deep, tmp_path):
    oracle, asked = teacher()
    calls = []

    def ask(pairs):
        calls.append(len(pairs))
        replies = oracle.ask(pairs)
        if len(calls) != at_call:
            return replies
        if fault == "an exception":
            raise RuntimeError("one of these pairs is poison")
        return ["I cannot decide", *replies[1:]] if fault == "a reply" else replies[1:]

    reward = active(deep, tmp_path, [Teacher("judge", ask)])
    for number in range(10):
        step(reward, number)
    lost = 1 if fault == "a reply" else calls[at_call - 1]
    assert reward.figures["labels"] == 60
    assert len(asked) == len(set(asked)) == 60 + lost
    assert reward.figures["spend"] == 60 + lost * (fault != "an exception")


@pytest.mark.parametrize("fault", ["half a character", "features that are not finite", "a signal's error"])
@pytest.mark.parametrize("settings", [{}, {"ask_share": 1}], ids=["pairs", "groups"])
def test_a_rollout_that_cannot_be_read_costs_that_rollout(fault, settings, deep, tmp_path, caplog):
    signals = [Signal("words", lambda completions: [len(one) / ("hay" not in one) for one in completions])]
    teachers = [RewardFuncTeacher("judge", Judge())] if settings else None
    reward = active(deep, tmp_path, teachers, signals, **settings)
    step(reward, 0)
    prompts, completions = batch(1)
    completions[2] += {"half a character": "\ud83d", "features that are not finite": " rare"}.get(fault, " hay")
    reward.frozen.model.get_input_embeddings().weight.data[tiny.WORDS.index("<unk>")] = torch.inf
    prompts = [prompt.replace("hay", "cow") for prompt in prompts]
    rewards = np.array(reward(prompts, completions, trainer_state=SimpleNamespace(global_step=1, max_steps=10)))
    assert np.isfinite(rewards).all()
    assert np.ptp(rewards[:6]) > 0
    if fault != "a signal's error":
        assert rewards[2] == pytest.approx(rewards[:6].mean())
    assert "could not read a rollout" in caplog.text
    reward.save_model()


def test_a_full_disk_pauses_the_buying_and_loses_no_label(deep, tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(buying_thread, "PAUSE_AFTER_A_FAULT", 0.0)
    oracle, asked = teacher()
    reward = active(deep, tmp_path, [oracle])
    step(reward, 0)

    def full(*_, **__):
        raise sqlite3.OperationalError("database or disk is full")

    with monkeypatch.context() as disk:
        disk.setattr(Ledger, "_insert", full)
        for number in range(1, 5):
            assert np.ptp(step(reward, number)) > 0
    assert "Free some disk space" in caplog.text
    for number in range(5, 10):
        step(reward, number)
    assert len(asked) == len(labels_of(tmp_path)) == 60


def test_a_teacher_who_hangs_is_reported_and_holds_up_nobody(deep, tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(buyer, "PATIENCE", 0.1)
    expert, asked = teacher("expert", trusted=True)
    hanging = Hanging(expert.ask)
    hung = Teacher("judge", hanging, cost=0.1)
    reward = active(deep, tmp_path, [expert, hung], label_budget=None, cost_budget=60, answer_timeout=0.5)
    for number in range(10):
        step(reward, number)
    assert len(asked) >= 55
    assert "'judge' is down (no answer came within `answer_timeout`" in caplog.text

    hanging.answer()
    assert any(label["teacher"] == "judge" for label in labels_of(tmp_path))


@pytest.mark.slow
@pytest.mark.many_processes
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=["Ctrl-C", "SIGTERM"])
def test_a_signal_stops_the_buying_keeps_what_was_paid_for_and_ends_the_process(number, deep, tmp_path):
    command = [sys.executable, "-m", "tests.online.slow_judge_script", deep, tmp_path]
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as job:
        try:
            paid = [job.stdout.readline() for _ in range(10)]
            job.send_signal(number)
            paid += job.stdout.readlines()
            assert job.wait(60) == -number
        finally:
            job.kill()
    assert len(paid) <= 13
    assert [label["pair_id"] for label in labels_of(tmp_path)] == [line.strip() for line in paid]


def test_the_report_shows_what_is_rewarded_and_labels_carry_their_step(deep, tmp_path, cli):
    reward = active(deep, tmp_path)
    late = {}
    for number in range(10):
        prompts, completions = batch(number)
        completions = [f"{one} <b>" for one in completions]
        if number >= 8:
            late |= dict(zip(reward(prompts, completions), completions, strict=True))
        reward(prompts, completions, trainer_state=SimpleNamespace(global_step=number, max_steps=10))
    reward.save_model()
    with Ledger(tmp_path) as ledger:
        examples = ledger.setting("examples")
    assert examples["early"]["best"][0]["step"] < 2
    assert examples["late"]["best"][0]["step"] >= 8
    assert examples["late"]["best"][0]["response"] == late[max(late)]
    disagreed = examples["early"].get("disagreed", []) + examples["late"].get("disagreed", [])
    assert disagreed
    assert all(goodness(one["preferred"]) > goodness(one["response"]) for one in disagreed)

    assert cli("report", tmp_path)[0] == 0
    page = Path(tmp_path, "report.html").read_text()
    assert examples["late"]["best"][0]["response"].replace("<b>", "&lt;b&gt;") in page
    assert "<b>" not in (tmp_path / "summary.json").read_text()
    steps = [label["step"] for label in json_lines(cli("labels", tmp_path)[1])]
    assert steps == sorted(steps)
    assert (steps[0], steps[-1]) == (0, 9)


def test_a_frozen_reward_can_be_pickled_and_an_active_one_names_the_way(middle_run, tmp_path):
    function = PessimisticReward.from_pretrained(middle_run, pessimism=2.0).as_reward_func()
    assert pickle.loads(pickle.dumps(function))(*batch(0)) == function(*batch(0))
    with pytest.raises(InputError, match="RemoteReward"):
        pickle.dumps(active(middle_run, tmp_path))
