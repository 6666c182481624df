"""The paper's experiment with real teachers at one price: points of held-out accuracy over plain training.

Nobody is trusted, and rationality is learned. With --gold, that many random pairs have a known answer, and the
teachers are judges who are held against it. The arm "gold alone" is a head fitted to those answers and nothing else.
"""

import argparse
from functools import partial

import numpy as np

from dal_trl.evaluation.replay import PLAIN, Trial, compare
from recipes.benchmarks.common import parser_for, seeds_of
from recipes.benchmarks.people import JUDGES_HELP, VotedPairs, add_arguments


def make_trial(world: VotedPairs, spec: str, gold: int, seed: int) -> Trial:
    pool, held, z = world.split(seed)
    answers = world.judges(spec, seed)[pool]
    categories = world.categories[pool] if world.categories.max() < 10 else None
    settings = {"categories": categories, "style": world.style[pool]}
    if gold:
        is_known = (np.random.default_rng([seed, 4]).permutation(len(pool)) < gold) & (world.b_leads[pool] != 0)
        settings |= {
            "gold": np.where(is_known, world.b_leads[pool] > 0, np.nan),
            "trusted": [False] * answers.shape[1],
        }
    return Trial(z[pool], answers, world.towards_winner(z, held), settings)


def arms_for(args: argparse.Namespace) -> dict[str, dict[str, object]]:
    gold_alone = {"gold alone": {"available": None, "capacity": [0] * args.teachers}} if args.gold else {}
    return {"plain": dict(PLAIN), **gold_alone, "dal-trl": {}}


def main() -> None:
    parser = parser_for(__doc__, seeds=12)
    add_arguments(parser)
    parser.add_argument("--judges", default="all", help=JUDGES_HELP)
    parser.add_argument("--gold", type=int, default=0)
    parser.add_argument("--budgets", nargs="+", type=int, default=[200, 400])
    args = parser.parse_args()
    world = VotedPairs.embedded(args, "middle")
    args.teachers = world.judges(args.judges, 0).shape[1]
    found = compare(partial(make_trial, world, args.judges, args.gold), arms_for(args), args.budgets, seeds_of(args))
    print(found.table())


if __name__ == "__main__":
    main()
