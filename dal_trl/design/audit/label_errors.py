"""The measured error of a model's verdicts, and that of the best judge's votes beside it."""

import numpy as np
from scipy.special import expit

from dal_trl.design.arrays import Array
from dal_trl.design.audit.answers import TrustedAnswers, disagreement
from dal_trl.design.audit.measured import FEWEST_DRAWN, Share, measured_error, wilson
from dal_trl.design.labels import Labels
from dal_trl.design.model.fitted import FittedModel


def error_probability(log_odds: Array) -> Array:
    """That the side which the log odds favour is the wrong one."""
    return expit(-np.abs(log_odds))


def error_of_verdicts(
    model: FittedModel, labels: Labels, answers: TrustedAnswers, random_pairs: Array
) -> Share | None:
    """Among the rows that get a label, which leaves out the trusted teachers' ties."""
    copies = model.config.copies
    verdicts = model.verdicts
    unchecked = np.flatnonzero(~answers.is_answered)
    decided = np.flatnonzero(answers.is_decided)
    goes_against = verdicts.log_odds(decided, labels) * answers.log_odds[decided] < 0
    sample = _answered(random_pairs, answers, copies)
    before_the_answer = verdicts.unseen(sample, labels)
    return measured_error(
        unchecked=np.repeat(error_probability(verdicts.log_odds(unchecked, labels)), copies[unchecked]),
        sampled=error_probability(before_the_answer),
        is_wrong=disagreement(before_the_answer, answers.log_odds[sample]),
        rows=int(copies[~answers.is_tie].sum()),
        copies=copies[sample],
        known_wrong=float(copies[decided][goes_against].sum()),
    )


def error_of_best_judge(
    model: FittedModel, labels: Labels, answers: TrustedAnswers, random_pairs: Array
) -> tuple[int, Share] | None:
    """Its index, and the share of its votes on the random pairs that the trusted teachers overrule."""
    config = model.config
    judge = int(np.where(config.trusted, -np.inf, model.verdicts.overall_agreement.mean).argmax())
    votes = labels[labels.teachers == judge].on(_answered(random_pairs, answers, config.copies))
    if config.trusted[judge] or len(votes) < FEWEST_DRAWN:
        return None
    share = disagreement(votes.y - 0.5, answers.log_odds[votes.pairs]).mean()
    return judge, wilson(float(share), len(votes), len(votes))


def _answered(pairs: Array, answers: TrustedAnswers, copies: Array) -> Array:
    return np.sort(pairs[answers.is_answered[pairs] & (copies[pairs] > 0)])
