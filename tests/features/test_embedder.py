import random

import pytest
import torch
from peft import LoraConfig, get_peft_model

from dal_trl.features.embedder import Embedder
from dal_trl.features.packed_forward import can_pack
from dal_trl.features.packing import lay_out
from dal_trl.models.head import find_head, has_trained_head
from dal_trl.models.loading import load_classifier
from tests import tiny


def sequences():
    """Shared prompts far longer than the sliding window, a text that is another's prefix, and a repeat."""
    rng = random.Random(0)

    def words(count):
        return rng.choices(range(4, 40), k=count)

    found = [prompt + words(rng.randint(0, 15)) for prompt in ([2, *words(n)] for n in (1, 9, 150)) for _ in range(4)]
    return [*found, found[5][:-1], found[0], [2, 5, 0, 6]]


def counting_tokens(model):
    seen = []
    model.get_input_embeddings().register_forward_hook(lambda _, inputs, output: seen.append(inputs[0].numel()))
    return seen


@pytest.mark.parametrize("architecture", tiny.ARCHITECTURES)
@pytest.mark.parametrize("attention", [None, "eager"])
def test_features_are_those_of_a_plain_pass_whatever_the_batch(architecture, attention, tmp_path):
    model, _ = load_classifier(tiny.save_model(tmp_path, architecture), attn_implementation=attention)
    head = find_head(model)
    plain = torch.cat([model(torch.tensor([one])).logits for one in sequences()])
    for tokens_per_batch in (1, 4096):
        with torch.device("meta"):
            features = Embedder(model, tokens_per_batch=tokens_per_batch)(sequences())
        torch.testing.assert_close(head(features), plain, atol=1e-4, rtol=1e-4)
    assert not has_trained_head(model)


@pytest.mark.parametrize("architecture", ["llama", "gemma2", "qwen2"])
def test_a_decoder_that_is_not_causal_gets_its_own_features(architecture, tmp_path):
    model, _ = load_classifier(tiny.save_model(tmp_path, architecture))
    model.config.is_causal = False
    plain = torch.cat([model(torch.tensor([one])).logits for one in sequences()])
    torch.testing.assert_close(find_head(model)(Embedder(model)(sequences())), plain, atol=1e-4, rtol=1e-4)
    assert not can_pack(model)


def test_shared_prompts_and_repeated_texts_are_run_once(base):
    model, _ = load_classifier(base)
    seen, prompt = counting_tokens(model), list(range(4, 40))
    Embedder(model)([prompt + [5, 6], prompt + [7, 8, 9], prompt + [5, 6]])
    assert seen == [36 + 2 + 3]


def test_rows_stay_short_when_texts_share_nothing():
    rows = lay_out([(2, first, *range(100)) for first in range(30)], share_prefixes=True)
    assert {len(row.tokens) for row in rows} == {102}


def test_the_cache_survives_an_interruption_and_is_never_stale(base, tmp_path):
    model = get_peft_model(load_classifier(base)[0], LoraConfig(task_type="SEQ_CLS", target_modules=["q_proj"]))
    embedder, seen = Embedder(model, tmp_path, tokens_per_batch=1), counting_tokens(model)
    expected = Embedder(model, tokens_per_batch=1)(sequences())
    passes = len(seen)

    def interrupt(*_):
        if len(seen) == passes + 2:
            raise KeyboardInterrupt

    hook = model.get_input_embeddings().register_forward_hook(interrupt)
    with pytest.raises(KeyboardInterrupt):
        embedder(sequences())
    hook.remove()
    torch.testing.assert_close(embedder(sequences()), expected)
    assert len(seen) == 2 * passes + 1

    find_head(model).weight.data += 1
    embedder(sequences())
    assert len(seen) == 2 * passes + 1
    next(p for name, p in model.named_parameters() if "lora_B" in name).data += 1
    assert (embedder(sequences()) - expected).abs().max() > 1e-2
    moved = embedder(sequences())
    model.bfloat16()
    assert not embedder(sequences()).equal(moved)


def test_a_damaged_cache_is_passed_over(base, tmp_path, caplog):
    embedder = Embedder(load_classifier(base)[0], tmp_path)
    expected = embedder(sequences())
    next(tmp_path.iterdir()).write_bytes(b"not a database" * 100)
    assert embedder(sequences()).equal(expected)
    assert "without the feature cache" in caplog.text
