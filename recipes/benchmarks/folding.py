"""What the head of an online reward loses by folding its earlier labels into the prior, against a fit to them all.

Features and teachers are simulated. The figure is agreement with the teacher's true taste on new pairs, in per cent.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

from dal_trl import DualActiveLearner
from dal_trl.design.arrays import Array, host
from dal_trl.online.window import KEPT, MOST_HELD, EarlierLabels
from recipes.benchmarks.common import parser_for, print_markdown, seeds_of, with_error

TEST_PAIRS = 4000
LOGIT_STD = 2.0
# The cosine between the judge's taste and the person's.
JUDGES_LIKENESS = 0.9


@dataclass(frozen=True)
class World:
    """`judged` is the share of labels that a judge gives. `turn` is how far the taste turns in all, in radians."""

    judged: float = 0.0
    turn: float = 0.0


WORLDS = {
    "one teacher": World(),
    "one teacher, whose taste turns by a right angle": World(turn=np.pi / 2),
    "a judge gives 97%": World(judged=0.97),
    "a judge gives half": World(judged=0.5),
}


def simulated(world: World, count: int, width: int, seed: int) -> tuple[Array, Array, Array, Array, Array]:
    """z, each label's teacher and y; and the z and the true margins of new pairs."""
    rng = np.random.default_rng(seed)
    spread = np.arange(1, width + 1) ** -0.5
    z = (rng.normal(size=(count + TEST_PAIRS, width)) * spread).astype(np.float32)
    first, second, bias = (LOGIT_STD * one / one.std() for one in rng.normal(size=(3, width)) @ z.T)
    angle = world.turn * np.minimum(np.arange(len(z)) / count, 1)
    margins = np.cos(angle) * first + np.sin(angle) * second
    teachers = (rng.random(len(z)) < world.judged).astype(int)
    of_the_judge = JUDGES_LIKENESS * margins + np.sqrt(1 - JUDGES_LIKENESS**2) * bias
    y = rng.random(len(z)) < expit(np.where(teachers, of_the_judge, margins))
    return z[:count], teachers[:count], y[:count].astype(float), z[count:], margins[count:]


def fitted(z: Any, teachers: Array, y: Array, world: World, **prior: Any) -> DualActiveLearner:
    learner = DualActiveLearner(z, trusted=[True, False] if world.judged else None, exact=False, **prior)
    learner.update(np.arange(len(y)), teachers, y)
    return learner


def folded_head(z: Array, teachers: Array, y: Array, world: World) -> Array:
    earlier = EarlierLabels()
    held = np.empty(0, int)
    for arriving in np.array_split(np.arange(len(y)), len(y) // KEPT):
        held = np.r_[held, arriving]
        whitening = np.eye(z.shape[1]) if earlier.whitening is None else host(earlier.whitening.matrix)
        precision = "auto" if earlier.whitening is None else 1.0
        prior = {"prior_mean": earlier.mean, "judges_mean": earlier.judges_mean, "prior_precision": precision}
        learner = fitted(z[held] @ whitening, teachers[held], y[held], world, **prior)
        leaving = np.zeros(len(held), bool)
        for own in (np.flatnonzero(teachers[held] == teacher) for teacher in (0, 1)):
            leaving[own[:-KEPT]] = len(own) > MOST_HELD
        if leaving.any():
            earlier = earlier.with_those_of(learner.model, leaving, None)
            held = held[~leaving]
    return whitening @ host(learner.theta)


def main() -> None:
    parser = parser_for(__doc__, seeds=6)
    parser.add_argument("--labels", type=int, default=10_000)
    parser.add_argument("--width", type=int, default=256)
    args = parser.parse_args()
    rows = []
    for name, world in WORLDS.items():
        scores = []
        for seed in seeds_of(args):
            z, teachers, y, new_z, truth = simulated(world, args.labels, args.width, seed)
            latest = np.concatenate([np.flatnonzero(teachers == teacher)[-MOST_HELD:] for teacher in (0, 1)])
            heads = [
                folded_head(z, teachers, y, world),
                host(fitted(z, teachers, y, world).theta),
                host(fitted(z[latest], teachers[latest], y[latest], world).theta),
            ]
            scores.append([100 * np.mean(new_z @ head * truth > 0) for head in heads])
        folded, whole, window = np.transpose(scores)
        leads = [with_error(folded - other, 1, "+") for other in (whole, window)]
        rows.append([name, with_error(folded, 1), f"{folded.min():.1f}", *leads])
    print_markdown(["world", "folded", "worst seed", "over a fit to all", "over the latest labels alone"], rows)


if __name__ == "__main__":
    main()
