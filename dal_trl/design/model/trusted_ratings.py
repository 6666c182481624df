"""The rationality of the trusted teachers. Tables here have a row for each of them, and none for the judges."""

from dataclasses import replace

import numpy as np

from dal_trl.design.arrays import Array, looked_up
from dal_trl.design.config import LearnerConfig
from dal_trl.design.head.likelihood import moderated
from dal_trl.design.labels import Labels
from dal_trl.design.rationality.belief import Ratings
from dal_trl.design.rationality.inference import estimate_rationality
from dal_trl.design.rationality.screening import FEWEST_VOTES

# The prior log odds that a teacher is more right than wrong.
LOG_ODDS_OF_USE = 3.0
# The head is turned round once the evidence for it, in log odds, is below this.
BACKWARDS_LOG_ODDS = -2.0
# A category's best skill counts as at least this, where others' are divided by it.
LEAST_BEST_SKILL = 0.05


def renumbered(config: LearnerConfig, labels: Labels) -> Labels:
    """The trusted teachers' labels, with those teachers numbered from 0."""
    trusted = config.trusted_among(labels)
    return replace(trusted, teachers=np.cumsum(config.trusted)[trusted.teachers] - 1)


def given_ratings(config: LearnerConfig) -> Ratings:
    """Where there is nothing to learn."""
    known = config.known_rationality[config.trusted]
    return Ratings(np.nan_to_num(known, nan=1.0), np.zeros(known.shape), np.zeros(known.shape))


def ratings_from(config: LearnerConfig, labels: Labels, margins: tuple[Array, Array] | None = None) -> Ratings:
    """From `renumbered` labels. With no out-of-sample `margins`, only agreement with each other and gold counts."""
    known = config.known_rationality[config.trusted]
    return estimate_rationality(labels, config.categories[labels.pairs], known, _gold_of(config, labels), margins)


def can_check_each_other(config: LearnerConfig) -> bool:
    """Whether several teachers were named as trusted. Features can mislead, so those may not overrule any of them."""
    return config.is_anchored and config.rates_the_trusted and config.trusted.sum() > 1


def is_head_backwards(config: LearnerConfig, labels: Labels, ratings: Ratings, margins: tuple[Array, Array]) -> bool:
    """A head that a wrong teacher has taught first makes the good ones look wrong.

    Most teachers are not wrong, and neither are gold and teachers of known rationality. If those speak against the
    head, then its mirror image is likelier.
    """
    mean, variance = margins
    gold = _gold_of(config, labels)
    known = config.known_rationality[config.trusted][labels.teachers, config.categories[labels.pairs]]
    beta = np.where(np.isnan(gold), known, config.typical_rationality)
    y = np.where(np.isnan(gold), labels.y, gold)
    from_anchors = np.nansum((2 * y - 1) * moderated(beta * mean, beta**2 * variance))

    overall = ratings.overall(config.category_share)
    is_rated = (np.bincount(labels.teachers, minlength=len(overall.mean)) >= FEWEST_VOTES) & (overall.std > 0)
    from_majority = LOG_ODDS_OF_USE * np.tanh(overall.mean[is_rated] / overall.std[is_rated]).sum()
    return bool(from_anchors + from_majority < BACKWARDS_LOG_ODDS)


def skill(config: LearnerConfig, ratings: Ratings) -> Array:
    """[m, g], for all teachers: how far each is from guessing, with a category's best at 1.

    A teacher is put below the best only as far as its rating is surely lower, by a standard deviation.
    """
    at_most = np.tanh((ratings.mean + ratings.std) / config.typical_rationality / 2)
    best = np.tanh(ratings.mean / config.typical_rationality / 2).max(0, initial=-1)
    table = np.ones(config.shape)
    table[config.trusted] = np.where(at_most >= best, 1, at_most / np.maximum(best, LEAST_BEST_SKILL))
    return table


def _gold_of(config: LearnerConfig, labels: Labels) -> Array:
    return looked_up(labels.pairs, config.gold.pairs, config.gold.y)
