"""What the trusted teachers and gold have said of a pair, as log odds for b."""

import numpy as np

from dal_trl.design.arrays import Array, looked_up
from dal_trl.design.config import LearnerConfig
from dal_trl.design.labels import Labels

# The best trusted teacher is taken to be right this often.
TRUSTED_ACCURACY = 0.98
GOLD_LOG_ODDS = 20.0


def vote_log_odds(labels: Labels, accuracy: Array | float) -> Array:
    """[t]: the log likelihood ratio of each vote, from a teacher who is right with the probability `accuracy`.

    A label's weight is for what it shares with the labels on other pairs. On its own pair it is a whole vote.
    """
    for_b = accuracy * labels.y + (1 - accuracy) * (1 - labels.y)
    return np.log(for_b / (1 - for_b))


def summed_log_odds(pairs: Array, votes: Labels, log_odds: Array, gold: Labels) -> Array:
    """For the sorted `pairs`: the sum of their votes' `log_odds`, and gold. Votes that cancel give exactly 0."""
    from_votes = np.bincount(np.searchsorted(pairs, votes.pairs), log_odds, len(pairs))
    from_gold = GOLD_LOG_ODDS * looked_up(pairs, gold.pairs, 2 * gold.y - 1, 0)
    return (from_votes + from_gold).round(9)


def answers_as_given(config: LearnerConfig, labels: Labels) -> Array:
    """[n]: 0 for a tie, and NaN where there is no answer. Audits go by these, however the teachers are rated."""
    votes = config.trusted_among(labels)
    pairs = np.union1d(votes.pairs, config.gold.pairs)
    answers = np.full(len(config.categories), np.nan)
    answers[pairs] = summed_log_odds(pairs, votes, vote_log_odds(votes, TRUSTED_ACCURACY), config.gold)
    return answers
