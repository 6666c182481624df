"""The numbers of the pairs that prompts with n responses stand for."""

from typing import Any

import numpy as np


class PairNumbers:
    """Pairs are numbered prompt by prompt, and within a prompt as (0, 1), (0, 2), ... (1, 2), ..., with a before b."""

    def __init__(self, sizes: Any) -> None:
        self.sizes = np.asarray(sizes, np.int64)
        self.counts = self.sizes * (self.sizes - 1) // 2
        self.first_response = np.cumsum(self.sizes) - self.sizes
        self.first_pair = np.cumsum(self.counts) - self.counts

    def __len__(self) -> int:
        return int(self.counts.sum())

    def located(self, pairs: Any) -> tuple[Any, Any, Any]:
        """The prompt of each pair, and the places of its a and b among that prompt's responses."""
        prompts = np.searchsorted(self.first_pair, pairs, side="right") - 1
        size = self.sizes[prompts]
        # Counted from the prompt's last pair, the pairs with one a form rows of 1, 2, 3 and so on: a triangle.
        from_end = self.counts[prompts] - 1 - (pairs - self.first_pair[prompts])
        rows_after = ((np.sqrt(8 * from_end + 1) - 1) // 2).astype(np.int64)
        a = size - 2 - rows_after
        b = size - 1 - (from_end - rows_after * (rows_after + 1) // 2)
        return prompts, a, b

    def of(self, prompts: Any, a: Any, b: Any) -> Any:
        """The inverse of `located`."""
        return self.first_pair[prompts] + a * (2 * self.sizes[prompts] - a - 3) // 2 + b - 1
