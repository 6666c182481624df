"""A tiny model of any architecture that transformers offers as a sequence classifier."""

import contextlib

import torch
from transformers import AutoConfig, AutoModelForSequenceClassification, PreTrainedConfig
from transformers.models.auto.modeling_auto import MODEL_FOR_SEQUENCE_CLASSIFICATION_MAPPING_NAMES

from tests import tiny

# These read a page's image or a table's columns beside the text.
NOT_TEXT = {"layoutlmv2", "layoutlmv3", "tapas"}
ARCHITECTURES = sorted(MODEL_FOR_SEQUENCE_CLASSIFICATION_MAPPING_NAMES.keys() - NOT_TEXT)

SIZES = {
    **dict.fromkeys("hidden_size d_model embedding_size word_embed_proj_dim pooler_hidden_size".split(), 48),
    **dict.fromkeys("input_embedding_size output_embedding_size entity_emb_size d_latents".split(), 48),
    **dict.fromkeys(
        "intermediate_size d_ff d_inner dff ffn_dim hidden_dim encoder_ffn_dim decoder_ffn_dim".split(), 32
    ),
    **dict.fromkeys("moe_intermediate_size shared_expert_intermediate_size feed_forward_size".split(), 16),
    **dict.fromkeys(
        "num_attention_heads num_key_value_heads encoder_attention_heads decoder_attention_heads".split(), 2
    ),
    **dict.fromkeys("num_hidden_layers encoder_layers decoder_layers num_decoder_layers depth".split(), 2),
    **dict.fromkeys("num_experts num_local_experts n_routed_experts num_self_attends_per_block".split(), 2),
    **dict.fromkeys("num_experts_per_tok n_group topk_group first_k_dense_replace".split(), 1),
    **dict.fromkeys("kv_lora_rank q_lora_rank qk_nope_head_dim v_head_dim qk_rope_head_dim rotary_dim".split(), 8),
    **dict.fromkeys("head_dim d_kv d_head kv_channels attention_head_size".split(), 24),
    **{"vocab_size": len(tiny.WORDS), "pad_token_id": 0, "eos_token_id": 1, "bos_token_id": 2},
    **{"entity_vocab_size": 8, "num_latents": 8, "decoder_start_token_id": 2},
}
MAMBA = {"mamba_d_state": 4, "mamba_dt_rank": 4, "use_mamba_kernels": False}
LINEAR = {
    "layer_types": ["linear_attention", "full_attention"],
    "linear_num_value_heads": 2,
    "linear_num_key_heads": 2,
}
OWN = {
    "cohere_compass_text": {
        "rope_parameters": {
            "full_attention": {"rope_type": "default", "rope_theta": 100.0, "mrope_section": [4, 4, 4]}
        }
    },
    "funnel": {"block_sizes": [1, 1], "num_hidden_layers": None, "n_head": 2},
    "gpt_neo": {"attention_types": [[["global", "local"], 1]]},
    "jamba": MAMBA | {"attn_layer_period": 2, "attn_layer_offset": 1},
    "longformer": {"attention_window": 4},
    "mobilebert": {"intra_bottleneck_size": 16, "embedding_size": 16},
    "reformer": {"axial_pos_embds": False, "attn_layers": ["local", "local"], "local_attn_chunk_length": 8},
    "squeezebert": {"intermediate_size": 48},
    "xmod": {"default_language": "en_XX"},
    "zamba": MAMBA
    | {"num_hidden_layers": 7, "attn_layer_period": 2, "attn_layer_offset": 1, "attention_head_dim": 48},
    "zamba2": {"layers_block_type": ["mamba", "hybrid"], "n_mamba_heads": 2, "mamba_d_state": 4, "chunk_size": 8},
    **dict.fromkeys(["qwen3_next", "qwen3_5", "qwen3_5_text"], LINEAR),
}
# Each rescales positions from the twelfth token on, so the texts of a batch fall on both sides of it.
SCALINGS = {
    "linear": ("llama", {"factor": 2.0}),
    "dynamic": ("llama", {"factor": 4.0}),
    "yarn": ("qwen2", {"factor": 4.0, "original_max_position_embeddings": 12}),
    "llama3": (
        "llama",
        {"factor": 4.0, "low_freq_factor": 1.0, "high_freq_factor": 4.0, "original_max_position_embeddings": 8},
    ),
    "longrope": (
        "phi3",
        {"short_factor": [1.0] * 12, "long_factor": [4.0] * 12, "original_max_position_embeddings": 12},
    ),
}


def save_base(folder, name):
    """Weights with no head, as a base model has them. `name` is an architecture or one of the scalings."""
    architecture, own = name, OWN.get(name, {})
    if name in SCALINGS:
        architecture, scaling = SCALINGS[name]
        own = {"rope_parameters": {"rope_type": name, "rope_theta": 100.0, **scaling}, "initializer_range": 0.2}
        own |= {"max_position_embeddings": 12 if name == "dynamic" else 48, "original_max_position_embeddings": 12}
    torch.manual_seed(0)
    config = _shrunk(AutoConfig.for_model(architecture), own)
    model = AutoModelForSequenceClassification.from_config(config)
    kept = {key: value for key, value in model.state_dict().items() if _is_in_base(key, model)}
    model.save_pretrained(folder, state_dict=kept)
    model.config.architectures = None
    model.config.save_pretrained(folder)
    return str(folder)


def _is_in_base(key, model):
    return key.startswith(f"{model.base_model_prefix}.") and ".pooler." not in key


def _shrunk(config, own):
    given = config.to_dict()
    settings = {config.attribute_map.get(key, key): value for key, value in SIZES.items()}
    settings = {key: value for key, value in settings.items() if key in given or key.endswith("token_id")}
    if "qk_rope_head_dim" in given:
        settings.pop("head_dim", None)
    for key in config.sub_configs:
        if isinstance(part := getattr(config, key, None), PreTrainedConfig):
            settings[key] = _shrunk(part, own if key == "text_config" else {}).to_dict()
    settings = {key: value for key, value in (settings | own).items() if value is not None}
    with contextlib.suppress(Exception):
        return type(config)(**settings)
    return type(config)(**{key: value for key, value in settings.items() if key != "d_head"})
