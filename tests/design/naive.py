"""The mathematics written out literally, in float64, sharing no code with the package."""

import numpy as np
import torch
from scipy.optimize import minimize
from scipy.special import expit


def world(n=120, d=6, m=3, g=2, seed=0):
    """z, categories, beta, and a function that draws labels."""
    rng = np.random.default_rng(seed)
    z, theta = rng.normal(size=(n, d)) * rng.uniform(0.3, 2, d), rng.normal(size=d) * 2 / np.sqrt(d)
    categories, beta = rng.integers(g, size=n), rng.uniform(0.2, 3, (m, g))

    def answer(pairs, teachers):
        pairs, teachers = np.asarray(pairs), np.asarray(teachers)
        return (rng.random(len(pairs)) < expit(beta[teachers, categories[pairs]] * (z[pairs] @ theta))).astype(float)

    return torch.tensor(z), categories, beta, answer


def map_head(z, beta, y, precision):
    def loss(theta):
        logit = beta * (z @ theta)
        value = (np.logaddexp(0, logit) - y * logit).sum() + precision / 2 * theta @ theta
        return value, z.T @ (beta * (expit(logit) - y)) + precision * theta

    return minimize(loss, np.zeros(z.shape[1]), jac=True, method="BFGS", options={"gtol": 1e-10}).x


def information(z, beta, theta):
    p = expit(beta * (z @ theta))
    return beta**2 * p * (1 - p) * np.outer(z, z)


def hessian(z, beta, theta, precision):
    return precision * np.eye(len(theta)) + sum(information(row, b, theta) for row, b in zip(z, beta, strict=True))


def log_det(matrix):
    return np.linalg.slogdet(matrix)[1]
