"""The trusted teachers' answers, exactly as they were given. These are what a pool's verdicts are held against."""

from dataclasses import dataclass

import numpy as np

from dal_trl.design.arrays import Array
from dal_trl.design.labels import Labels
from dal_trl.design.selection.counts import QueryCounts
from dal_trl.design.verdicts.trusted import answers_as_given


@dataclass(frozen=True)
class TrustedAnswers:
    """
    Attributes:
        log_odds: [n], for b. It is 0 for a tie, and NaN where none of them has answered.
        is_open: [n], whether a pair has no answer yet, and may still get one.
        passes: how often they have passed.
    """

    log_odds: Array
    is_open: Array
    passes: int

    @property
    def is_answered(self) -> Array:
        return ~np.isnan(self.log_odds)

    @property
    def is_tie(self) -> Array:
        return self.log_odds == 0

    @property
    def is_decided(self) -> Array:
        return self.is_answered & ~self.is_tie

    @property
    def is_unanswerable(self) -> Array:
        """Whether every trusted teacher has passed on the pair, or cannot be asked about it."""
        return ~self.is_answered & ~self.is_open


def trusted_answers(labels: Labels, counts: QueryCounts) -> TrustedAnswers:
    config = counts.config
    log_odds = answers_as_given(config, labels)
    is_open = np.isnan(log_odds) & counts.may_get_a_trusted_label(np.arange(len(log_odds)))
    return TrustedAnswers(log_odds, is_open, int(counts.passes[config.trusted].sum()))


def disagreement(predicted: Array, trusted: Array) -> Array:
    """1 where two log odds have opposite signs. No prediction counts half, and a trusted tie not at all."""
    disagrees = (1 - np.sign(predicted * trusted)) / 2
    return np.where(trusted == 0, 0, disagrees)
