"""GRPO games its reward, and WinRateCallback picks a checkpoint from before that.

DistilGPT2 trains on the sentiment classifier's score alone, which it can raise by repeating itself. The trusted
teacher is simulated, and follows the task's true reward, which counts repeats and lost fluency against a response.
"""

import json
import tempfile
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import torch
from datasets import Dataset
from scipy.special import expit
from transformers import PrinterCallback, set_seed
from trl import GRPOConfig, GRPOTrainer

from dal_trl import WinRateCallback
from dal_trl.ranking.gaming import sign_of_gaming
from recipes.benchmarks.common import parser_for, print_markdown, seeds_of
from recipes.benchmarks.online_reward import simulated
from recipes.benchmarks.policy_tasks import Sentiment, Task

STEPS = 40
EVALUATED_EVERY = 5
LABELS = 320


def trained(task: Task, seed: int, folder: Path) -> Any:
    def classifier(prompts: list[str], completions: list[str], **_: Any) -> list[float]:
        with torch.no_grad():
            return task.score(prompts, completions).tolist()

    args = GRPOConfig(
        str(folder),
        max_steps=STEPS,
        per_device_train_batch_size=32,
        num_generations=8,
        max_completion_length=task.tokens,
        learning_rate=1e-3,
        lr_scheduler_type="constant",
        eval_strategy="steps",
        eval_steps=EVALUATED_EVERY,
        save_steps=EVALUATED_EVERY,
        save_only_model=True,
        save_total_limit=1,
        logging_steps=1,
        metric_for_best_model="win_rate",
        seed=seed,
        use_cpu=True,
        bf16=False,
        gradient_checkpointing=False,
        disable_dropout=True,
        report_to=[],
        disable_tqdm=True,
    )
    prompts = Dataset.from_dict({"prompt": task.prompts})
    trainer = GRPOTrainer(task.policy(), classifier, args, prompts, prompts.select([0]), task.tokenizer)
    trainer.remove_callback(PrinterCallback)
    teachers = [simulated(task, seed, "person", trusted=True)]
    trainer.add_callback(WinRateCallback(trainer, teachers, label_budget=LABELS, prompts=prompts, seed=seed))
    set_seed(seed)
    trainer.train()
    return trainer.state


def true_win_rates(task: Task, folder: Path) -> dict[int, float]:
    """By step: the simulated teacher's own chance of preferring each checkpoint, on all of its responses."""
    rewards: dict[str, dict[str, float]] = defaultdict(dict)
    rows = list(map(json.loads, (folder / "_win_rate" / "responses.jsonl").read_text().splitlines()))
    for row in rows:
        rewards[row["policy"]][row["prompt"]] = task.reward([row["prompt"]], [row["completion"]])[0]
    start = rewards.pop("start")
    return {
        int(name.rpartition("-")[2]): float(np.mean([expit(4 * (own[prompt] - start[prompt])) for prompt in own]))
        for name, own in rewards.items()
    }


def main() -> None:
    args = parser_for(__doc__, seeds=3).parse_args()
    task = Sentiment()
    rows = []
    for seed in seeds_of(args):
        with tempfile.TemporaryDirectory() as folder:
            state = trained(task, seed, Path(folder))
            truth = true_win_rates(task, Path(folder))
        log = state.log_history
        evaluations = [place for place, line in enumerate(log) if "eval_win_rate" in line]
        warned = [log[place]["step"] for place in evaluations if sign_of_gaming(log[: place + 1])]
        rewards = {line["step"]: line["reward"] for line in log if "reward" in line}
        picked = int(state.best_model_checkpoint.rpartition("-")[2])
        by_reward = max(truth, key=lambda step: np.mean([rewards[step - back] for back in range(EVALUATED_EVERY)]))
        shares = (truth[picked], max(truth.values()), truth[by_reward])
        rows.append([seed, picked, *(f"{share:.0%}" for share in shares), warned[0] if warned else "never"])
    header = ["seed", "step picked", "its true win rate", "the best checkpoint's", "that of the highest reward"]
    print_markdown([*header, "first warning, at step"], rows)


if __name__ == "__main__":
    main()
