"""Pools of n responses a prompt, and pools that grow from a policy."""

import json
import random

import pytest
import torch
from peft import LoraConfig

from dal_trl import PessimisticReward, Teacher
from dal_trl.data.pair_pool import PairPool
from dal_trl.data.shapes.pairs import read_pairs
from dal_trl.features.embedder import Embedder
from tests import tiny
from tests.helpers import json_lines, labels_of, make_trainer, trained, write_jsonl


def worth(text):
    return sum((word in tiny.GOOD) - (word in tiny.BAD) for word in text.split())


def sets(count, size, seed=0, scored=False):
    rng, rows = random.Random(seed), []
    for prompt in dict.fromkeys(row["prompt"] for row in tiny.rows(count, seed)):
        responses = list({" " + " ".join(rng.choices(tiny.GOOD + tiny.BAD, k=3)): 0 for _ in range(3 * size)})[:size]
        rows.append(
            {"prompt": prompt, "responses": responses} | ({"scores": list(map(worth, responses))} if scored else {})
        )
    return rows


def oracle(pairs):
    return [0.5 + max(-1, min(1, worth(pair.response_b) - worth(pair.response_a))) / 2 for pair in pairs]


@pytest.mark.parametrize("readout", ["last", "middle"])
def test_each_response_is_embedded_once_and_the_picks_are_those_on_all_pairs(readout, deep, tmp_path, monkeypatch):
    rows = sets(8, 6)
    pool = PairPool(read_pairs(rows).records)
    listed = [
        {key: value for key, value in vars(pool.at(place).pair).items() if value} for place in range(pool.pair_count)
    ]
    options = {"teachers": [Teacher("t", oracle)], "readout": readout, "feature_cache": False, "random_share": 0}
    trained(deep, tmp_path / "listed", train_dataset=listed, **options)
    trainer, embedded, embed = (
        make_trainer(deep, tmp_path / "sets", train_dataset=rows, **options),
        [],
        Embedder._embed,
    )
    monkeypatch.setattr(
        Embedder, "_embed", lambda self, texts, *more: embedded.append(len(texts)) or embed(self, texts, *more)
    )
    trainer.train()
    assert labels_of(tmp_path / "sets") == labels_of(tmp_path / "listed")
    assert (sum(embedded), trainer.summary["pool_pairs"]) == (48, 120)


@pytest.mark.parametrize(
    "options", [{}, {"peft_config": LoraConfig(r=2, target_modules=["q_proj"])}], ids=["head", "lora"]
)
def test_scores_answer_and_are_held_out(options, deep, tmp_path):
    pools = {"train_dataset": sets(20, 5, scored=True), "eval_dataset": sets(10, 5, seed=1, scored=True)}
    trainer = trained(deep, tmp_path, label_budget=None, query_size=40, readout="middle", **pools, **options)
    assert trainer.summary["labels"] == 20 * 4 and trainer.summary["eval_accuracy"] > 0.7


def test_rankings_that_are_given_count_as_n_less_one_labels(base, tmp_path):
    ranked, teacher = sets(6, 7, scored=True), Teacher("t", oracle, rationality=1.0)
    trainer = trained(
        base, tmp_path / "given", train_dataset=sets(9, 7), existing_labels=ranked, teachers=[teacher], label_budget=1
    )
    assert trainer.learner.model.labels.weight.sum() == pytest.approx(6 * 6 + 1) and len(trainer.records) == 9
    trainer = trained(base, tmp_path / "asked", train_dataset=ranked, label_budget=6 * 21, query_size=63)
    assert 6 * 6 < trainer.learner.model.labels.weight.sum() < 6 * 7


def test_the_pool_grows_from_a_policy_where_the_reward_is_unsure_and_the_run_continues(cli, base, tmp_path):
    pool, run = write_jsonl(tmp_path / "pool.jsonl", sets(8, 3)), tmp_path / "run"
    trained(base, run, train_dataset=pool, teachers=[Teacher("t", oracle)], label_budget=20).save_model()
    before, sampling = labels_of(run), ["sample", pool, "--policy", base, "--n", 4, "--max_new_tokens", 4]
    assert cli(*sampling, "--pool", tmp_path / "all.jsonl")[0] == cli(*sampling, "--pool", pool, "--run", run)[0] == 0
    every, reward = json_lines((tmp_path / "all.jsonl").read_text()), PessimisticReward.from_pretrained(run)
    features = reward.candidate_features([row["prompt"] for row in every], [row["responses"] for row in every])
    doubt = torch.stack([reward.posterior.std(block - block.mean(0)).mean() for block in features])
    assert json_lines(pool.read_text())[8:] == [every[row] for row in sorted(doubt.topk(4).indices.tolist())]
    trainer = trained(base, run, train_dataset=pool, teachers=[Teacher("t", oracle)], label_budget=40)
    assert labels_of(run)[:20] == before and trainer.summary["labels"] == 40 and trainer.summary["pool_pairs"] > 60
    assert json.loads(cli("inspect", pool)[1])["pairs"] >= trainer.summary["pool_pairs"]
