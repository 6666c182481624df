import numpy as np
import torch
from scipy.special import expit

from dal_trl import DualActiveLearner

FEATURES, SIGNALS, PAIRS = 60, 4, 1000
KINDS = [0] * FEATURES + [1] * SIGNALS


def world(seed, signal_weight):
    """z, the true logits and one answer for each pair."""
    rng = np.random.default_rng(seed)
    features, signals = rng.normal(size=(PAIRS, FEATURES)) / FEATURES**0.5, rng.normal(size=(PAIRS, SIGNALS))
    logits = features @ rng.normal(size=FEATURES) + signal_weight * signals.sum(1)
    return torch.from_numpy(np.c_[features, signals]), logits, (rng.random(PAIRS) < expit(logits)).astype(float)


def accuracy(z, logits, y, **settings):
    learner = DualActiveLearner(z, **settings)
    for pairs in np.arange(100).reshape(4, -1):
        learner.update(pairs, np.zeros(len(pairs)), y[pairs])
    return np.mean((z @ learner.theta).numpy()[100:] * logits[100:] > 0)


def test_signals_of_pure_noise_cost_a_weak_head_little():
    worlds = [world(seed, 0) for seed in range(16)]
    alone = np.mean([accuracy(z[:, :FEATURES], logits, y) for z, logits, y in worlds])
    assert np.mean([accuracy(*one, signal_columns=KINDS) for one in worlds]) > alone - 0.015


def test_good_signals_recover_from_first_labels_that_told_nothing():
    found = []
    for seed in range(8):
        z, logits, y = world(seed, 1)
        y[:25] = 0.5
        found.append(accuracy(z, logits, y, signal_columns=KINDS))
    assert np.mean(found) > 0.83


def test_shrunken_signals_keep_intervals_that_cover_their_true_weights():
    covered = []
    for seed in range(16):
        z, _, y = world(seed, 0.15)
        learner = DualActiveLearner(z, signal_columns=KINDS)
        learner.update(np.arange(100), np.zeros(100), y[:100])
        std = learner.posterior.std(torch.eye(len(KINDS), dtype=torch.float64)[FEATURES:])
        covered += ((learner.theta[FEATURES:] - 0.15).abs() < 1.645 * std).tolist()
    assert np.mean(covered) > 0.85
