"""Verdicts, and buying labels for the pool's own sake. Every teacher here is simulated."""

import numpy as np
import pytest
import torch
from scipy.special import expit, logit, ndtr

from dal_trl import DualActiveLearner, Responses
from dal_trl.design.pair_numbers import PairNumbers
from dal_trl.design.selection.for_labels import error_removed
from dal_trl.design.verdicts.panel import JudgeVotes, Panel, fit_panel
from dal_trl.design.verdicts.prompts import best_and_worst, within_prompts
from dal_trl.errors import InputError
from dal_trl.evaluation.metrics import hits
from dal_trl.evaluation.replay import Trial, majority_labels, replay


def world(seed, noise, n=1500, shared=0.0):
    """The features see a third of the margin. `noise` is [judges, categories]; the first teacher is always right."""
    rng, noise = np.random.default_rng(seed), np.array(noise, float)
    z, categories = rng.normal(size=(n, 6)), rng.integers(noise.shape[1], size=n)
    margin = 0.5 * z[:, 0] + rng.normal(size=n)
    seen = margin[:, None] + shared * rng.normal(size=(n, 1)) + noise.T[categories] * rng.normal(size=(n, len(noise)))
    terms = {"categories": categories, "trusted": [1] + [0] * len(noise), "cost": [1] + [0.02] * len(noise)}
    return torch.from_numpy(z), np.c_[margin > 0, seen > 0] * 1.0, terms


def told(z, answers, terms, checked=300):
    learner, (n, m) = DualActiveLearner(z, **terms), answers.shape
    pairs, teachers = np.r_[:checked, np.repeat(range(n), m - 1)], np.r_[[0] * checked, np.tile(range(1, m), n)]
    learner.update(pairs, teachers, answers[pairs, teachers])
    return learner


def test_the_panel_reads_votes_as_gaussian_conditioning_does():
    rng = np.random.default_rng(0)
    panel = Panel((4, 1), rng.normal(size=(4, 2)), rng.normal(size=4), rng.uniform(0.2, 1, 4), np.zeros(4))
    x = rng.normal(size=(1, 2))
    cells = np.array([0, 2, 3])
    votes = rng.normal(size=3)
    factor = panel.factor(x, JudgeVotes(np.zeros(3, int), cells, votes))

    loading = panel.loading[cells]
    noise = panel.noise_variance[cells]
    inverse = np.linalg.inv(np.outer(loading, loading) + np.diag(noise))
    whitened = inverse @ (votes - panel.bias[cells] @ x[0])
    np.testing.assert_allclose(factor.mean, loading @ whitened)
    np.testing.assert_allclose(factor.variance, 1 - loading @ inverse @ loading)
    np.testing.assert_allclose(factor.residual, noise * whitened)


def test_the_error_that_an_answer_removes_matches_sampling():
    after = 0.6 + 0.12 * np.random.default_rng(0).normal(size=400_000)
    assert error_removed(np.array(0.6), np.array(0.12)) == pytest.approx(
        0.4 - np.minimum(after, 1 - after).mean(), abs=1e-3
    )


def test_votes_on_two_pairs_of_a_prompt_speak_of_the_third_as_sampling_says():
    mu, e = np.array([0.3, 0.1, -0.2]), np.random.default_rng(0).normal(size=(3, 400_000)) / np.sqrt(2)
    wins = mu[:, None] + e[[1, 2, 2]] - e[[0, 0, 1]] > 0
    unvoted, said = logit(ndtr(mu)), np.array([4.0, 0, 4.0])
    found = within_prompts(PairNumbers([3]), unvoted[:], unvoted + said, said > 0)[0]
    assert expit(found[1]) == pytest.approx(np.average(wins[1], weights=np.exp(said @ wins)), abs=0.06)
    assert best_and_worst(3, expit(found)) == (2, 0)


def test_verdicts_are_calibrated_and_copies_of_a_judge_count_once():
    z, answers, terms = world(0, [[1.0]], n=4000)
    copies = {"trusted": [1] + [0] * 4, "cost": None, "categories": None}
    one, four = (
        told(z, *both, 600).verdicts().numpy()[600:]
        for both in ((answers, terms), (answers[:, [0, 1, 1, 1, 1]], copies))
    )
    for verdicts in (one, four):
        right = hits((verdicts - 0.5) * (answers[600:, 0] - 0.5)).mean()
        assert np.maximum(verdicts, 1 - verdicts).mean() == pytest.approx(right, abs=0.06)
    assert np.abs(one - four).mean() < 0.03


def test_judges_are_rated_by_category_and_never_overturn_the_trusted():
    z, answers, terms = world(0, [[0.2, 5], [5, 0.2], [1, 1]])
    learner = told(z, answers, terms)
    table = learner.rationality.numpy()
    assert table[1, 0] > table[1, 1] + 0.3 and table[2, 1] > table[2, 0] + 0.3
    sure = int(learner.verdicts()[300:].argmax()) + 300
    learner.update([sure], [0], [0.0])
    assert 0.02 < learner.verdicts()[sure] < 0.2


@pytest.mark.parametrize("scale", [0.01, 5.0])
def test_the_scale_of_a_soft_vote_is_learned(scale):
    z, answers, terms = world(0, [[1.0]], n=600)
    gap = (2 * answers[:, 1] - 1) * np.random.default_rng(1).uniform(0.1, 3, 600)
    usual, scaled = (told(z, np.c_[answers[:, 0], expit(size * gap)], terms).verdicts() for size in (1, scale))
    torch.testing.assert_close(usual, scaled, atol=1e-3, rtol=0)


def test_the_goal_of_labels_beats_the_majority_and_sends_people_where_judges_leave_doubt():
    z, answers, terms = world(0, [[0.3, 4], [4, 0.3], [2, 2], [2, 2], [9, 9]], shared=0.4)
    learner = next(replay(Trial(z, answers, z, terms), {"goal": "labels"}, [300], 0, by_cost=True))
    cost, trusted, labels = np.array(terms["cost"]), np.array(terms["trusted"], bool), learner.labels
    baseline = majority_labels(answers, cost, trusted, 300, np.random.default_rng(0), on_splits=True)
    ours, theirs = (
        hits((found - 0.5) * (answers[:, 0] - 0.5)).mean() for found in (learner.verdicts().numpy(), baseline)
    )
    assert ours > theirs + 0.03 and cost[labels.teachers].sum() <= 300 + 1e-6
    asked = np.zeros((6, 2))
    np.add.at(asked, (labels.teachers, terms["categories"][labels.pairs]), 1)
    assert asked[1, 0] > asked[1, 1] and asked[2, 1] > asked[2, 0] and asked[5].sum() < asked[1].sum()
    chosen = np.setdiff1d(labels.pairs[labels.teachers == 0], learner.random_pairs)
    assert np.isin(chosen, labels.pairs[labels.teachers > 0]).mean() > 0.95


def test_with_n_responses_the_spend_goes_to_each_prompts_best_and_worst():
    rng, numbers = np.random.default_rng(0), PairNumbers([8] * 40)
    features = rng.normal(size=(320, 4))
    quality, (prompt, a, b) = (
        (0.3 * features[:, 0] + rng.normal(size=320)).reshape(40, 8),
        numbers.located(np.arange(1120)),
    )
    answers, z = (
        (quality[prompt, b] > quality[prompt, a])[:, None] * 1.0,
        Responses(torch.from_numpy(features), [8] * 40),
    )

    def found(strategy):
        verdicts = next(
            replay(Trial(z, answers, z), {"goal": "labels", "strategy": strategy}, [400], 0, 40)
        ).verdicts()
        ends = np.array([best_and_worst(8, one) for one in verdicts.numpy().reshape(40, 28)])
        return (ends == np.c_[quality.argmax(1), quality.argmin(1)]).mean()

    assert found("dual") > found("random") + 0.15


@pytest.mark.parametrize("terms", [{"trusted": None}, {"trusted": [1, 0, 0]}])
def test_a_small_pool_is_used_up_without_asking_anyone_twice(terms):
    z, answers, _ = world(0, [[1.0], [1.0]], n=12)
    labels = next(replay(Trial(z, answers, z, terms), {"goal": "labels"}, [100], 0, 7)).labels
    assert len(set(zip(labels.pairs, labels.teachers, strict=True))) == len(labels) == 36


def test_random_pairs_are_a_share_of_the_trusted_labels_whatever_the_answers():
    z, answers, _ = world(0, [[1.0]])
    first, second = (
        next(replay(Trial(z, y, z), {"random_share": 0.5}, [100], 0, 20)) for y in (answers[:, :1], answers[::-1, :1])
    )
    assert 50 <= len(first.random_pairs) < 56 and (first.random_pairs[:50] == second.random_pairs[:50]).all()


@pytest.mark.parametrize(
    ("settings", "message"), [({"goal": "both"}, "reward, labels"), ({"random_share": 2}, "from 0 to 1")]
)
def test_bad_settings(settings, message):
    with pytest.raises(InputError, match=message):
        DualActiveLearner(torch.ones(4, 2), **settings)


def test_a_head_that_knows_nothing_does_not_give_its_own_labels_away():
    rng = np.random.default_rng(0)
    z, y = rng.normal(size=(1000, 1)), rng.integers(2, size=500) * 1.0
    z[250:500], y[250:] = z[:250], 1 - y[:250]  # so the head is exactly zero
    learner = DualActiveLearner(z, trusted=[True, False], style=z)
    learner.update(range(500), np.zeros(500), y)
    assert np.abs(learner.findings.unseen(np.arange(500)) - 0.5).max() < 0.15


def test_a_careless_trusted_teacher_gives_way_to_a_careful_one():
    rng = np.random.default_rng(0)
    truth, pairs = rng.integers(2, size=200), np.arange(200)
    learner = DualActiveLearner(rng.normal(size=(200, 2)), trusted=[True, True, True, False], goal="labels")
    votes = [np.where(rng.random(200) < right, truth, 1 - truth) for right in (0.98, 0.98, 0.7)]
    for teacher, seen in enumerate((pairs, pairs[:100], pairs)):
        learner.update(seen, np.full(len(seen), teacher), votes[teacher][seen])
    split = pairs[100:][votes[0][100:] != votes[2][100:]]
    assert (np.abs(learner.verdicts().numpy()[split] - votes[0][split]) < 0.2).all()


def test_the_judges_head_sees_a_pair_without_any_of_its_votes():
    rng = np.random.default_rng(0)
    z, y = rng.normal(size=(300, 150)), rng.integers(2, size=300)
    learner = told(z, np.tile(y, (4, 1)).T, {"trusted": [True, False, False, False]}, checked=60)
    # The features foresee nothing, but are wide enough to learn three votes a pair by heart.
    assert abs(np.corrcoef(learner.model.verdicts.evidence.head_logits[:, 1], y)[0, 1]) < 0.2
    assert np.corrcoef((torch.from_numpy(z) @ learner.theta).numpy()[60:], y[60:])[0, 1] > 0.3


def test_a_trusted_teacher_who_is_surely_wrong_is_read_backwards_in_verdicts():
    rng = np.random.default_rng(0)
    truth, pairs = rng.integers(2, size=200), np.arange(200)
    learner = DualActiveLearner(rng.normal(size=(200, 2)), trusted=[True, True, True, False], goal="labels")
    for teacher, (seen, right) in enumerate([(pairs[:100], 0.95), (pairs[:100], 0.95), (pairs, 0.1)]):
        learner.update(seen, np.full(len(seen), teacher), ((rng.random(200) < right) == truth)[seen])
    assert np.mean((learner.verdicts().numpy() > 0.5)[100:] == truth[100:]) > 0.8


def test_a_judges_votes_are_not_read_off_margins_that_leave_them_out():
    rng = np.random.default_rng(0)
    length = rng.normal(size=1500)
    votes = rng.choice([-1.0, 1.0], 1500)
    left_out_margin = length - 0.003 * votes
    judge_votes = JudgeVotes(np.arange(1500), np.zeros(1500, int), votes)
    panel = fit_panel(np.c_[left_out_margin, length], judge_votes, (1, 1), np.ones(1, bool))
    assert np.abs(panel.bias).max() < 1  # with no ridge it is 13


def test_a_judges_interval_stays_within_what_an_agreement_can_be():
    z, answers, terms = world(0, [[0.01]], n=200)
    low, high = told(z, answers, terms, checked=30).rationality_interval(0.9999)
    assert low[1] >= -1
    assert high[1] <= 1
