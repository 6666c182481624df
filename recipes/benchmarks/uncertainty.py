"""Two simulations of the posterior: the paper's four actions, and the coverage of intervals."""

import numpy as np
import torch
from scipy.special import expit

from dal_trl import DualActiveLearner, Posterior, best_of_n, paper_radius
from dal_trl.design.pessimism import DEFAULT_PESSIMISM
from dal_trl.evaluation.replay import Settings, Trial, replay
from recipes.benchmarks.common import parser_for, print_markdown, seeds_of, with_error

ACTIONS = torch.tensor([[0.2, 0, 0.1], [0.1, -0.9, 0.1], [0.2, 0.1, -0.1], [0, 0.1, 0]], dtype=torch.float64)
THETA = torch.tensor([-1, 0.1, 1], dtype=torch.float64)
LABELS = (100, 1000, 10_000)
THETA_SPREAD = 2.0
GIVEN = {
    "prior and rationality given": {"prior_precision": THETA_SPREAD**-2},
    "automatic prior": {},
    "and learned rationality": {"rationality": None},
}


def four_actions(seed: int, labels: int) -> list[float]:
    """Sub-optimality by policy. Both sides of a pair are drawn from the first three actions; the fourth is best."""
    rng = np.random.default_rng([seed, labels])
    a, b = rng.choice(3, (2, labels), p=[0.45, 0.45, 0.1])
    z = ACTIONS[b] - ACTIONS[a]
    learner = DualActiveLearner(z)
    learner.update(np.arange(labels), np.zeros(labels), rng.random(labels) < expit((z @ THETA).numpy()))
    reward, posterior = ACTIONS @ THETA, learner.posterior
    levels = 0, DEFAULT_PESSIMISM, 1, paper_radius(posterior)
    picks = [best_of_n(ACTIONS[None], posterior, level, "policy", reference=None) for level in levels]
    return [float(reward.max() - reward[pick]) for pick in picks]


def coverage(seed: int, width: int, labels: int, arm: Settings) -> float:
    """The share of fresh pairs whose true reward difference lies in its 90% interval."""
    rng = np.random.default_rng([seed, width])
    z, theta = rng.normal(size=(3000, width)) / np.sqrt(width), THETA_SPREAD * rng.normal(size=width)
    categories, beta = rng.integers(3, size=2000), rng.uniform(0.2, 2, (3, 3))
    beta /= beta.mean()  # the scale that a learned table is given

    def answer(pairs: np.ndarray, teachers: np.ndarray) -> np.ndarray:
        return rng.random(len(pairs)) < expit(beta[teachers, categories[pairs]] * (z[pairs] @ theta))

    pool, fresh = torch.from_numpy(z).split(2000)
    settings = {"categories": categories, "rationality": beta, "num_teachers": 3}
    return covered(next(replay(Trial(pool, answer, fresh, settings), arm, [labels], seed)).posterior, fresh, theta)


def coverage_beside_a_judge(seed: int, width: int, labels: int) -> float:
    """With a trusted teacher who costs 1, and a judge at 0.05 who follows the truth plus a taste of the same size."""
    rng = np.random.default_rng([seed, width])
    z, heads = rng.normal(size=(4000, width)) / np.sqrt(width), THETA_SPREAD * rng.normal(size=(width, 2))
    answers = (rng.random((4000, 2)) < expit(z @ heads.cumsum(1))).astype(float)
    pool, fresh = torch.from_numpy(z).split(3000)
    trial = Trial(pool, answers[:3000], fresh, {"cost": [1, 0.05], "trusted": [True, False]})
    return covered(next(replay(trial, {}, [labels], seed, by_cost=True)).posterior, fresh, heads[:, 0])


def covered(posterior: Posterior, fresh: torch.Tensor, theta: np.ndarray) -> float:
    error = posterior.mean(fresh) - fresh @ torch.from_numpy(theta)
    return float((error.abs() < 1.6449 * posterior.std(fresh)).double().mean())


def main() -> None:
    args = parser_for(__doc__, seeds=100).parse_args()
    gaps = np.array([[four_actions(seed, labels) for seed in seeds_of(args)] for labels in LABELS])
    names = ["greedy", f"pessimism {DEFAULT_PESSIMISM}", "pessimism 1", "the paper's radius"]
    rows = [[name, *(with_error(runs[:, place]) for runs in gaps)] for place, name in enumerate(names)]
    print_markdown(["sub-optimality at labels", *LABELS], rows)
    rows = [
        [
            width,
            labels,
            *(
                with_error([100 * coverage(s, width, labels, arm) for s in seeds_of(args)[:40]], 1)
                for arm in GIVEN.values()
            ),
            with_error([100 * coverage_beside_a_judge(s, width, labels) for s in seeds_of(args)[:20]], 1),
        ]
        for width, labels in ((10, 500), (50, 500), (200, 150))
    ]
    print_markdown(["d", "labels", *GIVEN, "beside a judge with a lean"], rows)


if __name__ == "__main__":
    main()
