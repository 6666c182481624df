"""The model under an `ActiveReward`: loading it, and saving it with its head."""

import copy
import os
import tempfile
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dal_trl.data.records import Pair, Record
from dal_trl.design.head.posterior import POSTERIOR_FILE, Posterior
from dal_trl.errors import InputError
from dal_trl.features.encoding import TextEncoder
from dal_trl.features.probe import check_probe
from dal_trl.ledger.schema import LEDGER_FILE
from dal_trl.models.cutting import readout_model_of
from dal_trl.models.head import head_weight, set_head
from dal_trl.models.precision import precision_facts
from dal_trl.models.saved_model import load_reward_model
from dal_trl.models.sharding import built_whole
from dal_trl.signals.base import Signal
from dal_trl.signals.columns import SignalColumns
from dal_trl.signals.roster import Signals, restored, single_signals
from dal_trl.trainer.config import ActiveRewardConfig, Unset
from dal_trl.trainer.model_setup import set_up_model
from dal_trl.trainer.saving import RunSaver

# The Cholesky factor's diagonal in a posterior that has no uncertainty to speak of.
CERTAIN = 1e12


@dataclass
class Backbone:
    """`saved` is a run whose labels are to be learned from again. Without one, a trained `head` centres the prior."""

    model: Any
    tokenizer: Any
    signals: list[Signal]
    posterior: Posterior | None
    head: Tensor | None
    saved: Path | None

    @staticmethod
    def of(source: Any, args: ActiveRewardConfig, tokenizer: Any, signals: Signals) -> "Backbone":
        if args.tune not in (None, "head"):
            raise InputError("ActiveReward trains the head alone. Leave `tune` out, or give it a run that was tuned.")
        with built_whole():
            if isinstance(source, torch.nn.Module) or not _is_run(source):
                return _from_base(source, args, tokenizer, signals)
            loading = dict(args.model_init_kwargs or {})
            model, own, posterior = load_reward_model(source, loading.pop("device", None) or args.device, **loading)
        check_probe(model, posterior.metadata.get("probe"), source)
        specs = posterior.metadata.get("signals", {"specs": []})["specs"]
        found = restored(specs, signals, os.path.isdir(source))
        # A tuned backbone has seen its labels, so they would count twice.
        has_labels = Path(source, LEDGER_FILE).is_file() and posterior.metadata.get("tune") == "head"
        if has_labels:
            return Backbone(model, tokenizer or own, found, posterior, head=None, saved=Path(source))
        return Backbone(model, tokenizer or own, found, posterior, head=head_weight(model), saved=None)

    def first_posterior(self, prompt: Any) -> Posterior:
        """A saved run's own; or else one with no uncertainty, which sets the model up for prompts in this form."""
        if self.posterior:
            facts = {key: value for key, value in self.posterior.metadata.items() if key not in ("weights", "probe")}
            return replace(self.posterior, metadata=facts)
        encoder = TextEncoder.for_pool(self.model, self.tokenizer, Record(Pair("", prompt, "", "")))
        metadata: dict[str, Any] = {"conversational": encoder.conversational, "tune": "head"}
        names = [signal.name for signal in self.signals]
        if names:
            columns = SignalColumns.of_pairs(names, np.empty((0, 2, len(names))))
            metadata["signals"] = {"specs": [signal.spec() for signal in self.signals], "columns": asdict(columns)}
        head = head_weight(self.model)
        if self.head is None:
            head = torch.zeros_like(head)
        theta = torch.nn.functional.pad(head, (0, len(names)))
        factor = CERTAIN * torch.eye(len(theta), dtype=torch.float64, device="cpu")
        return Posterior(theta, factor, metadata=metadata)

    def save(self, folder: Path, posterior: Posterior, args: ActiveRewardConfig) -> RunSaver:
        set_head(self.model, posterior.theta[: len(head_weight(self.model))])
        encoder = TextEncoder(self.model, self.tokenizer, posterior.metadata["conversational"])
        (text,) = encoder.encode([("a", "b", {})])
        saver = RunSaver(
            self.model, self.tokenizer, args, text, encoder.conversational, self._write, bool(self.signals), False
        )
        facts = {key: value for key, value in posterior.metadata.items() if key != "autocast"}
        saver.save(folder, replace(posterior, metadata=facts | precision_facts(args)), None)
        return saver

    def _write(self, folder: str) -> None:
        """Beside the old files first: the model may have been loaded from those, and still be mapped to them."""
        os.makedirs(folder, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".partial-", dir=folder) as scratch:
            self.model.save_pretrained(scratch)
            self.tokenizer.save_pretrained(scratch)
            for file in Path(scratch).iterdir():
                os.replace(file, Path(folder, file.name))


def _is_run(name: Any) -> bool:
    from transformers.utils import cached_file

    try:
        return bool(cached_file(str(name), POSTERIOR_FILE, _raise_exceptions_for_missing_entries=False))
    except (OSError, ValueError):
        return False


def _from_base(source: Any, args: ActiveRewardConfig, tokenizer: Any, signals: Signals) -> Backbone:
    args = copy.copy(args)
    args.tune = "head"
    args.deepspeed_plugin = None  # the engine is the policy's, and would have this model loaded in shards
    if isinstance(args.readout, Unset):
        args.readout = "middle"
    if isinstance(source, torch.nn.Module):
        args.model_init_kwargs = None
    elif args.bf16:
        # This model is never trained, so it has no use for weights in float32.
        given = args.model_init_kwargs or {}
        args.model_init_kwargs = given | {"dtype": given.get("dtype") or "bfloat16"}
    setup = set_up_model(source, args, tokenizer, None, None)
    model = setup.model
    tokenizer = setup.tokenizer
    tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
    model.config.get_text_config().pad_token_id = tokenizer.pad_token_id
    model.config.problem_type = "regression"
    if own := readout_model_of(model):
        own.score.float()
    if not getattr(model, "hf_device_map", None):
        model.to(args.device)
    model.eval()
    keeps_head = setup.has_trained_head if args.start_from_head is None else args.start_from_head
    return Backbone(model, tokenizer, single_signals(signals), None, head_weight(model) if keeps_head else None, None)
