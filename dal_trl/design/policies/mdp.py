"""The paper's extension to finite-horizon tabular MDPs."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dal_trl.design.arrays import Array, host, indices
from dal_trl.design.head.posterior import Posterior
from dal_trl.design.policies.frank_wolfe import maximise, pessimistic_value
from dal_trl.design.policies.pessimism import DEFAULT_PESSIMISM, as_points, check_pessimism
from dal_trl.errors import InputError


@dataclass(frozen=True)
class MdpPolicy:
    """`probabilities` and `occupancy` are [horizon, S, A]. No policy is worth more than `upper_bound`."""

    probabilities: Tensor
    occupancy: Tensor
    value: float
    upper_bound: float


def trajectory_differences(features: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """z [n, d] for the learner: summed step features of b minus those of a.

    `features` is [S, A, d]; `a` and `b` are [n, horizon, 2], each step a state and an action.
    """
    return features[b[..., 0], b[..., 1]].sum(1) - features[a[..., 0], a[..., 1]].sum(1)


def estimate_transitions(rollouts: Tensor, states: int, actions: int, smoothing: float = 0.01) -> Tensor:
    """P [S, A, S] from rollouts [n, steps, 2]. What was never tried is taken to lead anywhere alike."""
    if rollouts.ndim != 3 or rollouts.shape[-1] != 2 or smoothing <= 0:
        raise InputError("`rollouts` must be [n, steps, 2], each step a state and an action, and `smoothing` above 0.")
    state = indices(rollouts[:, :-1, 0].flatten(), "states", states)
    next_state = indices(rollouts[:, 1:, 0].flatten(), "states", states)
    action = indices(rollouts[:, :-1, 1].flatten(), "actions", actions)
    counts = np.full((states, actions, states), smoothing)
    np.add.at(counts, (state, action, next_state), 1)
    return torch.from_numpy(counts / counts.sum(-1, keepdims=True))


def pessimistic_mdp_policy(
    features: Tensor,
    transitions: Tensor,
    initial: Tensor,
    horizon: int,
    posterior: Posterior,
    pessimism: float = DEFAULT_PESSIMISM,
    reference: Tensor | None = None,
) -> MdpPolicy:
    """Maximise theta . m - gamma sqrt(m' H^-1 m) over occupancy measures, m being the expected summed feature.

    The objective is concave, so the best policy may mix actions; it is at least as good as every deterministic one.
    `features` is [S, A, d], `transitions` [S, A, S] or one such a step, `initial` [S]; `reference` [d] is taken
    from m.
    """
    check_pessimism(pessimism)
    steps, start = _checked(features, transitions, initial, horizon)
    points = as_points(features, posterior)
    origin = 0.0 if reference is None else as_points(reference, posterior)

    def best_response(direction: Array) -> tuple[Array, Array]:
        occupancy = _occupancy(_best_policy(points @ direction, steps), steps, start)
        return occupancy, np.einsum("hsa,sad->d", occupancy, points) - origin

    mixture = maximise(best_response, points.shape[-1], pessimism)
    occupancy = np.tensordot(mixture.weights, np.array(mixture.policies), 1)
    visits = occupancy.sum(-1, keepdims=True)
    probabilities = np.where(visits > 0, occupancy / np.maximum(visits, 1e-300), 1 / occupancy.shape[-1])
    value = float(pessimistic_value(mixture.weights @ mixture.points, pessimism))
    return MdpPolicy(torch.from_numpy(probabilities), torch.from_numpy(occupancy), value, mixture.upper_bound)


def _best_policy(reward: Array, steps: Array) -> Array:
    """Backward induction: one-hot actions [horizon, S, A]."""
    policy = np.zeros((len(steps), *reward.shape))
    value = np.zeros(len(reward))
    for step in reversed(range(len(steps))):
        q_values = reward + steps[step] @ value
        policy[step] = np.eye(reward.shape[1])[q_values.argmax(1)]
        value = q_values.max(1)
    return policy


def _occupancy(policy: Array, steps: Array, state: Array) -> Array:
    """[horizon, S, A]: the probability of each state and action at each step, from the initial `state` [S]."""
    occupancy = np.empty_like(policy)
    for step, transition in enumerate(steps):
        occupancy[step] = state[:, None] * policy[step]
        state = np.einsum("sa,sat->t", occupancy[step], transition)
    return occupancy


def _checked(features: Tensor, transitions: Tensor, initial: Tensor, horizon: int) -> tuple[Array, Array]:
    steps = host(transitions)
    start = host(initial)
    shape = (*features.shape[:2], len(features))
    fits = features.ndim == 3 and steps.shape in (shape, (horizon, *shape)) and start.shape == shape[:1]
    if not fits or horizon < 1:
        raise InputError(
            "Give `features` [S, A, d], `transitions` [S, A, S] or [horizon, S, A, S], `initial` [S] and a `horizon` "
            f"of 1 or more; got {list(features.shape)}, {list(steps.shape)}, {list(start.shape)} and {horizon}."
        )
    if not all((array >= 0).all() and np.allclose(array.sum(-1), 1, atol=1e-4) for array in (steps, start)):
        raise InputError("`transitions` and `initial` must be probabilities that sum to 1 over the next state.")
    return np.broadcast_to(steps, (horizon, *shape)), start
