"""The time and memory of a step of ActiveReward that buys 50 labels, by how many labels it holds already.

The backbone is a random model of one thin layer, so that the cost is the learner's. Each case has its own process.
"""

import json
import os
import random
import resource
import subprocess
import sys
import tarfile
import tempfile
import time
from io import BytesIO
from pathlib import Path
from statistics import fmean
from types import SimpleNamespace
from typing import Any

import torch
from tokenizers import Tokenizer, models, pre_tokenizers
from transformers import LlamaConfig, LlamaForCausalLM, PreTrainedTokenizerFast

from dal_trl import ActiveReward, ActiveRewardConfig, Teacher
from dal_trl.data.records import Pair
from dal_trl.ledger.store import Ledger

ROLLOUTS = 512
GROUP_SIZE = 8
LABELS_A_STEP = 50
WORDS = [f"w{number}" for number in range(500)]


def word_tokenizer() -> PreTrainedTokenizerFast:
    vocabulary = {word: number for number, word in enumerate(["<pad>", "<eos>", *WORDS])}
    core = Tokenizer(models.WordLevel(vocabulary, "<pad>"))
    core.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    return PreTrainedTokenizerFast(tokenizer_object=core, pad_token="<pad>", eos_token="<eos>")


def save_backbone(folder: Path, width: int) -> None:
    tokenizer = word_tokenizer()
    tokenizer.save_pretrained(folder)
    shape: dict[str, Any] = {"num_hidden_layers": 2, "num_attention_heads": 1, "head_dim": 8, "intermediate_size": 8}
    torch.manual_seed(0)
    config = LlamaConfig(vocab_size=len(tokenizer), hidden_size=width, pad_token_id=0, eos_token_id=1, **shape)
    LlamaForCausalLM(config).save_pretrained(folder)


def preference(pair: Any) -> float:
    """A simulated teacher, who likes even words."""
    a, b = (sum(int(word[1:]) % 2 == 0 for word in side.split()) for side in (pair.response_a, pair.response_b))
    return 0.5 if a == b else float(b > a)


def text(rng: random.Random, words: int) -> str:
    return "".join(f" {word}" for word in rng.choices(WORDS, k=words))


def fill_ledger(folder: Path, labels: int, rng: random.Random) -> None:
    with Ledger(folder, create=True) as ledger, ledger.transaction():
        pairs = [Pair(f"held-{number}", text(rng, 2), text(rng, 3), text(rng, 3)) for number in range(labels)]
        for entry, pair in zip(ledger.open_round((pair, "teacher", 1.0) for pair in pairs), pairs, strict=True):
            ledger.settle(entry, preference(pair))


def measured(width: int, held: int, steps: int) -> dict[str, float]:
    """The first step reads the ledger, and is timed apart. `ask_share` is left out, as earlier releases lack it."""
    rng = random.Random(0)
    with tempfile.TemporaryDirectory() as folder:
        save_backbone(Path(folder, "model"), width)
        fill_ledger(Path(folder, "run"), held, rng)
        # The budget is spread evenly over the steps that are left.
        total_steps = 400
        budget = held + LABELS_A_STEP * total_steps
        args = ActiveRewardConfig(f"{folder}/run", label_budget=budget, wait=True, use_cpu=True, bf16=False)
        reward = ActiveReward(f"{folder}/model", args, [Teacher("teacher", lambda some: list(map(preference, some)))])
        seconds = []
        labels = []
        for step in range(steps + 1):
            prompts = [prompt for _ in range(ROLLOUTS // GROUP_SIZE) for prompt in [text(rng, 2)] * GROUP_SIZE]
            state = SimpleNamespace(global_step=step, max_steps=total_steps)
            began = time.process_time()
            reward(prompts, [text(rng, 3) for _ in prompts], trainer_state=state)
            seconds.append(time.process_time() - began)
            labels.append(reward.figures["labels"])
        reward.close()
    return {
        "labels a step": (labels[-1] - labels[0]) / steps,
        "seconds a step": fmean(seconds[1:]),
        "slowest step": max(seconds[1:]),
        "first step": seconds[0],
        "peak MiB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
    }


def in_its_own_process(source: Path, width: int, held: int, steps: int) -> dict[str, float]:
    """With the dal-trl in the folder `source`."""
    command = [sys.executable, "-P", __file__, json.dumps([width, held, steps])]
    environment = os.environ | {"PYTHONPATH": str(source)}
    return json.loads(subprocess.check_output(command, env=environment).splitlines()[-1])


def main() -> None:
    from recipes.benchmarks.common import parser_for, print_markdown

    parser = parser_for(__doc__)
    parser.add_argument("--width", type=int, default=4096)
    parser.add_argument("--held", type=int, nargs="+", default=[2000, 50_000])
    parser.add_argument("--steps", type=int, default=11, help="One step in eleven folds labels into the prior.")
    parser.add_argument("--against", help="A commit, which is timed for two steps at the first of `--held`.")
    args = parser.parse_args()
    root = Path(__file__).parents[2]
    cases = {("now", held): in_its_own_process(root, args.width, held, args.steps) for held in args.held}
    if args.against:
        with tempfile.TemporaryDirectory() as folder:
            archive = subprocess.check_output(["git", "archive", args.against, "dal_trl"], cwd=root)
            tarfile.open(fileobj=BytesIO(archive)).extractall(folder, filter="data")  # noqa: SIM115
            cases[args.against, args.held[0]] = in_its_own_process(Path(folder), args.width, args.held[0], 2)

    first = cases["now", args.held[0]]
    rows = []
    for (code, held), found in cases.items():
        ratios = [f"{found[name] / first[name]:.2f}" for name in ("seconds a step", "peak MiB")]
        rows.append([code, f"{held:,}", *(f"{value:.4g}" for value in found.values()), *ratios])
    print_markdown(["code", "labels held", *first, "time over the first", "memory over the first"], rows)


if __name__ == "__main__":
    if sys.argv[1:2] and sys.argv[1].startswith("["):
        print(json.dumps(measured(*json.loads(sys.argv[1]))))
    else:
        main()
