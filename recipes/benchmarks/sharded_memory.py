"""Each rank's memory while a whole random model is tuned on two CPU processes. ZeRO needs DeepSpeed on the path."""

import os
import re
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import torch

from recipes import engines_on_cpu
from recipes.benchmarks.common import free_port, parser_for, print_markdown
from recipes.benchmarks.toy_model import save_toy_model

WORDS = [f"w{number}" for number in range(64)]


def one_rank(model: str) -> None:
    engines_on_cpu.prepare()
    from dal_trl import ActiveRewardConfig, ActiveRewardTrainer

    rows = [{"prompt": word, "chosen": " w1", "rejected": " w2"} for word in WORDS[:16]]
    small = {"label_budget": 8, "query_size": 4, "num_train_epochs": 1, "per_device_train_batch_size": 2}
    quiet = {"save_strategy": "no", "disable_tqdm": True, "feature_cache": False}
    args = ActiveRewardConfig(f"{model}-{os.getppid()}", tune="full", optim="adamw_torch", **small, **quiet)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    trainer = ActiveRewardTrainer(model, args, train_dataset=rows)
    trainer.train()
    parts = [
        p.to_local() if hasattr(p, "to_local") else getattr(p, "ds_tensor", p) for p in trainer.model.parameters()
    ]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    print(f"<{sum(part.nbytes for part in parts) >> 20} {peak >> 10}>", flush=True)
    torch.distributed.destroy_process_group()


def measured(engine: str, model: str) -> list[int]:
    """MiB of weights, and at the peak, on the rank that has more."""
    script = ["-m", "recipes.benchmarks.sharded_memory", "--one_rank", model]
    command, variables = (
        [sys.executable, *engines_on_cpu.launcher(engine, free_port()), *script],
        {"DS_ACCELERATOR": "cpu"},
    )
    out = subprocess.run(command, env=os.environ | variables, stdout=subprocess.PIPE, text=True, check=True).stdout
    return [max(map(int, column)) for column in zip(*re.findall(r"<(\d+) (\d+)>", out), strict=True)]


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--engines", nargs="+", default=["fsdp2", "zero3"])
    parser.add_argument("--width", type=int, default=1024)
    parser.add_argument("--layers", type=int, default=24)
    parser.add_argument("--one_rank", help="Set by the launch itself.")
    args = parser.parse_args()
    if args.one_rank:
        return one_rank(args.one_rank)
    with tempfile.TemporaryDirectory() as folder:
        model = save_toy_model(Path(folder, "model"), WORDS, width=args.width, layers=args.layers)
        found = {engine: measured(engine, model) for engine in ["ddp", *args.engines]}
    rows = [[engine, *sizes, f"{sizes[1] / found['ddp'][1]:.2f}"] for engine, sizes in found.items()]
    print_markdown(["engine", "weights, MiB", "peak, MiB", "peak over DDP's"], rows)


if __name__ == "__main__":
    main()
