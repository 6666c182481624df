"""Every vote here is simulated."""

import numpy as np
import pytest
from scipy import stats

from dal_trl.design.win_rates import posterior
from dal_trl.design.win_rates.estimates import Votes, ppi_mean, wilson_interval, win_rates
from dal_trl.design.win_rates.standings import Standings, next_policy
from dal_trl.design.win_rates.stopping import STAKES, log_capital, lower_bound, still_in_the_running


def simulated(rng, rate, labels, judge="fair", prompts=400, ties=0.0, equal=0):
    truth = np.where(rng.random(prompts) < ties, 0.5, rng.random(prompts) < rate)
    judges = {
        "none": np.empty((prompts, 0)),
        "fair": np.where(rng.random((prompts, 2)) < 0.8, truth[:, None], 1 - truth[:, None]),
        "perfect": truth[:, None],
        "contrary": 1 - truth[:, None],
        "always for it": np.ones((prompts, 1)),
        "a dear one on few": np.c_[truth, np.where(np.arange(prompts) < 80, 1.0, np.nan)],
    }[judge]
    return Votes(np.where(np.arange(prompts) < labels, truth, np.nan), judges, equal)


@pytest.mark.parametrize("weight", [0.0, 0.4, 1.0])
def test_the_estimate_and_its_variance_are_ppi_pythons(weight):
    ppi = pytest.importorskip("ppi_py")
    rng = np.random.default_rng(0)
    labels = rng.integers(3, size=60) / 2
    predicted = (labels + rng.random(60)) / 2
    unlabelled = rng.random(500)
    estimate, variance = ppi_mean(labels, predicted, unlabelled, weight)
    theirs = np.ravel(ppi.ppi_mean_ci(labels, predicted, unlabelled, alpha=0.1, lam=weight))
    assert stats.norm.interval(0.9, estimate, variance**0.5) == pytest.approx(theirs)


def test_with_many_labels_the_whole_interval_is_ppi_pythons_tuned_one():
    ppi = pytest.importorskip("ppi_py")
    votes = simulated(np.random.default_rng(0), 0.6, labels=2000, prompts=10_000)
    votes = Votes(votes.trusted, votes.judges[:, :1])
    (rate,) = win_rates([votes])
    theirs = ppi.ppi_mean_ci(votes.labels, votes.judges[:2000, 0], votes.judges[2000:, 0], alpha=0.1)
    assert (rate.low, rate.high) == pytest.approx(np.ravel(theirs), abs=5e-4)


def test_the_wilson_interval_is_scipys():
    theirs = stats.binomtest(3, 20).proportion_ci(0.9, method="wilson")
    assert wilson_interval(3 / 20, 20) == pytest.approx(tuple(theirs))


@pytest.mark.parametrize("judge", ["none", "fair", "perfect", "contrary", "always for it", "a dear one on few"])
@pytest.mark.parametrize(("rate", "labels", "ties"), [(0.5, 6, 0), (0.6, 40, 0.3), (0.95, 20, 0), (0.3, 400, 0)])
def test_the_intervals_cover_however_wrong_the_judges_are(judge, rate, labels, ties):
    rng = np.random.default_rng(0)
    truth = ties / 2 + (1 - ties) * rate
    found = [win_rates([simulated(rng, rate, labels, judge, ties=ties)])[0] for _ in range(400)]
    assert np.mean([one.low <= truth <= one.high for one in found]) >= 0.85
    assert np.mean([one.value for one in found]) == pytest.approx(truth, abs=0.03)


def test_good_judges_narrow_the_interval_and_contrary_ones_do_not_widen_it():
    def width(judge):
        (rate,) = win_rates([simulated(np.random.default_rng(0), 0.6, 100, judge, prompts=2000)])
        return rate.high - rate.low

    assert width("perfect") < 0.5 * width("none")
    assert width("contrary") == pytest.approx(width("none"))


def test_equal_responses_count_as_ties():
    rng = np.random.default_rng(0)
    counts = rng.binomial(400, 0.75, 300)
    found = [win_rates([simulated(rng, 0.9, 400, "none", 400 - equal, equal=equal)])[0] for equal in counts]
    assert 0.85 <= np.mean([one.low <= 0.75 / 2 + 0.25 * 0.9 <= one.high for one in found]) <= 0.96


def test_the_belief_is_that_of_weighting_draws_from_the_prior():
    rng = np.random.default_rng(0)
    policies = [simulated(rng, rate, 30) for rate in (0.45, 0.55, 0.6)]
    policies = [Votes(votes.trusted, votes.judges[:, :1]) for votes in policies]
    rates = win_rates(policies)
    parts = posterior.prior_parts(np.array([votes.by_the_judges() for votes in policies]))
    sizes = [round(400_000 * np.exp(part.log_weight)) for part in parts]
    draws = np.concatenate(
        [rng.multivariate_normal(p.mean, p.covariance, n) for p, n in zip(parts, sizes, strict=True)]
    )
    weights = stats.norm.pdf([one.value for one in rates], draws, [one.variance**0.5 for one in rates]).prod(1)
    winners = np.c_[draws, np.full(len(draws), 0.5)].argmax(1)
    belief = posterior.belief_from(policies, rates)
    assert belief.mean[:3] == pytest.approx(weights @ draws / weights.sum(), abs=0.002)
    assert belief.chance_best == pytest.approx(np.bincount(winners, weights) / weights.sum(), abs=0.02)


def test_the_judges_word_gives_way_to_the_trusted_labels():
    rng = np.random.default_rng(0)
    honest = [simulated(rng, rate, 60, "perfect") for rate in (0.5, 0.7)]
    standings = Standings.of([*honest, simulated(rng, 0.3, 60, "always for it")])
    assert standings.best == 1
    assert standings.belief.chance_best[2] < 0.05


def test_a_fair_bet_keeps_its_capital_on_average():
    outcomes = np.array(np.meshgrid(*[[0, 0.5, 1]] * 4)).reshape(4, -1).T
    chances = np.select([outcomes == 0, outcomes == 0.5], [0.5, 0.2], 0.3).prod(1)
    assert chances @ np.exp([log_capital(labels, 0.4) for labels in outcomes]) == pytest.approx(1)
    labels = np.r_[np.ones(40), np.zeros(10)]
    bound = lower_bound(labels, 0.05)
    assert np.mean([np.prod(1 + stake * (labels / bound - 1)) for stake in STAKES]) == pytest.approx(20, rel=1e-2)


def test_looking_after_every_few_labels_seldom_names_a_winner_among_equals():
    """Ordinary intervals that are looked at so often name one far more often than they state."""
    rng = np.random.default_rng(0)
    ours = []
    ordinary = []
    for _ in range(100):
        labels = (rng.random(400) < 0.5).astype(float)
        looks = [Votes(labels[:count], np.empty((count, 0))) for count in range(10, 401, 10)]
        ours.append(any(log_capital(votes.labels, 0.5) >= np.log(20) for votes in looks))
        ordinary.append(any(win_rates([votes])[0].low > 0.5 for votes in looks))
    assert np.mean(ours) <= 0.05 < 0.12 < np.mean(ordinary)


def test_the_policies_share_the_chance_of_a_wrong_stop():
    ahead = Votes(np.r_[np.ones(33), np.zeros(12)], np.empty((45, 0)))
    hopeless = Votes(np.zeros(45), np.empty((45, 0)))
    assert list(still_in_the_running([ahead], 0.95)) == [True, False]
    assert list(still_in_the_running([ahead, *[hopeless] * 9], 0.95)) == [True, *[False] * 9, True]


def test_labels_go_to_the_policies_that_may_be_the_best():
    rng = np.random.default_rng(0)
    shares = Standings.of([simulated(rng, rate, 60) for rate in (0.2, 0.68, 0.7)]).shares()
    asked = np.array([0, 9, 9])
    assert next_policy(shares, asked, np.ones(3, bool), rng) == 0
    picks = [next_policy(shares, asked + 9, np.ones(3, bool), rng) for _ in range(200)]
    assert picks.count(0) < 10 < min(picks.count(1), picks.count(2))
