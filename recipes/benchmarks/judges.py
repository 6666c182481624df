"""A dear, trusted person beside cheap judges: points over the same spend on the person alone.

`real` replays a file in which people and LLM judges voted; the person's label is one of the people's votes, drawn at
random. `simulated` draws a truth and a judge's taste on the main components of PAIRS, each scaled to one size. PAIRS
is as for the `teachers` benchmark.
"""

import argparse
import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from scipy.special import expit

from dal_trl.evaluation.metrics import hits
from dal_trl.evaluation.replay import Trial, replay, split_by_prompt
from recipes.benchmarks.common import main_components, parser_for, print_markdown, seeds_of, with_error
from recipes.benchmarks.people import VotedPairs, add_arguments

JUDGE_COST, LOGIT_SPREAD, SIMULATED_WIDTH = 0.05, 2.0, 96
LONGER = "+longer"
# How much of the truth, of length, and of a taste in a random direction a simulated judge follows.
TASTES = {
    "fair": (1, 0, 0),
    "the truth plus a taste for length": (1, 1, 0),
    "the truth plus a taste that `style` does not describe": (1, 0, 1),
    "a taste unrelated to the truth": (0, 0, 1),
}


def terms(judges: int, style: np.ndarray) -> dict[str, object]:
    return {"cost": [1] + [JUDGE_COST] * judges, "trusted": [True] + [False] * judges, "style": style}


def real_trial(world: VotedPairs, spec: str, seed: int) -> Trial:
    pool, held, z = world.split(seed)
    votes = world.judges(spec.removesuffix(LONGER), seed)[pool]
    by_length = spec.endswith(LONGER) & (np.random.default_rng([seed, 2]).random(len(pool)) < 0.5)
    votes = np.where(by_length[:, None], (world.b_is_longer[pool, None] + 1) / 2, votes)
    answers = np.c_[world.one_person(pool, seed), votes]
    return Trial(z[pool], answers, world.towards_winner(z, held), terms(votes.shape[1], world.style[pool]))


def simulated_trial(z: np.ndarray, prompts: np.ndarray, length: np.ndarray, taste: Sequence[int], seed: int) -> Trial:
    rng = np.random.default_rng(seed)
    held, side = split_by_prompt(prompts, 0.25, rng), rng.choice([-1.0, 1.0], len(z))
    z, length = z * side[:, None], length * side
    truth, other = (z @ rng.normal(size=(z.shape[1], 2))).T
    truth, by_length, other = (LOGIT_SPREAD * part / part.std() for part in (truth, length, other))
    logits = np.column_stack([truth, np.column_stack([truth, by_length, other]) @ taste])
    answers = (rng.random(logits.shape) < expit(logits)).astype(float)
    towards_winner = torch.from_numpy(z[held] * np.sign(truth[held])[:, None])
    return Trial(torch.from_numpy(z[~held]), answers[~held], towards_winner, terms(1, length[~held, None]))


def outcome(trial: Trial, arm: dict[str, object], spend: float, seed: int) -> tuple[float, int]:
    """Accuracy in per cent, and how many labels the person gave."""
    learner = next(replay(trial, arm, [spend], seed, by_cost=True))
    return 100 * hits((trial.held_out @ learner.theta).numpy()).mean(), int((learner.labels.teachers == 0).sum())


def person_alone(trial: Trial) -> Trial:
    return replace(trial, answers=np.asarray(trial.answers)[:, :1], settings={"cost": [1]})


def report(worlds: dict[str, Callable[[int], Trial]], args: argparse.Namespace) -> None:
    seeds, first = seeds_of(args), next(iter(worlds.values()))
    alone = np.array([outcome(person_alone(first(seed)), {}, args.spend, seed)[0] for seed in seeds])
    many = [outcome(person_alone(first(seed)), {"strategy": "random"}, 10 * args.spend, seed)[0] for seed in seeds]
    print(f"The person alone scores {with_error(alone, 1)}.", end=" ")
    print(
        f"{10 * args.spend:g} of the person's labels, at random, gain {with_error(many - alone, 1, '+')}.\n",
        flush=True,
    )
    rows, first_judge = [], None
    for name, make_trial in worlds.items():
        accuracy, labels = np.array([outcome(make_trial(seed), {}, args.spend, seed) for seed in seeds]).T
        first_judge = accuracy if first_judge is None else first_judge
        gains = [with_error(accuracy - other, 1, "+") for other in (alone, many, first_judge)]
        rows.append([name, *gains, f"{labels.mean():.0f}"])
        print(rows[-1], file=sys.stderr, flush=True)
    against = ["over the person alone", f"over {10 * args.spend:g} labels", "over the first row"]
    print_markdown(["judge", *against, "the person's labels"], rows)


def main() -> None:
    parser = parser_for(__doc__, seeds=12)
    parser.add_argument("--spend", type=float, default=200)
    kinds = parser.add_subparsers(dest="kind", required=True)
    add_arguments(real := kinds.add_parser("real"))
    real.add_argument("--judges", nargs="+", required=True, help=f"Each is NAME, NAME{LONGER} or NAME,NAME,...")
    kinds.add_parser("simulated").add_argument("pairs")
    args = parser.parse_args()
    if args.kind == "real":
        world = VotedPairs.embedded(args, "middle")
        report({spec: partial(real_trial, world, spec) for spec in args.judges}, args)
        return
    data = np.load(args.pairs)
    features = torch.from_numpy(data["features"]).double()
    z = features[data["chosen"]] - features[data["rejected"]]
    z = z @ main_components(z, SIMULATED_WIDTH)
    inputs = (z / z.square().mean(0).sqrt()).numpy(), data["prompt"], data["length_difference"].astype(float)
    report({name: partial(simulated_trial, *inputs, taste) for name, taste in TASTES.items()}, args)


if __name__ == "__main__":
    main()
