"""Pairs a second: the feature pass against `RewardTrainer.evaluate()` at its defaults, in the same dtype."""

import json
import tempfile
from pathlib import Path

import torch
from datasets import Dataset
from trl import RewardConfig, RewardTrainer

from dal_trl.features.embedder import Embedder
from dal_trl.features.head import find_head
from recipes.benchmarks.common import parser_for, print_markdown, timed


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("pairs", help="JSON Lines with `chosen` and `rejected`.")
    parser.add_argument("--model_name_or_path", required=True)
    parser.add_argument("--rows", type=int, default=200)
    args = parser.parse_args()
    lines = Path(args.pairs).read_text(encoding="utf-8").splitlines()[: args.rows]
    dataset = Dataset.from_list([json.loads(line) for line in lines])
    with tempfile.TemporaryDirectory() as folder:
        config = RewardConfig(folder, bf16=False, use_cpu=not torch.accelerator.is_available(), disable_tqdm=True)
        trainer = RewardTrainer(args.model_name_or_path, config, train_dataset=dataset, eval_dataset=dataset)
        chosen, rejected = (list(trainer.eval_dataset[name]) for name in ("chosen_ids", "rejected_ids"))
        embedder = Embedder(trainer.model, Path(folder))
        (z, _), ours = timed(lambda: embedder.pairs(rejected, chosen))
        cached = timed(lambda: embedder.pairs(rejected, chosen))[1]
        metrics, theirs = timed(trainer.evaluate)
    times = {"RewardTrainer.evaluate()": theirs, "dal-trl, empty cache": ours, "dal-trl, full cache": cached}
    rows = [[name, f"{len(z) / seconds:.2f}", f"{theirs / seconds:.1f}"] for name, seconds in times.items()]
    print_markdown([f"{len(z)} pairs", "pairs a second", "ratio"], rows)
    loss = -torch.nn.functional.logsigmoid(z @ find_head(trainer.model).weight[0].detach().cpu()).mean()
    print(f"The loss is {loss:.6f} from the features, and {metrics['eval_loss']:.6f} from RewardTrainer.")


if __name__ == "__main__":
    main()
