import itertools
import math

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

from dal_trl import DualActiveLearner, Posterior, best_of_n, paper_radius
from dal_trl.design.mdp import estimate_transitions, pessimistic_mdp_policy, trajectory_differences
from dal_trl.design.pessimism import policy_choice
from dal_trl.errors import InputError


def posterior_of(seed, width=3):
    torch.manual_seed(seed)
    root = torch.randn(width, width, dtype=torch.float64)
    return Posterior(
        torch.randn(width, dtype=torch.float64),
        torch.linalg.cholesky(root @ root.T + 0.3 * torch.eye(width)),
        labels=50,
    )


def bound(x, posterior, pessimism):
    return float(x @ posterior.theta - pessimism * (x @ torch.linalg.inv(posterior.precision) @ x).sqrt())


@pytest.mark.parametrize("reference", ["mean", None, torch.ones(3)])
@pytest.mark.parametrize("pessimism", [0, 1.5])
@pytest.mark.parametrize("seed", range(5))
def test_both_scopes_match_exhaustive_search_on_ragged_lists(reference, pessimism, seed):
    posterior = posterior_of(seed)
    features = [torch.randn(count, 3, dtype=torch.float64) for count in (4, 1, 3, 5)]
    shifted = [f - (f.mean(0) if reference == "mean" else 0 if reference is None else reference) for f in features]
    each = [max(range(len(f)), key=lambda i, f=f: bound(f[i], posterior, pessimism)) for f in shifted]
    assert best_of_n(features, posterior, pessimism, "response", reference).tolist() == each

    def value(choice):
        return bound(sum(f[i] for f, i in zip(shifted, choice, strict=True)) / 4, posterior, pessimism)

    joint = max(itertools.product(*(range(len(f)) for f in features)), key=value)
    assert tuple(best_of_n(features, posterior, pessimism, "policy", reference).tolist()) == joint
    large = policy_choice(features, posterior, pessimism, reference, exhaustive_limit=0)
    greedy = best_of_n(features, posterior, 0).tolist()
    assert large.value == pytest.approx(value(large.choice.tolist()))
    assert max(value(each), value(greedy)) - 1e-9 <= large.value <= value(joint) + 1e-9 <= large.upper_bound + 2e-9


def test_with_many_prompts_the_certified_gap_is_small():
    posterior = posterior_of(0, width=12)
    found = policy_choice(torch.randn(200, 8, 12), posterior, 1.0)
    assert 0 <= found.upper_bound - found.value < 1e-3 * abs(found.value)


def test_the_papers_radius():
    expected = math.sqrt(2 * (3 * math.log(math.e + 0.5 * 50 / 3) + math.log(2 / 0.1)))
    assert paper_radius(posterior_of(0), c1=2, c2=0.5, delta=0.1) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("features", "options", "message"),
    [
        ([torch.ones(2, 3), torch.ones(0, 3)], {}, "Prompt 1 has an empty list"),
        (torch.ones(2, 2, 4), {}, "4 wide"),
        (torch.ones(2, 3), {}, "prompts, candidates, d"),
        (torch.ones(2, 2, 3), {"pessimism": -1}, "0 or more"),
        (torch.ones(2, 2, 3), {"scope": "all"}, "response, policy"),
    ],
)
def test_bad_input(features, options, message):
    with pytest.raises(InputError, match=message):
        best_of_n(features, posterior_of(0), **options)


def expected_feature(policy, features, transitions, initial):
    """By summing over every trajectory of three steps."""
    total = torch.zeros(3, dtype=torch.float64)
    for path in itertools.product(itertools.product(range(2), range(2)), repeat=3):
        chance = initial[path[0][0]] * math.prod(policy[h][s][a] for h, (s, a) in enumerate(path))
        chance = chance * math.prod(transitions[s, a, t] for (s, a), (t, _) in itertools.pairwise(path))
        total += chance * sum(features[step] for step in path) if chance else 0
    return total


@pytest.mark.parametrize(("seed", "pessimism"), [(0, 0), (1, 0.7), (2, 2.0), (3, 10.0)])
def test_the_mdp_policy_matches_enumeration(seed, pessimism):
    posterior = posterior_of(seed)
    world = torch.randn(2, 2, 3).double(), torch.randn(2, 2, 2).double().softmax(-1), torch.tensor([0.3, 0.7]).double()
    found = pessimistic_mdp_policy(*world, 3, posterior, pessimism)
    policies = [torch.eye(2)[list(actions)].view(3, 2, 2) for actions in itertools.product(range(2), repeat=6)]
    corners = torch.stack([expected_feature(policy, *world) for policy in policies])
    hull = minimize(
        lambda weights: -bound(torch.tensor(weights) @ corners, posterior, pessimism),
        np.full(64, 1 / 64),
        bounds=[(0, 1)] * 64,
        constraints={"type": "eq", "fun": lambda weights: weights.sum() - 1},
    )
    assert found.value == pytest.approx(
        bound(expected_feature(found.probabilities, *world), posterior, pessimism), abs=1e-5
    )
    assert found.value >= max(bound(corner, posterior, pessimism) for corner in corners) - 1e-6
    assert found.value == pytest.approx(-hull.fun, abs=2e-3) and found.upper_bound - found.value < 1e-3


def test_from_trajectory_labels_and_rollouts_to_a_policy():
    torch.manual_seed(0)
    features, theta, transitions = torch.randn(3, 2, 3), torch.randn(3), (2 * torch.randn(3, 2, 3)).softmax(-1)
    states, steps = torch.zeros(3000, dtype=torch.long), []
    for _ in range(4):
        actions = torch.randint(2, (3000,))
        steps.append(torch.stack([states, actions], dim=-1))
        states = transitions[states, actions].multinomial(1)[:, 0]
    rollouts = torch.stack(steps, dim=1)
    z = trajectory_differences(features, rollouts[:1500], rollouts[1500:])
    torch.testing.assert_close(
        z[0], sum(features[s, a] for s, a in rollouts[1500]) - sum(features[s, a] for s, a in rollouts[0])
    )
    learner = DualActiveLearner(z)
    for _ in range(8):
        query = learner.query(50)
        learner.update(query.pairs, query.teachers, (z[query.pairs] @ theta).sigmoid().bernoulli())
    estimate = estimate_transitions(rollouts, 3, 2)
    assert (estimate - transitions).abs().max() < 0.1
    start, truth = torch.tensor([1.0, 0, 0]), Posterior(theta.double(), torch.eye(3).double())
    found = pessimistic_mdp_policy(features, estimate, start, 4, learner.posterior)
    best = pessimistic_mdp_policy(features, transitions, start, 4, truth, pessimism=0)
    assert (found.occupancy * (features @ theta)).sum() == pytest.approx(best.value, abs=0.2)
