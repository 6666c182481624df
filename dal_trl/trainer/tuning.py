"""Which weights are trained, and the PEFT settings that this needs."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from peft import LoraConfig, PeftConfig, PeftModel, TaskType
from peft.utils import ModulesToSaveWrapper

from dal_trl.errors import InputError
from dal_trl.features.head import find_head


def resolve_tuning(tune: str | None, model: Any, peft_config: Any) -> tuple[str, Any]:
    """The mode and the PEFT config to use. An adapter is always a classifier's, or its head would not be saved."""
    has_adapter = peft_config is not None or isinstance(model, PeftModel)
    tune = tune or ("lora" if has_adapter else "head")
    if tune == "full" and has_adapter:
        raise InputError("tune='full' trains every weight, but a PEFT adapter was given. Drop one of the two.")
    if tune == "lora" and not has_adapter:
        peft_config = LoraConfig(r=16, lora_alpha=32, target_modules="all-linear")
    if isinstance(peft_config, PeftConfig):
        peft_config = copy.deepcopy(peft_config)
        peft_config.task_type = TaskType.SEQ_CLS
    return tune, peft_config


def check_head_is_saved(model: Any) -> None:
    head = find_head(model)
    savers = (module for module in model.modules() if isinstance(module, ModulesToSaveWrapper))
    if isinstance(model, PeftModel) and not any(head in set(saver.modules()) for saver in savers):
        raise InputError("The adapter would not save the reward head. Build it with task_type='SEQ_CLS'.")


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
