"""A reward model at the read-out that was asked for, from a name, a folder or a model in memory."""

import json
import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
import transformers
from transformers import AutoConfig, AutoModel, AutoModelForSequenceClassification, AutoTokenizer, PreTrainedConfig

from dal_trl._files import PathLike
from dal_trl.errors import DalError, InputError, is_out_of_memory
from dal_trl.models.architectures import has_classifier, has_interwoven_layers, is_decoder
from dal_trl.models.causal import placement
from dal_trl.models.checkpoint_files import foreign_head
from dal_trl.models.cutting import cannot_cut, cut_config, load_first_layers, readout_model_of, with_readout
from dal_trl.models.head import find_head, has_trained_head, head_name, is_quantised, set_head
from dal_trl.models.modeling_readout import ReadoutConfig, ReadoutForSequenceClassification
from dal_trl.models.readout import Readout, ReadoutChoice

logger = logging.getLogger(__name__)

ADAPTER_CONFIG = "adapter_config.json"
# A run with signals keeps its model in this folder. Its own config has a type that no loader knows, and prints.
FEATURES_FOLDER, NEEDS_SIGNALS = "features-only", "a_reward_with_signals__load_it_with_dal_trl.PessimisticReward"
_HUB_SETTINGS = ("revision", "cache_dir", "token", "subfolder", "local_files_only", "trust_remote_code")


@dataclass
class LoadedModel:
    """`fresh` names the weights that the checkpoint lacked; it is None where the loader's report is not at hand."""

    model: Any
    has_trained_head: bool
    fresh: set[str] | None


def load_model(source: Any, choice: ReadoutChoice, **model_kwargs: Any) -> LoadedModel:
    """A classifier with one output. From a name, the layers above the read-out are never loaded."""
    if isinstance(source, torch.nn.Module):
        return _moved(LoadedModel(source, has_trained_head(source), None), choice)
    name = str(source)
    try:
        with _without_load_report():
            loaded = _from_name(name, choice, model_kwargs)
    except (OSError, ValueError, TypeError, ImportError) as error:
        if isinstance(error, DalError) or is_out_of_memory(error):
            raise
        raise InputError(f"The model {name!r} cannot be loaded ({error}). Check its name or folder.") from error
    for module in loaded.model.modules():
        # On some CPUs bitsandbytes repacks weights at their first use, after which they neither train nor merge.
        if hasattr(module, "support_avx512bf16_for_cpu"):
            module.support_avx512bf16_for_cpu = False
    return loaded


def load_tokenizer(name: PathLike, model: Any, **model_kwargs: Any) -> Any:
    """A read-out model's tokenizer is found by its backbone's config, so that no code in the folder is run."""
    own = readout_model_of(model)
    settings = _hub_settings(model_kwargs) | ({"config": own.config.body} if own else {})
    try:
        return AutoTokenizer.from_pretrained(name, **settings)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"The tokenizer of {str(name)!r} cannot be loaded ({error}). Check its folder.") from error


def load_classifier(
    name: PathLike,
    device: Any = None,
    readout: ReadoutChoice | None = None,
    must_be_trained: bool = False,
    **model_kwargs: Any,
) -> tuple[Any, Any]:
    """A model with one output, in eval mode, and its tokenizer. An adapter is loaded onto its base."""
    adapter = Path(name) / ADAPTER_CONFIG
    base = json.loads(adapter.read_text())["base_model_name_or_path"] if adapter.is_file() else name
    device, dtype = placement(device)
    model_kwargs = {"dtype": dtype} | {key: value for key, value in model_kwargs.items() if value is not None}
    if "quantization_config" in model_kwargs:
        model_kwargs.setdefault("device_map", {"": device})
    if adapter.is_file() and readout not in (None, ReadoutChoice()):
        raise _adapter_cannot_move(name)
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)  # layers that the checkpoint lacks, so that cached features hold
        loaded = load_model(base, readout or ReadoutChoice(), **model_kwargs)
    if must_be_trained and not (loaded.has_trained_head or adapter.is_file()):
        raise InputError(
            f"{name} has no trained head with one output, so its scores would be noise. Give a reward model."
        )
    model = loaded.model
    tokenizer = load_tokenizer(name, model, **({} if adapter.is_file() else model_kwargs))
    tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token or tokenizer.unk_token
    is_as_trained = must_be_trained and not adapter.is_file()
    model.config.get_text_config().pad_token_id = (
        _pad_as_trained(loaded, tokenizer) if is_as_trained else tokenizer.pad_token_id
    )
    if adapter.is_file():
        from peft import PeftModel

        if _saves_embeddings(Path(name)) and len(tokenizer) > len(model.get_input_embeddings().weight):
            model.resize_token_embeddings(len(tokenizer))
        model = PeftModel.from_pretrained(model, name, torch_device="cpu")
    return (model if model_kwargs.get("device_map") else model.to(device)).eval(), tokenizer


def _pad_as_trained(loaded: LoadedModel, tokenizer: Any) -> int:
    """transformers reads the last token that is not the pad id, so that id decides where a trained head is read.

    Other trainers' heads, and a classifier with no pad id, read the very last token: theirs is one that ends no text.
    """
    model = loaded.model
    own, size = model.config.get_text_config().pad_token_id, model.get_input_embeddings().num_embeddings
    is_foreign = f"{head_name(model)}.weight" in (loaded.fresh or ())
    if own is not None and not is_foreign:
        return own
    spare = (tokenizer.pad_token_id, tokenizer.unk_token_id, size - 1, size - 2)
    return next(one for one in spare if one is not None and one < size and one != tokenizer.eos_token_id)


def _from_name(name: str, choice: ReadoutChoice, model_kwargs: dict[str, Any]) -> LoadedModel:
    hub = _hub_settings(model_kwargs)
    if Path(name, ADAPTER_CONFIG).is_file() and choice != ReadoutChoice():
        raise _adapter_cannot_move(name)
    try:
        saved = PreTrainedConfig.get_config_dict(name, **hub)[0]
    except OSError:
        saved = {}  # an adapter, or no model at all: the loader says which
    if saved.get("model_type") == NEEDS_SIGNALS:
        raise InputError(
            f"{name} is a run with signals, and the model alone is only a part of its reward. Open it with "
            f"`PessimisticReward.from_pretrained`. The part is in its folder {FEATURES_FOLDER!r}."
        )
    if saved.get("model_type") == ReadoutConfig.model_type:
        own_kwargs = {key: value for key, value in model_kwargs.items() if key != "trust_remote_code"}
        model = ReadoutForSequenceClassification.from_pretrained(name, **own_kwargs)
        return _moved(LoadedModel(model, True, set()), choice)
    if saved or choice != ReadoutChoice():
        config = AutoConfig.from_pretrained(name, **hub)
        readout = choice.applied_to(Readout.of(config))
        if readout != Readout.of(config) or not has_classifier(config):
            is_reward_model = any(
                re.search("ForSequenceClassification|Reward", kind) for kind in config.architectures or []
            )
            if is_reward_model or foreign_head(name, config, set(), hub) is not None:
                _warn_of_lost_head()
            return _cut(name, config, readout, model_kwargs)
    model, report = AutoModelForSequenceClassification.from_pretrained(
        name, **model_kwargs | {"num_labels": 1, "output_loading_info": True, "ignore_mismatched_sizes": True}
    )
    head = head_name(model)
    resized = {key for key, *_ in report["mismatched_keys"]}
    if wrong := sorted(key for key in resized if not key.startswith(head)):
        raise InputError(f"The weights of {name!r} do not fit its config, first {wrong[0]}. Check its folder.")
    if resized:
        logger.warning("%s is a classifier with several labels. Its head is replaced by one with one output.", name)
    fresh = set(report["missing_keys"]) | resized
    unread = set(report["unexpected_keys"])
    if f"{head}.weight" in fresh and not resized:
        found = foreign_head(name, model.config, unread, hub)
        if found is not None and len(found) == find_head(model).in_features:
            logger.info("The checkpoint keeps its trained head under another name, and that head is used.")
            set_head(model, found)
            return LoadedModel(model, True, fresh)
        if lost := sorted(key for key in unread if re.search("value|reward|regress|gating|v_head", key.split(".")[0])):
            logger.warning(
                "The checkpoint's head (%s) is of a kind that cannot be used, so a new one is fitted.", lost[0]
            )
    is_adapter = bool(getattr(model, "peft_config", None))
    return LoadedModel(model, has_trained_head(model) if is_adapter else f"{head}.weight" not in fresh, fresh)


def _moved(loaded: LoadedModel, choice: ReadoutChoice) -> LoadedModel:
    """A model in memory is rebuilt from the cut config, so that it is the model that will be loaded again."""
    model, present = loaded.model, Readout.of(loaded.model.config)
    if (readout := choice.applied_to(present)) == present:
        return loaded
    if is_quantised(model) or getattr(model, "peft_config", None):
        raise InputError(
            "A model that is already quantised or has an adapter cannot be cut for this read-out. Pass its name, "
            "with `quantization_config` or `peft_config` beside it."
        )
    if loaded.has_trained_head:
        _warn_of_lost_head()
    backbone = model.base_model
    settings = {"state_dict": backbone.state_dict(), "dtype": backbone.dtype}
    with _without_load_report():
        cut = _cut(None, backbone.config, readout, settings)
    cut.model.name_or_path = cut.model.config.name_or_path = model.config.name_or_path
    return cut


def _cut(name: str | None, config: Any, readout: Readout, model_kwargs: dict[str, Any]) -> LoadedModel:
    if has_interwoven_layers(config):
        model, fresh = load_first_layers(name, config, readout, model_kwargs)
        if fresh:
            raise InputError(f"The weights of {name!r} do not fit its config, first {min(fresh)}. Check its folder.")
        return LoadedModel(model, False, set())
    if readout.is_trls and not (has_classifier(config) or is_decoder(config)):
        raise cannot_cut(config, readout, "it is no decoder, and transformers has no classifier for it")
    cut = cut_config(config, readout)
    cut.num_labels, cut.architectures = 1, None
    is_stock = readout.is_stock and has_classifier(config)
    kind: Any = AutoModelForSequenceClassification if is_stock else AutoModel
    try:
        if name is None:
            kinds = transformers.MODEL_FOR_SEQUENCE_CLASSIFICATION_MAPPING
            kind = (kinds if is_stock else transformers.MODEL_MAPPING)[type(cut)]
        settings = model_kwargs | {"config": cut, "output_loading_info": True, "ignore_mismatched_sizes": True}
        model, report = kind.from_pretrained(name, **settings)
        model = model if is_stock else with_readout(model, readout)
    except (KeyError, IndexError, AttributeError) as error:
        raise cannot_cut(config, readout, f"{type(error).__name__}: {error}") from error
    fresh = {*report["missing_keys"], *(key for key, *_ in report["mismatched_keys"])}
    inside = f"{model.base_model_prefix}." if is_stock else ""
    if lacking := sorted(key for key in fresh if key.startswith(inside) and "pooler" not in key):
        raise cannot_cut(config, readout, f"the checkpoint has no {lacking[0]} that fits")
    return LoadedModel(model, False, set())


def _warn_of_lost_head() -> None:
    logger.warning("The checkpoint's head was trained at another read-out, so a new one is fitted in its place.")


def _adapter_cannot_move(name: PathLike) -> InputError:
    return InputError(f"{name} is an adapter, which keeps its read-out. Merge it into its base, or give the base.")


def _hub_settings(model_kwargs: dict[str, Any]) -> dict[str, Any]:
    return {key: model_kwargs[key] for key in _HUB_SETTINGS if model_kwargs.get(key) is not None}


@contextmanager
def _without_load_report() -> Iterator[None]:
    """A base model has no head, and a cut one leaves layers unread, which transformers would report as faults."""
    verbosity = transformers.logging.get_verbosity()
    transformers.logging.set_verbosity_error()
    try:
        yield
    finally:
        transformers.logging.set_verbosity(verbosity)


def _saves_embeddings(folder: Path) -> bool:
    from safetensors import safe_open

    with safe_open(folder / "adapter_model.safetensors", framework="pt") as tensors:
        return any("embed" in name for name in tensors.keys())  # noqa: SIM118
