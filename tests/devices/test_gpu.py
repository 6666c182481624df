"""The main paths on the CPU and then on a GPU, with the same results. Every teacher here is simulated.

`test_second_device.py` runs this file on simulated devices.
"""

from functools import partial
from types import SimpleNamespace

import pytest
import torch
from trl.experimental.utils import get_reward

from dal_trl import (
    ActiveReward,
    ActiveRewardConfig,
    DualActiveLearner,
    Pair,
    PessimisticReward,
    Responses,
    RewardFuncTeacher,
    RewardModelSignal,
    RewardModelTeacher,
    SimulatedTeacher,
    Teacher,
    best_of_n,
)
from dal_trl.signals.base import Sample
from tests import tiny
from tests.design import naive
from tests.features import test_new_gemmas
from tests.helpers import make_trainer

pytestmark = pytest.mark.gpu

CPU = torch.device("cpu")
PROMPTS = ["tell me about fish ?"] * 2
COMPLETIONS = [" very kind", " so so rude"]


@pytest.fixture
def same_on_both(accelerator, tmp_path):
    """Holds `path(device, folder)` on the accelerator against the same on the CPU."""

    def compare(path, on_the_accelerator=None, tolerance=1e-3):
        expected = path(CPU, tmp_path / "cpu")
        with accelerator.in_use() as device:
            found = path(device, tmp_path / "accelerator", **on_the_accelerator or {})
        torch.testing.assert_close(found, expected, rtol=tolerance, atol=tolerance)

    return compare


@pytest.fixture
def over_two(accelerator):
    """As `device_map="auto"` lays a model over two GPUs, with the head on the second."""
    if len(accelerator.devices) < 2:
        pytest.skip("There is only one device.")
    first, second = accelerator.devices[:2]
    places = dict.fromkeys(["model.embed_tokens", "model.rotary_emb", "model.layers.0", "model.layers.1"], first)
    places |= dict.fromkeys(["model.layers.2", "model.layers.3", "model.norm", "score"], second)
    return {"model_init_kwargs": {"device_map": places}}


def learned(device, _, as_responses=False, **settings):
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


def trained(model, device, folder, **options):
    teachers = [SimulatedTeacher("simulated-1", 0.95, trusted=True), SimulatedTeacher("simulated-2", 0.8)]
    settings = {"teachers": teachers, "eval_dataset": tiny.pool(8, 1), "feature_cache": False, "label_budget": 20}
    settings |= {"use_cpu": device == CPU, "bf16": False, "dataloader_pin_memory": False, "optim": "adamw_torch"}
    trainer = make_trainer(model, folder, **settings, **options)
    trainer.train()
    assert next(trainer.model.parameters()).device.type == device.type

    reward = PessimisticReward(trainer.model, trainer.processing_class, trainer.posterior)
    ids = torch.tensor(tiny.tokenizer()([PROMPTS[0] + COMPLETIONS[0]]).input_ids, device=device)
    assert get_reward(reward.as_ppo_model(scope="policy"), ids, 0, 6)[1].device.type == device.type
    by_response = reward.rewards(PROMPTS, COMPLETIONS).lower.tolist()
    return torch.tensor(by_response + reward.as_reward_func("policy")(PROMPTS, COMPLETIONS))


def scored(run, device, _):
    samples = [Sample(*both) for both in zip(PROMPTS, COMPLETIONS, strict=True)]
    (votes,) = RewardModelTeacher("rm", run, device=device).answers([Pair("1", PROMPTS[0], *COMPLETIONS)])
    (scores,) = RewardModelSignal("rm", run, device=device).scores(samples)
    bounds = PessimisticReward.from_pretrained(run, device=device).rewards(PROMPTS, COMPLETIONS).lower
    return torch.tensor([*votes.values(), *scores.values(), *bounds.tolist()])


def online(model, device, folder, teacher=None, **options):
    """The rewards of a step that buys one answer, and those of the saved run."""
    settings = {"use_cpu": device == CPU, "bf16": False, "label_budget": 1, "wait": True} | options
    teacher = teacher or Teacher("oracle", tiny.oracle)
    reward = ActiveReward(model, ActiveRewardConfig(str(folder), **settings), [teacher])
    found = reward(PROMPTS, COMPLETIONS, trainer_state=SimpleNamespace(global_step=0, max_steps=1))
    assert next(reward.frozen.model.parameters()).device.type == device.type

    reward.save_model()
    saved = PessimisticReward.from_pretrained(folder, device=device)
    return torch.tensor(found + saved.rewards(PROMPTS, COMPLETIONS).mean.tolist())


def test_two_devices_do_not_mix(accelerator):
    with accelerator.in_use() as device:
        for other in [CPU, *accelerator.devices[1:]]:
            with pytest.raises(RuntimeError, match="two devices"):
                torch.ones(2, device=device) + torch.ones(2, device=other)


@pytest.mark.parametrize(
    "settings", [{}, {"exact": False}, {"trusted": [True, False, False]}, {"as_responses": True}], ids=str
)
def test_the_learner(same_on_both, settings):
    same_on_both(partial(learned, **settings))


@pytest.mark.parametrize(
    "settings", [{}, {"readout": "middle"}, {"readout": "middle", "tune": "lora", "learning_rate": 0.0}], ids=str
)
def test_the_trainer(same_on_both, deep, settings):
    same_on_both(partial(trained, deep, **settings))


def test_the_trainer_with_its_model_over_two_devices(same_on_both, deep, over_two):
    same_on_both(partial(trained, deep), over_two)


def test_a_saved_run_as_a_reward_a_teacher_and_a_signal(same_on_both, finished_run):
    same_on_both(partial(scored, finished_run))


def test_an_online_reward(same_on_both, deep):
    same_on_both(partial(online, deep))


def test_an_online_reward_with_a_judge_of_groups(same_on_both, deep):
    def judge(completions, **_):
        return [float("kind" in completion) for completion in completions]

    same_on_both(partial(online, deep, teacher=RewardFuncTeacher("judge", judge), ask_share=1.0))


def test_an_online_reward_with_its_model_over_two_devices(same_on_both, deep, over_two):
    same_on_both(partial(online, deep, readout="last"), over_two)


def test_an_online_reward_in_bfloat16_is_near_the_cpus_in_float32(same_on_both, deep):
    same_on_both(partial(online, deep), {"bf16": True}, tolerance=0.05)


@pytest.mark.parametrize("name", ["gemma4", "gemma3n"])
def test_an_online_reward_on_a_gemma_with_no_classifier(same_on_both, tmp_path, name):
    test_new_gemmas.saved(tmp_path / "model", name)
    same_on_both(partial(online, str(tmp_path / "model")))
