"""Trust through a whole run, and what the run says of its teachers. Every teacher here is simulated."""

import json

import numpy as np
import pytest
from datasets import load_dataset
from peft import LoraConfig
from trl import DPOConfig, DPOTrainer

from dal_trl import OpenAIJudge, Person, SimulatedTeacher, Teacher, load_teachers
from dal_trl.errors import InputError
from dal_trl.report.page import write_report
from dal_trl.teachers.trust import trusted_among
from tests import tiny
from tests.helpers import json_lines, labels_of, trained, write_jsonl

POOLS = {"train_dataset": tiny.pool(500), "eval_dataset": tiny.pool(150, seed=1), "readout": "middle"}
SPEND = {"label_budget": None, "cost_budget": 60, "query_size": 50}


def person_and_judge(prefers_longer):
    judge = SimulatedTeacher("judge", 0.95, prefers_longer=prefers_longer, cost=0.05)
    return [Teacher("person", tiny.oracle, trusted=True), judge]


@pytest.fixture(scope="module")
def leaning_run(deep, tmp_path_factory):
    trainer = trained(deep, tmp_path_factory.mktemp("leaning"), teachers=person_and_judge(0.5), **POOLS, **SPEND)
    trainer.save_model()
    return trainer.args.output_dir


def test_who_is_trusted(tmp_path):
    function, judge = Teacher("f", tiny.oracle), OpenAIJudge("j", "m")
    assert trusted_among(["f"], [function]) is None
    assert trusted_among(
        ["ann", "f", "j", "ann/2", "gone"], [Person("ann"), function, judge], None, {"gone": True}
    ) == [1, 0, 0, 1, 1]
    assert trusted_among(["f", "j"], [function, judge], ["f*"]) == [True, False]
    with pytest.raises(InputError, match="No teacher is named 'x'"):
        trusted_among(["f"], [function], ["x"])
    (tmp_path / "t.yaml").write_text("a: {kind: person, trusted: no, min_batch: 5}\nb: {kind: votes, trusted: true}")
    assert [teacher.trusted for teacher in load_teachers(tmp_path / "t.yaml")] == [False, True]


@pytest.mark.parametrize(
    "tuning",
    [
        {},
        {"peft_config": LoraConfig(r=4, target_modules="all-linear"), "learning_rate": 3e-3},
        {"tune": "full", "learning_rate": 1e-3},
    ],
    ids=["head", "lora", "full"],
)
@pytest.mark.slow
def test_a_judge_that_follows_only_length_does_not_teach_it(tuning, deep, tmp_path):
    leaning = [
        row | {"teacher": "judge", "preference": "b" if len(row["response_b"]) > len(row["response_a"]) else "a"}
        for row in tiny.unlabelled(400, seed=2)
    ]
    options = {
        "existing_labels": leaning,
        "label_budget": 60,
        "query_size": 30,
        "num_train_epochs": 1,
        "per_device_train_batch_size": 32,
        **POOLS,
        **tuning,
    }

    def accuracy(trusted, seed):
        teachers = [
            Teacher("person", tiny.oracle, 1.0, trusted=trusted),
            Teacher("judge", tiny.oracle, 1.0, capacity=0),
        ]
        run = trained(deep, tmp_path / f"{trusted}-{seed}", teachers=teachers, seed=seed, **options)
        return run.summary["eval_accuracy"]

    # One run's accuracy on 150 pairs is unsure by three points.
    found = np.mean([accuracy(True, seed) for seed in range(3)])
    assert found > 0.85 and found > accuracy(None, 0) + 0.1


def test_the_summary_the_report_and_the_command_say_it_in_words(leaning_run, cli):
    with open(f"{leaning_run}/summary.json") as file:
        judge = json.load(file)["teachers"]["judge"]
    assert (
        not judge["trusted"]
        and "longer responses" in judge["taste"]["leans"]
        and 0.6 < judge["taste"]["agreement"] < 0.85
    )
    for text in (judge["in_words"], write_report([leaning_run]).read_text(), cli("teachers", leaning_run)[1]):
        assert all(
            words in text
            for words in ("agrees with the trusted teachers", "is biased towards longer responses", "is worth 0.")
        )


def test_a_resumed_run_picks_what_an_unbroken_one_does(leaning_run, deep, tmp_path):
    def failing(pairs):
        if len(labels_of(tmp_path)) > 100:
            raise ConnectionError
        return tiny.oracle(pairs)

    with pytest.raises(ConnectionError):
        trained(
            deep,
            tmp_path,
            teachers=[Teacher("person", failing, trusted=True), person_and_judge(0.5)[1]],
            **POOLS,
            **SPEND,
        )
    trained(deep, tmp_path, teachers=person_and_judge(0.5), **POOLS, **SPEND)
    assert labels_of(tmp_path) == labels_of(leaning_run)


def test_votes_alone_show_a_judges_lean_against_the_people(cli, tmp_path):
    rng, rows = np.random.default_rng(0), tiny.unlabelled(600)
    for number, row in enumerate(rows):
        truth, longer = "ba"[number % 2], "ab"[len(row["response_b"]) > len(row["response_a"])]
        row["votes"] = {
            name: truth if rng.random() < 0.9 else "ab"[number % 2] for name in ("person_1", "person_2", "fair")
        }
        row["votes"] |= dict.fromkeys(["long_1", "long_2", "long_3", "long_4"], longer)
    ratings = json.loads(
        cli("teachers", write_jsonl(tmp_path / "votes.jsonl", rows), "--json", "--trusted", "person_*")[1]
    )
    assert set(list(ratings)[:3]) == {"person_1", "person_2", "fair"} and not ratings["fair"]["taste"]["leans"]
    assert (
        "longer responses" in ratings["long_1"]["taste"]["leans"]
        and ratings["long_1"]["taste"]["worth"] < 0.1 < ratings["fair"]["taste"]["worth"]
    )


def test_a_rating_on_a_weak_head_says_so_and_only_covers_the_teachers_categories(base, tmp_path):
    teachers = [Teacher("sailor", tiny.oracle, categories=["sea"], capacity=11), SimulatedTeacher("noisy", 0.6)]
    sailor = trained(base, tmp_path, teachers=teachers, label_budget=50, repeats="never").summary["teachers"]["sailor"]
    assert list(sailor["categories"]) == ["sea"] and "rests mostly on a weak head" in sailor["in_words"]
    assert "rests mostly on a weak head" in write_report([tmp_path]).read_text()


def test_merged_labels_train_dpo(leaning_run, cli, base, tmp_path):
    every = json_lines(cli("labels", leaning_run, "--format", "dpo")[1])
    least = sorted({row["confidence"] for row in every})[-3]
    assert (
        cli("labels", leaning_run, "--format", "dpo", "--min_confidence", least, "--output", tmp_path / "dpo.jsonl")[0]
        == 0
    )
    dataset = load_dataset("json", data_files=str(tmp_path / "dpo.jsonl"), split="train", cache_dir=str(tmp_path))
    assert len(dataset) < len(every) <= len({label["pair_id"] for label in labels_of(leaning_run)})
    assert np.mean([row["chosen"].split()[-1] in tiny.GOOD for row in dataset]) > np.mean(
        [row["chosen"].split()[-1] in tiny.GOOD for row in every]
    )
    args = DPOConfig(str(tmp_path), max_steps=1, use_cpu=True, bf16=False, save_strategy="no")
    assert DPOTrainer(base, args=args, train_dataset=dataset).train().training_loss > 0
