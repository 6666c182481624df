"""The vector that a model's reward head reads, for many texts at once."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from dal_trl.design.group import Group
from dal_trl.errors import DalError, InputError, is_out_of_memory
from dal_trl.features.cache import FeatureCache, Key
from dal_trl.features.encoding import Encoded
from dal_trl.features.packed_forward import run_rows
from dal_trl.features.packing import Row, Tokens, batches, lay_out, padded_length
from dal_trl.models import architectures
from dal_trl.models.cutting import readout_model_of
from dal_trl.models.fingerprint import backbone_fingerprint
from dal_trl.models.head import find_head, head_bias, head_weight
from dal_trl.models.sharding import is_sharded, reshard

TEXTS_PER_CHUNK = 8192

# Bare token ids will do for a model that has no use for the response's start.
Texts = Sequence[Encoded | Sequence[int]]


class Embedder:
    """Features such that `features @ head.weight` is the logit that plain transformers gives for that text alone.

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
        self.on_progress: Callable[[float], None] = lambda _: None
        self.width = find_head(model).in_features
        self.share_prefixes = share_prefixes and architectures.allows_sharing(model)
        self._readout_model = readout_model_of(model)
        self._in_step_with: Group | None = None
        self._fingerprint: str | None = None

    def __call__(self, texts: Texts, dtype: torch.dtype = torch.float32) -> Tensor:
        """[n, d] on the CPU."""
        features, cache = torch.empty(len(texts), self.width, dtype=dtype, device="cpu"), self._cache()
        with self._bar(len(texts)) as bar:
            for start in range(0, len(texts), TEXTS_PER_CHUNK):
                chunk = slice(start, start + TEXTS_PER_CHUNK)
                features[chunk] = self._embed(texts[chunk], cache, bar)
        return features

    def pairs(self, a: Texts, b: Texts, dtype: torch.dtype = torch.float32) -> tuple[Tensor, Tensor]:
        """`phi(b) - phi(a)` [n, d] and the sum of all 2n features [d], never holding more than a chunk of those."""
        z = torch.empty(len(a), self.width, dtype=dtype, device="cpu")
        total = torch.zeros(self.width, dtype=torch.float64, device="cpu")
        cache = self._cache()
        # Pairs that share a prompt must meet in one chunk to share its tokens.
        order = sorted(range(len(a)), key=lambda i: _encoded(a[i]).ids[:64].tobytes())
        with self._bar(2 * len(a)) as bar:
            for start in range(0, len(a), TEXTS_PER_CHUNK // 2):
                chunk = order[start : start + TEXTS_PER_CHUNK // 2]
                both = self._embed([a[i] for i in chunk] + [b[i] for i in chunk], cache, bar)
                z[torch.from_numpy(np.array(chunk))] = (both[len(chunk) :] - both[: len(chunk)]).to(dtype)
                total += both.sum(0, dtype=torch.float64)
        return z, total

    def groups(self, groups: Sequence[Texts], dtype: torch.dtype = torch.float32) -> tuple[Tensor, Tensor]:
        """Each prompt's responses less their mean, which half precision can then hold, and the sum of all [d]."""
        features = torch.empty(sum(map(len, groups)), self.width, dtype=dtype, device="cpu")
        total, cache = torch.zeros(self.width, dtype=torch.float64, device="cpu"), self._cache()
        step, done = max(1, TEXTS_PER_CHUNK // max(map(len, groups), default=1)), 0
        with self._bar(len(features)) as bar:
            for start in range(0, len(groups), step):
                some = groups[start : start + step]
                found = self._embed([text for group in some for text in group], cache, bar)
                total += found.sum(0, dtype=torch.float64)
                for block in found.split([len(group) for group in some]):
                    features[done : done + len(block)], done = block - block.mean(0), done + len(block)
        return features, total

    @contextmanager
    def in_step(self, group: Group) -> Iterator[None]:
        """A sharded model runs only when every rank runs it. So a rank with less to do goes on with dummy batches."""
        if not is_sharded(self.model):
            yield
            return
        self._fingerprint = backbone_fingerprint(self.model) if self.cache_dir else None
        self._in_step_with = group
        try:
            yield
        finally:
            self._in_step_with = self._fingerprint = None
            while any(group.gather(False)):
                with self._evaluating(architectures.input_device(self.model)):
                    run_rows(self.model, self.model, lay_out([(0, 0)], False), {(0, 0): [0]}, 2)
            reshard(self.model)

    def check(self, text: Encoded) -> None:
        """Refuse a model that fails on a text, or whose reward is not its head applied to one vector."""
        kind = architectures.backbone_config(self.model).model_type
        device = architectures.input_device(self.model)
        inputs = {"input_ids": torch.tensor([text.ids.tolist()], device=device)}
        inputs |= {"attention_mask": torch.ones_like(inputs["input_ids"])}
        try:
            with self._evaluating(device):
                own = {"response_start": [text.start]} if self._readout_model else {}
                plain = float(self.model(**inputs, **own, use_cache=False).logits.flatten()[0])
            reshard(self.model)
        except Exception as error:  # whatever the architecture's own code raises
            if isinstance(error, DalError) or is_out_of_memory(error):
                raise
            raise InputError(
                f"A {kind} model cannot be used as it is set up: its own forward pass fails on one text, with "
                f"{type(error).__name__}: {str(error)[:200]} Check that, and its tokenizer and the read-out."
            ) from error
        features = self([text])
        terms = features[0].double() * head_weight(self.model)
        if abs(plain - float(terms.sum()) - head_bias(self.model)) > 0.05 * float(terms.abs().sum()) + 1e-4:
            raise InputError(f"A {kind} model's reward is not its head applied to one vector. Use another model.")

    def _bar(self, total: int) -> tqdm:
        self._done = [0, total]
        return tqdm(total=total, desc="Features", unit="text", disable=not self.progress, leave=False, delay=1)

    def _count(self, bar: tqdm, texts: int) -> None:
        bar.update(texts)
        self._done[0] += texts
        self.on_progress(self._done[0] / self._done[1])

    def _cache(self) -> FeatureCache | None:
        # Taken afresh for each call, so that features are never those of weights that have since moved.
        if self.cache_dir is None:
            return None
        name = f"{self._fingerprint or backbone_fingerprint(self.model)}-{self.autocast or 'plain'}"
        if architectures.is_bidirectional(self.model):
            name += "-bidirectional"  # the file without this may hold features from under a causal mask
        return FeatureCache(self.cache_dir, name)

    def _embed(self, texts: Texts, cache: FeatureCache | None, bar: tqdm) -> Tensor:
        wanted = [self._key(_encoded(text)) for text in texts]
        distinct = list(dict.fromkeys(wanted))
        known = cache.read(distinct) if cache else {}
        starts: dict[Tokens, list[int]] = defaultdict(list)
        for ids, start in (key for key in distinct if key not in known):
            starts[tuple(np.frombuffer(ids, "<i4").tolist())].append(start)
        self._count(bar, len(wanted) - len(distinct) + len(known))
        for computed in self._compute(starts):
            known.update(computed)
            if cache:
                cache.write(computed)
            self._count(bar, len(computed))
        return torch.stack([known[key] for key in wanted])

    def _key(self, text: Encoded) -> Key:
        """A stock decoder is pooled at its last token that is not the pad id, even when that id is also EOS."""
        end = len(text.ids)
        if not end:
            raise InputError("A text has no tokens. Give every response a prompt or some content.")
        if not self._readout_model and hasattr(self.model, "score") and architectures.allows_padding(self.model):
            pad = self.model.config.get_text_config().pad_token_id
            while end > 1 and text.ids[end - 1] == pad:
                end -= 1
        return text.ids[:end].astype("<i4").tobytes(), text.start if self._readout_model else 0

    def _compute(self, starts: dict[Tokens, list[int]]) -> Iterator[dict[Key, Tensor]]:
        device = architectures.input_device(self.model)
        budget = self.tokens_per_batch or (2048 if device.type == "cpu" else 16384)
        rescaled_from = architectures.rescaling_length(self.model)
        may_pad = architectures.allows_padding(self.model)
        short = [ids for ids in starts if rescaled_from is None or padded_length(len(ids)) < rescaled_from]
        for rows in batches(lay_out(short, self.share_prefixes), budget, may_pad):
            length = len(rows[0].tokens)
            few_shapes = may_pad and device.type != "cpu"
            yield self._forward(rows, starts, padded_length(length) if few_shapes else length, device)
        for rows in batches(lay_out(list(starts.keys() - set(short)), False), budget, False):
            # The rescaling outlasts its batch, until a short text undoes it.
            first = rows[0].tokens[:1]
            self._forward(lay_out([tuple(first)], False), {tuple(first): [0]}, 1, device)
            yield self._forward(rows, starts, len(rows[0].tokens), device)

    def _forward(
        self, rows: list[Row], starts: dict[Tokens, list[int]], length: int, device: torch.device
    ) -> dict[Key, Tensor]:
        length = max(min(length, architectures.position_limit(self.model) or length), len(rows[0].tokens))
        if self._in_step_with:
            self._in_step_with.gather(True)
        with self._evaluating(device):
            texts, features, _ = run_rows(self.model, self.model, rows, starts, length)
        features = features.float().cpu()
        if not torch.isfinite(features).all():
            raise InputError(
                "The model gives NaN or infinite features. Load it in bfloat16 or float32 (Gemma 3 overflows in "
                "float16) and check its weights; in a LoRA or full run, lower `learning_rate`."
            )
        keys = [(np.array(ids, "<i4").tobytes(), start) for ids, start in texts]
        return dict(zip(keys, features, strict=True))

    @contextmanager
    def _evaluating(self, device: torch.device) -> Iterator[None]:
        was_training = self.model.training
        self.model.eval()
        try:
            with torch.no_grad(), torch.autocast(device.type, self.autocast, enabled=self.autocast is not None):
                yield
        except (RuntimeError, MemoryError) as error:
            if not is_out_of_memory(error):
                raise
            raise InputError(
                "There is too little memory for the model's forward pass. Lower `tokens_per_batch` or `max_length`, "
                "or load the model in bfloat16 or 4 bits. Features so far are cached, and no label is lost."
            ) from error
        finally:
            self.model.train(was_training)


def _encoded(text: Encoded | Sequence[int]) -> Encoded:
    return text if isinstance(text, Encoded) else Encoded(np.asarray(text, np.int32))
