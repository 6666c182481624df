"""A backbone's config with its upper layers left out, and the read-out model around such a backbone."""

import copy
import re
from typing import Any

import torch
from torch import nn
from transformers import AutoConfig, AutoModel

from dal_trl.errors import InputError
from dal_trl.models.architectures import has_classifier, is_decoder
from dal_trl.models.modeling_readout import ReadoutConfig, ReadoutForSequenceClassification, without_pooler
from dal_trl.models.readout import FULL_DEPTH, Readout
from dal_trl.models.sharding import built_whole

# Trainer and PEFT look for these on the outermost model.
_LOADING_MARKS = (
    *("hf_device_map", "hf_quantizer", "is_quantized", "quantization_method"),
    *("is_loaded_in_4bit", "is_loaded_in_8bit", "name_or_path"),
)


def cannot_cut(config: Any, readout: Readout, reason: object) -> InputError:
    """It advises `last` only where that is another read-out, and one that this model has."""
    if readout.is_trls or not (has_classifier(config) or is_decoder(config)):
        return InputError(f"No reward can be read from a {config.model_type} model ({reason}). Use another model.")
    return InputError(
        f"A {config.model_type} model cannot be cut for this read-out ({reason}). Use readout='last' with no "
        "`readout_layer`, `pooling` or `length_term`, or another model."
    )


def cut_config(config: Any, readout: Readout) -> Any:
    """A copy with `readout.layer` layers, checked to build again from its saved form."""
    if config.is_encoder_decoder or readout.depth is None:
        raise cannot_cut(config, readout, "it is not one stack of layers")
    cut = copy.deepcopy(config)
    text = cut.get_text_config()
    layers = text.num_hidden_layers
    try:
        for name, value in text.to_dict().items():
            if isinstance(value, list | tuple) and len(value) == layers and re.search("layer|attention|block", name):
                setattr(text, name, value[: readout.layer])
        if layers != readout.layer:
            text.num_hidden_layers = readout.layer
        setattr(text, FULL_DEPTH, readout.depth)
        again = AutoConfig.for_model(**cut.to_dict())
        sizes = [_parameter_count(one) for one in (again, config)]
    except Exception as error:  # each architecture checks its config in its own way
        raise cannot_cut(config, readout, f"{type(error).__name__}: {str(error)[:200]}") from error
    # ALBERT runs one set of weights for every layer.
    if layers != readout.layer and sizes[0] >= sizes[1] and not hasattr(text, "num_hidden_groups"):
        raise cannot_cut(config, readout, "its depth is not set by `num_hidden_layers`")
    return cut


def with_readout(backbone: Any, readout: Readout) -> Any:
    """The read-out model around a loaded backbone, with a head of zeros."""
    config = ReadoutConfig(copy.deepcopy(backbone.config), readout.pooling, readout.length_term, num_labels=1)
    with torch.device("meta"), built_whole():
        model = ReadoutForSequenceClassification(config)
    config.body, config.name_or_path = backbone.config, backbone.config.name_or_path
    model.model = without_pooler(backbone)
    device = torch.device("cpu") if backbone.device.type == "meta" else backbone.device
    model.score.to_empty(device=device)
    nn.init.zeros_(model.score.weight)
    model.token_characters = torch.zeros_like(model.token_characters, device=device)
    for name in _LOADING_MARKS:
        if hasattr(backbone, name):
            setattr(model, name, getattr(backbone, name))
    return model


def load_first_layers(
    name: str | None, config: Any, readout: Readout, settings: dict[str, Any]
) -> tuple[Any, set[str]]:
    """The read-out model on a backbone whose config stays whole, and the backbone's weights that were not found.

    Of a multimodal checkpoint it takes the language model alone.
    """
    body = copy.deepcopy(config.get_text_config())
    body.architectures = None
    own = ReadoutConfig(body, readout.pooling, readout.length_term, kept_layers=readout.layer, num_labels=1)
    settings = {key: value for key, value in settings.items() if key != "trust_remote_code"}
    model, report = ReadoutForSequenceClassification.from_pretrained(
        name, config=own, key_mapping={r"^model\.language_model\.": "model."}, output_loading_info=True, **settings
    )
    model._weight_conversions = []  # or saving would turn the names back
    model.config.body.name_or_path = config.name_or_path
    nn.init.zeros_(model.score.weight)
    model.token_characters.zero_()
    return model, {key for key in report["missing_keys"] if key.startswith("model.")}


def readout_model_of(model: Any) -> ReadoutForSequenceClassification | None:
    """The read-out model itself, under any adapter; None for a stock classifier."""
    inner = model.get_base_model() if hasattr(model, "get_base_model") else model
    return inner if inner.config.model_type == ReadoutConfig.model_type else None


def is_trls_own(model: Any) -> bool:
    """Whether it is the model that TRL would load: transformers' own classifier, with all of its layers."""
    return readout_model_of(model) is None and Readout.of(model.config).is_trls


def _parameter_count(config: Any) -> int:
    with torch.device("meta"), built_whole():
        return sum(parameter.numel() for parameter in AutoModel.from_config(copy.deepcopy(config)).parameters())
