"""What a run says of itself: before it buys anything, and afterwards with no held-out set. Teachers are simulated."""

import json

import numpy as np
import pytest

from dal_trl import OpenAIJudge, Person, SimulatedTeacher
from dal_trl.data.pair_pool import PairPool
from dal_trl.data.shapes.pairs import read_pairs
from dal_trl.evaluation.accuracy import agreement
from dal_trl.labelling.choosing.random_order import random_order
from dal_trl.report.page import write_report
from tests import tiny
from tests.helpers import labels_of, make_trainer, trained, write_jsonl


@pytest.mark.parametrize("tuning", [{}, {"tune": "full", "learning_rate": 3e-3}], ids=["head", "full"])
@pytest.mark.slow
def test_labels_that_are_noise_are_estimated_at_chance_and_good_ones_are_not(tuning, base, tmp_path):
    for accuracy, low, high in ((0.5, 0.3, 0.68), (1.0, 0.75, 1)):
        options = {
            "teachers": [SimulatedTeacher("person", accuracy)],
            "train_dataset": tiny.pool(400),
            "query_size": 50,
        }
        found = trained(base, tmp_path / str(accuracy), label_budget=150, **options, **tuning).summary[
            "accuracy_estimate"
        ]
        assert low < found["value"] <= high and found["low"] < found["value"] <= found["high"]
    assert "agrees with a trusted label" in write_report([tmp_path / "1.0"]).read_text()


@pytest.mark.slow
def test_a_backbone_never_sees_the_prompts_that_it_is_scored_on(base, tmp_path):
    trainer = trained(base, tmp_path, tune="lora", train_dataset=tiny.pool(200), label_budget=40, query_size=20)
    shown = {pair for pair, *_ in trainer.answered_queries._labels}
    assert len(trainer.learner.random_pairs) >= 16 and not shown & set(trainer.learner.random_pairs.tolist())


def test_the_interval_is_wilsons_and_widens_when_pairs_share_a_prompt():
    leads, y = np.r_[np.ones(70), -np.ones(30)], np.ones(100)
    apart, together = agreement(leads, y, np.arange(100)), agreement(leads, y, np.arange(100) // 10)
    assert agreement(leads, y, np.arange(100), cross_validated=True)["low"] < apart["low"] - 0.015
    assert (apart["low"], apart["high"]) == pytest.approx((0.620, 0.769), abs=2e-3) and together["low"] < 0.5


def test_the_random_order_is_even_over_pairs_and_survives_a_shuffled_file():
    rows = [{"prompt": str(n), "responses": list("abcde"[: 2 + 3 * (n % 2)])} for n in range(1000)]
    pools = [PairPool(read_pairs(some).records) for some in (rows, rows[::-1])]
    first, second = ([pool.at(place).pair for place in random_order(pool, 0)[:1000].tolist()] for pool in pools)
    assert first == second and np.mean([int(pair.prompt) % 2 for pair in first]) == pytest.approx(10 / 11, abs=0.03)


def test_nothing_is_advised_of_a_judge_that_nobody_has_checked(base, tmp_path, cli):
    teachers = [Person("ann"), SimulatedTeacher("judge", cost=0.05)]
    assert trained(base, tmp_path, teachers=teachers, label_budget=None, cost_budget=60).summary["labels"]
    assert "paying" not in write_report([tmp_path]).read_text()
    assert "waiting for people" in (status := cli("status", tmp_path)[1]) and "ann-round-1.csv" in status


def test_held_out_pairs_that_were_trained_on_are_left_out(base, tmp_path):
    trainer = trained(base, tmp_path, train_dataset=tiny.pool(40), eval_dataset=tiny.pool(40))
    trainer.save_model()
    assert (trainer.summary["eval_pairs"], trainer.summary["eval_pairs_trained_on"]) == (10, 30)
    for page in (write_report([tmp_path]), tmp_path / "README.md"):
        assert "30 held-out pairs were used in training" in page.read_text()


def test_votes_with_nobody_trusted_say_so(base, tmp_path, cli, caplog):
    rows = [row | {"votes": {"x": "a", "y": "ab"[n % 2]}} for n, row in enumerate(tiny.unlabelled(40))]
    cli("teachers", write_jsonl(tmp_path / "votes.jsonl", rows))
    assert "measure only agreement" in caplog.text
    trained(base, tmp_path / "run", train_dataset=rows)
    assert "--trusted NAME" in caplog.text


def test_a_dry_run_asks_nobody_and_gives_each_teachers_ceiling(base, tmp_path, cli):
    teachers = [Person("ann"), OpenAIJudge("judge", "m", "http://127.0.0.1:9/v1", cost=0.05)]
    plan = make_trainer(base, tmp_path / "run", teachers=teachers, label_budget=None, cost_budget=3).dry_run()
    judge, words = plan["teachers"]["judge"], len(tiny.tokenizer()(plan["question"]).input_ids)
    assert (plan["teachers"]["ann"]["labels"], judge["labels"], judge["requests"]) == (3, 60, 120)
    assert judge["tokens"] == pytest.approx(120 * words, rel=0.1) and plan["feature_seconds"] > 0
    flags = [
        "--dataset_name",
        write_jsonl(tmp_path / "p.jsonl", tiny.unlabelled(30)),
        "--output_dir",
        tmp_path / "run",
    ]
    code, out, _ = cli(
        "train", "--model_name_or_path", base, *flags, "--teachers", "me", "--label_budget", 9, "--dry_run"
    )
    assert code == 0 and "Response B" in out and not list(tmp_path.glob("run/*"))


def test_compare_shows_what_the_read_out_adds(deep, tmp_path, cli):
    rows = [
        {"prompt": f"{n} ?", "chosen": " kind" + r["rejected"] * 6, "rejected": " so" + r["rejected"] * 6}
        for n, r in enumerate(tiny.rows(80))
    ]
    flags = ["--model_name_or_path", deep, "--readout", "middle", "--seeds", 3, "--label_budget", 16, "--json"]
    found = json.loads(cli("compare", write_jsonl(tmp_path / "p.jsonl", rows), *flags)[1])
    assert sum(gain for gain, _ in found["adds"].values()) == pytest.approx(found["dual"]["gain"][-1])
    assert found["adds"]["read-out"][0] > 0


def test_a_rerun_does_not_print_old_rounds(base, tmp_path, caplog):
    trained(base, tmp_path)
    caplog.clear()
    trained(base, tmp_path, label_budget=40)
    assert "Round 1:" not in caplog.text and "Round 4:" in caplog.text and len(labels_of(tmp_path)) == 40


def test_a_few_prompts_bear_no_interval_and_no_advice(base, tmp_path):
    held = [row | {"prompt": f"what {'so ' * (n % 3)}?"} for n, row in enumerate(tiny.rows(60, seed=1))]
    summary = trained(base, tmp_path, eval_dataset=held).summary
    page = write_report([tmp_path]).read_text()
    assert summary["accuracy_estimate"] is None and "only 3 prompts" in page and "too early to say" in page
