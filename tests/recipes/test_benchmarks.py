"""Each benchmark runs, on a tiny model and invented data whose answer is known."""

import itertools
import re

import numpy as np
import pytest

from tests import tiny
from tests.helpers import python, write_jsonl
from tests.recipes.tables import figures


@pytest.fixture
def pairs(tmp_path):
    rng = np.random.default_rng(0)
    rows = {"chosen": np.arange(300), "rejected": 300 + np.arange(300), "prompt": np.arange(300) // 3}
    features = rng.normal(size=(600, 8)) + (np.arange(600) < 300)[:, None]
    rows |= {"category": np.arange(300) % 2, "length_difference": rng.normal(size=300)}
    np.savez(tmp_path / "pairs", features=features, **rows)
    return tmp_path / "pairs.npz"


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


@pytest.mark.slow
def test_simulated_teachers_and_judges(run_recipe, pairs):
    assert figures(run_recipe("benchmarks.teachers", pairs, "--seeds", 2, "--budgets", 100), "plain, %")[0] > 60
    assert figures(run_recipe("benchmarks.judges", "--seeds", 8, "--spend", 10, "simulated", pairs), "fair")[0] > 0
    found = run_recipe("benchmarks.corrections", pairs, "--seeds", 2, "--budgets", 60, "--width", 4)
    assert len(figures(found, "simulated, flipping")) == 5


def test_pair_features_point_towards_the_chosen_side(run_recipe, base, tmp_path):
    file = write_jsonl(tmp_path / "pairs.jsonl", tiny.rows(120))
    run_recipe("benchmarks.pair_features", file, tmp_path / "pairs.npz", "--model_name_or_path", base)
    found = run_recipe("benchmarks.teachers", tmp_path / "pairs.npz", "--worlds", "one", "--seeds", 2, "--budgets", 60)
    assert figures(found, "plain, %")[0] > 70


def test_real_votes(run_recipe, deep, votes):
    flags = [votes, "--model_name_or_path", deep, "--seeds", 2]
    assert figures(run_recipe("benchmarks.readout", *flags, "--budgets", 20, 30, 40), "middle, dual")[2] > 80
    assert figures(run_recipe("benchmarks.best_of_n", *flags, "--labels", 40), "middle")[0] > 80
    assert (
        figures(run_recipe("benchmarks.trl_lora", *flags, "--labels", 16, "--learning_rates", 1e-3), "longer wins")[0]
        < 80
    )
    assert "judge at 10: spend" in run_recipe("benchmarks.real_votes", *flags, "--dear", "judge", "--budgets", 20)
    found = run_recipe(
        "benchmarks.judges", "--seeds", 2, "--spend", 10, "real", *flags[:3], "--judges", "judge+longer"
    )
    assert figures(found, "judge+longer")[2] <= 10


def test_corrections_on_real_votes(run_recipe, deep, pairs, votes):
    name = votes.name.split("_")[0]
    flags = ["--model_name_or_path", deep, "--seeds", 2, "--budgets", 30, "--only", name]
    row = figures(run_recipe("benchmarks.corrections", pairs, votes, *flags), name)
    assert len(row) == 5
    assert row[-1] == 0  # nobody's rationality is known, so there is no share to take out


def test_speed(run_recipe, base, tmp_path):
    small = ["--pairs", 1000, "--width", 80, "--labels", 400, "--samples", 1, "--peers", "plain"]
    assert float(re.findall(r"([\d.]+)%", run_recipe("benchmarks.selection_speed", *small))[-1]) > 99
    file = write_jsonl(tmp_path / "pairs.jsonl", tiny.rows(16))
    found = run_recipe("benchmarks.feature_speed", file, "--model_name_or_path", base)
    ours, theirs = map(float, re.findall(r"\d\.\d{6}\b", found))
    assert ours == pytest.approx(theirs, abs=1e-4)
    assert run_recipe("benchmarks.large_pools", "responses", "--scale", 0.002).count("50 picks") == 6
    assert run_recipe("benchmarks.large_pools", "reading", "--scale", 0.002).count("`inspect`") == 2


@pytest.mark.slow
def test_over_optimisation(run_recipe, tmp_path):
    small = ["--seeds", 1, "--steps", 2, "--labels", 20, "--plot", tmp_path / "plot.png"]
    assert 0.5 < figures(run_recipe("benchmarks.overoptimisation", *small), "plain")[3] < 1


@pytest.mark.many_processes
@pytest.mark.slow
def test_the_soak_loses_nothing():
    found = python("-m", "recipes.benchmarks.soak", "--kills", 12)
    for step in ("asking", "importing", "correcting", "saving"):
        assert figures(found, step)[:3] == [3, 0, 0]


@pytest.mark.slow
def test_the_simulations_of_uncertainty():
    from recipes.benchmarks.uncertainty import coverage, coverage_beside_a_judge, four_actions

    greedy, *_, pessimistic = np.mean([four_actions(seed, 1000) for seed in range(10)], axis=0)
    assert greedy > 0.08 and pessimistic < 0.01
    assert 0.82 < np.mean([coverage(seed, 10, 300, {}) for seed in range(16)]) < 0.97
    assert 0.8 < np.mean([coverage_beside_a_judge(seed, 100, 60) for seed in range(4)]) < 0.98


def test_a_pools_labels_and_a_runs_own_accuracy(run_recipe, deep, votes):
    flags = [votes, "--model_name_or_path", deep, "--seeds", 2]
    at_random, _, ours = figures(run_recipe("benchmarks.labels", *flags, "--judges", "judge"), "judge")[:3]
    assert ours > at_random > 70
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


def test_signals_and_real_teachers(run_recipe, deep, votes):
    flags = [votes, "--model_name_or_path", deep, "--seeds", 2]
    assert figures(run_recipe("benchmarks.real_teachers", *flags, "--budgets", 40), "plain, %")[0] > 70
    _, single, summed, _, learned = figures(run_recipe("benchmarks.signals", *flags, "--signals", "judge"), "judge")[
        :5
    ]
    assert learned > single == summed
