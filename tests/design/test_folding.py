"""Folding labels into the prior, against dense algebra."""

import numpy as np
import pytest
import torch
from scipy.special import expit

from dal_trl import DualActiveLearner
from dal_trl.design.arrays import host
from dal_trl.design.head.folding import Whitening, fold, with_inflated_prior
from dal_trl.design.head.running import RunningPosterior

LABELS = 60


def labelled(width, seed=0, sign=1, count=LABELS):
    rng = np.random.default_rng(seed)
    scale = np.geomspace(0.1, 10, width)
    z = rng.normal(size=(count, width)) * scale
    y = rng.random(count) < expit(sign * 3 * z[:, 0] / scale[0])
    return z, y.astype(float), scale


def learner_of(z, y, **arguments):
    learner = DualActiveLearner(z, **arguments)
    learner.update(np.arange(len(y)), np.zeros(len(y), int), y)
    return learner


def naive_precision(z, theta, prior_covariance):
    chances = expit(z @ theta)
    return np.linalg.inv(prior_covariance) + z.T @ (z * (chances * (1 - chances))[:, None])


@pytest.mark.parametrize("signals", [0, 2])
@pytest.mark.parametrize("width", [5, 150], ids=["narrow", "wide"])
def test_two_folds_leave_the_head_and_its_uncertainty_as_they_were(width, signals):
    z, y, scale = labelled(width)
    kinds = np.r_[np.zeros(width - signals, int), np.ones(signals, int)]
    whole = learner_of(z, y, feature_scale=scale, signal_columns=kinds)
    head = whole.model.head
    units = host(head.pool.units)
    prior_covariance = host(head.prior.times(torch.eye(width, dtype=torch.float64))) / np.outer(units, units)
    precision = naive_precision(z, host(whole.theta), prior_covariance)

    learner = whole
    whitening = None
    for first_kept in (20, 40):
        change, mean = fold(learner.model.head, np.arange(learner.num_labels) < 20)
        whitening = Whitening.after(whitening, change)
        matrix = host(whitening.matrix)
        learner = learner_of(z[first_kept:] @ matrix, y[first_kept:], prior_mean=mean, prior_precision=1.0)

    theta = matrix @ host(learner.theta)
    running = RunningPosterior(
        torch.from_numpy(theta), learner.model.head.covariance, learner.model.pool.units, whitening, 0.0, LABELS
    )
    x = labelled(width, seed=1)[0]
    naive_std = np.sqrt((x * np.linalg.solve(precision, x.T).T).sum(1))
    assert x @ theta == pytest.approx(x @ host(whole.theta), abs=1e-3)
    assert host(running.std_from_reference(torch.from_numpy(x))) == pytest.approx(naive_std, rel=1e-3)
    assert host(running.factorised.std(torch.from_numpy(x))) == pytest.approx(naive_std, rel=1e-3)


def test_earlier_labels_count_for_less_only_when_later_ones_contradict_them():
    z, y, scale = labelled(5, count=400)
    change, mean = fold(learner_of(z, y, feature_scale=scale).model.head, np.ones(400, bool))

    def inflation(sign):
        z, y, _ = labelled(5, seed=1, sign=sign, count=400)
        whitened = change.of_features(torch.from_numpy(z).float())
        head = learner_of(whitened, y, prior_mean=mean, prior_precision=1.0).model.head
        return with_inflated_prior(head).prior.variance[0] / head.prior.variance[0]

    assert 1 <= inflation(+1) < 2
    assert inflation(-1) > 10


def test_the_prior_is_retuned_alike_with_and_without_a_dense_covariance():
    z, y, scale = labelled(150)
    head = learner_of(z, y, feature_scale=scale, signal_columns=[0] * 146 + [1, 1, 2, 2]).model.head
    assert head.covariance.dense is None
    by_matrix = head.prior.retuned(head.theta, head.covariance.matrix())
    in_low_rank = head.prior.retuned_in_low_rank(head.theta, head.covariance.downdates)
    assert not np.allclose(by_matrix.variance, head.prior.variance, rtol=1e-4, atol=0)
    assert in_low_rank.variance == pytest.approx(by_matrix.variance, rel=1e-8)
