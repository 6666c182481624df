"""Budgets, teachers' terms, and mistakes caught before anything is paid for."""

import json
from collections import Counter

import pytest
import torch
from datasets import Dataset

from dal_trl import SimulatedTeacher, Teacher
from dal_trl.errors import InputError, MissingExtraError, TeacherError
from tests import tiny
from tests.helpers import counting_teacher, labels_of, make_trainer, picks_of, trained


def test_the_label_budget_is_met_exactly_and_answers_are_recorded_as_they_arrive(base, tmp_path):
    recorded = []

    def ask(pairs):
        for answer in tiny.oracle(pairs):
            recorded.append(len(labels_of(tmp_path)))
            yield answer

    trained(base, tmp_path, train_dataset=tiny.unlabelled(60), teachers=[Teacher("t", ask)], label_budget=23)
    assert recorded == list(range(23))


def test_cost_capacity_and_categories_are_kept(base, tmp_path):
    teachers = [
        Teacher("expert", tiny.oracle, rationality=3.0, cost=2.5, capacity=6),
        Teacher("sailor", tiny.oracle, rationality=2.0, cost=1, categories=["sea"], capacity=12),
        Teacher("anyone", tiny.oracle, rationality=0.3, cost=1),
    ]
    trainer = trained(base, tmp_path, teachers=teachers, label_budget=None, cost_budget=35.5)
    counts = Counter(label["teacher"] for label in labels_of(tmp_path))
    assert counts == {"expert": 6, "sailor": 12, "anyone": 8}
    assert trainer.summary["spend"] == 35
    assert {label["category"] for label in labels_of(tmp_path) if label["teacher"] == "sailor"} == {"sea"}


def test_a_pass_is_no_label_and_the_pair_may_go_to_someone_else(base, tmp_path):
    passed = []

    def shy(pairs):
        passed.extend(pair.id for pair in pairs)
        return [None] * len(pairs)

    teachers = [Teacher("shy", shy, rationality=2.0), Teacher("other", tiny.oracle, rationality=1.0)]
    trainer = trained(base, tmp_path, teachers=teachers, repeats="never")
    assert Counter(teacher for *_, teacher in picks_of(tmp_path)) == {"other": 30}
    assert trainer.summary["spend"] == 30
    assert len(passed) == len(set(passed)) and set(passed) & {pair for _, pair, _ in picks_of(tmp_path)}


def test_recorded_votes_answer_only_where_they_exist(base, tmp_path):
    rows = [
        row | {"votes": {"ann": "a" if n % 2 else "b", "bot": "tie" if n < 10 else None}}
        for n, row in enumerate(tiny.unlabelled(30))
    ]
    trained(base, tmp_path, train_dataset=Dataset.from_list(rows), label_budget=40, strategy="random")
    assert Counter((label["teacher"], label["preference"]) for label in labels_of(tmp_path)) == {
        ("ann", 0): 15,
        ("ann", 1): 15,
        ("bot", 0.5): 10,
    }


def test_existing_labels_train_the_head_and_use_no_budget(base, tmp_path):
    teacher, asked = counting_teacher(capacity=10)
    named = [row | {"teacher": "oracle"} for row in tiny.rows(20)]
    options = {"teachers": [teacher], "label_budget": 10, "existing_labels": named + tiny.rows(15, seed=5)}
    for _ in range(2):
        trainer = trained(base, tmp_path, train_dataset=tiny.unlabelled(40), **options)
    assert (trainer.summary["labels"], trainer.summary["labels_bought"], len(asked)) == (45, 10, 10)
    assert not set(asked) & {row["id"] for row in named}
    assert Counter(teacher for *_, teacher in picks_of(tmp_path)) == {"oracle": 30, "existing": 15}
    for label in labels_of(tmp_path):
        assert label["response_b" if label["preference"] else "response_a"].split()[-1] in tiny.GOOD


def test_k_means_finds_the_subjects_and_keeps_them_when_the_pool_grows(base, tmp_path):
    rows = tiny.rows(120)
    topic = {row["id"]: row.pop("category") for row in rows}
    teachers = [SimulatedTeacher("one"), SimulatedTeacher("two")]
    first = trained(base, tmp_path, train_dataset=rows[:80], teachers=teachers, num_categories=2)
    together = Counter((topic[record.pair.id], record.pair.category) for record in first.records)
    assert sum(count for _, count in together.most_common(2)) > 70
    assert all(
        len(prompts) == 3 for prompts in json.loads((tmp_path / "summary.json").read_text())["clusters"].values()
    )
    second = trained(base, tmp_path, train_dataset=rows[::-1], teachers=teachers, num_categories=2, seed=1)
    assert {record.pair for record in first.records} < {record.pair for record in second.records}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"train_dataset": Dataset.from_list([{"prompt": "a", "chosen": "b"}])}, "column is missing.*rejected"),
        ({"train_dataset": Dataset.from_list([])}, "pool is empty"),
        ({"label_budget": 81}, "at most 80 labels. Lower the budget"),
        ({"label_budget": None}, "no budget"),
        ({"label_budget": 0}, "`label_budget` must be"),
        ({"cost_budget": 0.5}, "less than any teacher's cost"),
        ({"max_length": 3}, "longer than max_length"),
        ({"strategy": "best"}, "Unknown strategy 'best'. Choose one of: dual"),
        ({"prior_precision": "-1"}, "positive number"),
        ({"parallelism_config": "tensor"}, "DDP, FSDP2 or DeepSpeed"),
        ({"terms": {"rationality": {"see": 1.0}}}, "category 'see', but the pool has 'farm', 'sea'"),
        ({"terms": {"capacity": 5}}, "at most 5 labels"),
        ({"eval_dataset": tiny.unlabelled(4)}, "no pair with a winner"),
        ({"train_dataset": [*tiny.rows(40), tiny.conversational(tiny.rows(1, 3)[0])]}, "in one form"),
    ],
)
def test_bad_input_is_named_before_any_label_is_bought(options, message, base, tmp_path):
    options = dict(options)
    teacher, asked = counting_teacher(**options.pop("terms", {}))
    with pytest.raises(InputError, match=message):
        trained(base, tmp_path, teachers=[teacher], **options)
    assert not asked


def test_nan_features_stop_the_run_before_asking(base, tmp_path):
    teacher, asked = counting_teacher()
    trainer = make_trainer(base, tmp_path, teachers=[teacher])
    trainer.model.model.norm.weight.data[0] = torch.nan
    with pytest.raises(InputError, match="NaN.*bfloat16 or float32"):
        trainer.train()
    assert not asked


@pytest.mark.parametrize("reply", ["maybe", 1.5, float("nan"), True, ""])
def test_a_malformed_reply_is_named_and_the_rest_of_its_batch_kept(reply, base, tmp_path):
    teacher = Teacher("judge", lambda pairs: [reply, *tiny.oracle(pairs[1:])])
    with pytest.raises(TeacherError, match="'judge' replied .* about pair 'p0-"):
        trained(base, tmp_path, teachers=[teacher])
    assert len(labels_of(tmp_path)) == 9


def test_replies_that_cannot_be_matched_are_kept_aside(base, tmp_path):
    with pytest.raises(TeacherError, match="returned 9 replies for 10 pairs"):
        trained(base, tmp_path, teachers=[Teacher("judge", lambda pairs: ["a"] * 9)])
    assert labels_of(tmp_path) == []
    assert json.loads((tmp_path / "unmatched-replies.jsonl").read_text())["replies"] == ["a"] * 9


def test_teachers_who_pass_on_everything(base, tmp_path):
    with pytest.raises(TeacherError, match="passed on everything"):
        trained(base, tmp_path, teachers=[Teacher("judge", lambda pairs: [None] * len(pairs))])


def test_deepspeed_without_its_extra_names_it(monkeypatch, tmp_path):
    monkeypatch.setattr("dal_trl.trainer.config.find_spec", lambda _: None)
    with pytest.raises(MissingExtraError, match="`deepspeed` extra"):
        make_trainer("unused", tmp_path, deepspeed="zero3.json")
