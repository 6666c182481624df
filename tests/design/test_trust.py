"""Trusted teachers beside judges with a taste of their own. Every teacher here is simulated."""

import numpy as np
import pytest
import torch
from scipy.special import expit

from dal_trl import DualActiveLearner
from dal_trl.errors import InputError
from dal_trl.evaluation.biases import biases_in_run
from dal_trl.evaluation.replay import Trial, replay

TRUTH, LENGTH, OTHER, SIDE = np.eye(4)
TERMS = {"cost": [1, 0.05], "trusted": [True, False]}


def world(seed, *tastes, n=3000, d=30):
    """z, its length, the true margin, and the answers of a person and then of a judge with each taste."""
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(n, d))
    truth, other, seen = (z @ rng.normal(size=(d, 3)) / np.sqrt(d)).T
    length = 0.8 * seen / seen.std() + 0.6 * rng.normal(size=n)
    parts = np.c_[2 * truth / truth.std(), 2 * length, 2 * other / other.std(), np.ones(n)]
    answers = rng.random((n, 1 + len(tastes))) < expit(parts @ np.array([TRUTH, *tastes]).T)
    return torch.from_numpy(z), length[:, None], truth, answers * 1.0


def accuracy(learner, z, truth):
    return np.mean(np.sign((z @ learner.theta).numpy()) == np.sign(truth))


def spent(seed, taste, spend=60, **settings):
    z, length, truth, answers = world(seed, taste)
    learner = next(replay(Trial(z, answers, z, TERMS | {"style": length} | settings), {}, [spend], seed, by_cost=True))
    return learner, accuracy(learner, z, truth)


def given(z, answers, counts, **settings):
    learner = DualActiveLearner(z, num_teachers=len(counts), **settings)
    pairs, teachers = np.arange(sum(counts)), np.repeat(range(len(counts)), counts)
    learner.update(pairs, teachers, answers[pairs, teachers])
    return learner


@pytest.mark.parametrize(
    ("taste", "least_gain", "persons_labels"),
    [
        (TRUTH, 0.05, (10, 45)),
        (TRUTH + LENGTH, 0.04, (10, 45)),
        (TRUTH + OTHER, -0.03, (25, 55)),
        (OTHER, -0.07, (45, 60)),
    ],
    ids=["fair", "length", "other taste", "unrelated"],
)
@pytest.mark.slow
def test_a_judge_helps_as_far_as_it_carries_over_and_the_split_is_learned(taste, least_gain, persons_labels):
    mixed = [spent(seed, taste) for seed in range(8)]
    alone = [spent(seed, taste, capacity=[None, 0], trusted=None, rationality=1.0)[1] for seed in range(8)]
    assert np.mean([found for _, found in mixed]) - np.mean(alone) > least_gain
    assert (
        persons_labels[0] < np.mean([(one.model.labels.teachers == 0).sum() for one, _ in mixed]) < persons_labels[1]
    )


def test_however_many_labels_a_judge_gives_they_do_not_drown_the_person():
    z, length, truth, answers = world(0, OTHER)
    alone = accuracy(given(z, answers, [150]), z, truth)
    assert accuracy(given(z, answers, [150, 2800], trusted=[True, False], style=length), z, truth) > alone - 0.02
    assert accuracy(given(z, answers, [150, 2800], rationality=1.0), z, truth) < alone - 0.2


@pytest.mark.parametrize("trusted", [[True, True], [False, False]])
def test_with_everyone_or_no_one_trusted_the_papers_model_holds(trusted):
    z, length, _, answers = world(0, TRUTH)
    plain, told = given(z, answers, [40, 40]), given(z, answers, [40, 40], trusted=trusted, style=length)
    assert told.theta.equal(plain.theta) and told.query(20).pairs.equal(plain.query(20).pairs)


@pytest.mark.parametrize("trusted", [[False], None])
def test_gold_is_trusted(trusted):
    z, length, truth, answers = world(0, OTHER)
    gold = np.where(np.arange(3000) >= 2850, truth > 0, np.nan)
    learner = DualActiveLearner(z, trusted=trusted, style=length, gold=gold)
    learner.update(range(1500, 3000), [0] * 1500, answers[1500:, 1])
    assert accuracy(learner, z, truth) > 0.85
    assert list(learner.flagged_teachers) == [0]


@pytest.mark.parametrize(
    ("taste", "lean"),
    [(TRUTH, []), (TRUTH + LENGTH, ["longer responses"]), (TRUTH - SIDE, ["the response shown first"])],
)
def test_what_a_judge_leans_to_and_how_often_it_agrees(taste, lean):
    z, length, _, answers = world(1, taste)
    learner = given(z, answers, [1000, 1500], trusted=[True, False], style=np.c_[length, 0 * length])
    learner.update(range(1000), [1] * 1000, answers[:1000, 1])
    found = biases_in_run(learner)[1]
    assert list(found["leans"]) == lean and 0 < found["worth"] < 1
    assert found["agreement"] == pytest.approx(np.mean(answers[:, 0] == answers[:, 1]), abs=0.04)


@pytest.mark.parametrize(("own_taste_for_length", "named"), [(0, []), (2, ["longer responses"])])
@pytest.mark.parametrize("seed", range(3))
def test_a_judge_is_not_called_biased_for_being_less_noisy_than_the_trusted(seed, own_taste_for_length, named):
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(2500, 30))
    length = rng.normal(size=2500)
    truth = 1.5 * z[:, 0] + 0.75 * length  # longer responses are truly better
    logits = np.c_[truth, 2 * truth + own_taste_for_length * length]
    answers = (rng.random((2500, 2)) < expit(logits)) * 1.0
    learner = given(torch.from_numpy(z), answers, [500, 2000], trusted=[True, False], style=np.c_[length, 0 * length])
    assert list(biases_in_run(learner)[1]["leans"]) == named


def test_a_backbone_is_taught_the_trusted_reward_on_a_judges_pairs():
    z, length, truth, answers = world(0, OTHER)
    learner = given(z, answers, [200, 1000], trusted=[True, False], style=length)
    learner.update(range(150), [1] * 150, answers[:150, 1])
    y, beta, _ = learner.training_targets()
    assert (y[:200] == answers[:200, 0]).all() and (beta == 1).all()
    assert np.corrcoef(y[200:1200], truth[200:1200])[0, 1] > 0.8


@pytest.mark.parametrize("trusted", [None, [True, False]])
def test_a_teacher_who_mostly_says_tie_is_not_taken_for_a_precise_one(trusted):
    z, _, _, answers = world(0, TRUTH)
    answers[np.random.default_rng(0).random(3000) < 0.85, 1] = 0.5
    learner = next(replay(Trial(z, answers, z, {"trusted": trusted}), {}, [400], 0))
    assert learner.rationality[1] < 0.4 * learner.rationality[0] and (learner.model.labels.teachers == 1).mean() < 0.25


def test_a_crowd_of_untrusted_teachers_shares_one_head():
    z, _, truth, answers = world(0, *[TRUTH] * 40)
    learner = given(z, answers, [20] + [20] * 40, trusted=[True] + [False] * 40)
    assert accuracy(learner, z, truth) > 0.88 and len(learner.query(10)) == 10


@pytest.mark.parametrize("strategy", ["dual", "random", "conversation", "teacher", "apo", "linear", "best_teacher"])
def test_every_strategy_uses_the_pool_up_under_mixed_trust(strategy):
    z, length, _, answers = world(0, TRUTH, n=9, d=4)
    learner = given(z, answers, [2, 2], trusted=[True, False], style=length, strategy=strategy)
    query = learner.query(20, allow_fewer=True)
    assert len(set(zip(query.pairs.tolist(), query.teachers.tolist(), strict=True))) == 14


@pytest.mark.parametrize(
    ("settings", "message"), [({"trusted": [True]}, "each of the 2"), ({"style": np.ones((3, 1))}, "each of the 4")]
)
def test_bad_settings(settings, message):
    with pytest.raises(InputError, match=message):
        DualActiveLearner(torch.ones(4, 2), num_teachers=2, **{"trusted": [True, False]} | settings)


def test_two_people_are_seldom_asked_the_same_pair():
    z, length, _, answers = world(0, TRUTH, TRUTH, n=300)
    terms = {"trusted": [True, True, False], "style": length}
    labels = next(replay(Trial(z, answers, z, terms), {}, [100], 0)).model.labels
    by_people = labels.pairs[labels.teachers < 2]
    assert len(set(by_people)) > 0.95 * len(by_people) > 50


@pytest.mark.slow
def test_judges_who_guess_outside_their_subjects_are_asked_within_them():
    shares = []
    for seed in range(6):
        z, _, _, answers = world(seed, TRUTH, TRUTH, n=2000)
        subject, guesses = np.arange(2000) % 2, np.random.default_rng([seed, 1]).integers(2, size=(2000, 2))
        answers[:, 1:] = np.where(subject[:, None] == [0, 1], answers[:, 1:], guesses)
        terms = {"cost": [1, 0.05, 0.05], "trusted": [True, False, False], "categories": subject}
        labels = next(replay(Trial(z, answers, z, terms), {}, [60], seed, by_cost=True)).labels
        shares.append(np.mean((labels.teachers - 1 == subject[labels.pairs])[labels.teachers > 0]))
    assert np.mean(shares) > 0.75
