"""One run of TRL's GRPO on a small task, watched by the task's true reward."""

from collections.abc import Callable
from typing import Any

import numpy as np
from datasets import Dataset
from transformers import PrinterCallback, set_seed
from trl import GRPOConfig, GRPOTrainer

from recipes.benchmarks.policy_tasks import Task

SAMPLES = 8
# The true reward is measured on so many steps at the end, and before that on one step in so many.
LAST_STEPS = 4
MEASURED_EVERY = 8


def train_policy(task: Task, reward: Callable[..., Any], seed: int, folder: str) -> dict[int, float]:
    """Returns the mean true reward of the rollouts, by step."""
    truth: dict[int, float] = {}

    def watched(prompts: list[Any], completions: list[Any], trainer_state: Any, **kwargs: Any) -> list[float]:
        found = reward(prompts=prompts, completions=completions, trainer_state=trainer_state, **kwargs)
        step = trainer_state.global_step
        if step % MEASURED_EVERY == 0 or step >= task.steps - LAST_STEPS:
            truth[step] = float(np.mean(task.reward(prompts, completions)))
        return found

    args = GRPOConfig(
        folder,
        max_steps=task.steps,
        per_device_train_batch_size=task.prompts_a_step * SAMPLES,
        num_generations=SAMPLES,
        max_completion_length=task.tokens,
        learning_rate=task.learning_rate,
        lr_scheduler_type="constant",
        beta=0.02,
        seed=seed,
        use_cpu=True,
        bf16=False,
        gradient_checkpointing=False,
        disable_dropout=True,
        save_strategy="no",
        report_to=[],
        disable_tqdm=True,
    )
    prompts = Dataset.from_dict({"prompt": task.prompts})
    trainer = GRPOTrainer(task.policy(), watched, args, prompts, processing_class=task.tokenizer)
    trainer.remove_callback(PrinterCallback)
    task.trunk.serve(trainer.model)
    task.trunk.serve(trainer.ref_model)
    set_seed(seed)
    trainer.train()
    return truth
