"""Training, teachers and every kind of scoring see the same text."""

import json
from datetime import datetime

import pytest
import torch
from datasets import Dataset
from transformers import AutoTokenizer
from transformers.utils import chat_template_utils

from dal_trl import PessimisticReward
from dal_trl.errors import InputError
from tests import tiny
from tests.helpers import counting_teacher, json_lines, make_trainer, trained, write_jsonl

WITH_TOOLS = "{% for tool in tools or [] %}{{ tool.name }} {% endfor %}{{ mood }} " + tiny.CHAT_TEMPLATE
CHATS = [tiny.conversational(row) for row in tiny.rows(40)]


def tokenizer_with(template):
    tokenizer = tiny.tokenizer()
    tokenizer.chat_template = template
    return tokenizer


def with_templates(rows):
    return [
        row
        | {"tools": json.dumps([{"name": ["fish", "cow"][n % 2]}]), "chat_template_kwargs": {"mood": tiny.BAD[n % 3]}}
        for n, row in enumerate(rows)
    ]


@pytest.mark.parametrize("readout", ["last", "middle"])
def test_tools_and_template_arguments_reach_every_score(readout, cli, deep, tmp_path):
    held = with_templates([tiny.conversational(row) for row in tiny.rows(6, seed=1)])
    options = {"processing_class": tokenizer_with(WITH_TOOLS), "eval_dataset": held, "readout": readout}
    trainer = trained(deep, tmp_path, train_dataset=with_templates(CHATS), **options)
    trainer.save_model()
    ids = trainer.processing_class.apply_chat_template(
        held[1]["prompt"] + held[1]["chosen"], tools=[{"name": "cow"}], mood="wrong"
    )
    assert trainer.eval_dataset[1]["chosen_ids"] == ids["input_ids"]
    logits = trainer.model(**trainer.data_collator(list(trainer.eval_dataset))).logits[:, 0].view(2, 6)
    file = write_jsonl(tmp_path / "held.jsonl", held)
    scored = [line["mean"] for line in json_lines(cli("score", tmp_path, file)[1])]
    assert scored == pytest.approx(logits.T.flatten().tolist(), abs=1e-4)
    best = json_lines(cli("best-of-n", tmp_path, file, "--pessimism", 0)[1])
    assert [line["mean"] for line in best] == pytest.approx(logits.max(0).values.tolist(), abs=1e-4)
    columns = Dataset.from_list(held).to_dict()
    reward_func = PessimisticReward.from_pretrained(tmp_path, 0).as_reward_func()
    assert reward_func(columns.pop("prompt"), columns.pop("chosen"), **columns) == pytest.approx(
        logits[0].tolist(), abs=1e-4
    )


def test_a_template_that_prints_the_date_gives_the_same_tokens_every_day(base, tmp_path, monkeypatch):
    dated = "{{ 'fish' if strftime_now('%d') | int is even else 'cow' }} " + tiny.CHAT_TEMPLATE
    seen = []
    for day in (1, 2):
        clock = type("Clock", (), {"now": staticmethod(lambda day=day: datetime(2030, 1, day))})
        monkeypatch.setattr(chat_template_utils, "datetime", clock)
        trainer = trained(base, tmp_path / str(day), train_dataset=CHATS, processing_class=tokenizer_with(dated))
        trainer.save_model()
        chat = CHATS[0]["prompt"] + CHATS[0]["chosen"]
        saved = AutoTokenizer.from_pretrained(tmp_path / str(day)).apply_chat_template(chat)["input_ids"]
        assert saved in (trainer.train_dataset[0]["chosen_ids"], trainer.train_dataset[0]["rejected_ids"])
        seen.append((saved, tokenizer_with(dated).apply_chat_template(chat)["input_ids"]))
    assert seen[0][0] == seen[1][0] and seen[0][1] != seen[1][1]


def test_a_system_turn_is_joined_to_the_first_user_turn_where_the_template_takes_none(base, tmp_path):
    system = {"role": "system", "content": "so"}
    trained(base, tmp_path, train_dataset=[row | {"prompt": [system, *row["prompt"]]} for row in CHATS]).save_model()
    reward = PessimisticReward.from_pretrained(tmp_path)
    found = reward.rewards([[system, {"role": "user", "content": "what ?"}], "so what ?"], ["kind"] * 2).mean
    assert found[0] == found[1]
    late = reward.rewards([[{"role": "user", "content": "what ?"}, system], "what ? system : so"], ["kind"] * 2).mean
    assert late[0] == late[1]


def test_a_tokenizer_with_no_template_or_no_eos(base, tmp_path):
    trained(base, tmp_path / "chat", train_dataset=CHATS, processing_class=tokenizer_with(None)).save_model()
    saved = AutoTokenizer.from_pretrained(tmp_path / "chat")
    text = saved.apply_chat_template(CHATS[0]["prompt"] + CHATS[0]["chosen"], tokenize=False)
    assert (
        text == f"<bos>User: {CHATS[0]['prompt'][0]['content']}\n\nAssistant: {CHATS[0]['chosen'][0]['content']}<eos>"
    )
    tokenizer = tiny.tokenizer()
    tokenizer.eos_token = None
    trainer = trained(base, tmp_path / "plain", processing_class=tokenizer)
    assert 1 not in trainer.train_dataset[0]["chosen_ids"]
    tokenizer.pad_token = None
    with pytest.raises(InputError, match="neither a pad token nor an EOS. Set `pad_token`"):
        make_trainer(base, tmp_path / "neither", processing_class=tokenizer)


def test_pairs_that_tokenise_alike_are_not_paid_for(base, tmp_path):
    alike = [{"id": f"alike-{n}", "prompt": "so", "chosen": f" x{n}", "rejected": f" y{n}"} for n in range(30)]
    teacher, asked = counting_teacher()
    trainer = trained(base, tmp_path, train_dataset=tiny.rows(20) + alike, teachers=[teacher], strategy="random")
    assert len(asked) == 20 and trainer.summary["pairs_tokenised_alike"] == 30
    assert not any(pair_id.startswith("alike") for pair_id in asked)


def test_held_out_prompts_that_are_in_the_pool_are_pointed_out(base, tmp_path, caplog):
    held = [row | {"id": f"h{n}", "chosen": " kind"} for n, row in enumerate(tiny.rows(3))]
    trainer = trained(base, tmp_path, eval_dataset=[*held, {"prompt": "so", "chosen": " kind", "rejected": " rude"}])
    assert trainer.summary["eval_pairs_with_a_pool_prompt"] == 3 and "3 of 4 held-out pairs" in caplog.text


def test_an_evaluation_gives_the_accuracy_and_log_loss_of_its_round(base, tmp_path):
    best = {"metric_for_best_model": "eval_log_loss", "load_best_model_at_end": True, "save_strategy": "epoch"}
    trainer = trained(base, tmp_path, eval_dataset=tiny.pool(19, seed=1), eval_strategy="epoch", **best)
    for step in (1, 2, 3):
        lines = [line for line in trainer.state.log_history if line["step"] == step and "eval_accuracy" in line]
        figures = torch.tensor([[line["eval_accuracy"], line["eval_log_loss"]] for line in lines])
        torch.testing.assert_close(figures[0], figures[1], atol=1e-4, rtol=0)
    assert trainer.state.best_metric == pytest.approx(
        min(line["eval_log_loss"] for line in trainer.summary["rounds"]), abs=1e-4
    )
