"""A run's estimate of its own accuracy, against how often its reward really agrees with one person on unseen prompts.

The person gives --labels labels, alone or beside a judge at a twentieth of the price, who then gets a third of the
spend at most. The last columns set the gain that the run expects from doubling its labels beside the real one.
"""

import argparse
import sys

import numpy as np

from dal_trl import DualActiveLearner
from dal_trl.design.arrays import host
from dal_trl.evaluation.accuracy import agreement, cross_validated_leads, fair_labels
from dal_trl.evaluation.metrics import hits
from dal_trl.evaluation.replay import Trial, replay
from dal_trl.labelling.choosing.random_order import RANDOM_SHARE
from recipes.benchmarks.common import parser_for, print_markdown, seeds_of, with_error
from recipes.benchmarks.scoreboard.rewards import JUDGE_COST, terms
from recipes.benchmarks.votes import JUDGES_HELP, VotedPairs, add_arguments


def outcome(world: VotedPairs, judge: str | None, labels: int, seed: int) -> list[float]:
    pool, _, z = world.split(seed)
    unseen, answers = np.setdiff1d(np.arange(len(z)), pool), world.one_person(pool, seed)[:, None]
    votes = np.array([(pair, y) for pair in unseen for y in world.people[pair] if y != 0.5])
    settings, budgets = {"cost": [1]}, [labels, 2 * labels]
    if judge:
        answers, most = np.c_[answers, world.judges(judge, seed)[pool]], labels / 2 / JUDGE_COST
        settings, budgets = terms(1, world.style[pool]) | {"capacity": [labels, most]}, [1.5 * labels]

    def accuracy(learner: DualActiveLearner) -> float:
        return hits(host(z @ learner.theta)[votes[:, 0].astype(int)] * (votes[:, 1] - 0.5)).mean()

    trial, size = Trial(z[pool], answers, z[:0], settings), 150 if judge else 50
    stages = replay(trial, {"random_share": RANDOM_SHARE}, budgets, seed, size, by_cost=True)
    learner, prompts = next(stages), world.prompts[pool]
    fair, true, expected = fair_labels(learner), accuracy(learner), learner.findings.gain_from_doubling()
    leads = cross_validated_leads(learner, fair.pairs, prompts.__getitem__)
    found = agreement(leads, fair.y, prompts[fair.pairs], cross_validated=True)
    chosen = accuracy(next(replay(trial, {}, budgets, seed, size, by_cost=True)))
    doubled = np.nan if judge else accuracy(next(stages)) - true
    return [true, found["value"] - true, found["low"] <= true <= found["high"], true - chosen, expected, doubled]


def row(world: VotedPairs, judge: str | None, args: argparse.Namespace) -> list[str]:
    found = 100 * np.array([outcome(world, judge, args.labels, seed) for seed in seeds_of(args)])
    true, error, covered, cost, expected, doubled = found.T
    cells = [f"beside {judge}" if judge else "alone", f"{true.mean():.1f}", with_error(error, 1, "+")]
    cells += [f"{np.sqrt((error**2).mean()):.1f}", f"{covered.mean():.0f}", with_error(cost, 1, "+")]
    cells += ["", ""] if judge else [f"{expected.mean():+.1f}", with_error(doubled, 1, "+")]
    print(cells, file=sys.stderr, flush=True)
    return cells


def main() -> None:
    parser = parser_for(__doc__, seeds=24)
    add_arguments(parser)
    parser.add_argument("--judges", nargs="*", default=[], help=JUDGES_HELP)
    parser.add_argument("--labels", type=int, default=200)
    args = parser.parse_args()
    world = VotedPairs.embedded(args, "middle")
    header = [
        "person",
        "true",
        "bias",
        "typical error",
        "covered",
        "over no random pairs",
        "doubling: expected",
        "real",
    ]
    print_markdown(header, [row(world, judge, args) for judge in [None, *args.judges]])


if __name__ == "__main__":
    main()
