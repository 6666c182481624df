"""Ratings of a crowd against Dawid-Skene's, scored on votes that neither saw.

Voters are rated on half the prompts. On the other half, each vote is predicted from the other votes on its pair, which
are weighed by those ratings. Ties are not predicted, and Dawid-Skene is not shown them.
"""

from collections import defaultdict
from dataclasses import replace

import numpy as np
from scipy.stats import spearmanr

from dal_trl.data.shapes.pairs import read_pairs
from dal_trl.evaluation.metrics import hits
from dal_trl.evaluation.ratings import rate_teachers
from dal_trl.evaluation.replay import split_by_prompt
from dal_trl.evaluation.vote_table import VoteTable
from dal_trl.teachers.recorded import dataset_teachers
from recipes.benchmarks.common import parser_for, print_markdown, seeds_of, with_error
from recipes.benchmarks.real_votes import dawid_skene

ENOUGH_VOTES = 20


def weights(table: VoteTable) -> dict[str, np.ndarray]:
    decided = replace(table, **{name: getattr(table, name)[table.y != 0.5] for name in ("pair", "teacher_index", "y")})
    accuracy = dawid_skene(decided, table.gold).clip(0.02, 0.98)

    def ours(votes: VoteTable) -> np.ndarray:
        ratings = rate_teachers(votes)
        return np.array([ratings[name]["overall"] for name in table.teachers])

    return {
        "dal-trl": ours(table),
        "dal-trl, not shown the ties": ours(decided),
        "Dawid-Skene": np.log(accuracy / (1 - accuracy)),
        "equal weights": np.ones(len(table.teachers)),
    }


def main() -> None:
    parser = parser_for(__doc__, seeds=6)
    parser.add_argument("votes")
    args = parser.parse_args()
    records = read_pairs(args.votes).records
    prompts, found = VoteTable.of(records, dataset_teachers(records)).prompts, defaultdict(list)
    for seed in seeds_of(args):
        held = split_by_prompt(prompts, 0.5, np.random.default_rng(seed))
        halves = [[records[place] for place in np.flatnonzero(half)] for half in (~held, held)]
        seen, unseen = (VoteTable.of(half, dataset_teachers(half)) for half in halves)
        side, decided = 2 * unseen.y - 1, unseen.y != 0.5
        agrees = hits(side * (np.bincount(unseen.pair, side)[unseen.pair] - side))
        votes, agreed = (np.bincount(unseen.teacher_index, part) for part in (decided, decided * agrees))
        active = np.isin(unseen.teachers, seen.teachers) & (votes >= ENOUGH_VOTES)
        for name, rated in weights(seen).items():
            by_name = dict(zip(seen.teachers, rated, strict=True))
            weight = np.array([by_name.get(voter, np.median(rated)) for voter in unseen.teachers])
            own = weight[unseen.teacher_index] * side
            accuracy = hits(side * (np.bincount(unseen.pair, own)[unseen.pair] - own).round(9))[decided].mean()
            rank = spearmanr(weight[active], agreed[active] / votes[active])[0] if np.ptp(weight) else 0.0
            found[name].append([100 * accuracy, rank])
    ours = np.array(found["dal-trl"])
    rows = [
        [name, with_error(runs[:, 0], 2), with_error((runs - ours)[:, 0], 2, "+"), with_error(runs[:, 1], 2)]
        for name, runs in ((name, np.array(runs)) for name, runs in found.items())
    ]
    print_markdown(["", "votes predicted, %", "over dal-trl", "rank correlation with later agreement"], rows)


if __name__ == "__main__":
    main()
