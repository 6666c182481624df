"""Features of tokenised pairs, each rank computing its own shard."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from dal_trl._files import cache_home
from dal_trl.design.group import Group
from dal_trl.features.embedder import Embedder

FEATURE_DTYPES = {"float32": torch.float32, "float16": torch.float16, "bfloat16": torch.bfloat16}


class FeatureSettings(Protocol):
    device: torch.device
    bf16: bool
    fp16: bool
    disable_tqdm: bool
    tokens_per_batch: int | None
    feature_dtype: str
    feature_cache: bool
    feature_cache_dir: str | None


class PoolFeatures:
    """In its datasets `chosen_ids` is side a and `rejected_ids` side b."""

    def __init__(self, model: Any, args: FeatureSettings, group: Group) -> None:
        self._args, self._group = args, group
        autocast = torch.bfloat16 if args.bf16 else torch.float16 if args.fp16 else None
        progress = group.is_main and not args.disable_tqdm
        self._embedder = Embedder(model, None, args.tokens_per_batch, autocast, progress=progress)

    def differences(self, dataset: Any, cached: bool, rows: Sequence[int] | None = None) -> tuple[Tensor, Tensor]:
        """This rank's shard of z, on its device, and the mean feature [d] of all ranks' responses."""
        rows = range(len(dataset)) if rows is None else rows
        held: list[Tensor] = []

        def embed() -> Any:
            mine = [rows[place] for place in self._group.shard(len(rows))]
            z, total = self._using(cached).pairs(*_sides(dataset, mine), FEATURE_DTYPES[self._args.feature_dtype])
            held.append(z)
            return total.numpy()

        total = np.sum(self._group.on_each(embed), axis=0)
        return held[0].to(self._args.device), torch.from_numpy(total / (2 * len(rows)))

    def sums(self, dataset: Any, rows: Sequence[int]) -> Tensor:
        """phi(a) + phi(b) for `rows`, on every rank."""
        a, b = _sides(dataset, rows)
        both = self._using(cached=True)(a + b)
        return both[: len(a)] + both[len(a) :]

    def _using(self, cached: bool) -> Embedder:
        # Features of a backbone in training are never wanted twice, so they are kept off the disk.
        folder = Path(self._args.feature_cache_dir or cache_home() / "features")
        self._embedder.cache_dir = folder if cached and self._args.feature_cache else None
        return self._embedder


def _sides(dataset: Any, rows: Sequence[int]) -> tuple[list[Any], list[Any]]:
    if not len(rows):
        return [], []
    table = dataset.select_columns(["chosen_ids", "rejected_ids"]).with_format("arrow")[list(rows)]
    return list(table["chosen_ids"].to_numpy()), list(table["rejected_ids"].to_numpy())
