import shutil

import pytest
import torch
from datasets import Dataset
from peft import LoraConfig
from safetensors.torch import load_file, save_file
from transformers import AutoModelForCausalLM, AutoModelForSequenceClassification
from trl import GRPOConfig, GRPOTrainer, RLOOConfig, RLOOTrainer
from trl.experimental.utils import get_reward

from dal_trl import BestOfNPolicy, PessimisticReward, paper_radius
from dal_trl.errors import InputError, PosteriorError
from tests import tiny
from tests.helpers import trained

ROWS = tiny.rows(6, seed=2)
PROMPTS, COMPLETIONS = [row["prompt"] for row in ROWS], [row["chosen"] for row in ROWS]
LORA = {"peft_config": LoraConfig(r=2, target_modules=["q_proj"]), "learning_rate": 1e-2}
ON_CPU = {"use_cpu": True, "bf16": False, "save_strategy": "no", "logging_steps": 1, "disable_tqdm": True}


@pytest.mark.parametrize("options", [{}, LORA, {"tune": "full"}], ids=["head", "lora", "full"])
@pytest.mark.parametrize("form", [dict, tiny.conversational], ids=["plain", "conversational"])
@pytest.mark.slow
def test_rewards_are_the_logits_of_text_formatted_as_in_training(options, form, base, tmp_path):
    held = [form(row) for row in ROWS]
    trainer = trained(base, tmp_path, train_dataset=list(map(form, tiny.rows(50))), eval_dataset=held, **options)
    trainer.save_model()
    logits = torch.cat([trainer.model(torch.tensor([ids])).logits[0] for ids in trainer.eval_dataset["chosen_ids"]])
    reward = PessimisticReward.from_pretrained(tmp_path, pessimism=2.0)
    found = reward.rewards([row["prompt"] for row in held], [row["chosen"] for row in held])
    torch.testing.assert_close(found.mean, logits, atol=1e-4, rtol=1e-4)
    torch.testing.assert_close(reward.rewards(PROMPTS, COMPLETIONS).lower, found.lower)
    x = reward.features(PROMPTS, COMPLETIONS) - reward.posterior.reference
    std = (x @ torch.linalg.inv(reward.posterior.precision) @ x.T).diag().sqrt().float()
    torch.testing.assert_close(found.lower, logits - 2 * std, atol=1e-4, rtol=1e-4)

    ids = torch.tensor([trainer.eval_dataset["chosen_ids"][0] + [0, 0]])
    assert get_reward(reward.as_ppo_model(), ids, 0, 2)[1].item() == pytest.approx(found.lower[0].item(), abs=1e-4)


def test_best_of_n_takes_ragged_lists_and_at_zero_is_the_plain_model(finished_run):
    reward = PessimisticReward.from_pretrained(finished_run, pessimism=0)
    candidates = [COMPLETIONS[: 1 + number] for number in range(6)]
    plain = [reward.rewards([p] * len(c), c).mean.argmax().item() for p, c in zip(PROMPTS, candidates, strict=True)]
    assert reward.best_of_n(PROMPTS, candidates) == reward.best_of_n(PROMPTS, candidates, scope="policy") == plain
    with pytest.raises(InputError, match="Prompt 1 has an empty list"):
        reward.best_of_n(PROMPTS[:2], [COMPLETIONS, []])
    paper = PessimisticReward.from_pretrained(finished_run, "paper", c1=0.5)
    assert paper.pessimism == paper_radius(paper.posterior, c1=0.5)


def test_a_best_of_n_policy_returns_the_best_of_what_it_generated(base, finished_run):
    reward = PessimisticReward.from_pretrained(finished_run)
    policy = BestOfNPolicy(base, reward, n=5, max_new_tokens=4)
    prompts = [PROMPTS[0], [{"role": "user", "content": PROMPTS[1]}]]
    torch.manual_seed(0)
    candidates = policy.candidates(prompts)
    torch.manual_seed(0)
    assert policy(prompts) == [c[i] for c, i in zip(candidates, reward.best_of_n(prompts, candidates), strict=True)]
    assert len(set(candidates[0])) > 1 and candidates[1][0][0]["role"] == "assistant"


def test_in_policy_scope_a_batch_averages_to_algorithm_2s_objective(finished_run):
    reward = PessimisticReward.from_pretrained(finished_run, 1.5, "policy")
    features, posterior = reward.features(PROMPTS, COMPLETIONS), reward.posterior
    expected = posterior.mean(features.mean(0)) - 1.5 * posterior.std(features.mean(0) - posterior.reference)
    assert sum(reward.as_reward_func()(PROMPTS, COMPLETIONS)) / 6 == pytest.approx(expected.item(), abs=1e-4)
    queries = tiny.tokenizer(padding_side="left")([f"{'so ' * n}{p}" for n, p in enumerate(PROMPTS)], padding=True)
    responses = reward.tokenizer([f"{c}<eos>" for c in COMPLETIONS], padding=True, add_special_tokens=False)
    ids = torch.cat([torch.tensor(part.input_ids) for part in (queries, responses)], dim=1)
    padded = reward.as_reward_func()([f"{'so ' * n}{p}" for n, p in enumerate(PROMPTS)], COMPLETIONS)
    scores = get_reward(reward.as_ppo_model(), ids, 0, len(queries.input_ids[0]))[1]
    assert scores.tolist() == pytest.approx(padded, abs=1e-4)


@pytest.fixture(params=["finished_run", "middle_run"])
def either_run(request):
    return request.getfixturevalue(request.param)


@pytest.mark.parametrize(("trainer_class", "config"), [(GRPOTrainer, GRPOConfig), (RLOOTrainer, RLOOConfig)])
@pytest.mark.parametrize(
    "prompts", [PROMPTS, [[{"role": "user", "content": p}] for p in PROMPTS]], ids=["plain", "chat"]
)
def test_grpo_and_rloo_train_on_the_bound_and_log_its_parts(
    trainer_class, config, prompts, base, either_run, tmp_path
):
    reward = PessimisticReward.from_pretrained(either_run, pessimism=2.0)
    args = config(
        str(tmp_path), max_steps=2, per_device_train_batch_size=4, num_generations=4, max_completion_length=4, **ON_CPU
    )
    trainer = trainer_class(
        base, reward_funcs=reward.as_reward_func(), args=args, train_dataset=Dataset.from_dict({"prompt": prompts})
    )
    trainer.train()
    log = trainer.state.log_history[0]
    assert log["reward"] == pytest.approx(log["pessimistic_reward/mean"] - 2 * log["pessimistic_reward/std"], abs=1e-4)
    assert log["grad_norm"] > 0


@pytest.mark.parametrize("scope", ["response", "policy"])
def test_a_real_ppo_run_gets_the_bound(scope, base, either_run, tmp_path):
    ppo = pytest.importorskip("trl.experimental.ppo", reason="TRL has PPO up to 1.12.0; `make test-lowest` runs this")
    tokenizer, scores = tiny.tokenizer(padding_side="left"), []
    for pessimism in (0, 3):
        policy = AutoModelForCausalLM.from_pretrained(base)
        before = policy.model.norm.weight.clone()
        sizes = {
            "total_episodes": 8,
            "per_device_train_batch_size": 4,
            "response_length": 4,
            "num_sample_generations": 0,
        }
        trainer = ppo.PPOTrainer(
            args=ppo.PPOConfig(str(tmp_path), **sizes, **ON_CPU),
            processing_class=tokenizer,
            model=policy,
            ref_model=None,
            reward_model=PessimisticReward.from_pretrained(either_run, pessimism, scope).as_ppo_model(tokenizer),
            value_model=AutoModelForSequenceClassification.from_pretrained(base, num_labels=1),
            train_dataset=Dataset.from_dict({"input_ids": tokenizer(PROMPTS).input_ids}),
        )
        trainer.train()
        scores.append(trainer.state.log_history[0]["objective/scores"])
        assert not policy.model.norm.weight.equal(before)
    assert scores[1] < scores[0] - 0.1


def test_a_policy_with_another_tokenizer_is_refused(finished_run):
    reward = PessimisticReward.from_pretrained(finished_run)
    with pytest.raises(InputError, match="tokenizer differs.*GRPO"):
        reward.as_ppo_model(tiny.tokenizer(tiny.SPECIAL + tiny.WORDS[:3:-1]))
    with pytest.raises(InputError, match="ids past the reward model's"):
        get_reward(reward.as_ppo_model(), torch.tensor([[2, 5, 9999]]), 0, 2)


@pytest.mark.parametrize("tensor", ["score.weight", "model.norm.weight"])
def test_a_posterior_that_does_not_belong_to_the_weights(tensor, base, finished_run, tmp_path):
    with pytest.raises(PosteriorError, match="has no posterior"):
        PessimisticReward.from_pretrained(base)
    run = shutil.copytree(finished_run, tmp_path / "run")
    weights = load_file(run / "model.safetensors")
    save_file(weights | {tensor: weights[tensor] + 1e-3}, run / "model.safetensors", {"format": "pt"})
    with pytest.raises(PosteriorError, match="does not belong"):
        PessimisticReward.from_pretrained(run)


def test_an_adapter_whose_base_model_was_replaced(tmp_path):
    trained(tiny.save_model(tmp_path / "base"), tmp_path / "run", **LORA).save_model()
    tiny.save_model(tmp_path / "base", seed=1)
    with pytest.raises(PosteriorError, match="base model is another"):
        PessimisticReward.from_pretrained(tmp_path / "run")
