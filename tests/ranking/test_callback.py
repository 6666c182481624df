"""TRL's real trainers on a tiny model. The teacher is simulated, and likes good words until they take over."""

import json

import pytest
import torch
from datasets import Dataset
from trl import DPOConfig, DPOTrainer, GRPOConfig, GRPOTrainer, RLOOConfig, RLOOTrainer, SFTConfig, SFTTrainer

from dal_trl import Teacher, WinRateCallback
from dal_trl.data.records import plain_text
from dal_trl.errors import InputError
from dal_trl.ranking.gaming import sign_of_gaming
from tests import tiny
from tests.helpers import ROOT, labels_of, torchrun, write_jsonl
from tests.teachers.hanging import Hanging

ROWS = tiny.rows(64)
PROMPTS = Dataset.from_list([{"prompt": row["prompt"]} for row in ROWS])
SHORT = {"max_new_tokens": 8}
SAMPLING = {"num_generations": 8, "max_completion_length": 8, "per_device_train_batch_size": 32}


def count_of_kind(completions, **_):
    """A reward that can be gamed."""
    return [float(plain_text(one).split().count("kind")) for one in completions]


def liking(response):
    count = count_of_kind([response])[0]
    return count if count <= 4 else -1


def person(pairs):
    leads = [liking(pair.response_b) - liking(pair.response_a) for pair in pairs]
    return ["tie" if lead == 0 else "ab"[lead > 0] for lead in leads]


def settings(folder, **more):
    usual = {"max_steps": 2, "eval_strategy": "steps", "eval_steps": 1, "save_steps": 1, "logging_steps": 1}
    quiet = {"use_cpu": True, "bf16": False, "report_to": [], "disable_tqdm": True}
    return (
        {"output_dir": str(folder), "metric_for_best_model": "win_rate", "learning_rate": 0.01} | usual | quiet | more
    )


def grpo(model, folder, **more):
    args = GRPOConfig(**settings(folder, **SAMPLING | more))
    return GRPOTrainer(model, count_of_kind, args, PROMPTS, PROMPTS.select(range(2)))


def trainer_of(kind, model, folder):
    if kind == "grpo":
        return grpo(model, folder)
    if kind == "rloo":
        args = RLOOConfig(**settings(folder, **SAMPLING))
        return RLOOTrainer(model, count_of_kind, args, PROMPTS, PROMPTS.select(range(8)))
    chats = [tiny.conversational(row) for row in ROWS[:16]]
    if kind == "dpo":
        rows = Dataset.from_list(
            [{side: one["prompt"] + one[side] for side in ("chosen", "rejected")} for one in chats]
        )
        return DPOTrainer(model, args=DPOConfig(**settings(folder)), train_dataset=rows, eval_dataset=rows)
    rows = Dataset.from_list([{"messages": one["prompt"] + one["chosen"]} for one in chats])
    return SFTTrainer(model, SFTConfig(**settings(folder)), train_dataset=rows, eval_dataset=rows)


def win_rates_in(trainer):
    return {line["step"]: line for line in trainer.state.log_history if "eval_win_rate" in line}


@pytest.mark.parametrize("kind", ["grpo", "rloo", "dpo", "sft"])
def test_each_trainer_logs_its_win_rate_and_keeps_its_best_checkpoint_by_it(kind, base, tmp_path):
    trainer = trainer_of(kind, base, tmp_path)
    trainer.add_callback(WinRateCallback(trainer, [Teacher("person", person)], label_budget=12, generation=SHORT))
    trainer.train()
    lines = win_rates_in(trainer)
    assert list(lines) == [1, 2]
    assert all(one["eval_win_rate_low"] <= one["eval_win_rate"] <= one["eval_win_rate_high"] for one in lines.values())
    assert trainer.state.best_metric == max(one["eval_win_rate"] for one in lines.values())
    labels = labels_of(tmp_path / "_win_rate")
    assert 0 < len(labels) <= 12
    assert {plain_text(label["prompt"]) for label in labels} <= {row["prompt"] for row in ROWS}
    assert (tmp_path / "_win_rate" / "report.html").is_file()


@pytest.mark.slow
def test_it_picks_the_checkpoint_from_before_the_reward_was_gamed_and_warns(base, tmp_path, caplog, cli):
    schedule = {"max_steps": 60, "eval_steps": 10, "save_steps": 10, "lr_scheduler_type": "constant"}
    trainer = grpo(base, tmp_path, load_best_model_at_end=True, **schedule)
    teachers = [Teacher("person", person)]
    trainer.add_callback(WinRateCallback(trainer, teachers, label_budget=240, prompts=PROMPTS))
    trainer.train()
    lines = win_rates_in(trainer)
    best = int(trainer.state.best_model_checkpoint.rpartition("-")[2])
    rewards = {line["step"]: line["reward"] for line in trainer.state.log_history if "reward" in line}
    assert rewards[60] > rewards[best] + 1
    assert lines[best]["eval_win_rate_low"] > 0.5 > lines[60]["eval_win_rate_high"]
    assert "may be gaming its reward" in caplog.text
    assert json.loads((tmp_path / "_win_rate" / "ranking.json").read_text())["best"] == f"checkpoint-{best}"


@pytest.mark.slow
def test_it_changes_nothing_of_the_training_and_a_resumed_job_keeps_its_baseline(base, tmp_path):
    def with_callback(folder, **more):
        trainer = grpo(base, folder, eval_on_start=True)
        trainer.add_callback(WinRateCallback(trainer, [Teacher("person", person)], label_budget=40, **more))
        return trainer

    plain = grpo(base, tmp_path / "plain", eval_on_start=True, metric_for_best_model=None)
    plain.train()
    watched = with_callback(tmp_path / "watched", prompts=PROMPTS)
    watched.train()
    assert all(map(torch.equal, plain.model.parameters(), watched.model.parameters()))
    assert win_rates_in(watched)[0]["eval_win_rate"] == 0.5

    resumed = with_callback(tmp_path / "watched", prompts=PROMPTS)
    resumed.train(str(tmp_path / "watched" / "checkpoint-1"))
    assert win_rates_in(resumed)[2] == win_rates_in(watched)[2]
    assert len(labels_of(tmp_path / "watched" / "_win_rate")) == 40
    with pytest.raises(InputError, match="as `baseline`"):
        with_callback(tmp_path / "plain").train(str(tmp_path / "plain" / "checkpoint-1"))
    late = with_callback(tmp_path / "plain", prompts=PROMPTS, baseline=base)
    late.train(str(tmp_path / "plain" / "checkpoint-1"))
    assert win_rates_in(late)[2]["eval_win_rate"] == win_rates_in(watched)[2]["eval_win_rate"]


def test_a_teacher_who_fails_later_costs_that_evaluation_and_not_the_job(base, tmp_path):
    def failing(pairs):
        if trainer.state.global_step == 2:
            raise ConnectionError("reset by peer")
        return person(pairs)

    trainer = grpo(base, tmp_path, max_steps=3)
    trainer.add_callback(WinRateCallback(trainer, [Teacher("person", failing)], label_budget=30, prompts=PROMPTS))
    trainer.train()
    widths = [line["eval_win_rate_high"] - line["eval_win_rate_low"] for line in win_rates_in(trainer).values()]
    assert widths[0] < widths[1] > widths[2]
    assert len(labels_of(tmp_path / "_win_rate")) == 30


def test_answers_that_come_after_their_evaluation_are_kept_and_not_bought_again(base, tmp_path):
    slow = Hanging(person)
    trainer = grpo(base, tmp_path, max_steps=3)
    terms = {"label_budget": 30, "prompts": PROMPTS, "answer_timeout": 0.5}
    trainer.add_callback(WinRateCallback(trainer, [Teacher("person", slow)], **terms))
    trainer.train()
    slow.answer()
    assert len(labels_of(tmp_path / "_win_rate")) == slow.questions == 30


def test_an_evaluation_set_with_no_prompts_is_refused_at_once(base, tmp_path):
    rows = Dataset.from_dict({"text": ["the boat is kind"] * 4})
    trainer = SFTTrainer(base, SFTConfig(**settings(tmp_path)), train_dataset=rows, eval_dataset=rows)
    with pytest.raises(InputError, match="its own `prompts`"):
        WinRateCallback(trainer, [Teacher("person", person)], label_budget=9)


@pytest.mark.parametrize(
    ("reward", "win_rate", "warns"), [(2.0, 0.4, True), (0.5, 0.4, False), (2.0, 0.65, False), (2.0, 0.9, False)]
)
def test_the_warning_needs_both_a_rising_reward_and_a_clear_fall(reward, win_rate, warns):
    def evaluated(step, rate):
        return {"step": step, "eval_win_rate": rate, "eval_win_rate_low": rate - 0.1, "eval_win_rate_high": rate + 0.1}

    log = [{"step": 1, "reward": 1.0}, evaluated(1, 0.7), {"step": 2, "reward": reward}, evaluated(2, win_rate)]
    assert (sign_of_gaming(log) is not None) == warns


@pytest.mark.many_processes
@pytest.mark.slow
def test_two_processes_share_the_sampling_and_buy_each_label_once(base, tmp_path):
    write_jsonl(tmp_path / "prompts.jsonl", PROMPTS.select(range(21)))
    torchrun(2, ROOT / "tests" / "ranking" / "ranks_script.py", base, tmp_path)
    first, second = (json.loads((tmp_path / f"rank-{rank}.json").read_text()) for rank in (0, 1))
    assert first["best"] == second["best"] is not None
    assert (first["asked"], second["asked"]) == (len(labels_of(tmp_path / "_win_rate")), 0)
    assert json.loads((tmp_path / "_win_rate" / "ranking.json").read_text())["policies"][0]["prompts"] == 21
