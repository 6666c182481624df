"""A pool of every pair of each prompt's responses, held as the responses' features."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dal_trl.design.arrays import Array, indices
from dal_trl.design.covariance import Covariance
from dal_trl.design.group import Group
from dal_trl.design.pair_numbers import PairNumbers
from dal_trl.design.pool import CHUNK_ELEMENTS, Pool
from dal_trl.errors import InputError

# A pass holds about this many arrays of a block's size at once.
TEMPORARIES = 4


@dataclass(frozen=True)
class Responses:
    """Stands for z. `features` [N, d] has each prompt's responses together, and `sizes` [p] says how many each has."""

    features: Any
    sizes: Any

    def __len__(self) -> int:
        return len(PairNumbers(self.sizes))


class ResponsePool(Pool):
    """A pass multiplies each response by a d x d matrix once. The pairs then cost a small Gram matrix a prompt."""

    def __init__(self, responses: Responses, group: Group, feature_scale: Any = None) -> None:
        self._numbers = PairNumbers(indices(responses.sizes, "sizes"))
        if self._numbers.sizes.sum() != len(responses.features):
            raise InputError(
                f"`sizes` adds up to {self._numbers.sizes.sum()}, but there are {len(responses.features)} responses. "
                "Give the number of responses to each prompt, in the order of the features."
            )
        super().__init__(responses.features, group, feature_scale)
        self.numbers = PairNumbers(np.concatenate(group.gather(self._numbers.sizes)))

    def margins(self, theta: Tensor) -> Tensor:
        def of_differences(x: Tensor, a: Tensor, b: Tensor) -> Tensor:
            rewards = x @ theta
            return rewards[:, b] - rewards[:, a]

        return self._over_pairs(of_differences, theta.dtype, self.scale)

    def squared_norms(self, columns: Tensor) -> Tensor:
        def gram(x: Tensor) -> Tensor:
            projected = x @ columns
            return projected @ projected.mT

        return self._quadratic(gram, columns.dtype)

    def margins_and_squared_norms(self, theta: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
        squared_norms = self.squared_norms(columns) if columns.shape[1] else theta.new_zeros(1)
        return self.margins(theta), squared_norms

    def variances(self, covariance: Covariance) -> Tensor:
        return self._quadratic(lambda x: covariance.times(x) @ x.mT, covariance.downdates.dtype)

    def _local_size(self) -> int:
        return len(self._numbers)

    def _differences(self, local: Array, dtype: torch.dtype) -> Tensor:
        prompts, a, b = self._numbers.located(local)
        first = self._numbers.first_response[prompts]
        return self._read(first + b, dtype) - self._read(first + a, dtype)

    def _quadratic(self, gram: Callable[[Tensor], Tensor], dtype: torch.dtype) -> Tensor:
        """(b - a)' M (b - a) for each pair, where `gram` gives x M x' [p, n, n] for prompts' features x [p, n, d]."""

        def of_differences(x: Tensor, a: Tensor, b: Tensor) -> Tensor:
            products = gram(x)
            own = products.diagonal(dim1=1, dim2=2)
            return (own[:, a] + own[:, b] - 2 * products[:, a, b]).clamp_min(0)

        return self._over_pairs(of_differences, dtype, self.scale**2)

    def _over_pairs(
        self, function: Callable[[Tensor, Tensor, Tensor], Tensor], dtype: torch.dtype, divisor: float
    ) -> Tensor:
        result = torch.empty(len(self._numbers), dtype=dtype, device=self.device)
        for prompts, x in self._blocks(dtype):
            a, b = (torch.from_numpy(side).to(x.device) for side in np.triu_indices(x.shape[1], 1))
            first_pairs = torch.from_numpy(self._numbers.first_pair[prompts, None]).to(x.device)
            result[first_pairs + torch.arange(len(a), device=x.device)] = function(x, a, b) / divisor
        return result

    def _blocks(self, dtype: torch.dtype) -> Iterator[tuple[Array, Tensor]]:
        """Prompts of one size with their features [p, n, d], less each prompt's mean, which no difference sees."""
        sizes = self._numbers.sizes
        for size in np.unique(sizes[sizes > 1]).tolist():
            members = np.flatnonzero(sizes == size)
            elements_a_prompt = TEMPORARIES * size * max(self.width, size)
            step = max(1, CHUNK_ELEMENTS // elements_a_prompt)
            for start in range(0, len(members), step):
                prompts = members[start : start + step]
                x = self._read((self._numbers.first_response[prompts, None] + np.arange(size)).ravel(), dtype)
                x = x.view(len(prompts), size, -1)
                yield prompts, x - x.mean(1, keepdim=True)

    def _total_squared_norm(self) -> float:
        total = sum(x.shape[1] * float(torch.linalg.vector_norm(x)) ** 2 for _, x in self._blocks(torch.float64))
        if not np.isfinite(total):
            raise InputError("Some responses have NaN or infinite features. Compute them in float32 or bfloat16.")
        return total


def pool_of(z: Any, group: Group, feature_scale: Any) -> Pool:
    if isinstance(z, Responses):
        return ResponsePool(z, group, feature_scale)
    return Pool(z, group, feature_scale)
