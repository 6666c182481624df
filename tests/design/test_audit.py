"""The measured error of a pool's labels, and the promise. Every teacher here is simulated."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.special import logit

from dal_trl import DualActiveLearner, Responses
from dal_trl.design.audit.answers import TrustedAnswers
from dal_trl.design.audit.measured import measured_error
from dal_trl.design.audit.promise import Promise
from dal_trl.errors import InputError

TERMS = {"cost": [1, 0.02, 0.02], "trusted": [True, False, False], "goal": "labels"}


def world(seed, n=600):
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(n, 3))
    margin = 0.5 * z[:, 0] + rng.normal(size=n)
    return torch.from_numpy(z), (margin[:, None] + rng.normal(size=(n, 3)) * [0, 0.4, 0.8] > 0) * 1.0


def bought(learner, answers, money=np.inf, passes=()):
    while len(query := learner.query(50, max_cost=money)):
        pairs, teachers = query.pairs.numpy(), query.teachers.numpy()
        is_pass = np.isin(pairs, passes) & (teachers == 0)
        learner.decline(pairs[is_pass], teachers[is_pass])
        learner.update(pairs[~is_pass], teachers[~is_pass], answers[pairs, teachers][~is_pass])
        money -= np.array(TERMS["cost"])[teachers[~is_pass]].sum()
    return learner


def audited(config, log_odds, truth, answered_first):
    """A promise of 5% that is frozen once the last so many pairs are answered, and then kept."""
    is_open = np.arange(len(truth)) < len(truth) - answered_first

    def answers():
        return TrustedAnswers(np.where(is_open, np.nan, truth), is_open.copy(), passes=0)

    promise = Promise(config, 0.05).frozen_if_ready(log_odds, answers(), queries=0)
    while len(wanted := promise.pairs_wanted(answers())[:60]):
        is_open[wanted] = False
    return promise, answers()


def wrong(learner, answers):
    return np.mean((learner.verdicts().numpy() > 0.5) != answers[:, 0])


@pytest.mark.parametrize(
    "true_chance", [lambda d: d, lambda d: d / 3, lambda d: 0.25 + 0 * d], ids=["right", "meek", "blind"]
)
def test_the_interval_covers_however_far_off_the_model_is(true_chance):
    rng, covered, bias = np.random.default_rng(0), [], []
    for _ in range(500):
        chance = rng.beta(1, 4, 1000) / 2
        is_wrong = rng.random(1000) < true_chance(chance)
        left = 60 + np.argsort(chance[60:])[:800]
        found, true = measured_error(chance[left], chance[:60], is_wrong[:60], 1000), is_wrong[left].sum() / 1000
        covered.append(found.low <= true <= found.high)
        bias.append(found["value"] - true)
    assert np.mean(covered) > 0.86 and abs(np.mean(bias)) < 0.01


@pytest.mark.parametrize("errors", ["on the surest", "everywhere", "just over"])
def test_the_promise_is_broken_in_5_per_cent_of_audits_wherever_the_errors_lie(errors):
    log_odds = -logit(np.linspace(0.001, 0.09, 500))
    places = {"on the surest": np.arange(100), "everywhere": np.arange(0, 500, 4), "just over": np.arange(0, 450, 14)}
    truth = np.where(np.isin(range(500), places[errors]), -4.0, 4.0)
    config = DualActiveLearner(np.ones((500, 1))).config
    broken = []
    for seed in np.random.default_rng(0).integers(2**32, size=1000).tolist():
        promise, answers = audited(replace(config, seed=seed), log_odds, truth, answered_first=60)
        broken.append((truth[answers.is_open] < 0).sum() > 25)
        assert promise.error(answers).high <= 0.05
    assert np.mean(broken) < 0.05 + 2 * 0.007
    if errors != "just over":
        assert np.mean(broken) > 0.02


@pytest.mark.parametrize("copies", [1, 4])
def test_ties_that_only_the_audit_finds_do_not_break_the_promise(copies):
    """None of the first answers is a tie, so the plan sets little aside for them."""
    size = 600 // copies
    config = DualActiveLearner(np.ones((size, 1)), copies=np.full(size, copies)).config
    truth = np.full(size, 4.0)
    truth[size // 3 : -size // 6] = 0
    truth[: size // 3 : 5] = -4
    broken = []
    for seed in range(300):
        answers = audited(replace(config, seed=seed), np.linspace(7, 2.5, size), truth, size // 6)[1]
        broken.append((truth[answers.is_open] < 0).sum() > 0.05 * (~answers.is_tie).sum())
    assert np.mean(broken) < 0.05


def test_a_run_stops_by_itself_with_its_promise_kept_and_a_replay_agrees():
    z, answers = world(0)
    learner, calls = DualActiveLearner(z, max_error=0.05, **TERMS), []
    while len(query := learner.query(50)):
        calls.append((query.pairs, query.teachers, answers[query.pairs, query.teachers]))
        learner.update(*calls[-1])
    assert learner.promise()["is_kept"] and learner.promise()["cost_to_go"] == 0
    assert wrong(learner, answers) <= 0.05 >= learner.label_error().high
    again = DualActiveLearner(z, max_error=0.05, **TERMS)
    for call in calls:
        again.reserve(*call[:2])
        again.update(*call)
    assert again.verdicts().equal(learner.verdicts()) and not len(again.query(50))


@pytest.mark.slow
def test_a_promise_leaves_a_third_of_the_pool_to_the_judges():
    # One run's spend is mostly the audit's luck: its standard deviation is about 60.
    runs = [bought(DualActiveLearner(z, max_error=0.05, **TERMS), answers) for z, answers in map(world, range(16))]
    assert np.mean([(run.labels.teachers == 0).sum() for run in runs]) < 400


def test_when_the_money_ends_first_it_says_about_what_the_rest_would_cost():
    z, answers = world(1)
    learner = bought(DualActiveLearner(z, max_error=0.03, **TERMS), answers, 80)
    before, found = (learner.labels.teachers == 0).sum(), learner.promise()
    assert not found["is_kept"] and learner.label_error().high > 0.03
    rest = (bought(learner, answers).labels.teachers == 0).sum() - before
    assert rest / 2 < found["cost_to_go"] < 2 * rest


def test_pairs_that_the_trusted_pass_on_are_left_out_and_not_taken_as_right():
    z, answers = world(2)
    answers[:60, 1:] = 1 - answers[:60, :1]
    learner = bought(DualActiveLearner(z, max_error=0.05, **TERMS), answers, passes=range(60))
    left_out = learner.promise()["left_out"]
    is_wrong = (learner.verdicts().numpy() > 0.5) != answers[:, 0]
    assert learner.promise()["is_kept"] and 0 <= left_out.max() < 60 and np.delete(is_wrong, left_out).sum() <= 30


def test_no_error_at_all_takes_the_trusted_through_the_pool():
    z, answers = world(0, 80)
    learner = bought(DualActiveLearner(z, max_error=0.0, **TERMS), answers)
    assert wrong(learner, answers) == 0 == learner.label_error().high and learner.promise()["is_kept"]


def test_the_error_is_measured_beside_the_best_judges():
    z, answers = world(3, 1500)
    learner = bought(DualActiveLearner(z, **TERMS), answers, 300)
    (teacher_index, alone), found = learner.best_judge_error(), learner.label_error()
    assert found.low <= wrong(learner, answers) <= found.high < found.low + 0.15
    assert teacher_index == 1 and alone.low <= np.mean(answers[:, 1] != answers[:, 0]) <= alone.high


def test_with_nobody_trusted_it_cannot_be_measured():
    z, answers = world(0, 100)
    assert bought(DualActiveLearner(z, num_teachers=3, goal="labels"), answers, 30).label_error() is None


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"max_error": 5}, "such as 0.05"),
        ({"goal": "reward"}, "needs goal='labels'"),
        ({"trusted": None, "num_teachers": 3}, "Name one"),
        ({"capacity": [0, 9, 9]}, "Name one"),
        ({"z": Responses(torch.randn(9, 2), [3, 3, 3])}, "n responses"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(InputError, match=message):
        DualActiveLearner(**{"z": torch.ones(9, 2), "max_error": 0.1, **TERMS} | settings)


def test_one_slip_does_not_carry_a_stratum():
    unchecked = np.linspace(0.001, 0.03, 60)
    chance = np.array([0.002, 0.2, 0.3, 0.3, 0.1, 0.25, 0.02, 0.1])
    slip_on_the_only_sure_pair = np.eye(8)[0]
    found = measured_error(unchecked, chance, slip_on_the_only_sure_pair, 100)
    assert found.value < 0.05
    assert found.low <= 0.01


@pytest.mark.parametrize("true_error", [0.02, 0.25, 0.6])
def test_the_interval_covers_from_a_handful_of_pairs_under_a_blind_model(true_error):
    rng = np.random.default_rng(0)
    covered = []
    for _ in range(500):
        chance = rng.beta(1, 30, 108)
        is_wrong = rng.random(108) < true_error
        found = measured_error(chance[8:], chance[:8], is_wrong[:8], 100)
        covered.append(found.low <= is_wrong[8:].mean() <= found.high)
    assert np.mean(covered) > 0.86


def test_verdicts_on_some_pairs_are_those_that_were_promised():
    z, answers = world(0)
    learner = bought(DualActiveLearner(z, max_error=0.05, **TERMS), answers)
    np.testing.assert_allclose(learner.verdicts_on(np.arange(600)), learner.verdicts())


def test_a_trusted_answer_that_the_verdict_goes_against_counts_as_an_error():
    rng = np.random.default_rng(0)
    truth = rng.integers(2, size=200)
    learner = DualActiveLearner(rng.normal(size=(200, 2)), trusted=[True, True, True, False], goal="labels")
    for teacher, (count, right) in enumerate([(100, 0.95), (100, 0.95), (200, 0.1)]):
        votes = (rng.random(200) < right) == truth
        learner.update(range(count), [teacher] * count, votes[:count])
    goes_against = (learner.verdicts().numpy() > 0.5)[100:] != votes[100:]
    assert goes_against.mean() > 0.9
    assert learner.label_error().value >= goes_against.sum() / 200


def test_features_that_mislead_do_not_turn_a_trusted_answer_round():
    rng = np.random.default_rng(0)
    z = rng.normal(size=(400, 1))
    categories = rng.random(400) < 0.3
    truth = (z[:, 0] > 0) != categories
    for goal in ("labels", "reward"):
        learner = DualActiveLearner(z, categories, trusted=[True, True, False], goal=goal)
        learner.update(range(400), np.where(np.arange(400) < 380, 0, 1), truth)
        assert ((learner.verdicts().numpy() > 0.5) == truth).all()
