"""The fit: from a pool, a config and labels to a fitted model. An earlier model is only a place to start from."""

from dataclasses import replace

import numpy as np

from dal_trl.design.arrays import Array
from dal_trl.design.config import LearnerConfig
from dal_trl.design.head.pool_head import fit_head, unlabelled_head
from dal_trl.design.head.reward_prior import RewardPrior, reward_prior
from dal_trl.design.labels import Labels
from dal_trl.design.model.fitted import EarlierMargins, FittedModel
from dal_trl.design.model.judges import fit_judges, judges_without_votes
from dal_trl.design.model.trusted_ratings import (
    can_check_each_other,
    given_ratings,
    is_head_backwards,
    ratings_from,
    renumbered,
)
from dal_trl.design.pool import Pool
from dal_trl.design.verdicts.verdicts import Verdicts

# In fast mode on a large pool, the trusted teachers are rated anew once their labels have grown by this factor.
RATING_GROWTH = 1.06
# Beside judges, gold trains the head, as a label from a teacher this many times as rational as a typical one.
GOLD_RATIONALITY = 2.0
# A batch is large from this many labels, if they are also most of all there are.
LARGE_BATCH = 100


def fit(pool: Pool, config: LearnerConfig, labels: Labels, previous: FittedModel | None = None) -> FittedModel:
    """`labels` must start with those of `previous`. If that had another pool, this one has its pairs' new features."""
    if previous is None:
        previous = _without_labels(pool, config)
    elif previous.pool is not pool:
        previous = _on_new_features(pool, previous)
    if len(labels) == len(previous.labels):
        return previous
    return _with_new_labels(previous, labels)


def _with_new_labels(previous: FittedModel, labels: Labels) -> FittedModel:
    """The heads and the ratings depend on each other, so they are fitted in turn."""
    config = previous.config
    model = replace(previous, labels=labels, trusted_labels=renumbered(config, labels))
    has_trusted_news = len(model.trusted_labels) > len(previous.trusted_labels)
    rates = config.rates_the_trusted and has_trusted_news and _is_rating_due(model)

    # The judges' new votes are weighed by what was known of them before.
    model = _one_turn(model, previous.verdicts if config.has_judges else None, rates)
    new = len(labels) - len(previous.labels)
    is_large_batch = new > LARGE_BATCH and 2 * new > len(labels)
    if is_large_batch and (config.rates_the_trusted or config.has_judges):
        model = _one_turn(model, model.verdicts if config.has_judges else None, rates)
    return model


def _one_turn(model: FittedModel, verdicts: Verdicts | None, rates: bool) -> FittedModel:
    model = _with_reward(_with_judges(model, verdicts))
    if rates:
        model = _with_reward(_with_trusted_ratings(model))
    return model


def _with_judges(model: FittedModel, verdicts: Verdicts | None) -> FittedModel:
    """Fit the judges' head, with each judge weighed by its agreement in `verdicts`."""
    if verdicts is None or len(model.trusted_labels) == len(model.labels):
        return model
    votes = model.config.judged_among(model.labels)
    return replace(model, judges=fit_judges(model.judges, votes, verdicts, model.head.dtype))


def _with_reward(model: FittedModel) -> FittedModel:
    """Fit the reward's head to the trusted labels, under a prior that has the judges' head and the signals in it."""
    labels, beta = _labels_for_the_reward(model)
    prior = model.prior
    judges = model.judges.direction
    if judges is None and prior.signals is None:
        return replace(model, head=fit_head(model.head, labels, beta))
    head = fit_head(model.head, labels, beta, prior.with_directions(judges, model.head.prior))
    if prior.signals is not None:
        weight = prior.signal_weight(head.theta)
        head = fit_head(head, labels, beta, prior.with_directions(judges, head.prior, weight))
    return replace(model, head=head)


def _labels_for_the_reward(model: FittedModel) -> tuple[Labels, Array]:
    """With the rationality of each."""
    config = model.config
    trusted = model.trusted_labels
    beta = model.trusted_ratings.mean[trusted.teachers, config.categories[trusted.pairs]]
    if not config.has_judges:
        return trusted, beta
    gold_beta = np.full(len(config.gold), GOLD_RATIONALITY * config.typical_rationality)
    return config.gold + trusted, np.r_[gold_beta, beta]


def _with_trusted_ratings(model: FittedModel) -> FittedModel:
    """Rate the trusted teachers against the head's out-of-sample margins, and against each other."""
    config = model.config
    labels = model.trusted_labels
    model = replace(model, rated_at=len(labels))
    if _goes_by_agreement_alone(config):
        return replace(model, trusted_ratings=ratings_from(config, labels))
    mean, variance = model.trusted_margins()
    ratings = ratings_from(config, labels, (mean, variance))
    if not is_head_backwards(config, labels, ratings, (mean, variance)):
        return replace(model, trusted_ratings=ratings)
    # The ratings are those against the mirror image, so the next fit of the head turns it round.
    earlier = replace(model.earlier_margins, reward=-model.earlier_margins.reward)
    return replace(model, trusted_ratings=ratings_from(config, labels, (-mean, variance)), earlier_margins=earlier)


def _goes_by_agreement_alone(config: LearnerConfig) -> bool:
    return config.goal == "labels" and can_check_each_other(config)


def _is_rating_due(model: FittedModel) -> bool:
    is_cheap = model.head.exact or not model.pool.is_large
    return is_cheap or len(model.trusted_labels) >= RATING_GROWTH * model.rated_at


def _without_labels(pool: Pool, config: LearnerConfig) -> FittedModel:
    if not config.rates_the_trusted:
        ratings = given_ratings(config)
    elif _goes_by_agreement_alone(config):
        ratings = ratings_from(config, Labels())
    else:
        ratings = ratings_from(config, Labels(), (np.empty(0), np.empty(0)))
    prior = _prior_on(pool, config, config.prior_mean)
    model = FittedModel(
        config=config,
        labels=Labels(),
        prior=prior,
        head=unlabelled_head(pool, prior.plain, config.exact),
        judges=judges_without_votes(pool, config),
        trusted_labels=Labels(),
        trusted_ratings=ratings,
        rated_at=0,
        earlier_margins=EarlierMargins(),
    )
    return _with_reward(model)


def _on_new_features(pool: Pool, previous: FittedModel) -> FittedModel:
    """Both heads start again. The features were trained on the labels, so those keep the margins that they had."""
    config = previous.config
    verdicts = previous.verdicts
    pairs, first_label = np.unique(previous.labels.pairs, return_index=True)
    earlier = EarlierMargins(
        pairs=pairs,
        reward=previous.pool_margins[pairs, 0],
        reward_variance=previous.out_of_sample_margins()[1][first_label],
        judges=previous.pool_margins[pairs, 1],
    )
    prior = _prior_on(pool, config, None)
    head = unlabelled_head(pool, prior.plain, config.exact)
    model = replace(
        previous, prior=prior, head=head, judges=judges_without_votes(pool, config), earlier_margins=earlier
    )
    return _with_reward(_with_judges(model, verdicts))


def _prior_on(pool: Pool, config: LearnerConfig, start: Array | None) -> RewardPrior:
    beta = config.typical_rationality
    return reward_prior(pool, config.column_kinds, config.prior_precision, start, beta, config.exact)
