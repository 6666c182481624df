"""Each benchmark runs, on a tiny model and invented data whose answer is known."""

import itertools
import re

import numpy as np
import pytest

from dal_trl.features.embedder import Embedder
from dal_trl.models.loading import load_classifier
from tests import tiny
from tests.helpers import python, write_jsonl
from tests.recipes.tables import figures


@pytest.fixture
def votes(tmp_path):
    """Every two of four responses, of which those with more good words are better."""
    rows = []
    for number, row in enumerate(tiny.rows(24)):
        responses = [" " + " ".join((tiny.GOOD[:good] + tiny.BAD)[:3]) for good in np.roll(range(4), number)]
        for a, b in itertools.combinations(responses, 2):
            better = "ab"[sum(word in b for word in tiny.GOOD) > sum(word in a for word in tiny.GOOD)]
            cast = {"person_1": better, "person_2": better, "judge": "a" if number % 4 == 0 else better}
            rows.append({"prompt": row["prompt"], "response_a": a, "response_b": b, "votes": cast})
    return write_jsonl(tmp_path / "votes.jsonl", rows)


def test_real_votes(run_recipe, deep, votes):
    flags = [votes, "--model_name_or_path", deep, "--seeds", 2]
    assert figures(run_recipe("benchmarks.readout", *flags, "--budgets", 20, 30, 40), "middle, dual")[2] > 80
    assert figures(run_recipe("benchmarks.best_of_n", *flags, "--labels", 40), "middle")[0] > 80
    assert (
        figures(run_recipe("benchmarks.trl_lora", *flags, "--labels", 16, "--learning_rates", 1e-3), "longer wins")[0]
        < 80
    )
    assert "judge at 10: spend" in run_recipe("benchmarks.real_votes", *flags, "--dear", "judge", "--budgets", 20)


def test_speed(run_recipe, base, tmp_path):
    small = ["--pairs", 1000, "--width", 80, "--labels", 400, "--samples", 1, "--peers", "plain"]
    assert float(re.findall(r"([\d.]+)%", run_recipe("benchmarks.selection_speed", *small))[-1]) > 99
    file = write_jsonl(tmp_path / "pairs.jsonl", tiny.rows(16))
    found = run_recipe("benchmarks.feature_speed", file, "--model_name_or_path", base)
    ours, theirs = map(float, re.findall(r"\d\.\d{6}\b", found))
    assert ours == pytest.approx(theirs, abs=1e-4)
    assert run_recipe("benchmarks.large_pools", "responses", "--scale", 0.002).count("50 picks") == 6
    assert run_recipe("benchmarks.large_pools", "reading", "--scale", 0.002).count("`inspect`") == 2


def test_the_gpu_benchmark_gives_every_ratio_on_a_toy(run_recipe):
    rows = [line.split("|") for line in run_recipe("benchmarks.gpu", "--tiny").splitlines() if "against" in line]
    assert [row[2].split()[0:2] for row in rows] == [
        ["selection,", "against"],
        ["features", "at"],
        ["features", "at"],
        ["a", "LoRA"],
        ["an", "online"],
    ]
    for row in rows:
        ours, baseline, ratio = map(float, row[3:6])
        assert ratio == pytest.approx(baseline / ours, rel=0.02, abs=0.01)


@pytest.mark.many_processes
@pytest.mark.slow
def test_the_soak_loses_nothing():
    found = python("-m", "recipes.benchmarks.soak", "--kills", 12)
    for step in ("asking", "importing", "correcting", "saving"):
        assert figures(found, step)[:3] == [3, 0, 0]


@pytest.mark.many_processes
@pytest.mark.slow
def test_grpo_with_tools_lasts_through_faults_and_a_kill():
    found = python("-m", "recipes.benchmarks.online_soak", "--steps", 30, "--kills", 1)
    assert figures(found, "last step") == [30]
    assert figures(found, "rollouts with a tool's turn")[0] > 30
    for count in ("of those, not at a SIGKILL", "answers bought twice", "stops of its own"):
        assert figures(found, count) == [0]


def test_a_runs_own_accuracy(run_recipe, deep, votes):
    flags = [votes, "--model_name_or_path", deep, "--seeds", 2]
    true, bias = figures(run_recipe("benchmarks.accuracy", *flags, "--labels", 40).replace("|  |  |", "|"), "alone")[
        :2
    ]
    assert true > 80 and abs(bias) < 15


def test_packed_steps_give_trls_gradients(run_recipe, base, votes):
    found = run_recipe("benchmarks.tuning_speed", votes, "--model_name_or_path", base, "--prompts", "--steps", 2)
    assert [float(gap) < 1e-3 for gap in re.findall(r"\d\.\de[-+]\d+", found)] == [True, True]


@pytest.mark.slow
def test_a_person_beside_a_judge_does_not_starve_a_tuned_backbone():
    from recipes.benchmarks.tuned_backbone import outcome

    accuracy, judges_labels = outcome("full", True, 40, 0.95, seed=0)
    assert accuracy > 78 and judges_labels > 400


@pytest.mark.slow
def test_the_papers_four_actions():
    from recipes.paper.four_actions import four_actions

    greedy, *_, pessimistic = np.mean([four_actions(seed, 1000) for seed in range(10)], axis=0)
    assert greedy > 0.08 and pessimistic < 0.01


@pytest.mark.slow
def test_intervals_cover():
    from recipes.benchmarks.scoreboard.simulated import coverage

    assert 82 < np.mean([coverage(10, 300, "known", None, "", seed) for seed in range(16)]) < 97
    assert 80 < np.mean([coverage(100, 60, "judge", None, "", seed) for seed in range(4)]) < 98


def test_the_scoreboard_on_features_that_are_stored_for_it(run_recipe, deep, votes, tmp_path):
    votes.write_text(votes.read_text().replace('"judge"', '"gpt-3.5-turbo"'))
    run_recipe(
        "benchmarks.pair_features", votes.rename(tmp_path / "pandalm_votes.jsonl"), "--model_name_or_path", deep
    )
    flags = [tmp_path, "--only", "PandaLM", "SummEval", "--seeds", 2, "--jobs", 1]
    first = run_recipe("benchmarks.scoreboard", *flags, "--save", tmp_path / "saved.json")
    assert "SummEval" not in first and first.count("PandaLM") == 4
    _, mean, worst, over_majority = figures(first, "labels: PandaLM, GPT-3.5")
    assert mean >= worst > 80 and over_majority > 0
    assert "GPT-3.5's labels on PandaLM" in first
    again = run_recipe("benchmarks.scoreboard", *flags, "--no_baselines", "--against", tmp_path / "saved.json")
    assert "The mean change is +0.00" in again


def test_pair_features_point_towards_the_chosen_side(run_recipe, base, tmp_path):
    rows = [{"prompt": f"tell{' me' * count} ?", "chosen": " kind", "rejected": " rude"} for count in range(8)]
    run_recipe("benchmarks.pair_features", write_jsonl(tmp_path / "pairs.jsonl", rows), "--model_name_or_path", base)
    saved, (model, tokenizer) = np.load(tmp_path / "pairs_gemma.npz"), load_classifier(base)
    ids = [tokenizer(f"{row['prompt']}{row[side]}<eos>").input_ids for row in rows for side in ("chosen", "rejected")]
    features = Embedder(model)(ids).numpy()
    z = saved["features"][saved["chosen"]] - saved["features"][saved["rejected"]]
    np.testing.assert_allclose(z, features[::2] - features[1::2], atol=1e-4)
