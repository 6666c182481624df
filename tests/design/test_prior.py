import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from scipy.special import expit

from dal_trl.design.head.fit import laplace_fit, with_tuned_prior
from dal_trl.design.head.likelihood import Likelihood
from dal_trl.design.prior import Prior


def prior_of(width, variance, directions=2, log_variance_std=1.4):
    rng, variance = np.random.default_rng(0), np.array(variance, float)
    mean, along = (torch.from_numpy(0.1 * rng.normal(size=shape)) for shape in (width, (directions, width)))
    blocks = np.arange(width) * len(variance) // width
    return Prior(mean, along, blocks, variance, variance, np.full(len(variance), log_variance_std))


def written_out(prior):
    return np.diag(prior.variance[prior.blocks]) + prior.directions.numpy().T @ prior.directions.numpy()


def labelled(count, width):
    """Only the first half of the columns tells anything."""
    rng = np.random.default_rng(1)
    x = rng.normal(size=(count, width))
    y = (rng.random(count) < expit(x[:, : width // 2] @ rng.normal(size=width // 2))) * 1.0
    return x, y, Likelihood(torch.from_numpy(x), np.ones(count), y, np.zeros(count), np.ones(count))


@pytest.mark.parametrize(("count", "width"), [(400, 12), (20, 80)])
def test_the_fit_is_the_map_under_the_prior_written_out(count, width):
    x, y, likelihood = labelled(count, width)
    prior = prior_of(width, [0.5, 0.05])
    fit = laplace_fit(likelihood, prior)
    precision, chance = np.linalg.inv(written_out(prior)), expit(x @ fit.theta.numpy())
    assert np.abs(x.T @ (chance - y) + precision @ (fit.theta - prior.mean).numpy()).max() < 1e-4
    hessian = x.T * chance * (1 - chance) @ x + precision
    np.testing.assert_allclose(fit.covariance.matrix(), np.linalg.inv(hessian), atol=1e-8)
    assert fit.covariance.log_det == pytest.approx(np.linalg.slogdet(hessian)[1])


def test_each_blocks_strength_goes_to_where_the_evidence_peaks():
    x, y, likelihood = labelled(400, 12)
    prior = prior_of(12, [0.09, 0.09])
    fit = with_tuned_prior(laplace_fit(likelihood, prior))
    chance = expit(x @ fit.theta.numpy())
    noise = 1 / (chance * (1 - chance))
    seen = x @ (fit.theta - prior.mean).numpy() + (y - chance) * noise

    def surprise(log_variance):
        spread = written_out(prior_of(12, np.exp(log_variance)))
        covariance = x @ spread @ x.T + np.diag(noise)
        away = (log_variance - np.log(0.09)) / 1.4
        return seen @ np.linalg.solve(covariance, seen) + np.linalg.slogdet(covariance)[1] + away @ away

    np.testing.assert_allclose(np.log(fit.prior.variance), minimize(surprise, np.log([0.09, 0.09])).x, atol=0.3)
    assert fit.prior.variance[0] > 0.09
    assert fit.prior.variance[1] < 0.03
