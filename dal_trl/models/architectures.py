"""What each architecture allows in a batch. One that is not listed gets batches of equal length, with no padding."""

from typing import Any

import torch
import transformers
from torch import Tensor, nn

# Causal models that take position ids and a ready-made attention mask, and mix tokens in no other way.
SHARING_MODELS = {
    *("gemma", "gemma2", "gemma3_text", "gemma3n_text", "gemma4_text", "gemma4_unified_text"),
    *("llama", "mistral", "qwen2", "qwen3"),
}
# Padding on the right leaves the other tokens' states as they are.
PADDING_MODELS = SHARING_MODELS | {
    *("bert", "deberta-v2", "distilbert", "electra", "gemma3", "gpt2", "gpt_neox", "modernbert"),
    *("phi", "phi3", "roberta", "smollm3", "xlm-roberta"),
}


def backbone_config(model: Any) -> Any:
    return getattr(model.config, "body", None) or model.config


def allows_padding(model: Any) -> bool:
    return backbone_config(model).model_type in PADDING_MODELS


def is_bidirectional(model: Any) -> bool:
    """Whether the config lets a decoder's tokens see those that come after them."""
    config = backbone_config(model).get_text_config()
    setting = getattr(config, "use_bidirectional_attention", False)
    return setting not in (None, False, "vision") or not getattr(config, "is_causal", True)


def has_classifier(config: Any) -> bool:
    """Whether transformers, or the checkpoint's own code, has a sequence classifier for it."""
    has_own_code = "AutoModelForSequenceClassification" in (getattr(config, "auto_map", None) or {})
    return has_own_code or type(config) in transformers.MODEL_FOR_SEQUENCE_CLASSIFICATION_MAPPING


def is_decoder(config: Any) -> bool:
    """Whether it is a language model whose states can be had without its head."""
    has_both = type(config) in transformers.MODEL_FOR_CAUSAL_LM_MAPPING and type(config) in transformers.MODEL_MAPPING
    return has_both and not config.is_encoder_decoder


def has_interwoven_layers(config: Any) -> bool:
    """As in Gemma 3n and Gemma 4, where a config of fewer layers would describe other layers than those kept.

    Later layers reuse earlier ones' keys, one table holds embeddings for all, and the last must see the whole text.
    """
    return config.get_text_config().model_type in ("gemma3n_text", "gemma4_text", "gemma4_unified_text")


def allows_sharing(model: Any) -> bool:
    config = backbone_config(model)
    return (
        config.model_type in SHARING_MODELS
        and config._attn_implementation in ("sdpa", "eager")
        and not is_bidirectional(model)
        and not any(adapter.is_prompt_learning for adapter in getattr(model, "peft_config", {}).values())
    )


def rescaling_length(model: Any) -> int | None:
    """From this length on, the model rescales the positions of a whole batch by its longest text."""
    config = model.config.get_text_config()
    given = getattr(config, "rope_parameters", None) or {}
    schemes = [given, *(value for value in given.values() if isinstance(value, dict))]
    longest = getattr(config, "max_position_embeddings", 0)
    rescaling = [scheme for scheme in schemes if scheme.get("rope_type") in ("dynamic", "longrope")]
    return min(
        (min(one.get("original_max_position_embeddings") or longest, longest) for one in rescaling), default=None
    )


def position_limit(model: Any) -> int | None:
    """The most tokens that the model can take, where its positions come from a table."""
    config = model.config.get_text_config()
    if getattr(config, "rope_parameters", None) or not getattr(config, "position_biased_input", True):
        return None
    limit = getattr(config, "max_position_embeddings", None) or getattr(config, "max_seq_len", None)
    for name, module in model.named_modules():
        # RoBERTa and its kin count positions from after the pad id.
        if name.endswith(".position_embeddings") and getattr(module, "padding_idx", None) is not None:
            limit = len(module.weight) - module.padding_idx - 1
    return limit if limit and limit > 0 else None


def input_device(model: nn.Module) -> torch.device:
    """Where token ids go. An offloaded model moves them itself."""
    device = next(model.parameters()).device
    return torch.device("cpu") if device.type == "meta" else device


def tree_mask(model: Any, positions: Tensor, subtree_end: Tensor) -> Tensor | dict[str, Tensor]:
    """Each token sees its ancestors; a sliding window is measured in positions, not places in the row."""
    config = backbone_config(model)
    place = torch.arange(positions.shape[1], device=positions.device)
    full = (place[None, :, None] >= place) & (place[None, :, None] < subtree_end[:, None, :])
    window = getattr(config, "sliding_window", None)
    sliding = full & (positions[:, :, None] < positions[:, None, :] + window) if window else full

    def for_attention(allowed: Tensor) -> Tensor:
        if config._attn_implementation == "sdpa":
            return allowed[:, None]
        dtype = model.get_input_embeddings().weight.dtype
        return (~allowed[:, None]).to(dtype) * torch.finfo(dtype).min

    if config.model_type in ("gemma", "llama"):
        return for_attention(full)
    if config.model_type == "mistral":
        return for_attention(sliding)
    return {"full_attention": for_attention(full), "sliding_attention": for_attention(sliding)}
