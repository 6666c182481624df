"""The model that `RewardTrainer` is handed: loaded at its read-out, with PEFT settings that save all it relies on."""

import copy
import dataclasses
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from peft import LoraConfig, PeftConfig, PeftModel, TaskType
from peft.utils import ModulesToSaveWrapper
from transformers import set_seed

from dal_trl.errors import InputError
from dal_trl.models.checkpoint_files import differs_from_checkpoint
from dal_trl.models.cutting import is_trls_own, readout_model_of
from dal_trl.models.head import find_head, head_name, is_quantised
from dal_trl.models.loading import LoadedModel, load_model, load_tokenizer
from dal_trl.models.readout import Readout, ReadoutChoice
from dal_trl.trainer.config import ActiveRewardConfig
from dal_trl.trainer.padding import choose_pad_token

logger = logging.getLogger(__name__)

GRADIENT_SETTINGS = (
    "learning_rate",
    "num_train_epochs",
    "max_steps",
    "weight_decay",
    "warmup_steps",
    "lr_scheduler_type",
)


@dataclass
class ModelSetup:
    """`lacks_base` says that no checkpoint is the base of its adapter: it was cut, or changed in memory."""

    model: Any
    tokenizer: Any
    peft_config: Any
    has_trained_head: bool
    lacks_base: bool


def resolve_tuning(tune: str | None, model: Any, peft_config: Any) -> str:
    has_adapter = peft_config is not None or isinstance(model, PeftModel)
    if tune == "full" and has_adapter:
        raise InputError("tune='full' trains every weight, but a PEFT adapter was given. Drop one of the two.")
    return tune or ("lora" if has_adapter else "head")


def set_up_model(
    source: Any, args: ActiveRewardConfig, tokenizer: Any, quantization_config: Any, peft_config: Any
) -> ModelSetup:
    is_name = isinstance(source, str | os.PathLike)
    settings = _loading_settings(args, quantization_config) if is_name else {}
    if not is_name and (args.model_init_kwargs or quantization_config):
        logger.warning("The model is already loaded, so `model_init_kwargs` and `quantization_config` are ignored.")
    if not is_name and source.config.num_labels != 1:
        raise InputError(
            f"The model has {source.config.num_labels} labels. Pass its name, or load it with num_labels=1."
        )
    set_seed(args.seed)
    if (
        is_name
        and (plugin := getattr(args, "deepspeed_plugin", None))
        and plugin.zero3_init_flag
        and plugin.zero_stage == 3
    ):
        plugin.set_deepspeed_weakref()  # so that each rank loads only its own part
    loaded = load_model(source, ReadoutChoice.of(args), **settings)
    model = loaded.model
    if not args.uses_fsdp and any(parameter.is_meta for parameter in model.parameters()):
        raise InputError(
            "Part of the model is offloaded, because it does not fit its device. It can be scored that way, but not "
            "trained. Load it in bfloat16 or with `load_in_4bit`, use readout='middle', or take a smaller model."
        )
    if tokenizer is None:
        tokenizer = load_tokenizer(
            model.config.name_or_path, model, **{"trust_remote_code": args.trust_remote_code} | settings
        )
    if not (args.pad_token or args.eos_token or tokenizer.pad_token or tokenizer.eos_token):
        raise InputError("The tokenizer has neither a pad token nor an EOS. Set `pad_token` to one of its tokens.")
    if not (args.pad_token or args.eos_token):
        has_pooling_of_its_own = readout_model_of(model) is not None or not hasattr(model, "score")
        choose_pad_token(model, tokenizer, args.output_dir, loaded.has_trained_head or has_pooling_of_its_own)
    if not model.base_model.supports_gradient_checkpointing:
        args.gradient_checkpointing = args.activation_checkpointing = False  # TRL has it on by default
    _log_readout(Readout.of(model.config), loaded.has_trained_head)
    _log_unused_settings(args)
    adapter = _adapter(loaded, args.tune, peft_config)
    lacks_base = (adapter is not None or isinstance(model, PeftModel)) and (
        not is_trls_own(model) or (not is_name and differs_from_checkpoint(model))
    )
    return ModelSetup(model, tokenizer, adapter, loaded.has_trained_head, lacks_base)


def check_head_is_saved(model: Any) -> None:
    head = find_head(model)
    savers = (module for module in model.modules() if isinstance(module, ModulesToSaveWrapper))
    if isinstance(model, PeftModel) and not any(head in set(saver.modules()) for saver in savers):
        raise InputError("The adapter would not save the reward head. Build it with task_type='SEQ_CLS'.")


def undo_bfloat16(model: Any) -> None:
    """Older TRL puts a quantised model's adapter and head in bfloat16, even with no autocast to run them under."""
    head = find_head(model).weight
    for parameter in (one for one in model.parameters() if one.requires_grad):
        parameter.data = parameter.data.to(
            model.get_input_embeddings().weight.dtype if parameter is head else torch.float32
        )


@contextmanager
def only_head_trainable(model: Any) -> Iterator[None]:
    """Keeps DDP and the optimizer from setting memory aside for a backbone that does not move."""
    was_trainable = [(parameter, parameter.requires_grad) for parameter in model.parameters()]
    model.requires_grad_(False)
    find_head(model).weight.requires_grad_(True)
    try:
        yield
    finally:
        for parameter, flag in was_trainable:
            parameter.requires_grad_(flag)


def _loading_settings(args: ActiveRewardConfig, quantization_config: Any) -> dict[str, Any]:
    """TRL's defaults: float32, and spread over the accelerators unless several processes share them."""
    given = {key: value for key, value in (args.model_init_kwargs or {}).items() if value is not None}
    if quantization_config is not None:
        if "quantization_config" in given:
            raise InputError("`quantization_config` is given to the trainer and in `model_init_kwargs`. Drop one.")
        given["quantization_config"] = quantization_config
    device_map = "auto" if args.device.type in ("cuda", "xpu", "npu") else None
    settings = {"dtype": "float32", "device_map": device_map, "trust_remote_code": args.trust_remote_code} | given
    return settings | ({"device_map": None} if args.world_size > 1 else {})


def _adapter(loaded: LoadedModel, tune: str | None, peft_config: Any) -> Any:
    """An adapter is always a classifier's, and holds every layer that its base would draw at random."""
    model = loaded.model
    if peft_config is None and not isinstance(model, PeftModel):
        if tune == "lora":
            peft_config = LoraConfig(r=16, lora_alpha=32, target_modules="all-linear")
        elif is_quantised(model) and tune == "head":
            # Trainer takes a quantised model only with an adapter. This one stays at zero, and carries the head.
            first = next(name for name, module in model.named_modules() if isinstance(module, torch.nn.Linear))
            peft_config = LoraConfig(r=1, target_modules=[first])
    if not isinstance(peft_config, PeftConfig):
        return peft_config
    if peft_config.is_prompt_learning and not is_trls_own(model):
        raise InputError("Prompt tuning needs transformers' own classifier, with all of its layers. Use LoRA.")
    peft_config = copy.deepcopy(peft_config)
    peft_config.task_type = TaskType.SEQ_CLS
    if fresh := _fresh_modules(loaded):
        peft_config.modules_to_save = [*(peft_config.modules_to_save or []), *fresh]
    return peft_config


def _fresh_modules(loaded: LoadedModel) -> list[str]:
    """Besides `score` and `classifier`, which PEFT saves by itself."""
    model = loaded.model
    weights = loaded.fresh
    if weights is None:
        inside = f"{model.base_model_prefix}."
        names = (name for name, _ in model.named_parameters() if not name.startswith(inside) or ".pooler." in name)
        weights = set() if loaded.has_trained_head else set(names)
    owners = {name.rpartition(".")[0] for name in weights} | {head_name(model)}
    return sorted(name for name in owners if name and name.split(".")[0] not in ("score", "classifier"))


def _log_unused_settings(args: ActiveRewardConfig) -> None:
    defaults = {field.name: field.default for field in dataclasses.fields(args)}
    given = [name for name in GRADIENT_SETTINGS if name in defaults and getattr(args, name) != defaults[name]]
    if given and args.tune == "head":
        logger.warning(
            "Only the head is trained, and it is solved exactly, so this has no effect: %s. To tune the backbone, "
            "set tune='lora' or tune='full'.",
            ", ".join(given),
        )


def _log_readout(readout: Readout, has_trained_head: bool) -> None:
    if not readout.is_trls:
        length = "with" if readout.length_term else "without"
        message = "Read-out: layer %s of %s, %s pooling, %s a length term."
        logger.info(message, readout.layer, readout.depth, readout.pooling, length)
    elif has_trained_head:
        logger.info("readout='last': the checkpoint's trained head keeps its place.")
    else:
        logger.info(
            "readout='last' reads the top layer, as TRL does; readout='middle' usually needs far fewer labels."
        )
