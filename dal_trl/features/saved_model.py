"""Loading a backbone or a finished run, and tying a posterior to the weights it belongs to."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from dal_trl._files import PathLike
from dal_trl._models import placement
from dal_trl.design.head.posterior import Posterior
from dal_trl.errors import InputError, PosteriorError
from dal_trl.features.embedder import Embedder
from dal_trl.features.fingerprint import saved_weights_fingerprint
from dal_trl.features.head import head_weight

ADAPTER_CONFIG = "adapter_config.json"
# An adapter's folder does not hold its base model, so that is recognised by one feature, up to rounding.
PROBE_TOLERANCE, QUANTISED_PROBE_TOLERANCE = 0.1, 0.5


def load_classifier(name: PathLike, device: Any = None, **model_kwargs: Any) -> tuple[Any, Any]:
    """A model with one output, in eval mode, and its tokenizer. An adapter is loaded onto its base."""
    from transformers import AutoModelForSequenceClassification, AutoTokenizer

    adapter = Path(name) / ADAPTER_CONFIG
    base = json.loads(adapter.read_text())["base_model_name_or_path"] if adapter.is_file() else name
    device, dtype = placement(device)
    model_kwargs.setdefault("dtype", dtype)
    try:
        tokenizer = AutoTokenizer.from_pretrained(name)
        with torch.random.fork_rng(devices=[]), _without_load_report():
            torch.default_generator.manual_seed(0)  # layers that the checkpoint lacks, so that cached features hold
            model = AutoModelForSequenceClassification.from_pretrained(base, num_labels=1, **model_kwargs)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"The model {base!r} cannot be loaded ({error}). Check its name or folder.") from error
    tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
    model.config.get_text_config().pad_token_id = tokenizer.pad_token_id
    if adapter.is_file():
        from peft import PeftModel

        if len(tokenizer) > len(model.get_input_embeddings().weight) and _saves_embeddings(Path(name)):
            model.resize_token_embeddings(len(tokenizer))
        model = PeftModel.from_pretrained(model, name)
    return (model if "device_map" in model_kwargs else model.to(device)).eval(), tokenizer


def save_posterior(posterior: Posterior, folder: Path, model: Any, probe_tokens: list[int]) -> None:
    """Write the posterior beside the weights that have just been saved in `folder`."""
    ties: dict[str, Any] = {"weights": saved_weights_fingerprint(folder)}
    if (folder / ADAPTER_CONFIG).is_file():
        feature = Embedder(model)([probe_tokens])[0].tolist()
        ties["probe"] = {"tokens": probe_tokens, "feature": feature, "quantised": _is_quantised(model)}
    replace(posterior, metadata=posterior.metadata | ties).save(folder)


def load_reward_model(folder: PathLike, device: Any = None, **model_kwargs: Any) -> tuple[Any, Any, Posterior]:
    """A run's model, tokenizer and posterior, checked to belong together."""
    posterior = Posterior.load(folder)
    mismatch = (
        f"The posterior in {folder} does not belong to the weights there: {{}}. Keep the files of one run together, "
        "or run the same training again, which rebuilds both from the ledger."
    )
    if posterior.metadata.get("weights") != saved_weights_fingerprint(Path(folder)):
        raise PosteriorError(mismatch.format("they have changed or are missing"))
    model, tokenizer = load_classifier(folder, device, **model_kwargs)
    head = head_weight(model)
    if head.shape != posterior.theta.shape or (head - posterior.theta).norm() > 0.01 * head.norm():
        raise PosteriorError(mismatch.format("the head is another"))
    if probe := posterior.metadata.get("probe"):
        expected = torch.tensor(probe["feature"], device="cpu")
        tolerance = QUANTISED_PROBE_TOLERANCE if probe["quantised"] or _is_quantised(model) else PROBE_TOLERANCE
        if (Embedder(model)([probe["tokens"]])[0] - expected).norm() > tolerance * expected.norm():
            raise PosteriorError(mismatch.format("the adapter's base model is another"))
    return model, tokenizer, posterior


@contextmanager
def _without_load_report() -> Iterator[None]:
    """A base model has no head, which transformers would report as a fault."""
    from transformers.utils import logging

    verbosity = logging.get_verbosity()
    logging.set_verbosity_error()
    try:
        yield
    finally:
        logging.set_verbosity(verbosity)


def _is_quantised(model: Any) -> bool:
    return bool(getattr(model, "is_quantized", False))


def _saves_embeddings(folder: Path) -> bool:
    from safetensors import safe_open

    with safe_open(folder / "adapter_model.safetensors", framework="pt") as tensors:
        return any("embed" in name for name in tensors.keys())  # noqa: SIM118
