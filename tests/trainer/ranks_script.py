"""A user's script, for launching on any number of ranks. Usage: MODEL FOLDER SECONDS_A_SLOW_TEACHER_TAKES."""

import json
import os
import pickle
import sys
import time
from pathlib import Path

import torch
from peft import LoraConfig

from dal_trl import DualActiveLearner, SimulatedTeacher, Teacher
from dal_trl.design.group import Group
from dal_trl.design.strategies import STRATEGIES
from dal_trl.errors import DalError
from tests import tiny
from tests.design import naive
from tests.helpers import make_trainer

model, folder = sys.argv[1], Path(sys.argv[2])
rank, seen = int(os.environ.get("RANK", 0)), {}


def ask(pairs):
    assert rank == 0
    return tiny.oracle(pairs)


def train(name, **options):
    trainer = make_trainer(model, folder / name, feature_cache=False, ddp_timeout=20, **options)
    trainer.train()
    trainer.save_model()
    return trainer


rows = [{key: value for key, value in row.items() if key != "category"} for row in tiny.rows(101)]
teachers = [Teacher("sure", ask), SimulatedTeacher("noisy", 0.7)]
head = train(
    "head", train_dataset=rows, eval_dataset=tiny.pool(13, 1), teachers=teachers, label_budget=50, initial_design=20
)
seen["eval_log_loss"] = head.summary["eval_log_loss"]
train("sparse", train_dataset=rows[:2], eval_dataset=tiny.pool(1, 1), teachers=teachers, label_budget=3, query_size=1)
sets = [{"prompt": row["prompt"], "responses": [row["chosen"], row["rejected"], " so kind"]} for row in rows[:25]]
train("middle", train_dataset=rows, teachers=teachers, readout="middle", trusted=["sure"], label_budget=20)
train("sets", train_dataset=sets, teachers=teachers[:1], readout="middle", label_budget=20)
lora = train(
    "lora",
    peft_config=LoraConfig(r=2, target_modules=["q_proj"]),
    eval_dataset=tiny.pool(13, 1),
    learning_rate=1e-2,
    readout="middle" if os.environ.get("WORLD_SIZE") == "3" else "last",
)
seen["lora"] = sum(p.abs().sum().item() for name, p in lora.model.named_parameters() if "lora_B" in name)


def slow_and_failing(pairs):
    time.sleep(float(sys.argv[3]))
    raise ConnectionError("the judge is down")


try:
    train("failing", teachers=[Teacher("down", slow_and_failing)])
except (ConnectionError, DalError) as error:
    seen["failure"] = str(error)


class Metered(Group):
    sent = 0

    def gather(self, value):
        self.sent += len(pickle.dumps(value))
        return super().gather(value)


group = Metered(torch.distributed.new_group() if torch.distributed.is_initialized() else None)


def on_tensors(size, **settings):
    z, categories, beta, answer = naive.world(size, d=70)
    shard = group.shard(size)
    learner = DualActiveLearner(
        z[shard.start : shard.stop], categories, beta, group=group, initial_design=10, **settings
    )
    picks = []
    for _ in range(4):
        group.sent = 0
        query = learner.query(10)
        learner.update(query.pairs, query.teachers, answer(query.pairs, query.teachers))
        picks += [query.pairs.tolist(), query.teachers.tolist()]
    return picks, sum(group.gather(group.sent))


seen["picks"] = [on_tensors(203, strategy=name, exact=exact)[0] for name in STRATEGIES for exact in (True, False)]
seen["traffic"] = [on_tensors(size, exact=False)[1] for size in (1000, 20000)]
(folder / f"rank-{rank}.json").write_text(json.dumps(seen))
head.end()
