"""Decoders for which transformers has no classifier, on tiny models with the real patterns of layers."""

import re

import pytest
import torch
import transformers
from safetensors.torch import save_file

from dal_trl import ActiveReward, ActiveRewardConfig, PessimisticReward, Teacher
from dal_trl.errors import InputError
from dal_trl.features.embedder import Embedder
from dal_trl.features.encoding import TextEncoder
from dal_trl.models.loading import load_classifier, load_model
from dal_trl.models.readout import Readout, ReadoutChoice
from tests import tiny
from tests.helpers import make_trainer
from tests.online.test_active_reward import step

SMALL = {
    **dict.fromkeys(["vocab_size", "vocab_size_per_layer_input"], len(tiny.WORDS)),
    **dict.fromkeys(["hidden_size", "intermediate_size"], 16),
    **{"num_attention_heads": 2, "num_key_value_heads": 1, "head_dim": 8, "sliding_window": 4},
    **{"pad_token_id": 0, "eos_token_id": 1, "bos_token_id": 2, "initializer_range": 0.1},
}
PROMPT = "what is a cow to a very very kind hen ?"
RESPONSES = [" kind", " so very rude and lazy", " so very honest a boat of salt"]


def gemma4(layers, period, **more):
    kinds = ["sliding_attention" if (layer + 1) % period else "full_attention" for layer in range(layers)]
    return transformers.Gemma4TextConfig(
        **SMALL, num_hidden_layers=layers, global_head_dim=16, layer_types=kinds, **more
    )


def config_of(name):
    if name == "gemma4":
        return gemma4(20, 5, hidden_size_per_layer_input=4, num_kv_shared_layers=15, use_double_wide_mlp=True)
    if name == "gemma4, dense":
        return gemma4(6, 6, hidden_size_per_layer_input=0, use_bidirectional_attention="vision")
    if name == "gemma3n":
        own = {"num_kv_shared_layers": 10, "hidden_size_per_layer_input": 4, "laurel_rank": 4}
        return transformers.Gemma3nTextConfig(**SMALL, num_hidden_layers=15, **own)
    sizes = {key: value for key, value in SMALL.items() if key not in ("sliding_window", "vocab_size_per_layer_input")}
    return transformers.AutoConfig.for_model(name, **sizes, num_hidden_layers=4)


def saved(folder, name, is_multimodal=False):
    """Returns the whole language model."""
    torch.manual_seed(0)
    model = transformers.AutoModelForCausalLM.from_config(config_of(name)).eval()
    for key, weight in model.named_parameters():
        if not weight.any():
            torch.nn.init.normal_(weight, std=0.3 if "altup" in key else 0.1)
    tiny.tokenizer().save_pretrained(folder)
    if not is_multimodal:
        model.save_pretrained(folder)
        return model.model
    # Gemma 3n's image tower needs timm, so the file is written as the published ones name their weights.
    weights = {f"model.language_model.{key}": weight for key, weight in model.model.state_dict().items()}
    save_file(weights | {"model.vision_tower.weight": torch.ones(3)}, folder / "model.safetensors", {"format": "pt"})
    kind = transformers.Gemma3nConfig if name == "gemma3n" else transformers.Gemma4Config
    kind(text_config=model.config.to_dict()).save_pretrained(folder)
    return model.model


@torch.no_grad()
def states_after(whole, layer, ids):
    """Every layer of the uncut model runs, and those above `layer` are made to pass on what they were given."""
    hooks = [block.register_forward_hook(lambda _, given, __: given[0]) for block in whole.layers[layer:]]
    states = whole(input_ids=torch.tensor([ids]), use_cache=False).last_hidden_state[0]
    for hook in hooks:
        hook.remove()
    return states


@pytest.mark.parametrize(
    ("name", "is_multimodal", "layers"),
    [
        ("gemma4", False, [3, 7, 10, 20]),
        ("gemma4", True, [7]),
        ("gemma4, dense", False, [3, 6]),
        ("gemma3n", False, [3, 7, 15]),
        ("gemma3n", True, [7]),
        ("cohere", False, [2, 4]),
    ],
)
def test_features_are_the_uncut_models_own_states_in_any_batch(name, is_multimodal, layers, tmp_path):
    whole = saved(tmp_path, name, is_multimodal)
    for layer in layers:
        model, tokenizer = load_classifier(tmp_path, "cpu", ReadoutChoice(readout_layer=layer))
        texts = TextEncoder(model, tokenizer, False).encode([(PROMPT, response, {}) for response in RESPONSES])
        embedder = Embedder(model)
        assert len(model.model.layers) == Readout.of(model.config).layer == layer
        assert embedder.share_prefixes == name.startswith("gemma")
        expected = torch.stack([states_after(whole, layer, text.ids.tolist())[-1] for text in texts])
        torch.testing.assert_close(embedder(texts), expected, rtol=1e-3, atol=1e-3)


def test_a_model_in_memory_is_cut_as_one_from_its_folder_is(tmp_path):
    saved(tmp_path, "gemma4")
    middle = ReadoutChoice("middle")
    from_memory = load_model(load_model(tmp_path, ReadoutChoice()).model, middle).model
    torch.testing.assert_close(from_memory.state_dict(), load_model(tmp_path, middle).model.state_dict())


@pytest.mark.parametrize(
    ("name", "readout", "tune"),
    [
        ("gemma4", "last", "lora"),
        ("gemma3n", "middle", "head"),
        ("cohere", "last", "head"),
        pytest.param("gemma4", "middle", "full", marks=pytest.mark.slow),
        pytest.param("gemma3n", "last", "full", marks=pytest.mark.slow),
        pytest.param("gemma3n", "middle", "lora", marks=pytest.mark.slow),
    ],
)
def test_a_saved_run_scores_as_it_was_trained_with_and_without_dal_trl(name, readout, tune, tmp_path):
    base = tmp_path / "base"
    run = tmp_path / "run"
    saved(base, name, is_multimodal=name != "cohere")
    steps = {} if tune == "head" else {"learning_rate": 1e-3, "gradient_checkpointing": True}
    trainer = make_trainer(
        str(base), run, train_dataset=tiny.rows(12), label_budget=8, readout=readout, tune=tune, **steps
    )
    trainer.train()
    trainer.save_model()
    texts = [PROMPT] * len(RESPONSES), RESPONSES
    expected = PessimisticReward(trainer.model, trainer.processing_class, trainer.posterior).rewards(*texts).mean
    assert expected.std() > 0.01
    torch.testing.assert_close(
        PessimisticReward.from_pretrained(run).rewards(*texts).mean, expected, rtol=0, atol=2e-3
    )

    names = {"folder": run, "prompt": PROMPT, "response": RESPONSES[1]}
    exec(re.search(r"```python\n(.*?)```", (run / "README.md").read_text(), re.DOTALL)[1], names)
    assert float(names["reward"]) == pytest.approx(float(expected[1]), abs=2e-3)


def test_an_online_reward_learns_and_is_saved_on_gemma_4(tmp_path):
    saved(tmp_path / "base", "gemma4", is_multimodal=True)
    config = ActiveRewardConfig(str(tmp_path / "run"), label_budget=10, wait=True)
    reward = ActiveReward(str(tmp_path / "base"), config, [Teacher("oracle", tiny.oracle)])
    step(reward, 0, steps=1)
    reward.save_model()
    texts = [PROMPT] * len(RESPONSES), RESPONSES
    loaded = PessimisticReward.from_pretrained(tmp_path / "run")
    assert loaded.posterior.labels == 10
    torch.testing.assert_close(loaded.rewards(*texts).mean, reward.frozen.rewards(*texts).mean)


@pytest.mark.parametrize("readout", ["last", "middle"])
def test_a_refusal_advises_no_read_out_that_would_be_refused_too(readout, tmp_path):
    transformers.PegasusConfig().save_pretrained(tmp_path)
    with pytest.raises(InputError, match=r"pegasus model \(.*\)\. Use another model\.$"):
        load_model(tmp_path, ReadoutChoice(readout))
