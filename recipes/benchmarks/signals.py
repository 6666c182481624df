"""Other scorers as signals: the reward that is learned from them and the features, beside each part alone.

With --scores, an .npz of `scores` [row of VOTES, a or b, scorer] and `names`, a signal is a scorer's own score, and
--signals takes patterns of names. Without it, a signal is a judge's vote. Accuracy is against the people's majority.
The best single signal is chosen in hindsight, on the held-out pairs themselves.
"""

import argparse
import sys
from fnmatch import fnmatchcase

import numpy as np
import torch

from dal_trl.data.shapes.pairs import read_pairs
from dal_trl.design.arrays import host
from dal_trl.evaluation.metrics import hits
from dal_trl.evaluation.replay import Trial, replay
from dal_trl.signals.columns import SignalColumns
from recipes.benchmarks.common import parser_for, print_markdown, seeds_of, with_error
from recipes.benchmarks.people import JUDGES_HELP, VotedPairs, add_arguments

FEW, RANDOM_BUDGETS = 25, [25, 50, 100, 200]


def scores_of(world: VotedPairs, spec: str, args: argparse.Namespace, seed: int) -> np.ndarray:
    """[pairs, a or b, signal]."""
    if not args.scores:
        votes = world.judges(spec, seed)
        return np.stack([1 - votes, votes], axis=1)
    saved = np.load(args.scores)
    return saved["scores"][args.rows][..., [fnmatchcase(name, spec) for name in saved["names"]]]


def outcome(world: VotedPairs, scores: np.ndarray, labels: int, seed: int) -> dict[str, float]:
    pool, held, features = world.split(seed)
    categories, answers = [record.pair.category for record in world.records], world.one_person(pool, seed)[:, None]

    def learned(scores: np.ndarray | None, budgets: list[int], **arm: object) -> list[float]:
        z, settings = features, {}
        if scores is not None:
            names = [str(number) for number in range(scores.shape[2])]
            columns = SignalColumns.fitted(names, list(scores[pool]), [categories[pair] for pair in pool])
            a, b = (columns.of(scores[:, side], categories) for side in (0, 1))
            z = torch.cat([features, torch.from_numpy(b - a).float()], dim=1)
            settings = {"signal_columns": columns.kinds(features.shape[1])}
        trial = Trial(z[pool], answers, world.towards_winner(z, held), settings | {"rationality": 1.0})
        return [100 * hits(host(trial.held_out @ one.theta)).mean() for one in replay(trial, arm, budgets, seed, FEW)]

    lead = np.nan_to_num(scores[held, 1] - scores[held, 0]) * world.b_leads[held, None]
    size = np.sqrt(np.nanmean((scores[pool, 1] - scores[pool, 0]) ** 2, axis=0))
    noise = np.random.default_rng([seed, 5]).normal(size=(*scores.shape[:2], 1))
    found = {"head alone": learned(None, [labels])[0], "best single": 100 * hits(lead).mean(0).max()}
    found["equal sum"] = 100 * hits((lead / size).sum(1).round(9)).mean()
    found["few chosen"], found["chosen"] = learned(scores, [FEW, labels])
    found |= dict(zip(map(str, RANDOM_BUDGETS), learned(scores, RANDOM_BUDGETS, strategy="random"), strict=True))
    found["spoilt"] = learned(np.concatenate([scores, noise, -scores[..., [seed % len(size)]]], axis=2), [labels])[0]
    return found


def main() -> None:
    parser = parser_for(__doc__, seeds=12)
    add_arguments(parser)
    parser.add_argument("--signals", nargs="+", required=True, help=f"{JUDGES_HELP} With --scores, a pattern.")
    parser.add_argument("--scores")
    args = parser.parse_args()
    world, rows = VotedPairs.embedded(args, "middle"), []
    row_of = {record.pair.id: row for row, record in enumerate(read_pairs(args.votes).records)}
    args.rows = [row_of[record.pair.id] for record in world.records]
    alone = ["head alone", "best single", "equal sum"]
    for spec in args.signals:
        runs = [outcome(world, scores_of(world, spec, args, seed), 100, seed) for seed in seeds_of(args)]
        arms = {name: np.array([run[name] for run in runs]) for name in runs[0]}
        curve, few = np.array([arms[str(budget)].mean() for budget in RANDOM_BUDGETS]), arms["few chosen"].mean()
        match = f"{np.interp(few, np.maximum.accumulate(curve), RANDOM_BUDGETS):.0f}"
        match = f"{FEW} or fewer" if curve[0] >= few else match if curve.max() >= few else f"over {RANDOM_BUDGETS[-1]}"
        rows.append([spec, *(f"{arms[name].mean():.1f}" for name in [*alone, "100", "chosen"])])
        rows[-1] += [with_error(arms["chosen"] - arms[name], 1, "+") for name in alone]
        rows[-1] += [with_error(arms["spoilt"] - arms["chosen"], 1, "+"), match]
        print(rows[-1], file=sys.stderr, flush=True)
    header = ["signals", *alone, "100 random", "100 chosen", *(f"over {name}" for name in alone)]
    print_markdown([*header, "with noise and one upside down", f"random labels to match {FEW} chosen"], rows)


if __name__ == "__main__":
    main()
