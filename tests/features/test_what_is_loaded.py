"""What was trained is what is loaded: by us, by transformers, and by servers that read the very last token."""

import json
from pathlib import Path

import pytest
import torch
from peft import LoraConfig, get_peft_model
from safetensors.torch import load_file, save_file
from transformers import AutoModelForSequenceClassification, AutoTokenizer

from dal_trl import PessimisticReward
from tests import tiny
from tests.helpers import make_trainer, trained

TEXT = ["what ?"], [" so kind"]


@pytest.mark.parametrize("maker", ["OpenRLHF", "LLaMA-Factory"])
def test_a_head_under_another_name_is_kept(maker, tmp_path):
    folder, head = Path(tiny.save_model(tmp_path / "rm", "llama")), torch.randn(1, 16)
    if maker == "OpenRLHF":
        save_file(load_file(folder / "model.safetensors") | {"value_head.weight": head}, folder / "model.safetensors")
    else:
        save_file(
            {"v_head.summary.weight": head, "v_head.summary.bias": torch.zeros(1)}, folder / "value_head.safetensors"
        )
    torch.testing.assert_close(make_trainer(str(folder), tmp_path / "run").starting_head.float(), head[0])


@pytest.mark.parametrize("is_changed", [True, False])
def test_lora_on_a_model_in_memory_opens_again(is_changed, base, tmp_path):
    model = AutoModelForSequenceClassification.from_pretrained(base, num_labels=1)
    if is_changed:
        model = get_peft_model(
            model, LoraConfig(init_lora_weights=False, target_modules=["v_proj"])
        ).merge_and_unload()
    trainer = trained(model, tmp_path, tune="lora", label_budget=10)
    trainer.save_model()
    live = PessimisticReward(trainer.model, trainer.processing_class, trainer.posterior).rewards(*TEXT).mean
    torch.testing.assert_close(
        PessimisticReward.from_pretrained(tmp_path).rewards(*TEXT).mean, live, atol=1e-3, rtol=1e-4
    )
    assert (tmp_path / "adapter_config.json").exists() != is_changed


@pytest.mark.parametrize("pad", [None, "<eos>", "[NEW PAD]"])
def test_a_stock_run_is_read_at_its_very_last_token(pad, base, tmp_path):
    trained(base, tmp_path, processing_class=tiny.tokenizer(pad_token=pad)).save_model()
    model, ids = (
        AutoModelForSequenceClassification.from_pretrained(tmp_path),
        AutoTokenizer.from_pretrained(tmp_path)("what ? so kind<eos>", return_tensors="pt").input_ids,
    )
    served = model.score(model.model(ids).last_hidden_state[0, -1])
    torch.testing.assert_close(
        PessimisticReward.from_pretrained(tmp_path).rewards(*TEXT).mean, served, atol=1e-3, rtol=1e-4
    )
    listed = json.loads((tmp_path / "model.safetensors.index.json").read_text())["weight_map"]
    assert model.config.problem_type == "regression" and set(listed.values()) == {"model.safetensors"}


def resized(model, tokenizer):
    tokenizer.add_special_tokens({"pad_token": "[NEW PAD]"})
    model.resize_token_embeddings(len(tokenizer), pad_to_multiple_of=8)
    model.config.pad_token_id = tokenizer.pad_token_id
    batch = tokenizer(["what ?", "what ? so kind"], padding=True, return_tensors="pt")
    model(**batch, response_start=[1, 3])
    return model


@pytest.mark.parametrize(
    "change",
    [
        resized,
        lambda model, _: model.double().float(),
        lambda model, _: get_peft_model(
            model, LoraConfig(task_type="SEQ_CLS", target_modules="all-linear")
        ).merge_and_unload(),
        lambda model, _: model.gradient_checkpointing_enable() or model,
    ],
    ids=["resized", "cast", "merged", "checkpointing"],
)
def test_a_middle_model_stands_the_usual_changes_and_saves_again(change, middle_run, tmp_path):
    model, tokenizer = (
        kind.from_pretrained(middle_run, trust_remote_code=True)
        for kind in (AutoModelForSequenceClassification, AutoTokenizer)
    )
    before = model.rewards(tokenizer, *TEXT)
    change(model, tokenizer).save_pretrained(tmp_path)
    again = AutoModelForSequenceClassification.from_pretrained(tmp_path, trust_remote_code=True, num_labels=1)
    torch.testing.assert_close(again.rewards(tokenizer, *TEXT), before, atol=1e-3, rtol=1e-4)


def test_settings_that_do_nothing_and_text_that_runs_together_are_named(base, tmp_path, caplog):
    make_trainer(base, tmp_path)
    assert "no effect" not in caplog.text and "run together" not in caplog.text
    rows = [row | {name: row[name].strip() for name in ("chosen", "rejected")} for row in tiny.rows(40)]
    make_trainer(base, tmp_path, learning_rate=0.1, num_train_epochs=5, train_dataset=rows)
    assert "no effect: learning_rate, num_train_epochs" in caplog.text and "run together" in caplog.text
