"""Accuracy over plain training with simulated teachers, on real features and default settings.

PAIRS is an .npz that `recipes.benchmarks.pair_features` writes.
"""

from functools import partial

import numpy as np
import torch
from scipy.special import expit

from dal_trl import DualActiveLearner
from dal_trl.evaluation.metrics import hits
from dal_trl.evaluation.replay import PLAIN, Trial, compare, split_by_prompt
from recipes.benchmarks.common import main_components, parser_for, seeds_of

TEACHERS, FIRST_LABELS = 5, 50
ARMS = {"known": {}, "learned": {"rationality": None}}
WORLDS = {"logistic": ["known", "learned"], "flipping": list(ARMS), "one": ["known"]}


def make_trial(
    data: dict[str, np.ndarray], world: str, seed: int, width: int | None = None, levels: np.ndarray | None = None
) -> Trial:
    """Its `rationality` setting is the true table, which the learned arms override. `levels` fixes it by teacher."""
    rng = np.random.default_rng(seed)
    held = split_by_prompt(data["prompt"], 0.25, rng)
    features = torch.from_numpy(data["features"]).float()
    towards_chosen = features[data["chosen"]] - features[data["rejected"]]
    if width:
        towards_chosen = towards_chosen @ main_components(towards_chosen, width)
    towards_chosen /= towards_chosen[~held].square().sum(1).mean().sqrt()
    y = rng.integers(2, size=(~held).sum()).astype(float)
    z, held_out = towards_chosen[~held] * torch.from_numpy(2 * y - 1).float()[:, None], towards_chosen[held]
    categories = np.unique(data["category"], return_inverse=True)[1][~held]
    count = TEACHERS if levels is None else len(levels)
    shape, draws = (count, categories.max() + 1), rng.random((len(z), count))
    if world == "logistic":
        truth = DualActiveLearner(z, prior_precision=0.3)
        truth.update(np.arange(len(z)), np.zeros(len(z)), y)
        margin, beta = (z @ truth.theta).numpy(), rng.uniform(0, 2, shape)
        beta = beta if levels is None else np.repeat(levels[:, None], shape[1], axis=1)
        answers = (draws < expit(beta.T[categories] * (2 * margin / margin.std())[:, None])).astype(float)
        held_out = held_out * (held_out @ truth.theta).sign()[:, None]
    elif world == "flipping":
        accuracy = rng.uniform(0.5, 1, shape)
        answers, beta = np.where(draws < accuracy.T[categories], y[:, None], 1 - y[:, None]), 4 * accuracy - 2
    else:
        answers, beta = y[:, None], np.ones((1, 1))
    first = rng.choice(len(z), FIRST_LABELS, replace=False), rng.integers(len(beta), size=FIRST_LABELS)
    return Trial(z, answers, held_out, {"categories": categories, "rationality": beta}, first)


def main() -> None:
    parser = parser_for(__doc__, seeds=48)
    parser.add_argument("pairs")
    parser.add_argument("--worlds", nargs="+", choices=WORLDS, default=WORLDS)
    parser.add_argument("--arms", nargs="+", choices=ARMS, help="By default those that suit each world.")
    parser.add_argument("--budgets", nargs="+", type=int, default=[100, 200, 400, 800])
    parser.add_argument("--repeats", default="other_teacher")
    args = parser.parse_args()
    data = dict(np.load(args.pairs))
    print(f'"Longer wins" scores {hits(data["length_difference"]).mean():.1%} on the real labels.\n')
    for world in args.worlds:
        arms = {"plain": PLAIN} | {name: ARMS[name] for name in args.arms or WORLDS[world]}
        arms = {name: {**arm, "repeats": args.repeats} for name, arm in arms.items()}
        comparison = compare(partial(make_trial, data, world), arms, args.budgets, seeds_of(args))
        print(comparison.table(f"{world}: labels"), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
