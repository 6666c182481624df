"""goal="labels": the share of a pool that is rightly labelled for one spend, beside the judges' majority.

A trusted label is one of the people's votes, drawn at random, or gold. Both baselines put every judge on every pair,
and spend the rest on trusted labels: on random pairs, or on those where the judges split most. The truth is the
people's majority, on the pairs that have one.
"""

import argparse
import sys

import numpy as np

from dal_trl.design.arrays import host
from dal_trl.evaluation.metrics import hits
from dal_trl.evaluation.replay import Trial, majority_labels, replay
from recipes.benchmarks.common import parser_for, print_markdown, seeds_of, with_error
from recipes.benchmarks.people import JUDGES_HELP, VotedPairs, add_arguments

LEVELS = (0.7, 0.8, 0.9)


def outcome(world: VotedPairs, spec: str, args: argparse.Namespace, seed: int) -> tuple[list[float], np.ndarray]:
    """Per cent right for each arm, per cent expected to be, and each decided pair's confidence and hit."""
    rng, z = np.random.default_rng(seed), world.split(seed)[2]
    prompts = rng.permutation(world.prompts.max() + 1)[world.prompts]
    pool = np.sort(np.argsort(prompts, kind="stable")[: args.pairs])
    answers = np.c_[world.one_person(pool, seed), world.judges(spec, seed)[pool]]
    judges, truth = answers.shape[1] - 1, world.b_leads[pool]
    cost, trusted = np.r_[1, [args.judge_cost] * judges], np.arange(judges + 1) == 0
    spend = len(pool) * (args.spend if judges > 1 else args.judge_cost + args.people_share)
    terms = {"cost": cost, "trusted": trusted, "style": world.style[pool], "categories": world.categories[pool]}
    learner = next(replay(Trial(z[pool], answers, z[:0], terms), {"goal": "labels"}, [spend], seed, by_cost=True))
    lead = host(learner.verdicts()) - 0.5
    baselines = [majority_labels(answers, cost, trusted, spend, rng, on_splits) - 0.5 for on_splits in (False, True)]
    right, sure = [hits(one * truth)[truth != 0] for one in (*baselines, lead)], 0.5 + np.abs(lead[truth != 0])
    return [100 * one.mean() for one in (*right, sure)], np.c_[sure, right[-1]]


def main() -> None:
    parser = parser_for(__doc__, seeds=12)
    add_arguments(parser)
    parser.add_argument("--judges", nargs="+", required=True, help=JUDGES_HELP)
    parser.add_argument("--judge_cost", type=float, default=0.02)
    parser.add_argument("--spend", type=float, default=0.3, help="For each pair, with several judges.")
    parser.add_argument("--people_share", type=float, default=0.15, help="With one judge: the pairs that people get.")
    parser.add_argument("--pairs", type=int, help="The pool is this many pairs, by whole prompts; by default all.")
    args = parser.parse_args()
    world, rows = VotedPairs.embedded(args, "middle"), []
    for spec in args.judges:
        scores, exported = zip(*(outcome(world, spec, args, seed) for seed in seeds_of(args)), strict=True)
        at_random, on_splits, ours, expected = np.array(scores).T
        sure, right = np.concatenate(exported).T
        gains = [with_error(ours - other, 1, "+") for other in (at_random, on_splits)]
        calibration = [f"{100 * right[np.abs(sure - level) < 0.025].mean():.1f}" for level in LEVELS]
        rows.append([spec, f"{at_random.mean():.1f}", f"{on_splits.mean():.1f}", f"{ours.mean():.1f}", *gains])
        rows[-1] += [f"{expected.mean():.1f}", *calibration]
        print(rows[-1], file=sys.stderr, flush=True)
    arms = ["people at random", "people on the splits", "dal-trl", "over at random", "over on the splits", "expected"]
    print_markdown(["judges", *arms, *(f"right at {level}" for level in LEVELS)], rows)


if __name__ == "__main__":
    main()
