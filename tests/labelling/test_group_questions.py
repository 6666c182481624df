"""Teachers of groups on a pool with n responses a prompt. Every teacher here is simulated."""

import itertools
import json
import random

import numpy as np
import pytest
import torch

from dal_trl import RecordedTeacher, RewardFuncTeacher, Teacher
from dal_trl.design.covariance import Covariance
from dal_trl.design.learner import DualActiveLearner
from dal_trl.design.selection.groups import GroupOption, best_groups
from dal_trl.ledger.store import Ledger
from tests import tiny
from tests.helpers import json_lines, labels_of, make_trainer, picks_of, trained, write_jsonl
from tests.online.test_active_reward import goodness

SIZE = 6


def rows(count=30, size=SIZE, seed=0):
    rng = random.Random(seed)
    texts = [" " + " ".join(words) for words in itertools.product(tiny.GOOD + tiny.BAD, repeat=3)]
    return [
        {"prompt": row["prompt"], "responses": rng.sample(texts, size), "answer_key": row["prompt"].upper()}
        for row in tiny.rows(count, seed)
    ]


def group_teacher(size=SIZE, fails_after=None, **terms):
    def ask(groups):
        for group in groups:
            if len(asked) == fails_after:
                raise KeyboardInterrupt
            asked.append(group)
            yield list(map(goodness, group.responses))

    asked = []
    return Teacher("judge", ask, group_size=size, **terms), asked


def test_groups_are_picked_as_by_naive_greedy_log_det_for_the_cost():
    rng = np.random.default_rng(0)
    learner = DualActiveLearner(rng.normal(size=(40, 5)), rationality=1.0, prior_precision=2.0)
    learner.update(range(10), [0] * 10, rng.integers(2, size=10))
    head = learner.model.head
    options = [
        GroupOption(torch.tensor(rng.normal(size=(rng.integers(1, 7), 5))), *rng.uniform(0.3, 2, size=3))
        for _ in range(30)
    ]

    def information(option):
        z = option.rows.numpy()
        p = 1 / (1 + np.exp(-option.rationality * z @ head.theta.numpy()))
        return (z.T * option.weight * option.rationality**2 * p * (1 - p)) @ z

    precision = np.linalg.inv(Covariance.matrix(head.covariance).numpy())
    expected = []
    for _ in range(8):
        before = np.linalg.slogdet(precision)[1]
        worth = [(np.linalg.slogdet(precision + information(one))[1] - before) / one.cost for one in options]
        expected.append(max(set(range(30)) - set(expected), key=worth.__getitem__))
        precision += information(options[expected[-1]])
    assert best_groups(options, 8, head.theta, head.covariance) == expected


def test_a_group_is_one_label_of_the_budget_and_teaches_as_its_size_less_one(deep, tmp_path):
    teacher, asked = group_teacher(cost=2)
    pools = {"train_dataset": rows(), "eval_dataset": tiny.pool(40, seed=1)}
    trainer = trained(deep, tmp_path, teachers=[teacher], label_budget=12, readout="middle", **pools)
    assert [len(group.responses) for group in asked] == [SIZE] * 12
    assert len({group.prompt for group in asked}) == 12
    assert all(group.columns["answer_key"] == group.prompt.upper() for group in asked)
    assert trainer.summary["spend"] == 24
    assert trainer.summary["labels_bought"] == 12
    assert trainer.learner.labels.weight.sum() == pytest.approx(12 * (SIZE - 1))
    assert trainer.summary["eval_accuracy"] > 0.7


def test_a_run_that_is_broken_off_buys_what_an_unbroken_one_does_and_nothing_twice(deep, tmp_path):
    options = {"train_dataset": rows(), "eval_dataset": tiny.pool(10, seed=1), "label_budget": 9, "query_size": 12}
    trained(deep, tmp_path / "whole", teachers=[group_teacher(4)[0]], **options)
    first, asked_first = group_teacher(4, fails_after=5)
    with pytest.raises(KeyboardInterrupt):
        trained(deep, tmp_path / "broken", teachers=[first], **options)
    second, asked_second = group_teacher(4)
    trained(deep, tmp_path / "broken", teachers=[second], **options)
    assert len(asked_first) + len(asked_second) == 9
    assert sorted(picks_of(tmp_path / "broken")) == sorted(picks_of(tmp_path / "whole"))
    for label in labels_of(tmp_path / "broken"):
        assert label["preference"] == (1 + np.sign(goodness(label["response_b"]) - goodness(label["response_a"]))) / 2


def test_a_reward_function_is_paid_for_each_response_within_budget_and_capacity(deep, tmp_path):
    def judge(prompts, completions, answer_key, **_):
        assert answer_key == [prompt.upper() for prompt in prompts]
        return list(map(goodness, completions))

    options = {"train_dataset": rows(), "label_budget": None, "cost_budget": 20}
    trainer = make_trainer(deep, tmp_path / "money", teachers=[RewardFuncTeacher("judge", judge, cost=0.5)], **options)
    assert trainer.dry_run()["teachers"]["judge"]["cost"] == 18
    trainer.train()
    assert trainer.summary["spend"] == 18
    capped = trained(deep, tmp_path / "cap", teachers=[RewardFuncTeacher("judge", judge, capacity=2)], **options)
    assert capped.summary["labels_bought"] == 2


def test_a_backbone_can_be_tuned_on_groups(deep, tmp_path):
    trainer = trained(deep, tmp_path, teachers=[group_teacher()[0]], train_dataset=rows(), label_budget=6, tune="lora")
    assert trainer.summary["labels"] == 6 * 15
    assert trainer.state.global_step > 0


def test_on_a_pool_of_pairs_a_group_is_the_pair_with_its_columns(base, tmp_path):
    teacher, asked = group_teacher()
    pool = [row | {"answer_key": row["id"]} for row in tiny.unlabelled(40)]
    trained(base, tmp_path, teachers=[teacher], train_dataset=pool, label_budget=20)
    assert all(len(group.responses) == 2 and group.columns["answer_key"] == group.id for group in asked)
    assert len(labels_of(tmp_path)) == 20


def test_stored_scores_can_be_read_a_ranking_at_a_time(deep, tmp_path):
    pool = [row | {"scores": list(map(goodness, row["responses"]))} for row in rows()]
    teacher = RecordedTeacher("dataset", group_size=SIZE)
    trainer = trained(deep, tmp_path, teachers=[teacher], train_dataset=pool, label_budget=4)
    assert trainer.learner.labels.weight.sum() == pytest.approx(4 * (SIZE - 1))


def test_a_response_with_no_score_is_not_asked_about_again(deep, tmp_path):
    asked = []

    def ask(groups):
        asked.extend(group.id for group in groups)
        return [[None, *map(goodness, group.responses[1:])] for group in groups]

    trained(deep, tmp_path, teachers=[Teacher("judge", ask, group_size=8)], train_dataset=rows(5), label_budget=20)
    assert len(asked) == len(set(asked)) == 5


def test_label_pool_orders_each_prompt_from_one_answer(tmp_path, cli):
    pool = write_jsonl(tmp_path / "pool.jsonl", rows(20, size=10))
    (tmp_path / "rule.py").write_text(
        "from tests.online.test_active_reward import goodness\n"
        "def judge(completions, answer_key, **_):\n    return list(map(goodness, completions))\n"
    )
    (tmp_path / "t.yaml").write_text(f"judge: {{kind: reward_func, function: '{tmp_path}/rule.py:judge', cost: 0.1}}")
    flags = ["--teachers", tmp_path / "t.yaml", "--cost_budget", 50, "--output_dir", tmp_path / "run"]
    assert "reward_func  20" in cli("label-pool", pool, *flags, "--dry_run")[1]
    code, out, err = cli("label-pool", pool, *flags, "--output", tmp_path / "out.jsonl")
    assert code == 0, err
    assert json.loads(out)["spend"] == pytest.approx(20)
    written = json_lines((tmp_path / "out.jsonl").read_text())
    responses = {row["prompt"]: row["responses"] for row in rows(20, size=10)}
    assert len(written) == 20
    for row in written:
        assert goodness(row["chosen"]) == max(map(goodness, responses[row["prompt"]]))
        assert goodness(row["rejected"]) == min(map(goodness, responses[row["prompt"]]))
    with Ledger(tmp_path / "run") as ledger:
        assert sum(entry.is_about_a_group for entry in ledger.entries()) == 20
    for command in ("status", "report", "teachers"):
        assert cli(command, tmp_path / "run")[0] == 0
