"""Every way of loading a model that training offers, and the faults around it."""

import json
import shutil

import pytest
import torch
from transformers import AutoModelForSequenceClassification

from dal_trl import PessimisticReward
from dal_trl.errors import InputError, PosteriorError
from dal_trl.features.embedder import Embedder
from tests import tiny
from tests.helpers import json_lines, make_trainer, trained, write_jsonl

ROWS = tiny.rows(6, seed=2)
TEXTS = [row["prompt"] for row in ROWS], [row["chosen"] for row in ROWS]
OFFLOADED = {
    "model.embed_tokens": "cpu",
    "model.layers": "disk",
    "model.norm": "cpu",
    "model.rotary_emb": "cpu",
    "model.rotary_emb_local": "cpu",
    "score": "disk",
}


@pytest.mark.parametrize("readout", ["last", "middle"])
@pytest.mark.parametrize("tune", ["head", "lora"])
@pytest.mark.slow
def test_a_run_in_four_bits_scores_as_it_was_trained(tune, readout, deep, tmp_path):
    from transformers import BitsAndBytesConfig

    pytest.importorskip("bitsandbytes")
    quantised = {"quantization_config": BitsAndBytesConfig(load_in_4bit=True, bnb_4bit_quant_type="nf4")}
    trainer = trained(deep, tmp_path / "run", tune=tune, readout=readout, label_budget=20, **quantised)
    trainer.save_model()
    expected = PessimisticReward(trainer.model, trainer.processing_class, trainer.posterior).rewards(*TEXTS).mean
    found = PessimisticReward.from_pretrained(tmp_path / "run").rewards(*TEXTS).mean
    torch.testing.assert_close(found, expected, atol=0.03, rtol=0)
    if readout == "last":
        whole = PessimisticReward.from_pretrained(tmp_path / "run", quantization_config=None).rewards(*TEXTS).mean
        assert (whole - expected).abs().max() > 0.1


def test_the_other_commands_load_as_train_does(cli, deep, middle_run, tmp_path):
    pytest.importorskip("bitsandbytes")
    file = write_jsonl(tmp_path / "pool.jsonl", tiny.rows(40))
    flags = [[], ["--dtype", "bfloat16"], ["--load_in_4bit"], ["--device_map", "auto"]]
    plain, half, quantised, mapped = (
        [line["mean"] for line in json_lines(cli("score", middle_run, file, *f)[1])] for f in flags
    )
    assert (
        mapped == pytest.approx(plain, abs=1e-4)
        and half == pytest.approx(plain, abs=0.5)
        and plain not in (half, quantised)
    )
    compare = ["compare", file, "--model_name_or_path", deep, "--seeds", 2, "--json"]
    last, middle = (
        json.loads(cli(*compare, *more)[1])["plain"] for more in ([], ["--readout", "middle", "--load_in_4bit"])
    )
    assert last != middle


def test_an_offloaded_model_is_scored_and_is_refused_for_training(base, finished_run, tmp_path):
    settings = {"device_map": OFFLOADED, "offload_folder": str(tmp_path / "disk")}
    offloaded = PessimisticReward.from_pretrained(finished_run, **settings)
    offloaded.embedder.cache_dir = tmp_path / "cache"
    assert any(parameter.is_meta for parameter in offloaded.model.parameters())
    expected = PessimisticReward.from_pretrained(finished_run).rewards(*TEXTS).lower
    torch.testing.assert_close(offloaded.rewards(*TEXTS).lower, expected)
    with pytest.raises(InputError, match="offloaded.*load_in_4bit"):
        make_trainer(base, tmp_path / "run", model_init_kwargs=settings)


def test_a_run_on_the_hub_opens_by_its_name(middle_run, tmp_path):
    repository, commit = tmp_path / "models--team--reward", "0" * 40
    shutil.copytree(middle_run, repository / "snapshots" / commit)
    (repository / "refs").mkdir()
    (repository / "refs" / "main").write_text(commit)
    found = PessimisticReward.from_pretrained("team/reward", cache_dir=tmp_path).rewards(*TEXTS).lower
    torch.testing.assert_close(found, PessimisticReward.from_pretrained(middle_run).rewards(*TEXTS).lower)
    with pytest.raises(PosteriorError, match="not a local folder, and fetching it from the hub failed"):
        PessimisticReward.from_pretrained("team/other", cache_dir=tmp_path)


def test_a_checkpoint_with_two_labels_gets_a_new_head(base, tmp_path, caplog):
    two = AutoModelForSequenceClassification.from_pretrained(base, num_labels=2)
    two.save_pretrained(tmp_path / "two")
    tiny.tokenizer().save_pretrained(tmp_path / "two")
    assert trained(tmp_path / "two", tmp_path / "run").starting_head is None and "several labels" in caplog.text
    with pytest.raises(InputError, match="has 2 labels.*num_labels=1"):
        make_trainer(two, tmp_path / "other")


def test_too_little_memory_names_the_settings(finished_run):
    model = PessimisticReward.from_pretrained(finished_run).model
    model.model.norm.register_forward_hook(lambda *_: torch.empty(2**60, dtype=torch.uint8))
    with pytest.raises(InputError, match="too little memory.*tokens_per_batch"):
        Embedder(model)([[2, 5, 6]])
