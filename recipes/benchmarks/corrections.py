"""What each correction to the log-det score is worth: accuracy with it taken out, less accuracy with all of them.

PAIRS is as for the `teachers` benchmark, with its features cut to their main components. Each of VOTES is replayed as
in the `real_teachers` benchmark. Accuracy is averaged over the budgets.
"""

import argparse
import sys
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np

from dal_trl.design.selection import owed, scoring
from dal_trl.evaluation.replay import PLAIN, Trial, compare
from recipes.benchmarks import real_teachers, teachers
from recipes.benchmarks.common import parser_for, print_markdown, seeds_of, with_error
from recipes.benchmarks.people import JUDGES_HELP, VotedPairs

TAKEN_OUT = {
    "focus": {},
    "pair's own term": {(scoring, "novelty"): lambda times, _: np.ones(len(times))},
    "teacher's lean": {(scoring, "LABELS_PER_LEAN"): 1e9},
    "share for the known teacher": {(owed.Owed, "anchor"): lambda _: None},
}
# Rationality, what the learner is told of it, and cost.
PANELS = {
    "simulated, an expert at 3 beside two weak teachers": ([2.0, 0.25, 0.25], [np.nan] * 3, [3, 1, 1]),
    "simulated, a known teacher beside a guesser and a wrong one": (
        [1.0, 0.0, -0.5],
        [1.0, np.nan, np.nan],
        [1, 1, 1],
    ),
    "simulated, the same with the known teacher at 3": ([1.0, 0.0, -0.5], [1.0, np.nan, np.nan], [3, 1, 1]),
    "simulated, an expert at 5 beside two near guessers": ([2.0, 0.1, 0.1], [np.nan] * 3, [5, 1, 1]),
}


def simulated(data: dict[str, np.ndarray], world: str, width: int, seed: int) -> Trial:
    trial = teachers.make_trial(data, world, seed, width)
    return replace(trial, settings=trial.settings | {"rationality": None})


def panel(data: dict[str, np.ndarray], name: str, width: int, seed: int) -> Trial:
    beta, told, cost = PANELS[name]
    trial = teachers.make_trial(data, "logistic", seed, width, np.array(beta))
    return replace(trial, settings=trial.settings | {"rationality": told, "cost": cost}, first=None)


def main() -> None:
    parser = parser_for(__doc__, seeds=24)
    parser.add_argument("pairs")
    parser.add_argument("votes", nargs="*")
    parser.add_argument("--model_name_or_path")
    parser.add_argument("--features", nargs="+", help="For each of VOTES, an .npz of `middle` features.")
    parser.add_argument("--judges", default="all", help=JUDGES_HELP)
    parser.add_argument("--gold", type=int, default=0)
    parser.add_argument("--people", default="person_*")
    parser.add_argument("--dtype", default="float32")
    parser.add_argument("--width", type=int, default=96)
    parser.add_argument("--budgets", nargs="+", type=int, default=[100, 200, 400, 600])
    parser.add_argument("--only", nargs="+", help="Words, of which a world's name must have one.")
    args = parser.parse_args()
    data = dict(np.load(args.pairs))
    worlds = {f"simulated, {name}": partial(simulated, data, name, args.width) for name in ("logistic", "flipping")}
    worlds |= {name: partial(panel, data, name, args.width) for name in PANELS}
    for file, features in zip(args.votes, args.features or [None] * len(args.votes), strict=True):
        world = VotedPairs.embedded(argparse.Namespace(**vars(args) | {"votes": file, "features": features}), "middle")
        worlds[Path(file).name.split("_")[0]] = partial(real_teachers.make_trial, world, args.judges, args.gold)
    rows = []
    for name, make_trial in worlds.items():
        if args.only and not any(word in name for word in args.only):
            continue
        trials = {seed: make_trial(seed) for seed in seeds_of(args)}

        def accuracy(
            arm: dict[str, object], constants: dict[tuple, object], trials: dict[int, Trial] = trials
        ) -> np.ndarray:
            by_cost = "cost" in next(iter(trials.values())).settings
            with ExitStack() as patches:
                for constant, value in constants.items():
                    patches.enter_context(patch.object(*constant, value))
                found = compare(
                    trials.__getitem__, {"": {"exact": False, **arm}}, args.budgets, list(trials), by_cost=by_cost
                )
            return 100 * found.accuracy[""].mean(1)

        whole = accuracy({}, {})
        changes = [accuracy({"focus": 1.0} if not off else {}, off) - whole for off in TAKEN_OUT.values()]
        rows.append([name, *(with_error(change, 1, "+") for change in [whole - accuracy(dict(PLAIN), {}), *changes])])
        print(rows[-1], file=sys.stderr, flush=True)
    print_markdown(["", "all, over plain", *(f"no {name}" for name in TAKEN_OUT)], rows)


if __name__ == "__main__":
    main()
