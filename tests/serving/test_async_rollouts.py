"""`AsyncGRPOTrainer`'s own rollout process, with random words in place of vLLM. The teacher is simulated."""

import random

import pytest
from datasets import Dataset
from trl import AsyncGRPOConfig
from trl.trainer.async_grpo_trainer import AsyncRolloutLoop, AsyncRolloutWorker, RolloutSample, TurnRecord

from dal_trl import RemoteReward
from dal_trl.serving.app import make_app
from recipes.benchmarks.common import free_port
from tests import tiny
from tests.online.test_active_reward import PROMPTS, goodness
from tests.serving.test_learning import learning, serving  # noqa: F401

GROUP_SIZE = 4


class RandomWords(AsyncRolloutLoop):
    async def generate_one_turn(self, prompt_ids):
        text = " ".join(random.choices(["kind", "rude", *tiny.FILLER[:2]], k=5))
        ids = self.tokenizer.encode(text, add_special_tokens=False) + self.eos_token_ids
        return TurnRecord(prompt_ids, ids, [-1.0] * len(ids))


class VariedPrompts:
    def reset(self, **_):
        return " " + " ".join(random.choices(tiny.FILLER, k=6))


def samples_from(worker, count):
    samples = []
    worker.start()
    try:
        while len(samples) < count:
            item = worker.rollout_buffer.get(timeout=60)
            if isinstance(item, RolloutSample):
                samples.append(item)
    finally:
        worker.stop()
    return samples


@pytest.mark.slow
def test_groups_whose_prompts_differ_get_the_judges_scores_from_a_server(learning, tmp_path):  # noqa: F811
    learn = learning("reward_func", "judge", "--ask_share", 1)
    tokenizer = tiny.tokenizer()
    with serving(make_app(learn.reward.frozen, learn=learn), free_port()) as url:
        # The process also asks vLLM for its load, and goes on without an answer.
        config = AsyncGRPOConfig(
            str(tmp_path), num_generations=GROUP_SIZE, vllm_server_base_url=url, use_cpu=True, bf16=False
        )
        worker = AsyncRolloutWorker(
            config,
            RandomWords,
            model_name="policy",
            dataset=Dataset.from_dict({"prompt": [[{"role": "user", "content": prompt}] for prompt in PROMPTS]}),
            reward_funcs=[RemoteReward(url, group_size=GROUP_SIZE)],
            processing_class=tokenizer,
            eos_token_ids=[tokenizer.eos_token_id],
            environment_factory=VariedPrompts,
        )
        samples = samples_from(worker, 3 * GROUP_SIZE)

    assert len({str(sample.prompt) for sample in samples[:GROUP_SIZE]}) > 1
    rewards = [sample.metrics["reward_trained"] for sample in samples]
    assert rewards == pytest.approx([goodness(sample.completion) for sample in samples])
