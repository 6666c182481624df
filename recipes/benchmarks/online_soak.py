"""Real GRPO with tools, on a tiny random model, through faults and kills at random moments.

The simulated judge now and then raises, hangs, or gives a reply that cannot be read or a list of the wrong length. A
rollout's features may be infinite, and the ledger's disk may be full. The job is killed by SIGKILL, SIGTERM or Ctrl-C
and resumed from its checkpoint. The judge keeps a diary, against which the ledger is held at the end.
"""

import argparse
import json
import random
import signal
import sqlite3
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

from recipes.benchmarks.common import parser_for, print_markdown

DIARY = "diary.jsonl"
KILLS = (signal.SIGKILL, signal.SIGTERM, signal.SIGINT)
FAULT_CHANCE = 0.02
TOOL_CALL = '<tool_call>\n{{"name": "count", "arguments": {{"shelf": {}}}}}\n</tool_call>'
OVERFLOWING = "<overflow>"
# A SIGKILL in the instant between the judge's handing an answer over and its being written loses that answer.
INSTANT = 0.25


def count(shelf: int) -> int:
    """Count the jars on a shelf.

    Args:
        shelf: Its number.
    """
    return 3 * shelf


def note(folder: Path, event: str, **more: Any) -> None:
    with (folder / DIARY).open("a") as file:
        print(json.dumps({"event": event, "time": time.time(), **more}), file=file)


def diary_in(folder: Path) -> list[dict[str, Any]]:
    lines = (folder / DIARY).read_text().splitlines(keepends=True) if (folder / DIARY).is_file() else []
    return [json.loads(line) for line in lines if line.endswith("\n")]


def save_models(folder: Path) -> None:
    """The policy has TRL's Qwen3 template, which takes tools. The reward has Gemma's, which rejects them."""
    import torch
    import trl
    from tokenizers import Tokenizer, decoders, models, pre_tokenizers
    from transformers import AutoModelForCausalLM, LlamaConfig, PreTrainedTokenizerFast

    words = ["<pad>", "<|im_end|>", *sorted(pre_tokenizers.ByteLevel.alphabet())]
    core = Tokenizer(models.BPE({word: place for place, word in enumerate(words)}, []))
    core.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    core.decoder = decoders.ByteLevel()
    tokenizer = PreTrainedTokenizerFast(tokenizer_object=core, pad_token="<pad>", eos_token="<|im_end|>")
    tokenizer.add_tokens([*map(TOOL_CALL.format, range(3)), OVERFLOWING])
    sizes = {"hidden_size": 16, "intermediate_size": 32, "num_hidden_layers": 2, "num_attention_heads": 2}
    config = LlamaConfig(vocab_size=len(tokenizer), pad_token_id=0, eos_token_id=1, bos_token_id=None, **sizes)
    for name, template in (("policy", "qwen3"), ("backbone", "gemma3")):
        torch.manual_seed(0)
        tokenizer.chat_template = Path(trl.__path__[0], "chat_templates", f"{template}.jinja").read_text()
        AutoModelForCausalLM.from_config(config).save_pretrained(folder / name)
        tokenizer.save_pretrained(folder / name)


def train(folder: Path, steps: int) -> None:
    import torch
    from datasets import Dataset
    from transformers import AutoTokenizer
    from trl import GRPOConfig, GRPOTrainer

    from dal_trl import ActiveReward, ActiveRewardConfig, ResponseGroup, Teacher
    from dal_trl.labelling.buying import outages
    from dal_trl.ledger.store import Ledger
    from dal_trl.online import buying_thread

    signal.signal(signal.SIGINT, signal.default_int_handler)
    outages.FIRST_PAUSE = outages.LONGEST_PAUSE = buying_thread.PAUSE_AFTER_A_FAULT = 0.5
    rng = random.Random()

    def happens(fault: str) -> bool:
        if is_now := rng.random() < FAULT_CHANCE:
            note(folder, fault)
        return is_now

    def judge(groups: list[ResponseGroup]) -> Iterator[Any]:
        for group in groups:
            note(folder, "asked", id=group.id)
            if happens("the judge raises"):
                raise ConnectionError("reset by peer")
            if happens("the judge hangs"):
                time.sleep(1e6)
            if happens("a list of the wrong length"):
                return
            if happens("a reply that cannot be read"):
                yield "I cannot decide"
                continue
            time.sleep(0.02)
            note(folder, "answered", id=group.id)
            yield [json.dumps(response).count('"shelf": 2') for response in group.responses]

    def open_round(*arguments: Any, writes: Any = Ledger.open_round) -> Any:
        if happens("a full disk"):
            raise arguments[0].write_error("database or disk is full")
        return writes(*arguments)

    def watched(prompts: list[Any], completions: list[Any], **kwargs: Any) -> list[float]:
        # The reward's model is at hand only after this process's first batch, also when the job is resumed.
        if hasattr(reward, "frozen") and happens("infinite features"):
            reward.frozen.model.get_input_embeddings().weight.data[-1] = torch.inf
            completions = [[{"role": "assistant", "content": OVERFLOWING}], *completions[1:]]
        with_tools = sum(any(turn["role"] == "tool" for turn in one) for one in completions)
        note(folder, "step", step=kwargs["trainer_state"].global_step, with_tools=with_tools)
        return reward(prompts, completions, **kwargs)

    Ledger.open_round = open_round  # type: ignore[method-assign]
    config = ActiveRewardConfig(str(folder / "rm"), ask_share=0.5, answer_timeout=1.0)
    reward = ActiveReward(str(folder / "backbone"), config, [Teacher("judge", judge, group_size=4)])
    size = len(AutoTokenizer.from_pretrained(folder / "policy"))
    bias = [[[token], 5.0] for token in (1, size - 4, size - 3, size - 2)] + [[[size - 1], -100.0]]
    args = GRPOConfig(
        str(folder / "checkpoints"),
        max_steps=steps,
        per_device_train_batch_size=8,
        num_generations=4,
        max_completion_length=160,
        max_tool_calling_iterations=1,
        generation_kwargs={"sequence_bias": bias},
        save_steps=10,
        save_total_limit=2,
        use_cpu=True,
        bf16=False,
        gradient_checkpointing=False,
        report_to=[],
    )
    rows = Dataset.from_list([{"prompt": [{"role": "user", "content": f"Count {number}."}]} for number in range(50)])
    trainer = GRPOTrainer(str(folder / "policy"), watched, args, rows, tools=[count])
    whole = [
        path.parent for path in folder.glob("checkpoints/*/trainer_state.json") if path.read_text().endswith("}\n")
    ]
    trainer.train(str(max(whole, key=lambda path: int(path.name.split("-")[1]))) if whole else None)
    reward.save_model()


def soak(folder: Path, steps: int, kills: int, seed: int) -> int:
    """Returns how often the job stopped on its own."""
    rng = random.Random(seed)
    stops = 0
    for number, at_step in enumerate([*sorted(rng.sample(range(1, steps - 5), kills)), None]):
        began = len(diary_in(folder))
        command = [sys.executable, "-m", __spec__.name, "--job", str(folder), "--steps", str(steps)]
        with (folder / "log.txt").open("a") as log, subprocess.Popen(command, stdout=log, stderr=log) as job:
            while job.poll() is None:
                if at_step and any(line.get("step", 0) >= at_step for line in diary_in(folder)[began:]):
                    time.sleep(rng.random() / 5)
                    kill = KILLS[number % len(KILLS)]
                    note(folder, kill.name)
                    job.send_signal(kill)
                    job.wait(30)
                    break
                time.sleep(0.1)
            else:
                stops += job.returncode != 0
    return stops


def print_account(folder: Path, stops: int) -> None:
    diary = diary_in(folder)
    with closing(sqlite3.connect(folder / "rm" / "ledger.sqlite")) as ledger:
        stored = {group_id for (group_id,) in ledger.execute("SELECT id FROM groups WHERE scores IS NOT NULL")}
    answered = [line for line in diary if line["event"] == "answered"]
    kills = [line["time"] for line in diary if line["event"] == "SIGKILL"]
    kept_in_time = [line for line in answered if not any(abs(kill - line["time"]) < INSTANT for kill in kills)]
    steps = [line for line in diary if line["event"] == "step"]
    figures = Counter(line["event"] for line in diary if line["event"] not in ("step", "asked"))
    figures["last step"] = 1 + max(line["step"] for line in steps)
    figures["rollouts with a tool's turn"] = sum(line["with_tools"] for line in steps)
    figures["answers lost"] = sum(line["id"] not in stored for line in answered)
    figures["of those, not at a SIGKILL"] = sum(line["id"] not in stored for line in kept_in_time)
    figures["answers bought twice"] = len(answered) - len({line["id"] for line in answered})
    figures["stops of its own"] = stops
    print_markdown(["event", "count"], list(figures.items()))


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--kills", type=int, default=6)
    parser.add_argument("--seed", type=int, default=0, help="For the moments of the kills.")
    parser.add_argument("--keep", type=Path, help="A folder for the job's files and its log, to look at afterwards.")
    parser.add_argument("--job", type=Path, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.job:
        train(args.job, args.steps)
        return
    with tempfile.TemporaryDirectory() as scratch:
        folder = args.keep or Path(scratch)
        save_models(folder)
        print_account(folder, soak(folder, args.steps, args.kills, args.seed))


if __name__ == "__main__":
    main()
