"""Choosing among candidates by a lower confidence bound on the reward."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dal_trl.design.arrays import Array, check_choice, host
from dal_trl.design.head.posterior import Posterior
from dal_trl.design.policies.frank_wolfe import maximise, pessimistic_value
from dal_trl.errors import InputError

# In posterior standard deviations; docs/measurements.md has the measurement behind it.
DEFAULT_PESSIMISM = 0.6
SCOPES = ("response", "policy")
EXHAUSTIVE_LIMIT = 4096
# Local search starts from this many of the best policies that Frank-Wolfe met.
LOCAL_SEARCH_STARTS = 8

Candidates = Tensor | Sequence[Tensor]
Reference = Tensor | str | None


@dataclass(frozen=True)
class PolicyChoice:
    """A candidate for each prompt, its pessimistic value, and a value that no choice exceeds."""

    choice: Tensor
    value: float
    upper_bound: float


def paper_radius(posterior: Posterior, c1: float = 1.0, c2: float = 1.0, delta: float = 0.05) -> float:
    """sqrt(C1 [d log(e + C2 T / d) + log(2 / delta)]): the paper's confidence radius, as a value for `pessimism`."""
    if c1 < 0 or c2 < 0 or not 0 < delta < 1:
        raise InputError(f"C1 and C2 must be 0 or more and delta between 0 and 1; got {c1}, {c2} and {delta}.")
    width = len(posterior.theta)
    return math.sqrt(c1 * (width * math.log(math.e + c2 * posterior.labels / width) + math.log(2 / delta)))


def check_pessimism(pessimism: float, scope: str = "response") -> None:
    check_choice("scope", scope, SCOPES)
    if isinstance(pessimism, str) or not 0 <= pessimism < math.inf:
        raise InputError(f"`pessimism` counts standard deviations, so it must be 0 or more; got {pessimism!r}.")


def best_of_n(
    features: Candidates,
    posterior: Posterior,
    pessimism: float = DEFAULT_PESSIMISM,
    scope: str = "response",
    reference: Reference = "mean",
) -> Tensor:
    """The index [p] of each prompt's best candidate; `features` is [p, n, d], or p tensors [n_i, d].

    Scope "response" maximises theta . x - gamma sqrt(x' H^-1 x) for each prompt, with x = phi - reference. Scope
    "policy" is the paper's Algorithm 2, where x is the mean over prompts. `reference` is "mean" (of the prompt's
    candidates), a tensor [d] or [p, d], or None.
    """
    check_pessimism(pessimism, scope)
    if scope == "policy":
        return policy_choice(features, posterior, pessimism, reference).choice
    bounds = [pessimistic_value(points, pessimism) for points in _points(features, posterior, reference)]
    return _as_indices([int(bound.argmax()) for bound in bounds], features)


def policy_choice(
    features: Candidates,
    posterior: Posterior,
    pessimism: float = DEFAULT_PESSIMISM,
    reference: Reference = "mean",
    exhaustive_limit: int = EXHAUSTIVE_LIMIT,
) -> PolicyChoice:
    """Algorithm 2. Exact up to `exhaustive_limit` joint choices.

    Past that, the result is at least as good as greedy and as the bound per response, no change at one prompt
    improves it, and `upper_bound - value` limits what it loses.
    """
    check_pessimism(pessimism)
    points = [block / len(features) for block in _points(features, posterior, reference)]
    if not points:
        return PolicyChoice(_as_indices([], features), 0.0, 0.0)

    def total(choice: Sequence[int]) -> Array:
        return np.sum([block[index] for block, index in zip(points, choice, strict=True)], axis=0)

    def value(choice: Sequence[int]) -> float:
        return float(pessimistic_value(total(choice), pessimism))

    def best_response(direction: Array) -> tuple[list[int], Array]:
        choice = [int((block @ direction).argmax()) for block in points]
        return choice, total(choice)

    if math.prod(map(len, points)) <= exhaustive_limit:
        exact = max(itertools.product(*(range(len(block)) for block in points)), key=value)
        return PolicyChoice(_as_indices(exact, features), value(exact), value(exact))
    mixture = maximise(best_response, points[0].shape[1], pessimism)
    starts = sorted(mixture.policies, key=value)[-LOCAL_SEARCH_STARTS:]
    starts.append([int(pessimistic_value(block, pessimism).argmax()) for block in points])
    best = max((_climb(points, start, total(start), pessimism) for start in starts), key=value)
    return PolicyChoice(_as_indices(best, features), value(best), max(mixture.upper_bound, value(best)))


def _climb(points: list[Array], start: list[int], total: Array, pessimism: float) -> list[int]:
    """Coordinate ascent: change one prompt's choice at a time until none helps."""
    choice = list(start)
    improved = True
    while improved:
        improved = False
        for prompt, block in enumerate(points):
            totals = total - block[choice[prompt]] + block
            values = pessimistic_value(totals, pessimism)
            best = int(values.argmax())
            if values[best] > values[choice[prompt]] + 1e-12 * np.abs(values).max():
                choice[prompt] = best
                total = totals[best]
                improved = True
    return choice


def as_points(features: Tensor, posterior: Posterior) -> Array:
    """[..., d] to [..., 1 + d]: theta . x and then L^-1 x, in which the pessimistic value is plain to compute."""
    width = len(posterior.theta)
    if features.shape[-1] != width:
        raise InputError(f"The features are {features.shape[-1]} wide and the posterior {width}. Use one model's.")
    if not features.isfinite().all():
        raise InputError("The features hold NaN or infinity. Compute them in float32 or bfloat16.")
    return host(torch.cat([posterior.mean(features)[..., None], posterior.whiten(features)], dim=-1))


def _points(features: Candidates, posterior: Posterior, reference: Reference) -> list[Array]:
    for prompt, block in enumerate(features):
        if block.ndim != 2:
            raise InputError("`features` must be [prompts, candidates, d], or a list of [candidates, d] tensors.")
        if not len(block):
            raise InputError(f"Prompt {prompt} has an empty list of candidates. Give each prompt at least one.")
    if not len(features):
        return []
    joined = as_points(torch.cat(list(features)), posterior)
    blocks = np.split(joined, np.cumsum([len(block) for block in features])[:-1])
    if reference is None:
        return blocks
    if isinstance(reference, str):
        check_choice("reference", reference, ["mean"])
        return [block - block.mean(0) for block in blocks]
    if reference.shape[:-1] not in ((), (len(blocks),)):
        raise InputError(f"`reference` must be [d] or [{len(blocks)}, d], got {list(reference.shape)}.")
    origins = np.broadcast_to(as_points(reference, posterior), (len(blocks), joined.shape[1]))
    return [block - origin for block, origin in zip(blocks, origins, strict=True)]


def _as_indices(choice: Sequence[int], features: Candidates) -> Tensor:
    return torch.tensor(list(choice), dtype=torch.long, device=features[0].device if len(features) else "cpu")
