"""Rating teachers from real votes, and replaying those votes under a budget.

VOTES is a file with a `votes` column. With `gold`, only --gold_pairs random pairs keep it, and the ratings are
ranked against accuracy on all of it, beside majority agreement and crowd-kit's Dawid-Skene.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.stats import spearmanr

from dal_trl.data.shapes.pairs import read_pairs
from dal_trl.evaluation.metrics import hits
from dal_trl.evaluation.ratings import rate_teachers
from dal_trl.evaluation.replay import PLAIN, compare, trial_of
from dal_trl.evaluation.vote_table import VoteTable
from dal_trl.features.records import embed_records
from dal_trl.models.loading import load_classifier
from dal_trl.teachers.recorded import dataset_teachers
from recipes.benchmarks.common import parser_for, print_markdown, seeds_of, with_error


def some_gold(table: VoteTable, count: int, seed: int) -> np.ndarray:
    return np.where(np.random.default_rng([seed, 1]).permutation(len(table.gold)) < count, table.gold, np.nan)


def agreement(answers: np.ndarray, labels: np.ndarray) -> np.ndarray:
    return np.nanmean(1 - np.abs(answers - labels[:, None]), axis=0)


def dawid_skene(table: VoteTable, gold: np.ndarray) -> np.ndarray:
    """Each teacher's chance of giving the true label. Gold is passed as `true_labels`."""
    import pandas as pd
    from crowdkit.aggregation import DawidSkene

    votes = pd.DataFrame({"task": table.pair, "worker": table.teacher_index, "label": table.y})
    known = pd.Series(gold).dropna().rename_axis("task")
    model = DawidSkene(n_iter=100).fit(votes, true_labels=known if len(known) else None)
    errors, priors = model.errors_, model.priors_
    teacher_indices = range(len(table.teachers))
    right = sum(priors[y] * errors.xs(y, level=1)[y].reindex(teacher_indices, fill_value=0) for y in priors.index)
    return np.where(np.isin(teacher_indices, table.teacher_index), right, 0.5)


def rank_against_gold(table: VoteTable, gold_pairs: int, seeds: Sequence[int]) -> None:
    accuracy = agreement(table.answers, table.gold)
    majority = hits(np.nansum(table.answers - 0.5, axis=1))

    def ours(gold: np.ndarray) -> np.ndarray:
        ratings = rate_teachers(replace(table, gold=gold))
        return np.array([ratings[name]["overall"] for name in table.teachers])

    methods = {
        "dal-trl": ours,
        "dal-trl, no gold": lambda gold: ours(gold * np.nan),
        "accuracy on the gold pairs alone": lambda gold: agreement(table.answers, gold),
        "majority agreement": lambda gold: agreement(table.answers, majority),
        "Dawid-Skene, no gold": lambda gold: dawid_skene(table, gold * np.nan),
        "Dawid-Skene, with the gold": lambda gold: dawid_skene(table, gold),
    }
    rows = []
    for name, method in methods.items():
        scores = [method(some_gold(table, gold_pairs, seed)) for seed in seeds]
        first = sum(score.argmax() == accuracy.argmax() for score in scores)
        rows.append([name, with_error([spearmanr(s, accuracy)[0] for s in scores], 2), f"{first} of {len(seeds)}"])
    print_markdown(["method", "rank correlation", f"{table.teachers[accuracy.argmax()]} first"], rows)


def main() -> None:
    parser = parser_for(__doc__, seeds=24)
    parser.add_argument("votes")
    parser.add_argument("--gold_pairs", type=int, default=100)
    parser.add_argument("--model_name_or_path", help="With a model, the votes are replayed on its features.")
    parser.add_argument("--dear", nargs="+", default=[], help="The teachers who cost ten times more.")
    parser.add_argument("--budgets", nargs="+", type=int, default=[100, 200, 400, 800])
    args = parser.parse_args()
    records = read_pairs(args.votes).records
    table = VoteTable.of(records, dataset_teachers(records))
    if np.isnan(table.gold).all():
        rows = [[name, f"{r['overall']:.2f}", r["interval"]] for name, r in rate_teachers(table).items()]
        print_markdown(["teacher", "rationality", "90% interval"], rows)
    else:
        rank_against_gold(table, args.gold_pairs, seeds_of(args))
    if not args.model_name_or_path:
        return
    records, z = embed_records(records, *load_classifier(args.model_name_or_path))
    table = VoteTable.of(records, dataset_teachers(records))
    longer = hits(np.array([record.length_lead for record in records if record.is_decided])).mean()
    print(f'Scored against gold, or else the majority of votes. "Longer wins" scores {longer:.1%}.\n')
    for title, price in (("equal costs", 1), (f"{', '.join(args.dear)} at 10", 10)):
        cost = [price if name in args.dear else 1 for name in table.teachers]
        comparison = compare(
            lambda seed, cost=cost: trial_of(table, z, seed, cost=cost, gold=some_gold(table, args.gold_pairs, seed)),
            {"plain": PLAIN, "dual": {}},
            args.budgets,
            seeds_of(args),
            by_cost=True,
        )
        print(comparison.table(f"{title}: spend"), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
