"""A learner's verdicts as labels to train on: one row a pair, or a prompt's best and worst response."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from dal_trl.data.pair_pool import PairPool
from dal_trl.data.records import Pair, Record
from dal_trl.data.style import style_differences
from dal_trl.design.arrays import Array, host
from dal_trl.design.learner import DualActiveLearner
from dal_trl.design.verdicts.prompts import best_and_worst
from dal_trl.ledger.schema import Entry

LEVEL = 1e-9


def exported_pairs(learner: DualActiveLearner, pool: PairPool) -> tuple[Array, Array]:
    """The places of the pairs to export, and the verdict on each.

    With goal="labels" that is one for every record of the pool, and otherwise the pairs that have a label.
    """
    if learner.goal != "labels":
        first = np.sort(np.unique(learner.labels.pairs, return_index=True)[1])
        decided = learner.labels.pairs[learner.labels.y != 0.5]
        places = learner.labels.pairs[first][np.isin(learner.labels.pairs[first], decided)]
        places = places[~learner.findings.trusted_ties(places)]
        return places, learner.verdicts_on(places)
    verdicts, places = host(learner.verdicts()), pool.numbers.first_pair.copy()
    for row in np.flatnonzero(pool.numbers.sizes > 2).tolist():
        own = verdicts[places[row] : places[row] + pool.counts[row]]
        places[row] = pool.numbers.of(row, *sorted(best_and_worst(pool.sizes[row], own)))
    return places, verdicts[places]


def preference_rows(
    learner: DualActiveLearner, pool: PairPool, places: Array, verdicts: Array
) -> Iterator[dict[str, Any]]:
    """`prompt`, `chosen`, `rejected`, and the `confidence` that they are the right way round, unless it is level."""
    votes = dict(zip(*np.unique(learner.labels.pairs, return_counts=True), strict=True))
    for place, for_b in zip(places.tolist(), verdicts.tolist(), strict=True):
        pair = pool.at(place).pair
        if abs(for_b - 0.5) > LEVEL and pair.response_a != pair.response_b:
            chosen, rejected = (pair.response_a, pair.response_b)[:: -1 if for_b > 0.5 else 1]
            figures = {"confidence": round(max(for_b, 1 - for_b), 4), "votes_merged": int(votes.get(place, 0))}
            yield {"prompt": pair.prompt, "chosen": chosen, "rejected": rejected, **pair.template, **figures}


def rows_without_features(
    labels: Sequence[Entry], pairs: dict[str, Pair], teachers: dict[str, Any], is_anchored: bool
) -> Iterator[dict[str, Any]]:
    """From the votes alone, for a run whose stored verdicts are missing or stale. `teachers` is the summary's.

    Where someone `is_anchored` as trusted, a rating that came from the features does not turn their answers round.
    """
    ids, names = (list(dict.fromkeys(x)) for x in ([e.pair_id for e in labels], [e.answered_by or "" for e in labels]))
    if not ids:
        return
    pool, place = PairPool(Record(pairs[one]) for one in ids), {one: n for n, one in enumerate(ids)}
    category_names, categories = np.unique([pairs[one].category or "all" for one in ids], return_inverse=True)
    cells = [
        [teachers[name]["categories"].get(one, {}).get("rationality", 1.0) for one in category_names] for name in names
    ]
    trusted, teacher_indices = (
        np.array([teachers[name].get("trusted", True) for name in names]),
        [names.index(e.answered_by or "") for e in labels],
    )
    places, y = np.array([place[e.pair_id] for e in labels]), np.array([e.preference for e in labels], float)
    table = np.where(trusted[:, None] & ~(is_anchored & (np.array(cells) < 0)), cells, np.nan)
    style = [style_differences(pairs[one]) for one in ids]
    learner = DualActiveLearner(np.zeros((len(ids), 1)), categories, np.abs(table), trusted=trusted, style=style)
    learner.update(places, teacher_indices, np.where(table[teacher_indices, categories[places]] < 0, 1 - y, y))
    yield from preference_rows(learner, pool, *exported_pairs(learner, pool))
