"""A reward that learns while a policy trains. Every teacher here is simulated."""

import gc
import json
import logging
import random
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path
from types import SimpleNamespace

import httpx
import numpy as np
import pytest
from datasets import Dataset
from trl import GRPOConfig, GRPOTrainer, RLOOConfig, RLOOTrainer

from dal_trl import ActiveReward, ActiveRewardConfig, PagePerson, PessimisticReward, Signal, Teacher
from dal_trl.data.records import plain_text
from dal_trl.errors import InputError
from dal_trl.labelling.buying import outages
from dal_trl.online import rollouts
from tests import tiny
from tests.helpers import ROOT, json_lines, labels_of, torchrun
from tests.people.page_client import client_for

ON_CPU = {"use_cpu": True, "bf16": False, "report_to": [], "disable_tqdm": True, "logging_steps": 1}
SMALL = {"per_device_train_batch_size": 8, "num_generations": 4, "max_completion_length": 4, **ON_CPU}
PROMPTS = [row["prompt"] for row in tiny.rows(8)]


def goodness(text):
    return sum((word in tiny.GOOD) - (word in tiny.BAD) for word in plain_text(text).split())


def teacher(name="oracle", **terms):
    def ask(pairs):
        asked.extend(pair.id for pair in pairs)
        return [(1 + np.sign(goodness(pair.response_b) - goodness(pair.response_a))) / 2 for pair in pairs]

    asked = []
    return Teacher(name, ask, **terms), asked


def active(model, folder, teachers=None, signals=None, **settings):
    config = ActiveRewardConfig(str(folder), **{"label_budget": 60, "wait": True, "write_report": False} | settings)
    return ActiveReward(model, config, teachers or [teacher()[0]], signals)


def batch(seed):
    rng = random.Random(seed)
    prompts = [prompt for prompt in rng.sample(PROMPTS, 3) for _ in range(6)]
    return prompts, [" " + " ".join(rng.choices(tiny.GOOD + tiny.BAD, k=3)) for _ in prompts]


def step(reward, number, steps=10, **columns):
    return reward(*batch(number), trainer_state=SimpleNamespace(global_step=number, max_steps=steps), **columns)


def correlation(reward, **columns):
    prompts, completions = batch(999)
    return np.corrcoef(reward(prompts, completions, **columns), list(map(goodness, completions)))[0, 1]


def test_from_no_labels_it_learns_paces_its_budget_and_leaves_an_ordinary_run(deep, tmp_path, cli, caplog):
    reward, bought = active(deep, tmp_path), []
    for number in range(10):
        step(reward, number)
        bought.append(reward.figures["labels"])
    assert 12 <= bought[0] <= 15 and 30 < bought[5] < 45 and bought[8] < bought[9] == 60
    assert correlation(reward) > 0.6 and reward.figures["foresight"] > 0.6 and "budget is spent" in caplog.text
    reward.save_model()
    saved = PessimisticReward.from_pretrained(tmp_path, pessimism=1.0)
    assert saved.rewards(*batch(1)).lower.tolist() == pytest.approx(reward(*batch(1)), abs=1e-4)
    assert reward.summary["readout"]["pooling"] == "mean" and len(json_lines(cli("labels", tmp_path)[1])) == 60
    assert cli("report", tmp_path)[0] == 0 and "held-out agreement" in (tmp_path / "report.html").read_text()


def test_a_read_out_that_is_given_is_kept(deep, tmp_path):
    step(reward := active(deep, tmp_path, readout="last"), 0)
    reward.save_model()
    assert reward.summary["readout"]["layer"] == 4 and PessimisticReward.from_pretrained(tmp_path).posterior.labels


@pytest.mark.parametrize(("trainer_class", "config"), [(GRPOTrainer, GRPOConfig), (RLOOTrainer, RLOOConfig)])
@pytest.mark.parametrize("chat", [False, True], ids=["plain", "chat"])
def test_in_trls_trainers_evaluation_buys_nothing(trainer_class, config, chat, base, deep, tmp_path):
    oracle, asked = teacher()
    reward = active(deep, tmp_path / "rm", [oracle], label_budget=12)
    prompts = Dataset.from_dict({"prompt": [[{"role": "user", "content": p}] if chat else p for p in PROMPTS]})
    args = config(str(tmp_path), max_steps=3, save_strategy="no", **SMALL)
    trainer = trainer_class(base, reward, args, prompts, prompts)
    trainer.evaluate()
    assert not asked
    trainer.train()
    log = trainer.state.log_history[-2]
    assert log["reward"] == pytest.approx(log["active_reward/mean"] - log["active_reward/std"], abs=1e-4)
    assert log["active_reward/spend"] == len(asked) == 12
    reward.save_model()
    assert PessimisticReward.from_pretrained(tmp_path / "rm").encoder.conversational == chat


def test_steps_that_are_run_again_lose_no_label_and_buy_none_twice(deep, tmp_path):
    oracle, asked = teacher()
    first = active(deep, tmp_path, [oracle])
    for number in range(6):
        step(first, number)
    first.close()
    before, second = labels_of(tmp_path), active(deep, tmp_path, [oracle])
    for number in range(3, 10):
        step(second, number)
    assert labels_of(tmp_path)[: len(before)] == before and len(asked) == len(set(asked)) == 60


def test_a_saved_run_is_gone_on_from_and_its_labels_are_free(middle_run, tmp_path):
    reward, earlier = active(middle_run, tmp_path, label_budget=20), labels_of(middle_run)
    assert reward(*batch(0)) == PessimisticReward.from_pretrained(middle_run, 1.0).rewards(*batch(0)).lower.tolist()
    for number in range(10):
        step(reward, number)
    reward.save_model()
    assert reward.summary["labels"] == 80 and reward.summary["spend"] == 20 and labels_of(middle_run) == earlier
    again = active(tmp_path, tmp_path, label_budget=25)
    step(again, 9)
    again.save_model()
    assert PessimisticReward.from_pretrained(tmp_path).posterior.labels == 85


def test_once_labels_are_in_a_slow_teacher_holds_nothing_up(deep, tmp_path):
    (oracle, _), gate = teacher(), threading.Event()
    gate.set()
    reward = active(deep, tmp_path, [Teacher("slow", lambda pairs: gate.wait(60) and oracle.ask(pairs))], wait=False)
    step(reward, 0)
    first = reward.figures["labels"]
    gate.clear()
    for number in range(1, 10):
        step(reward, number)
    assert reward.figures["labels"] == len(labels_of(tmp_path)) == first > 0
    gate.set()
    reward.save_model()
    assert reward.summary["labels"] > first


def test_a_judge_who_is_down_is_reported_and_tried_again(deep, tmp_path, caplog, monkeypatch):
    def ask(pairs):
        if 3 <= number < 6:
            raise ConnectionError("refused")
        return oracle.ask(pairs)

    monkeypatch.setattr(outages, "FIRST_PAUSE", 0.0)
    caplog.set_level(logging.INFO)
    (oracle, asked), reward = teacher(), active(deep, tmp_path, [Teacher("judge", ask)])
    for number in range(10):
        step(reward, number)
    assert "'judge' is down (ConnectionError: refused)" in caplog.text and "answers again" in caplog.text
    assert len(set(asked)) == len(labels_of(tmp_path)) == 60


@pytest.mark.parametrize(
    "absent", [Teacher("judge", lambda _: 1 / 0, cost=0.1, trusted=False), PagePerson("ann")], ids=["down", "away"]
)
def test_a_teacher_who_never_answers_holds_up_neither_the_others_nor_the_end(absent, deep, tmp_path, cli):
    oracle, asked = teacher(trusted=True)
    reward = active(deep, tmp_path, [oracle, absent], label_budget=None, cost_budget=120, wait=not absent.trusted)
    for number in range(10):
        step(reward, number)
        reward.prepare()  # it queues behind the step's own job
    reward.save_model()
    assert len(asked) >= 110 and "The run has finished." in cli("status", tmp_path)[1]


def test_with_no_label_to_go_on_from_a_failure_is_an_error(deep, tmp_path, monkeypatch):
    monkeypatch.setattr(outages, "FIRST_PAUSE", 0.05)
    with pytest.raises(ZeroDivisionError):
        step(active(deep, tmp_path, [Teacher("judge", lambda _: 1 / 0)]), 0)


def test_the_first_step_waits_for_a_judge_that_starts_badly(deep, tmp_path, monkeypatch):
    monkeypatch.setattr(outages, "FIRST_PAUSE", 0.05)
    oracle, _ = teacher()
    divisors = iter([0] * 4)
    reward = active(deep, tmp_path, [Teacher("judge", lambda pairs: 1 / next(divisors, 1) and oracle.ask(pairs))])
    assert len(set(step(reward, 0))) > 1


def test_a_person_labels_on_the_page_while_it_trains(deep, tmp_path):
    def label():
        while task := client.get("view").json()["task"]:
            a, b = (goodness(task[side][0]["text"]) for side in "ab")
            client.post("answer", json={"task": task["id"], "answer": "b" if b > a else "a" if a > b else "tie"})

    def label_after(job):
        """Only once it has ended or is stuck, so that timing does not decide which pairs are asked."""
        while job and not wait([job], 1).done:
            label()
        label()

    reward = active(deep, tmp_path, [PagePerson("ann")], wait=False)
    # The first step waits for labels. A later one that did would hang here.
    first, client = ThreadPoolExecutor(1).submit(step, reward, 0, 30), client_for(tmp_path, "ann")
    label_after(first)
    first.result()
    for number in range(1, 40):
        step(reward, number, 30)
        label_after(reward._buying.job)
    reward.save_model()
    assert reward.summary["labels"] == 60 and correlation(reward) > 0.5


def test_it_warns_when_it_foresees_no_better_than_chance(deep, tmp_path, caplog):
    def contrary(pairs):
        a, b = (
            reward([p.prompt for p in pairs], [getattr(p, s) for p in pairs]) for s in ("response_a", "response_b")
        )
        return ["a" if lead > 0 else "b" for lead in np.subtract(b, a)]

    reward = active(deep, tmp_path, [Teacher("contrary", contrary)])
    for number in range(10):
        step(reward, number)
    assert caplog.text.count("no better than chance") == 1


def test_a_signal_that_reads_a_column_is_weighed_and_survives_a_restart(deep, tmp_path):
    def columns(seed):
        return {"worth": list(map(goodness, batch(seed)[1]))}

    signals = [
        Signal("given", lambda completions, worth: worth),
        Signal("level", lambda completions: [1] * len(completions)),
    ]
    for steps in (range(2), range(2, 4)):
        reward = active(deep, tmp_path, signals=signals)
        for number in steps:
            step(reward, number, **columns(number))
        assert correlation(reward, **columns(999)) > 0.9
        reward.save_model()
    saved = PessimisticReward.from_pretrained(tmp_path, 1.0, signals=signals)
    assert (
        correlation(saved.as_reward_func(), **columns(999)) > 0.9 and reward.summary["signals"]["given"]["weight"] > 0
    )


def test_unasked_rollouts_are_let_go(deep, tmp_path, monkeypatch):
    monkeypatch.setattr(rollouts, "MOST_KEPT", 40)
    gc.collect()
    before, reward = (
        sum(type(one) is rollouts.Rollout for one in gc.get_objects()),
        active(deep, tmp_path, label_budget=10),
    )
    for number in range(60):
        step(reward, number)
    assert sum(type(one) is rollouts.Rollout for one in gc.get_objects()) - before <= 2 * 10 + 40 + 18


@pytest.mark.parametrize(
    ("settings", "message"), [({"label_budget": None}, "label_budget"), ({"tune": "lora"}, "head alone")]
)
def test_bad_settings(settings, message, deep, tmp_path):
    with pytest.raises(InputError, match=message):
        active(deep, tmp_path, **settings)


@pytest.mark.many_processes
@pytest.mark.slow
def test_processes_hold_parts_of_a_group_and_share_one_head(deep, tmp_path):
    torchrun(2, Path(__file__).with_name("ranks_script.py"), deep, tmp_path)
    first, second = (json.loads((tmp_path / f"{rank}.json").read_text()) for rank in range(2))
    assert first == second and any(first[-1]) and len(labels_of(tmp_path)) == 20


@pytest.mark.slow
def test_the_server_learns_from_rollouts_alone_and_saves_when_stopped(middle_run, base, tmp_path):
    (tmp_path / "t.yaml").write_text(f"judge: {{kind: local, model: {base}}}")
    flags = [
        "--teachers",
        tmp_path / "t.yaml",
        "--label_budget",
        10,
        "--rollouts",
        90,
        "--output_dir",
        tmp_path / "rm",
    ]
    command = list(map(str, [sys.executable, "-m", "dal_trl", "serve", middle_run, "--port", 0, *flags]))
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, cwd=ROOT) as server:
        try:
            client = httpx.Client(base_url=server.stdout.readline().split()[-1], trust_env=False, timeout=120)
            for number in range(8):
                client.post("/rewards", json=dict(zip(("prompts", "completions"), batch(number), strict=True)))
            assert len(labels_of(tmp_path / "rm")) == 60
            for number in range(300):
                for prompt, completion in zip(*batch(number), strict=True):
                    client.post("/get_reward", json={"query": [prompt + completion], "prompts": [prompt]})
                if client.get("/health").json()["labels"] == 70:
                    break
            server.send_signal(signal.SIGTERM)
            assert server.wait(60) == 0
        finally:
            server.kill()
    assert PessimisticReward.from_pretrained(tmp_path / "rm").posterior.labels == 70
