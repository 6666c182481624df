"""The vector that a model's reward head reads, for many token sequences at once."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from dal_trl.errors import InputError
from dal_trl.features.cache import FeatureCache
from dal_trl.features.fingerprint import backbone_fingerprint
from dal_trl.features.head import find_head
from dal_trl.features.packing import Row, Tokens, batches, lay_out

# Causal models that take position ids and a ready-made attention mask, and mix tokens in no other way.
SHARING_MODELS = {"gemma", "gemma2", "gemma3_text", "llama", "mistral", "qwen2", "qwen3"}
PAIRS_PER_CHUNK = 4096


class Embedder:
    """Features such that `features @ head.weight` is the logit that plain transformers gives.

    Args:
        model: a sequence classifier with one output, or a PEFT model of one.
        cache_dir: where features are kept between runs; `None` keeps none.
        tokens_per_batch: padded tokens in one forward pass; by default 2,048 on a CPU and 16,384 elsewhere.
        autocast: the dtype of mixed precision, if any.
        share_prefixes: run the tokens that sequences share once, where the architecture allows.
    """

    def __init__(
        self,
        model: Any,
        cache_dir: Path | None = None,
        tokens_per_batch: int | None = None,
        autocast: torch.dtype | None = None,
        share_prefixes: bool = True,
        progress: bool = False,
    ) -> None:
        self.model = model
        self.cache_dir = cache_dir
        self.tokens_per_batch = tokens_per_batch
        self.autocast = autocast
        self.progress = progress
        self.width = find_head(model).in_features
        self.share_prefixes = share_prefixes and _allows_sharing(model)

    def __call__(self, sequences: Sequence[Sequence[int]]) -> Tensor:
        """[n, d] in float32 on the CPU."""
        with self._bar(len(sequences)) as bar:
            return self._embed(sequences, self._cache(), bar)

    def pairs(
        self, a: Sequence[Sequence[int]], b: Sequence[Sequence[int]], dtype: torch.dtype = torch.float32
    ) -> tuple[Tensor, Tensor]:
        """`phi(b) - phi(a)` [n, d] and the sum of all 2n features [d], never holding more than a chunk of those."""
        z = torch.empty(len(a), self.width, dtype=dtype, device="cpu")
        total = torch.zeros(self.width, dtype=torch.float64, device="cpu")
        cache = self._cache()
        # Pairs that share a prompt must meet in one chunk to share its tokens.
        order = sorted(range(len(a)), key=lambda i: list(a[i][:64]))
        with self._bar(2 * len(a)) as bar:
            for start in range(0, len(a), PAIRS_PER_CHUNK):
                chunk = order[start : start + PAIRS_PER_CHUNK]
                both = self._embed([a[i] for i in chunk] + [b[i] for i in chunk], cache, bar)
                z[torch.from_numpy(np.array(chunk))] = (both[len(chunk) :] - both[: len(chunk)]).to(dtype)
                total += both.sum(0, dtype=torch.float64)
        return z, total

    def _bar(self, total: int) -> tqdm:
        return tqdm(total=total, desc="Features", unit="text", disable=not self.progress, leave=False, delay=1)

    def _cache(self) -> FeatureCache | None:
        # Taken afresh for each call, so that features are never those of weights that have since moved.
        if self.cache_dir is None:
            return None
        return FeatureCache(self.cache_dir, f"{backbone_fingerprint(self.model)}-{self.autocast or 'plain'}")

    def _embed(self, sequences: Sequence[Sequence[int]], cache: FeatureCache | None, bar: tqdm) -> Tensor:
        wanted = [self._up_to_pooled_token(sequence) for sequence in sequences]
        distinct = list(dict.fromkeys(wanted))
        known = cache.read(distinct) if cache else {}
        missing = [sequence for sequence in distinct if sequence not in known]
        bar.update(len(wanted) - len(missing))
        for computed in self._compute(missing):
            known.update(computed)
            if cache:
                cache.write(computed)
            bar.update(len(computed))
        if not wanted:
            return torch.empty(0, self.width, device="cpu")
        return torch.stack([known[sequence] for sequence in wanted])

    def _up_to_pooled_token(self, sequence: Sequence[int]) -> Tokens:
        """A decoder is pooled at its last token that is not the pad id, even when that id is also EOS."""
        tokens = tuple(sequence.tolist() if isinstance(sequence, np.ndarray) else sequence)
        if not tokens:
            raise InputError("A text has no tokens. Give every response a prompt or some content.")
        end = len(tokens)
        if hasattr(self.model, "score"):
            pad = self.model.config.get_text_config().pad_token_id
            while end > 1 and tokens[end - 1] == pad:
                end -= 1
        return tokens[:end]

    def _compute(self, sequences: list[Tokens]) -> Iterator[dict[Tokens, Tensor]]:
        device = self.model.get_input_embeddings().weight.device
        budget = self.tokens_per_batch or (2048 if device.type == "cpu" else 16384)
        for rows in batches(lay_out(sequences, self.share_prefixes), budget):
            features = self._forward(rows, device).float().cpu()
            if not torch.isfinite(features).all():
                raise InputError(
                    "The model gives NaN or infinite features. Load it in bfloat16 or float32 (Gemma 3 overflows in "
                    "float16) and check its weights; in a LoRA or full run, lower `learning_rate`."
                )
            yield dict(zip([sequence for row in rows for sequence in row.last_token], features, strict=True))

    def _forward(self, rows: list[Row], device: torch.device) -> Tensor:
        length = len(rows[0].tokens)

        def padded(lists: list[list[int]], value: int) -> Tensor:
            return torch.tensor([values + [value] * (length - len(values)) for values in lists], device=device)

        inputs: dict[str, Any] = {
            "input_ids": padded([row.tokens for row in rows], self.model.config.get_text_config().pad_token_id or 0)
        }
        if any(len(row.last_token) > 1 for row in rows):
            inputs["position_ids"] = padded([row.positions for row in rows], 0)
            ends = padded([row.subtree_end for row in rows], length)
            inputs["attention_mask"] = self._tree_mask(inputs["position_ids"], ends)
        else:
            inputs["attention_mask"] = padded([[1] * len(row.tokens) for row in rows], 0)
        hidden = self._head_input(inputs, device)
        if hidden.ndim == 2:
            return hidden
        # Counted from the end, because prompt tuning puts virtual tokens in front.
        pooled = [(i, last - length) for i, row in enumerate(rows) for last in row.last_token.values()]
        return hidden[tuple(torch.tensor(pooled, device=hidden.device).T)]

    def _head_input(self, inputs: dict[str, Any], device: torch.device) -> Tensor:
        seen: list[Tensor] = []
        hook = find_head(self.model).register_forward_pre_hook(lambda _, arguments: seen.append(arguments[0]))
        was_training = self.model.training
        self.model.eval()
        try:
            with torch.no_grad(), torch.autocast(device.type, self.autocast, enabled=self.autocast is not None):
                self.model(**inputs, use_cache=False)
        finally:
            hook.remove()
            self.model.train(was_training)
        return seen[-1]

    def _tree_mask(self, positions: Tensor, subtree_end: Tensor) -> Tensor | dict[str, Tensor]:
        """Each token sees its ancestors; a sliding window is measured in positions, not places in the row."""
        config = self.model.config
        place = torch.arange(positions.shape[1], device=positions.device)
        full = (place[None, :, None] >= place) & (place[None, :, None] < subtree_end[:, None, :])
        window = getattr(config, "sliding_window", None)
        sliding = full & (positions[:, :, None] < positions[:, None, :] + window) if window else full

        def for_attention(allowed: Tensor) -> Tensor:
            if config._attn_implementation == "sdpa":
                return allowed[:, None]
            dtype = self.model.get_input_embeddings().weight.dtype
            return (~allowed[:, None]).to(dtype) * torch.finfo(dtype).min

        if config.model_type in ("gemma", "llama"):
            return for_attention(full)
        if config.model_type == "mistral":
            return for_attention(sliding)
        return {"full_attention": for_attention(full), "sliding_attention": for_attention(sliding)}


def _allows_sharing(model: Any) -> bool:
    config = model.config
    return (
        config.model_type in SHARING_MODELS
        and config._attn_implementation in ("sdpa", "eager")
        and not getattr(config, "use_bidirectional_attention", False)
        and not any(adapter.is_prompt_learning for adapter in getattr(model, "peft_config", {}).values())
    )
