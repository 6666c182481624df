"""Pairs a second in LoRA steps, beside TRL's RewardTrainer: the same pairs, batches and read-out (`last`).

Only the steps are timed, forward and backward. With --prompts, a batch is all the pairs of one prompt, up to --batch.
"""

import sys
import tempfile
from collections import defaultdict
from contextlib import redirect_stdout
from functools import partial
from typing import Any

import torch
from datasets import Dataset
from peft import LoraConfig
from trl import RewardConfig, RewardTrainer

from dal_trl import ActiveRewardConfig, ActiveRewardTrainer
from dal_trl.data.records import digest
from dal_trl.data.shapes.pairs import read_pairs
from recipes.benchmarks.common import parser_for, print_markdown, timed

Batch = list[dict[str, Any]]


def lora() -> LoraConfig:
    return LoraConfig(r=16, lora_alpha=32, target_modules="all-linear", task_type="SEQ_CLS")


def batches_of(file: str, size: int, count: int, by_prompt: bool) -> list[Batch]:
    """The file's first ones. Which side won makes no difference to the time."""
    groups: dict[str, Batch] = defaultdict(list)
    for number, record in enumerate(read_pairs(file).records):
        pair = record.pair
        row = {"prompt": pair.prompt, "chosen": pair.response_a, "rejected": pair.response_b}
        groups[digest(pair.prompt) if by_prompt else str(number // size)].append(row)
    return [rows[:size] for rows in groups.values()][:count]


def step(trainer: RewardTrainer, batch: dict[str, torch.Tensor]) -> tuple[float, torch.Tensor]:
    """The loss and its gradient."""
    trainer.model.train().zero_grad()
    loss = trainer.compute_loss(trainer.model, {name: one.to(trainer.model.device) for name, one in batch.items()})
    loss.backward()
    return loss.item(), torch.cat([p.grad.flatten() for p in trainer.model.parameters() if p.grad is not None])


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("pairs")
    parser.add_argument("--model_name_or_path", required=True)
    parser.add_argument("--batch", type=int, default=8)
    parser.add_argument("--steps", type=int, default=4)
    parser.add_argument("--prompts", action="store_true")
    args = parser.parse_args()
    batches = batches_of(args.pairs, args.batch, args.steps, args.prompts)
    rows = Dataset.from_list([row for batch in batches for row in batch])
    settings = {"bf16": False, "use_cpu": not torch.accelerator.is_available(), "max_length": None}
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(sys.stderr):
        name, config = args.model_name_or_path, ActiveRewardConfig(folder, label_budget=len(rows), **settings)
        ours = ActiveRewardTrainer(name, config, train_dataset=rows, peft_config=lora())
        # With one pad token, both read the reward at the same place.
        same = {"train_dataset": rows, "processing_class": ours.processing_class, "peft_config": lora()}
        theirs = RewardTrainer(name, RewardConfig(folder, **settings), **same)
    ours.model.load_state_dict(theirs.model.state_dict())
    examples, seconds, gaps = iter(theirs.train_dataset), {"RewardTrainer": 0.0, "dal-trl": 0.0}, []
    for batch in batches:
        inputs, ones = theirs.data_collator([next(examples) for _ in batch]), torch.ones(len(batch))
        (loss, gradient), plain = timed(partial(step, theirs, inputs))
        own = {"rationality": ones, "preference": ones, "weight": ones}
        (own_loss, own_gradient), packed = timed(partial(step, ours, inputs | own))
        seconds = {"RewardTrainer": seconds["RewardTrainer"] + plain, "dal-trl": seconds["dal-trl"] + packed}
        gaps.append([abs(own_loss / loss - 1), float((own_gradient - gradient).norm() / gradient.norm())])
        print(plain, packed, gaps[-1], file=sys.stderr, flush=True)
    table = [
        [name, f"{len(rows) / took:.3f}", f"{seconds['RewardTrainer'] / took:.2f}"] for name, took in seconds.items()
    ]
    print_markdown([f"{len(rows)} pairs", "pairs a second", "ratio"], table)
    print(
        "Losses differ by at most {:.1e} of their size, and gradients by {:.1e}.".format(*torch.tensor(gaps).amax(0))
    )


if __name__ == "__main__":
    main()
