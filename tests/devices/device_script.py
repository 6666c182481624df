"""The main paths on the CPU and then on a second device, with the same results. Usage: MODEL FOLDER."""

import os
import sys
from pathlib import Path
from unittest.mock import patch

os.environ["USE_HUB_KERNELS"] = "0"

import pytest
import torch
from accelerate import PartialState
from accelerate.state import AcceleratorState
from transformers import TrainingArguments
from trl.experimental.utils import get_reward

from dal_trl import DualActiveLearner, PessimisticReward, Responses, SimulatedTeacher, best_of_n
from tests import tiny
from tests.design import naive
from tests.devices.other_device import OTHER, Factories
from tests.helpers import make_trainer

model, folder = sys.argv[1], Path(sys.argv[2])
PROMPTS, COMPLETIONS = ["tell me about fish ?"] * 2, [" very kind", " so so rude"]


def learned(device, as_responses=False, **settings):
    z, categories, _, answer = naive.world(120, d=70)
    pool = Responses(z.to(device), [3] * 40) if as_responses else z.to(device)
    learner = DualActiveLearner(pool, categories, num_teachers=3, initial_design=10, **settings)
    for _ in range(3):
        query = learner.query(10)
        learner.update(query.pairs, query.teachers, answer(query.pairs.cpu(), query.teachers.cpu()))
    assert learner.theta.device.type == device.type
    candidates = z.to(device).view(30, 4, -1)
    picks = [best_of_n(candidates[:5], learner.posterior, 1.0, scope).cpu() for scope in ("response", "policy")]
    return torch.cat([learner.theta.cpu(), *picks])


def trained(device, name, **options):
    teachers = [SimulatedTeacher("simulated-1", 0.95, trusted=True), SimulatedTeacher("simulated-2", 0.8)]
    settings = {"teachers": teachers, "eval_dataset": tiny.pool(8, 1), "feature_cache": False, "label_budget": 20}
    settings |= {
        "use_cpu": device.type == "cpu",
        "bf16": False,
        "dataloader_pin_memory": False,
        "optim": "adamw_torch",
    }
    trainer = make_trainer(model, folder / f"{name}-{device.type}", **settings, **options)
    trainer.train()
    assert next(trainer.model.parameters()).device.type == device.type
    reward = PessimisticReward(trainer.model, trainer.processing_class, trainer.posterior)
    ids = torch.tensor(tiny.tokenizer()([PROMPTS[0] + COMPLETIONS[0]]).input_ids, device=device)
    assert get_reward(reward.as_ppo_model(scope="policy"), ids, 0, 6)[1].device.type == device.type
    return torch.tensor(
        reward.rewards(PROMPTS, COMPLETIONS).lower.tolist() + reward.as_reward_func("policy")(PROMPTS, COMPLETIONS)
    )


def results(device):
    return {
        "exact": learned(device),
        "fast": learned(device, exact=False),
        "trust": learned(device, trusted=[True, False, False]),
        "responses": learned(device, as_responses=True),
        "head": trained(device, "head"),
        "middle": trained(device, "middle", readout="middle"),
        "lora": trained(device, "lora", readout="middle", tune="lora", learning_rate=0.0),
    }


def on_the_device(arguments):
    arguments.distributed_state, arguments._n_gpu = PartialState(), 1
    return OTHER


expected = results(torch.device("cpu"))
AcceleratorState._reset_state(reset_partial_state=True)
with (
    Factories(),
    patch.object(PartialState, "default_device", OTHER),
    patch.object(TrainingArguments, "_setup_devices", property(on_the_device)),
):
    with pytest.raises(RuntimeError, match="two devices"):
        torch.ones(2, device=OTHER) + torch.ones(2)
    torch.testing.assert_close(results(OTHER), expected, rtol=1e-3, atol=1e-3)
print("agreed on", *expected)
