"""Features of tokenised pairs, each rank computing its own shard."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from dal_trl._files import cache_home
from dal_trl.design.arrays import Array
from dal_trl.design.group import Group
from dal_trl.design.responses import Responses
from dal_trl.features.embedder import Embedder
from dal_trl.features.encoding import Encoded
from dal_trl.features.scaling import feature_scale
from dal_trl.models.precision import autocast_dtype
from dal_trl.models.readout import Readout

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


Texts = Sequence[Sequence[Encoded]]  # for each prompt, its responses


class PoolFeatures:
    def __init__(self, model: Any, args: FeatureSettings, group: Group) -> None:
        self._args, self._group, self._readout = args, group, Readout.of(model.config)
        progress = group.is_main and not args.disable_tqdm
        self._embedder = Embedder(model, None, args.tokens_per_batch, autocast_dtype(args), progress=progress)

    def report_to(self, on_progress: Callable[[float], None]) -> None:
        self._embedder.on_progress = on_progress

    def check(self, text: Encoded) -> None:
        self._group.on_each(lambda: self._using(cached=False).check(text))

    def differences(self, texts: Texts, cached: bool) -> tuple[Any, Tensor]:
        """This rank's shard of z on its device, and the mean feature [d] of all ranks' responses.

        Where any prompt has more than two responses, z is a `Responses`, which holds each of them once.
        """
        mine, embedder = [texts[row] for row in self._group.shard(len(texts))], self._using(cached)
        dtype, count = FEATURE_DTYPES[self._args.feature_dtype], sum(map(len, texts))
        held: list[Any] = []
        extra = _signals(texts[0]).shape[1]

        def embed() -> Any:
            if count > 2 * len(texts):
                features, total = embedder.groups(mine, dtype)
                features = _with_signals(
                    features, [_signals(one) - _signals(one).mean(0) for one in mine if extra], extra
                )
                held.append(Responses(features.to(self._args.device), [len(one) for one in mine]))
            else:
                z, total = embedder.pairs([a for a, _ in mine], [b for _, b in mine], dtype)
                z = _with_signals(z, [np.diff(_signals(both), axis=0) for both in mine] if extra else [], extra)
                held.append(z.to(self._args.device))
            return np.r_[total.numpy(), sum((_signals(one).sum(0) for one in mine if extra), np.zeros(extra))]

        total = np.sum(self._group.on_each(embedder.in_step(self._group)(embed)), axis=0)
        return held[0], torch.from_numpy(total / count)

    def scale(self, z: Any) -> Array | None:
        """Signals come scaled already."""
        rows, width = z.features if isinstance(z, Responses) else z, self._embedder.width
        own = Responses(rows[:, :width], z.sizes) if isinstance(z, Responses) else rows[:, :width]
        scale = feature_scale(own, self._readout, self._group)
        return None if scale is None else np.r_[scale, np.ones(rows.shape[1] - width)]

    def sums(self, sides: Texts) -> Tensor:
        """phi(a) + phi(b), on every rank."""
        with self._using(cached=True).in_step(self._group):
            both = self._embedder([side for pair in sides for side in pair])
        both = _with_signals(both, [_signals(pair) for pair in sides], _signals(sides[0]).shape[1])
        return both[::2] + both[1::2]

    def _using(self, cached: bool) -> Embedder:
        # Features of a backbone in training are never wanted twice, so they are kept off the disk.
        folder = Path(self._args.feature_cache_dir or cache_home() / "features")
        self._embedder.cache_dir = folder if cached and self._args.feature_cache else None
        return self._embedder


def _signals(texts: Sequence[Encoded]) -> Array:
    return np.array([[] if text.signals is None else text.signals for text in texts])


def _with_signals(features: Tensor, blocks: Sequence[Array], width: int) -> Tensor:
    if not width:
        return features
    return torch.cat([features, torch.from_numpy(np.concatenate([np.empty((0, width)), *blocks])).to(features)], dim=1)
