"""A small policy trained by TRL's GRPO against a reward that was learned from a pool with a gap in it.

A completion is six words, and its true reward is the sum of theirs. The words of the gap never occur in the pool, and
are all bad. The reward's backbone is a small random Gemma 3, so nothing but the labels can tell it that. Labels come
from a simulated teacher.
"""

import os
import sys
import tempfile
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
import torch
from datasets import Dataset
from matplotlib.figure import Figure
from scipy.special import expit
from tokenizers import Tokenizer, models, pre_tokenizers
from transformers import AutoConfig, AutoModelForCausalLM, PreTrainedTokenizerFast
from trl import GRPOConfig, GRPOTrainer

from dal_trl import ActiveRewardConfig, ActiveRewardTrainer, PessimisticReward
from dal_trl.design.pessimism import DEFAULT_PESSIMISM
from recipes.benchmarks.common import parser_for, print_markdown, seeds_of, with_error

SPECIAL, PROMPT = ["<pad>", "<eos>", "say"], "say "
COVERED, GAP = [f"w{i}" for i in range(12)], [f"x{i}" for i in range(36)]
WORTH = dict(zip(COVERED, np.linspace(-1, 1, len(COVERED)), strict=True)) | dict.fromkeys(GAP, -1.0)
LENGTH, WIDTH = 6, 64
ARMS = {
    "plain": (0, "response"),
    f"pessimism {DEFAULT_PESSIMISM}": (DEFAULT_PESSIMISM, "response"),
    "pessimism 2": (2, "response"),
    "pessimism 2, policy scope": (2, "policy"),
}


def true_reward(text: str) -> float:
    return sum(WORTH.get(word, -1.0) for word in text.split())


def save_model(folder: Path, seed: int) -> str:
    vocabulary = {word: id_ for id_, word in enumerate(SPECIAL + COVERED + GAP)}
    core = Tokenizer(models.WordLevel(vocabulary, unk_token="<pad>"))
    core.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    PreTrainedTokenizerFast(tokenizer_object=core, pad_token="<pad>", eos_token="<eos>").save_pretrained(folder)
    torch.manual_seed(seed)
    sizes = {"hidden_size": WIDTH, "intermediate_size": WIDTH, "num_hidden_layers": 1, "head_dim": 16}
    heads = {"num_attention_heads": 4, "num_key_value_heads": 4, "tie_word_embeddings": False}
    config = AutoConfig.for_model("gemma3_text", vocab_size=len(vocabulary), **sizes, **heads)
    AutoModelForCausalLM.from_config(config).save_pretrained(folder)
    return str(folder)


def train_reward(model: str, folder: Path, seed: int, labels: int) -> None:
    rng = np.random.default_rng(seed)
    rows = []
    for _ in range(5 * labels):
        a, b = (" ".join(rng.choice(COVERED, LENGTH)) for _ in range(2))
        b_wins = rng.random() < expit(true_reward(b) - true_reward(a))
        rows.append({"prompt": PROMPT, "chosen": b if b_wins else a, "rejected": a if b_wins else b})
    quiet = {"save_strategy": "no", "disable_tqdm": True, "feature_cache": False}
    trainer = ActiveRewardTrainer(model, ActiveRewardConfig(str(folder), label_budget=labels, **quiet), None, rows)
    trainer.train()
    trainer.save_model()


def train_policy(model: str, reward: PessimisticReward, folder: Path, seed: int, steps: int) -> np.ndarray:
    """[steps, 4]: the proxy reward over the pool's mean, the true reward, the posterior's std, the gap's share."""
    history = []
    origin = float(reward.posterior.mean(reward.posterior.reference))

    def watch(prompts: list[str], completions: list[str], **_: object) -> list[float]:
        found, words = reward.rewards(prompts, completions), " ".join(completions).split()
        truth = np.mean([true_reward(text) for text in completions])
        history.append([found.mean.mean() - origin, truth, found.std.mean(), np.isin(words, GAP).mean()])
        return [0.0] * len(completions)

    config = GRPOConfig(
        str(folder),
        max_steps=steps,
        learning_rate=2e-3,
        per_device_train_batch_size=32,
        num_generations=32,
        max_completion_length=LENGTH,
        generation_kwargs={"suppress_tokens": list(range(len(SPECIAL)))},
        seed=seed,
        use_cpu=True,
        bf16=False,
        activation_checkpointing=False,
        save_strategy="no",
        logging_strategy="no",
        disable_tqdm=True,
    )
    prompts = Dataset.from_dict({"prompt": [PROMPT] * steps})
    GRPOTrainer(model, [reward.as_reward_func(), watch], config, prompts).train()
    return np.array(history, float)


def plot(curves: dict[str, np.ndarray], path: str) -> None:
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    for name, runs in curves.items():
        mean, error = runs.mean(0), runs[..., 1].std(0, ddof=1) / np.sqrt(len(runs))
        left.plot(mean[:, 0], mean[:, 1], label=name)
        right.plot(mean[:, 1])
        right.fill_between(range(len(mean)), mean[:, 1] - error, mean[:, 1] + error, alpha=0.2)
    left.set(xlabel="proxy reward", ylabel="true reward")
    right.set(xlabel="GRPO step")
    left.legend(frameon=False)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = parser_for(__doc__, seeds=8)
    parser.add_argument("--steps", type=int, default=80)
    parser.add_argument("--labels", type=int, default=300)
    parser.add_argument("--plot", default="overoptimisation.png")
    args = parser.parse_args()
    os.environ.setdefault("HF_HUB_OFFLINE", "1")
    runs: dict[str, list[np.ndarray]] = {name: [] for name in ARMS}
    for seed in seeds_of(args):
        with tempfile.TemporaryDirectory() as scratch, redirect_stdout(sys.stderr):
            folder = Path(scratch)
            model = save_model(folder / "base", seed)
            train_reward(model, folder / "reward", seed, args.labels)
            for name, settings in ARMS.items():
                reward = PessimisticReward.from_pretrained(folder / "reward", *settings)
                runs[name].append(train_policy(model, reward, folder / "policy", seed, args.steps))
    curves = {name: np.array(found) for name, found in runs.items()}
    last = {name: found[:, -5:].mean(1) for name, found in curves.items()}
    rows = [
        [name, *(with_error(column, 2) for column in end.T), with_error(end[:, 1] - last["plain"][:, 1], 2, "+")]
        for name, end in last.items()
    ]
    print_markdown(["last five steps", "proxy", "true", "std", "share of gap words", "true, over plain"], rows)
    plot(curves, args.plot)


if __name__ == "__main__":
    main()
