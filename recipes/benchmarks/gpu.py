"""What a GPU makes of dal-trl, as ratios within one run. It needs no network, and prints each result as it comes.

The backbones are random, in the real shapes of Gemma 2B and 7B, and in bfloat16. The text is random too, in about
the lengths of HH-RLHF, and the teachers are simulated. `--tiny` takes a toy's shapes instead, and runs on a CPU.
"""

import gc
import random
import sys
import tempfile
import traceback
from collections.abc import Callable, Iterator
from contextlib import redirect_stdout
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace
from typing import Any

import torch
from datasets import Dataset
from transformers import AutoModelForSequenceClassification, GemmaConfig
from trl import RewardConfig, RewardTrainer

from dal_trl import ActiveReward, ActiveRewardConfig, ActiveRewardTrainer, RewardFuncTeacher
from dal_trl.data.shapes.pairs import read_pairs
from dal_trl.features.embedder import Embedder
from dal_trl.features.encoding import TextEncoder
from dal_trl.models.causal import placement
from dal_trl.models.loading import load_model
from dal_trl.models.readout import ReadoutChoice
from recipes.benchmarks.common import parser_for, print_row, timed
from recipes.benchmarks.online_step import text, word_tokenizer
from recipes.benchmarks.selection_speed import Job, evenly_spaced
from recipes.benchmarks.tuning_speed import lora

GROUP_SIZE = 8
PAIRS_A_BATCH = 8
ASK_SHARE = 0.1
PLAIN_ROUNDS = 3

SHAPE_NAMES = ("hidden_size", "intermediate_size", "num_hidden_layers", "num_attention_heads", "num_key_value_heads")
GEMMAS = {
    "Gemma 2B": dict(zip(SHAPE_NAMES, (2048, 16384, 18, 8, 1), strict=True), head_dim=256, vocab_size=256_000),
    "Gemma 7B": dict(zip(SHAPE_NAMES, (3072, 24576, 28, 16, 16), strict=True), head_dim=256, vocab_size=256_000),
}
TOY = {"a toy": dict(zip(SHAPE_NAMES, (16, 32, 2, 2, 1), strict=True), head_dim=8, vocab_size=512)}


@dataclass(frozen=True)
class Sizes:
    """Lengths are the mean number of tokens. Each timed loop has one more step before it, to warm up."""

    prompt_length: int = 120
    response_length: int = 55
    pairs: int = 512
    steps: int = 4
    rollouts: int = 512
    pool: int = 32_000
    width: int = 3072
    labels: int = 5000


TINY = Sizes(prompt_length=8, response_length=4, pairs=24, steps=2, rollouts=32, pool=400, width=80, labels=300)


@dataclass(frozen=True)
class Cost:
    """`peak` is in bytes, on a CUDA device alone."""

    seconds: float
    peak: int | None


@dataclass(frozen=True)
class Comparison:
    name: str
    ours: Cost
    baseline: Cost

    def cells(self) -> list[str]:
        seconds = [f"{cost.seconds:.3g}" for cost in (self.ours, self.baseline)]
        speed = f"{self.baseline.seconds / self.ours.seconds:.2f}"
        if self.ours.peak is None or self.baseline.peak is None:
            return [self.name, *seconds, speed, "", ""]
        return [
            self.name,
            *seconds,
            speed,
            f"{self.ours.peak / 2**30:.1f}",
            f"{self.ours.peak / self.baseline.peak:.2f}",
        ]


class Bench:
    """Only one model is held at a time, so that a peak of memory is that of one side."""

    def __init__(self, sizes: Sizes, folder: str) -> None:
        self.sizes = sizes
        self.folder = folder
        self.device = placement()[0]
        self.tokenizer = word_tokenizer()
        on_the_cpu = self.device.type == "cpu"
        self.dtype = torch.float32 if on_the_cpu else torch.bfloat16
        self.settings: dict[str, Any] = {"bf16": not on_the_cpu, "use_cpu": on_the_cpu, "disable_tqdm": True}
        self._rng = random.Random(0)
        self.rows = [
            {"prompt": self.prompt(), "chosen": self.response(), "rejected": self.response()}
            for _ in range(sizes.pairs)
        ]

    def prompt(self) -> str:
        return text(self._rng, self._rng.randint(1, 2 * self.sizes.prompt_length))

    def response(self) -> str:
        return text(self._rng, self._rng.randint(1, 2 * self.sizes.response_length))

    def model(self, shape: dict[str, Any]) -> Any:
        self.free()
        torch.manual_seed(0)
        tokens = {"pad_token_id": self.tokenizer.pad_token_id, "eos_token_id": self.tokenizer.eos_token_id}
        with self.device:
            config = GemmaConfig(num_labels=1, **shape, **tokens)
            return AutoModelForSequenceClassification.from_config(config, dtype=self.dtype)

    def free(self) -> None:
        gc.collect()
        if self.device.type == "cuda":
            torch.cuda.empty_cache()

    def cost(self, work: Callable[[], Any]) -> Cost:
        if self.device.type != "cuda":
            return Cost(timed(work)[1], None)
        self.free()
        torch.cuda.synchronize()
        torch.cuda.reset_peak_memory_stats()
        seconds = timed(lambda: (work(), torch.cuda.synchronize()))[1]
        return Cost(seconds, torch.cuda.max_memory_allocated())

    def cost_of_a_step(self, step: Callable[[int], Any]) -> Cost:
        step(0)
        total = self.cost(lambda: [step(number + 1) for number in range(self.sizes.steps)])
        return Cost(total.seconds / self.sizes.steps, total.peak)

    def trl_trainer(self, shape: dict[str, Any], **options: Any) -> RewardTrainer:
        dataset = Dataset.from_list(self.rows)
        config = RewardConfig(f"{self.folder}/trl", **self.settings)
        data = {"train_dataset": dataset, "eval_dataset": dataset, "processing_class": self.tokenizer}
        return RewardTrainer(self.model(shape), config, **data, **options)


def evaluation_by_trl(bench: Bench, shape: dict[str, Any]) -> Cost:
    trainer = bench.trl_trainer(shape)
    trainer.evaluate(trainer.eval_dataset.select(range(PAIRS_A_BATCH)))
    return bench.cost(trainer.evaluate)


def feature_pass(bench: Bench, shape: dict[str, Any], readout: str) -> Cost:
    model = load_model(bench.model(shape), ReadoutChoice(readout)).model.to(bench.device)
    records = read_pairs(bench.rows).records
    a, b = zip(*TextEncoder.for_pool(model, bench.tokenizer, records[0]).encode_records(records), strict=True)
    embedder = Embedder(model)
    embedder.pairs(a[:PAIRS_A_BATCH], b[:PAIRS_A_BATCH])
    return bench.cost(lambda: embedder.pairs(a, b))


def features(bench: Bench, shape: dict[str, Any]) -> Iterator[Comparison]:
    baseline = evaluation_by_trl(bench, shape)
    for readout in ("last", "middle"):
        name = f"features at `{readout}`, against `RewardTrainer.evaluate()`"
        yield Comparison(name, feature_pass(bench, shape, readout), baseline)


def lora_step(bench: Bench, shape: dict[str, Any]) -> Iterator[Comparison]:
    """The forward and backward pass of the same batches, at TRL's read-out and with its gradient checkpointing."""

    def step(trainer: RewardTrainer, more: dict[str, torch.Tensor], number: int) -> None:
        inputs = {name: one.to(bench.device) for name, one in (batches[number] | more).items()}
        trainer.model.train().zero_grad()
        with torch.autocast(bench.device.type, torch.bfloat16, enabled=bench.settings["bf16"]):
            loss = trainer.compute_loss(trainer.model, inputs)
        loss.backward()

    def cost(trainer: RewardTrainer, more: dict[str, torch.Tensor]) -> Cost:
        trainer.model.gradient_checkpointing_enable({"use_reentrant": False})
        return bench.cost_of_a_step(partial(step, trainer, more))

    theirs = bench.trl_trainer(shape, peft_config=lora())
    examples = iter(theirs.train_dataset)
    batches = [
        theirs.data_collator([next(examples) for _ in range(PAIRS_A_BATCH)]) for _ in range(bench.sizes.steps + 1)
    ]
    baseline = cost(theirs, {})
    del theirs

    config = ActiveRewardConfig(f"{bench.folder}/lora", label_budget=len(bench.rows), **bench.settings)
    data = {"train_dataset": Dataset.from_list(bench.rows), "processing_class": bench.tokenizer}
    ours = ActiveRewardTrainer(bench.model(shape), config, peft_config=lora(), **data)
    plain_labels = dict.fromkeys(["rationality", "preference", "weight"], torch.ones(PAIRS_A_BATCH))
    yield Comparison("a LoRA step, against TRL's", cost(ours, plain_labels), baseline)


def online_step(bench: Bench, shape: dict[str, Any]) -> Iterator[Comparison]:
    """The step waits for its new head, which by default is fitted in the background."""

    def judge(completions: list[str], **_: Any) -> list[float]:
        return [float(completion.count("2")) for completion in completions]

    batches = []
    for _ in range(bench.sizes.steps + 1):
        distinct = [bench.prompt() for _ in range(bench.sizes.rollouts // GROUP_SIZE)]
        prompts = [prompt for prompt in distinct for _ in range(GROUP_SIZE)]
        batches.append((prompts, [bench.response() for _ in prompts]))

    config = ActiveRewardConfig(tempfile.mkdtemp(dir=bench.folder), ask_share=ASK_SHARE, wait=True, **bench.settings)
    teachers = [RewardFuncTeacher("judge", judge)]
    reward = ActiveReward(bench.model(shape), config, teachers, processing_class=bench.tokenizer)

    def step(number: int) -> None:
        reward(*batches[number], trainer_state=SimpleNamespace(global_step=number, max_steps=len(batches)))

    ours = bench.cost_of_a_step(step)
    reward.close()
    frozen = reward.frozen.as_reward_func()
    baseline = bench.cost_of_a_step(lambda number: frozen(*batches[number]))
    yield Comparison("an online step, against a frozen reward", ours, baseline)


def selection(bench: Bench) -> Iterator[Comparison]:
    """The plain loop is timed at a few rounds, and has no refit."""
    Job(TINY.pool, TINY.width, device=bench.device).run(TINY.labels)
    job = Job(bench.sizes.pool, bench.sizes.width, device=bench.device)
    rounds: list[dict] = []
    ours = bench.cost(lambda: rounds.extend(job.run(bench.sizes.labels)[1]))
    sampled = evenly_spaced(rounds, PLAIN_ROUNDS)
    job.plain_round(rounds, sampled[0], torch.float32)
    plain = bench.cost(lambda: [job.plain_round(rounds, number, torch.float32) for number in sampled])
    baseline = Cost(plain.seconds * len(rounds) / PLAIN_ROUNDS, plain.peak)
    yield Comparison("selection, against plain torch", ours, baseline)


def print_results(subject: str, comparisons: Iterator[Comparison]) -> bool:
    """Returns whether they ran. Time on a GPU is scarce, so a failure does not stop the other measurements."""
    try:
        with redirect_stdout(sys.stderr):
            results = list(comparisons)
    except Exception:
        traceback.print_exc()
        return False
    for result in results:
        print_row([subject, *result.cells()])
    return True


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--tiny", action="store_true", help="A toy's shapes, to see that it runs.")
    args = parser.parse_args()
    if not args.tiny and not torch.cuda.is_available():
        parser.error("There is no CUDA device. Give --tiny to try the benchmark on a CPU.")
    print(f"On {torch.cuda.get_device_name() if torch.cuda.is_available() else 'a CPU'}, torch {torch.__version__}.\n")
    header = ["on", "what", "seconds", "the baseline's", "times as fast", "peak GiB", "peak over the baseline's"]
    print_row(header)
    print_row(["---"] * len(header))
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(TINY if args.tiny else Sizes(), folder)
        ran = [print_results(f"{bench.sizes.pool:,} pairs", selection(bench))]
        for name, shape in (TOY if args.tiny else GEMMAS).items():
            for compare in (features, lora_step, online_step):
                ran.append(print_results(name, compare(bench, shape)))
    if not all(ran):
        sys.exit(f"{ran.count(False)} of {len(ran)} measurements failed. Their errors are above.")


if __name__ == "__main__":
    main()
