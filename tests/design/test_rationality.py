import numpy as np
import pytest
from scipy.special import expit, softmax
from scipy.stats import multivariate_normal, norm

from dal_trl import DualActiveLearner
from dal_trl.design.calibration import calibrate_rationality
from dal_trl.design.labels import Labels
from dal_trl.design.rationality.belief import DEVIATION_STDS, LEVEL_STD, pooled
from dal_trl.design.rationality.inference import estimate_rationality


def simulated(beta, n=1500, d=10, seed=0):
    rng = np.random.default_rng(seed)
    z, categories = rng.normal(size=(n, d)), rng.integers(beta.shape[1], size=n)
    margin = z @ np.full(d, 2 / np.sqrt(d))
    return z, categories, margin, (rng.random((n, len(beta))) < expit(beta.T[categories] * margin[:, None])) * 1.0


def run(learner, answers, rounds):
    asked = []
    for _ in range(rounds):
        query = learner.query(40)
        learner.update(query.pairs, query.teachers, answers[query.pairs, query.teachers])
        asked.append(query)
    return asked


def test_the_table_is_recovered_with_its_scale_pinned_and_honest_intervals():
    beta = np.array([[2.0, 0.3], [0.3, 2.0], [0.7, 0.7]])
    z, categories, _, answers = simulated(beta)
    learner = DualActiveLearner(z, categories, num_teachers=3)
    teachers = np.arange(1500) % 3
    learner.update(range(1500), teachers, answers[range(1500), teachers])
    low, high = learner.rationality_interval(0.99)
    assert learner.rationality.abs().mean() == pytest.approx(1)
    assert (low.numpy() < beta).all() and (beta < high.numpy()).all() and (high - low).mean() < 1


def test_known_teachers_stay_as_given_and_set_the_scale():
    beta = np.array([[3.0], [1.0], [0.3]])
    z, _, _, answers = simulated(beta)
    learner = DualActiveLearner(z, rationality=[3.0, np.nan, np.nan])
    teachers = np.arange(1500) % 3
    learner.update(range(1500), teachers, answers[range(1500), teachers])
    assert learner.rationality[0] == 3 and learner.rationality_std[0] < 1e-9
    np.testing.assert_allclose(learner.rationality[1:], beta[1:], rtol=0.35)


def test_a_head_that_can_fit_anything_does_not_flatter_a_guesser():
    z, _, _, answers = simulated(np.array([[2.0], [0.0]]), n=600, d=150)
    learner = DualActiveLearner(z, num_teachers=2, prior_precision=5.0)
    teachers = (np.arange(600) % 6 == 0) * 1
    learner.update(range(600), teachers, answers[range(600), teachers])
    assert learner.rationality[1] < 0.4 * learner.rationality[0]


@pytest.mark.parametrize("seed", range(4))
def test_a_head_that_foresees_nothing_does_not_set_equal_teachers_apart(seed):
    rng, zeros = np.random.default_rng(seed), np.zeros(500, int)
    votes = Labels.checked(np.arange(500), np.arange(500) % 5, rng.integers(2, size=500))
    known, margins = np.full((5, 1), np.nan), (rng.normal(size=500), zeros)
    belief = estimate_rationality(votes, zeros, known, np.full(500, np.nan), margins)
    assert belief.mean.min() > 0.4


def test_with_certain_margins_the_update_is_bayes_rule():
    rng = np.random.default_rng(0)
    margin = rng.normal(size=80) * 2
    y = (rng.random(80) < expit(0.6 * margin)) * 1.0
    known, zeros, grid = np.array([[np.nan], [1.0]]), np.zeros(80, int), np.linspace(-3, 5, 2001)
    votes = Labels.checked(np.arange(80), zeros, y)
    belief = estimate_rationality(votes, zeros, known, np.full(80, np.nan), (margin, zeros))
    prior = sum(p * norm.pdf(grid, 1, np.hypot(LEVEL_STD, spread)) for spread, p in DEVIATION_STDS.items())
    weights = prior * expit(grid[:, None] * margin * (2 * y - 1)).prod(1)
    weights /= weights.sum()
    mean = weights @ grid
    assert belief.mean[0, 0] == pytest.approx(mean, rel=0.03)
    assert belief.std[0, 0] == pytest.approx(np.sqrt(weights @ (grid - mean) ** 2), rel=0.05)


def test_pooling_a_teachers_categories_matches_dense_algebra():
    precision, seen, share = np.array([9.0, 0.5, 30.0]), np.array([-1.0, 2.0, 0.4]), np.array([0.5, 0.3, 0.2])
    means, moments, evidence = [], [], []
    for spread, p in DEVIATION_STDS.items():
        prior = LEVEL_STD**2 + spread**2 * np.eye(3)
        covariance = np.linalg.inv(np.linalg.inv(prior) + np.diag(precision))
        means.append(covariance @ (precision * seen))
        moments.append(covariance + np.outer(means[-1], means[-1]))
        evidence.append(np.log(p) + multivariate_normal.logpdf(seen, cov=prior + np.diag(1 / precision)))
    mean = softmax(evidence) @ means
    covariance = np.tensordot(softmax(evidence), moments, 1) - np.outer(mean, mean)
    belief = pooled(precision[None], (precision * seen)[None])
    np.testing.assert_allclose(belief.mean[0], 1 + mean)
    np.testing.assert_allclose(belief.std[0] ** 2, covariance.diagonal())
    # Doubt about the spreads is taken to move all cells one way, which errs on the wide side.
    assert 1 <= belief.overall(share).std[0] / np.sqrt(share @ covariance @ share) < 1.2


def from_votes_alone(answers, categories, gold=None):
    pairs, teachers = np.nonzero(~np.isnan(answers))
    votes = Labels.checked(pairs, teachers, answers[pairs, teachers])
    unknown = np.full((answers.shape[1], categories.max() + 1), np.nan)
    gold = np.full(len(answers), np.nan) if gold is None else gold
    return estimate_rationality(votes, categories[pairs], unknown, gold[pairs])


def test_agreement_alone_ranks_teachers_over_fifty_thin_categories():
    beta = np.repeat([[2.0], [1.2], [0.6], [0.1]], 50, axis=1)
    _, categories, _, answers = simulated(beta, n=600)
    belief = from_votes_alone(answers, categories)
    assert list(np.argsort(-belief.mean.mean(1))) == [0, 1, 2, 3]
    assert (belief.mean[0] > belief.mean[2]).all()


def test_a_little_gold_overrules_teachers_who_are_wrong_together():
    rng = np.random.default_rng(0)
    truth = rng.integers(2, size=900)
    fooled = np.where(rng.random(900) < 0.55, truth, 1 - truth)
    followed = np.column_stack([truth, *[fooled] * 4])
    answers = np.where(rng.random(followed.shape) < 0.9, followed, 1 - followed) * 1.0
    categories, gold = np.zeros(900, int), np.where(np.arange(900) < 80, truth, np.nan)
    assert from_votes_alone(answers, categories).mean.argmin() == 0
    assert from_votes_alone(answers, categories, gold).mean.argmax() == 0


def test_selection_finds_each_categorys_specialist():
    z, categories, _, answers = simulated(np.array([[3.0, 0.2], [0.2, 3.0]]))
    late = run(DualActiveLearner(z, categories, num_teachers=2), answers, 12)[-4:]
    assert np.mean([query.teachers.numpy() == categories[query.pairs] for query in late]) > 0.9


@pytest.mark.parametrize("fault", ["guessing", "always picks one side", "is reliably wrong"])
def test_a_useless_teacher_is_named_and_no_longer_asked_though_cheapest(fault):
    z, categories, _, answers = simulated(np.array([[2.0], [1.5], [0.0 if fault == "guessing" else -2.0]]))
    if fault == "always picks one side":
        answers[:, 2] = 0
    learner = DualActiveLearner(z, categories, num_teachers=3, cost=[1, 1, 0.7])
    late = run(learner, answers, 15)[-5:]
    assert list(learner.flagged_teachers) == [2] and fault in learner.flagged_teachers[2]
    assert not any((query.teachers == 2).any() for query in late)


@pytest.mark.parametrize("seed", range(4))
def test_a_known_teacher_has_its_share_while_the_others_are_unproven(seed):
    z, _, _, answers = simulated(np.array([[1.0], [0.0], [0.0]]), d=100, seed=seed)
    asked = run(DualActiveLearner(z, rationality=[1.0, np.nan, np.nan], seed=seed), answers, 3)
    known = np.cumsum([int((query.teachers == 0).sum()) for query in asked])
    assert (known >= [13, 26, 39]).all()


def test_a_known_teacher_loses_its_share_once_outdone():
    z, _, _, answers = simulated(np.array([[0.5], [2.0], [2.0]]))
    late = run(DualActiveLearner(z, rationality=[0.5, np.nan, np.nan]), answers, 12)[-4:]
    assert np.mean([query.teachers.numpy() == 0 for query in late]) < 0.1


def test_a_head_first_taught_by_a_wrong_teacher_is_turned_round():
    z, _, margin, answers = simulated(np.array([[2.0], [2.0], [-2.0]]))
    learner = DualActiveLearner(z, num_teachers=3)
    learner.update(range(200), [2] * 200, answers[:200, 2])
    pairs, teachers = np.arange(200, 260), np.arange(60) % 2
    learner.update(pairs, teachers, answers[pairs, teachers])
    assert np.corrcoef(z @ learner.theta.numpy(), margin)[0, 1] > 0.9
    assert learner.flagged_teachers == {2: "is reliably wrong"}


def test_gold_pairs_are_sought_out_without_looking_at_their_answers():
    z, categories, margin, _ = simulated(np.ones((3, 1)), d=100)
    gold = np.where(np.arange(1500) < 75, margin > 0, np.nan)
    first, second = (DualActiveLearner(z, num_teachers=3, gold=g).query(50) for g in (gold, 1 - gold))
    assert first.pairs.equal(second.pairs) and (first.pairs < 75).sum() > 10


def test_the_papers_calibration_matches_a_grid_search_under_its_constraints():
    _, categories, margin, answers = simulated(np.array([[3.0, 0.5]]), n=300)
    y, teachers = answers[:, 0], np.zeros(300)

    def log_likelihood(first):
        return np.log(expit(np.array([first, 4 - first])[categories] * margin * (2 * y - 1))).sum()

    best = max(np.linspace(0, 4, 4001), key=log_likelihood)
    np.testing.assert_allclose(
        calibrate_rationality(margin, teachers, categories, y, total=4), [[best, 4 - best]], atol=2e-3
    )
    np.testing.assert_allclose(
        calibrate_rationality(margin, teachers, categories, y, None, 4, (0, 2.5)), [[2.5, 1.5]], atol=1e-6
    )
