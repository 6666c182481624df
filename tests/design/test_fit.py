import numpy as np
import pytest
import torch
from scipy.special import expit

from dal_trl import DualActiveLearner, Posterior
from dal_trl.design.labels import Labels
from dal_trl.design.model.fitting import fit
from dal_trl.design.plans.batch import Budget, History
from dal_trl.design.plans.for_reward import plan_for_reward
from dal_trl.design.selection.counts import QueryCounts
from dal_trl.errors import InputError, PosteriorError
from tests.design import naive


def fitted(z, y, **settings):
    learner = DualActiveLearner(z, **settings)
    learner.update(np.arange(len(y)), np.zeros(len(y)), y)
    return learner


@pytest.mark.parametrize(("labels", "width"), [(100, 6), (4, 30), (30, 100), (110, 80), (60, 600)])
@pytest.mark.parametrize("model", ["I", "II", "III"])
def test_head_and_posterior_match_a_naive_fit(labels, width, model):
    z, categories, beta, _ = naive.world(d=width)
    given = {"I": 1.7, "II": beta[:, 0], "III": beta}[model]
    table = np.broadcast_to(given[:, None] if model == "II" else given, beta.shape)
    rng = np.random.default_rng(1)
    pairs, teachers, y = (
        rng.integers(120, size=labels),
        rng.integers(3, size=labels),
        rng.choice([0, 1, 0.5, 0.8], labels),
    )
    learner = DualActiveLearner(z, categories, given, num_teachers=3, prior_precision=0.7)
    for part in np.array_split(np.arange(labels), 2):
        learner.update(pairs[part], teachers[part], y[part])
    rows, used = z.numpy()[pairs], table[teachers, categories[pairs]]
    theta = naive.map_head(rows, used, y, 0.7)
    hessian = naive.hessian(rows, used, theta, 0.7)
    np.testing.assert_allclose(learner.theta, theta, atol=1e-6)
    np.testing.assert_allclose(learner.posterior.precision, hessian, rtol=1e-5, atol=1e-4)
    np.testing.assert_allclose(
        learner.posterior.std(z) ** 2, np.diag(z.numpy() @ np.linalg.solve(hessian, z.numpy().T)), rtol=1e-5
    )
    assert learner.log_det == pytest.approx(naive.log_det(hessian), abs=1e-4)


@pytest.mark.parametrize("scale", [1e-20, 1e-4, 1e4, 1e20])
@pytest.mark.parametrize("exact", [True, False])
def test_the_scale_of_features_changes_no_pick(scale, exact):
    z, _, _, answer = naive.world()
    y = answer(range(40), [0] * 40)
    plain, scaled = (fitted(features.float(), y, exact=exact) for features in (z, z * scale))
    torch.testing.assert_close(scaled.theta * scale, plain.theta, rtol=2e-2, atol=1e-3)
    assert scaled.query(10).pairs.tolist() == plain.query(10).pairs.tolist()


@pytest.mark.parametrize("prior", ["auto", 1e-3, 1e-12])
@pytest.mark.parametrize("width", [3, 200])
def test_separable_duplicate_and_zero_pairs(prior, width):
    z = naive.world(n=30, d=width)[0]
    z = torch.cat([z, z, torch.zeros(10, width)])[torch.arange(70).roll(5)]
    learner = fitted(z, (z[:50, 0] > 0).double(), prior_precision=prior)
    assert learner.theta.isfinite().all() and learner.posterior.std(z).isfinite().all()
    assert ((z[5:50] @ learner.theta > 0) == (z[5:50, 0] > 0)).float().mean() > 0.85
    assert sorted(learner.query(20).pairs.tolist()) == list(range(50, 70))


def test_a_pool_of_nothing_but_zeros():
    learner = fitted(torch.zeros(9, 4), [1, 0, 1])
    assert not learner.theta.any() and len(learner.query(6)) == 6


@pytest.mark.parametrize("precision", [0.1, 3.0])
def test_the_automatic_prior_finds_the_spread_of_the_true_head(precision):
    rng = np.random.default_rng(0)
    z, theta = rng.normal(size=(3000, 80)) / 9, rng.normal(size=80) / np.sqrt(precision)
    learner = fitted(z, rng.random(3000) < expit(z @ theta))
    assert learner.prior_precision == pytest.approx(80 / (theta @ theta), rel=0.35)


def test_out_of_sample_margins_are_close_to_refitting_without_the_pair():
    z, _, _, answer = naive.world(d=20)
    pairs = np.r_[0:60, 0:10]
    y = answer(pairs, [0] * 70)
    learner = DualActiveLearner(z, prior_precision=4.0)
    learner.update(pairs, np.zeros(70), y)
    rows = z.numpy()[pairs]
    refit = [rows[i] @ naive.map_head(rows[pairs != i], 1.0, y[pairs != i], 4.0) for i in range(20)]
    error = np.abs(learner.out_of_sample_margins()[0][:20] - refit).mean()
    assert error < 0.15 * np.abs(rows[:20] @ learner.theta.numpy() - refit).mean()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"z": torch.zeros(0, 3)}, "pool is empty"),
        ({"z": torch.zeros(3)}, "shape"),
        ({"z": torch.tensor([[0.0], [torch.nan]])}, "NaN.*first row 1"),
        ({"categories": [0, 1]}, "2 entries for 4 pairs"),
        ({"categories": [0, 1, -1, 0]}, "integers"),
        ({"categories": [0, 1, 2, 0], "rationality": torch.ones(3, 2)}, r"shape \[3, 2\].*\[m, 3\]"),
        ({"rationality": [1, 2], "num_teachers": 3}, "shape"),
        ({"rationality": [-1.0]}, "0 or more"),
        ({"cost": [1, 2]}, "each of the 1 teachers"),
        ({"repeats": "twice"}, "Choose one of"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(InputError, match=message):
        DualActiveLearner(**{"z": torch.ones(4, 2)} | settings)


@pytest.mark.parametrize(
    "labels", [([0], [0], [2]), ([9], [0], [1]), ([0], [1], [1]), ([0, 1], [0, 0], [1]), ([0], [0], [np.nan])]
)
def test_bad_labels_change_nothing(labels):
    learner = DualActiveLearner(torch.ones(4, 2))
    with pytest.raises(InputError):
        learner.update(*labels)
    assert learner.num_labels == 0 and len(learner.query(4)) == 4


def test_a_damaged_posterior_file(tmp_path):
    fitted(torch.eye(3), [1, 0, 1]).posterior.save(tmp_path)
    assert Posterior.load(tmp_path).labels == 3
    file = tmp_path / "posterior.safetensors"
    file.write_bytes(file.read_bytes()[:-9])
    with pytest.raises(PosteriorError, match="damaged"):
        Posterior.load(tmp_path)


def test_a_scale_for_each_coordinate_is_a_diagonal_prior():
    z, _, _, answer = naive.world()
    y, scale = answer(range(40), [0] * 40), np.geomspace(0.1, 30, 6)
    learner = fitted(z, y, prior_precision=0.7, feature_scale=scale)
    theta = naive.map_head(z[:40].numpy() / scale, 1.0, y, 0.7) / scale
    np.testing.assert_allclose(learner.theta, theta, atol=1e-6)
    hessian = naive.hessian(z[:40].numpy(), np.ones(40), theta, 0) + np.diag(0.7 * scale**2)
    np.testing.assert_allclose(learner.posterior.precision, hessian, rtol=1e-5)


def test_with_an_automatic_prior_the_posterior_matches_sampling_over_head_and_prior():
    rng = np.random.default_rng(0)
    z = rng.normal(size=(12, 3))
    z /= np.sqrt((z**2).sum(1).mean())
    y = (rng.random(12) < expit(z @ [3, -2, 1])) * 1.0
    learner = fitted(z, y)
    heads = rng.normal(size=(400_000, 3)) * 1.5 * np.exp(1.4 * rng.normal(size=(400_000, 1)) / 2)
    weights, away = expit(heads @ z.T * (2 * y - 1)).prod(1), heads - learner.theta.numpy()
    expected = away.T * weights @ away / weights.sum()
    np.testing.assert_allclose(learner.posterior.covariance, expected, atol=0.06 * expected.max())


def test_labels_with_half_the_weight_count_half():
    z, _, _, answer = naive.world()
    y, twice = answer(range(30), [0] * 30), DualActiveLearner(z, prior_precision=1.0)
    twice.update([*range(30)] * 2, [0] * 60, [*y] * 2, weight=0.5)
    torch.testing.assert_close(twice.posterior.precision, fitted(z, y, prior_precision=1.0).posterior.precision)


@pytest.mark.parametrize("settings", [{}, {"trusted": [True, False]}])
def test_a_callers_autocast_changes_nothing(settings):
    z = naive.world(d=80)[0]
    found = []
    for enabled in (False, True):
        with torch.autocast("cpu", enabled=enabled):
            learner = fitted(z.float(), (z[:60, 0] > 0).double(), exact=False, num_teachers=2, **settings)
            found.append((learner.query(10).pairs.tolist(), learner.posterior.std(z).tolist()))
    assert found[0] == found[1]


REFIT_SETTINGS = {
    "a given prior": {},
    "a feature scale": {"feature_scale": np.linspace(0.5, 4, 40)},
    "a prior mean": {"prior_mean": np.full(40, 0.01)},
    "gold on other pairs": {
        "trusted": [True, False],
        "rationality": [1, np.nan],
        "gold": np.r_[[np.nan] * 300, [1] * 50],
    },
}


@pytest.mark.parametrize("margin", [None, 2.0])
@pytest.mark.parametrize("name", REFIT_SETTINGS)
def test_a_head_that_is_refitted_to_all_of_its_labels_is_the_same_head(name, margin):
    rng = np.random.default_rng(0)
    z = 30 * rng.normal(size=(350, 40))
    y = z[:300, 0] / 10 + rng.logistic(size=300) > 0
    settings = {"rationality": 1.0, "prior_precision": 1000.0} | REFIT_SETTINGS[name]
    learner = DualActiveLearner(z, **settings)
    learner.update(range(300), np.zeros(300), y, margin=margin)

    torch.testing.assert_close(learner.theta_from(np.ones(300, bool)), learner.theta)
    if not {"prior_mean", "gold"} & settings.keys():
        torch.testing.assert_close(learner.refitted(z[:300], settings.get("feature_scale")).theta, learner.theta)


@pytest.mark.parametrize("exact", [True, False])
def test_a_fitted_model_is_not_changed_by_the_fits_that_start_from_it(exact):
    rng = np.random.default_rng(0)
    z = rng.normal(size=(400, 70))
    learner = DualActiveLearner(z, rationality=1.0, exact=exact)
    for pairs in (np.arange(100), np.arange(100, 105)):
        learner.update(pairs, 0 * pairs, z[pairs, 0] > 0)
    earlier = learner.model
    covariance = earlier.head.covariance.matrix()

    def going_on_with(pairs):
        labels = earlier.labels + Labels.checked(pairs, 0 * pairs, z[pairs, 0] > 0)
        return fit(earlier.pool, earlier.config, labels, earlier)

    first = going_on_with(np.arange(200, 205))
    rows = first.head.likelihood.rows.clone()
    going_on_with(np.arange(300, 305))
    assert earlier.head.covariance.matrix().equal(covariance)
    assert len(earlier.labels) == 105
    assert first.head.likelihood.rows.equal(rows)
    assert going_on_with(np.arange(200, 205)).theta.equal(first.theta)


def test_a_plan_changes_nothing_that_it_is_given():
    learner = DualActiveLearner(np.random.default_rng(0).normal(size=(50, 3)), num_teachers=2, cost=[1, 2])
    history = History(learner.labels, np.empty((0, 2), int), QueryCounts(learner.config))
    budget = Budget(count=20, money=9, teachers=np.ones(2, bool))
    picks = plan_for_reward(learner.model, history, budget)
    assert 0 < learner.config.terms.cost[picks[:, 1]].sum() <= 9
    assert history.counts.spend == 0
    assert (plan_for_reward(learner.model, history, budget) == picks).all()
