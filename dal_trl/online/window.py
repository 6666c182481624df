"""The learner holds only the latest labels. The earlier ones are in its prior, so a step's cost stays level."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dal_trl.data.pair_pool import set_id_of
from dal_trl.design.arrays import Array
from dal_trl.design.head.folding import Whitening, fold, with_inflated_prior
from dal_trl.design.model.fitted import FittedModel
from dal_trl.design.model.judges import head_from_some_votes
from dal_trl.ledger.schema import Entry
from dal_trl.signals.columns import SignalColumns

# Past the first number of trusted labels, or of judges' votes, the oldest leave until the second number is left.
MOST_HELD = 1024
KEPT = 512


@dataclass(frozen=True)
class EarlierLabels:
    """What stands for the `count` labels that have left.

    Attributes:
        whitening: of the features, once trusted labels have left. The signals' scales are fixed from then on.
        mean, judges_mean: [d], where the priors of the reward and of the judges' head are centred, in those features.
    """

    count: int = 0
    whitening: Whitening | None = None
    signal_columns: SignalColumns | None = None
    mean: Array | None = None
    judges_mean: Array | None = None

    def with_those_of(self, model: FittedModel, leaving: Array, columns: SignalColumns | None) -> "EarlierLabels":
        """With the model's labels that are marked `leaving` [t]."""
        count = self.count + int(leaving.sum())
        is_trusted = model.config.trusted[model.labels.teachers]
        if not leaving[is_trusted].any():
            return replace(
                self, count=count, judges_mean=head_from_some_votes(model.judges, leaving[~is_trusted], model.pool)
            )
        # The reward's prior has the judges' head in it, so that is folded too, and the judges' head starts anew.
        head = model.head if self.whitening is None else with_inflated_prior(model.head)
        change, mean = fold(head, leaving[is_trusted])
        return EarlierLabels(count, Whitening.after(self.whitening, change), columns, mean)


def oldest_labels(labels: Sequence[Entry], is_trusted: Array, outstanding: Iterable[Entry]) -> Array:
    """[t]: whether each is to leave. A question's labels leave together, and none while an answer to it is to come."""
    questions = [question_of(entry) for entry in labels]
    of_the_trusted = [question for question, trusted in zip(questions, is_trusted, strict=True) if trusted]
    checked = set(of_the_trusted)
    of_judges_alone = [question for question in questions if question not in checked]
    still_open = set(map(question_of, outstanding))
    leaving = _oldest(of_the_trusted, still_open) | _oldest(of_judges_alone, still_open)
    pair_ids = {entry.pair_id for entry in labels if question_of(entry) in leaving}
    return np.array([entry.pair_id in pair_ids for entry in labels], bool)


def question_of(entry: Entry) -> str:
    """The id of its group, or else of its pair."""
    return set_id_of(entry.pair_id) if entry.members else entry.pair_id


def _oldest(question_of_each_label: list[str], still_open: set[str]) -> set[str]:
    held = len(question_of_each_label)
    leaving: set[str] = set()
    if held <= MOST_HELD:
        return leaving
    for question, labels in Counter(question_of_each_label).items():
        if held - labels < KEPT:
            break
        if question not in still_open:
            leaving.add(question)
            held -= labels
    return leaving
