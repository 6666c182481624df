"""What a policy's own settings and tokenizer must not do to its samples."""

import pytest
from tokenizers import processors
from transformers import AutoModelForCausalLM, GenerationConfig

from dal_trl.policy.generation import Sampler
from tests import tiny
from tests.helpers import json_lines, write_jsonl


def given_to(sampler, prompt, monkeypatch):
    seen, generate = [], sampler.model.generate
    monkeypatch.setattr(
        sampler.model, "generate", lambda **named: seen.append(named["input_ids"][0]) or generate(**named)
    )
    sampler.candidates([prompt])
    return sampler.tokenizer.decode(seen[0])


@pytest.mark.parametrize(
    ("prompt", "settings", "expected"),
    [
        ("what ?", {}, "<bos> user : what ? <eos> assistant :"),
        ("what ?", {"chat": False}, "<bos> what ?"),
        ("user : what ?\nassistant:", {}, "<bos> user : what ? assistant :"),
    ],
)
def test_a_string_is_a_turn_and_bare_text_gets_no_closing_token(prompt, settings, expected, base, monkeypatch):
    tokenizer, tokens = tiny.tokenizer(), [("<bos>", 2), ("<eos>", 1)]
    tokenizer.backend_tokenizer.post_processor = processors.TemplateProcessing("<bos> $A <eos>", special_tokens=tokens)
    assert given_to(Sampler(base, 2, tokenizer, max_new_tokens=2, **settings), prompt, monkeypatch) == expected


@pytest.mark.parametrize(
    "shipped", [{"top_k": 1}, {"top_p": 0.001}, {"min_p": 1.0}, {"num_beams": 2}, {"temperature": 0.001}]
)
def test_settings_that_a_model_ships_do_not_make_copies(shipped, base):
    model = AutoModelForCausalLM.from_pretrained(base)
    model.generation_config = GenerationConfig(do_sample=True, **shipped)
    assert len(set(Sampler(model, 8, tiny.tokenizer(), max_new_tokens=6).candidates(["what ?"])[0])) > 5


def test_the_command_says_what_it_left_out(tmp_path, cli, caplog):
    policy = tiny.save_model(tmp_path / "gpt2", "gpt2")
    prompts = write_jsonl(tmp_path / "p.jsonl", [{"prompt": "so " * n, "answer_key": n} for n in (3, 1015, 2000)])
    code, out, _ = cli(
        "sample",
        prompts,
        "--policy",
        policy,
        "--pool",
        tmp_path / "pool.jsonl",
        "--top_k",
        1,
        "--n",
        3,
        "--max_new_tokens",
        9,
    )
    rows = json_lines((tmp_path / "pool.jsonl").read_text())
    assert code == 0 and "Added 2 different" in out and "4 were duplicates" in out and "1 prompts are" in caplog.text
    assert [row["answer_key"] for row in rows] == [3, 1015]
