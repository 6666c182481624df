"""A policy trained by TRL's GRPO with a judge who scores whole groups, asked about all of them or about a share.

The judge is simulated: its score is 4 r plus Gumbel noise, for the true reward r. Its spend is the tokens that it
reads, with each group's prompt counted once. Each finished run is added to RESULTS, and is not made again.
"""

import json
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import dal_trl
from dal_trl.data.records import plain_text
from recipes.benchmarks.common import parser_for, print_markdown, seeds_of, with_error
from recipes.benchmarks.policy_tasks import TASKS, Task
from recipes.benchmarks.policy_training import LAST_STEPS, SAMPLES, train_policy

EVERY_GROUP = "the judge on every group"
JUDGED_ALONE = "the judged groups alone"
ACTIVE = "ActiveReward"
HALF_CHOSEN = "ActiveReward, half chosen by log det"
ARMS = (EVERY_GROUP, JUDGED_ALONE, ACTIVE, HALF_CHOSEN)
SHARPNESS = 4


class Judge:
    """A reward function in GRPO's form, which counts the tokens that it reads."""

    def __init__(self, task: Task, seed: int) -> None:
        self.tokens = 0
        self.given: list[float] = []
        self._task = task
        self._rng = np.random.default_rng(seed)

    def __call__(self, prompts: list[Any], completions: list[Any], **_: Any) -> list[float]:
        texts = [plain_text(text) for text in [*prompts[::SAMPLES], *completions]]
        self.tokens += sum(map(len, self._task.tokenizer(texts).input_ids))
        noise = self._rng.gumbel(size=len(prompts))
        scores = (SHARPNESS * self._task.reward(prompts, completions) + noise).tolist()
        self.given += scores
        return scores


def on_a_share(judge: Judge, share: float) -> Callable[..., list[float]]:
    """The first group and then every so many are judged. The others get equal rewards, and so teach nothing."""
    seen = 0

    def reward(prompts: list[Any], completions: list[Any], **_: Any) -> list[float]:
        nonlocal seen
        rewards = [0.0] * len(prompts)
        for start in range(0, len(prompts), SAMPLES):
            group = slice(start, start + SAMPLES)
            if np.ceil(share * (seen + 1) - 1e-9) > np.ceil(share * seen - 1e-9):
                rewards[group] = judge(prompts[group], completions[group])
            seen += 1
        return rewards

    return reward


def trained(arm: str, task: Task, seed: int, share: float) -> dict[str, Any]:
    judge = Judge(task, seed)
    with tempfile.TemporaryDirectory() as folder:
        if arm in (EVERY_GROUP, JUDGED_ALONE):
            truth = train_policy(task, judge if arm == EVERY_GROUP else on_a_share(judge, share), seed, folder)
            return {"truth": truth, "tokens": judge.tokens}
        config = dal_trl.ActiveRewardConfig(
            f"{folder}/reward", ask_share=share, random_share=0.5 if arm == HALF_CHOSEN else None, wait=True, seed=seed
        )
        reward = dal_trl.ActiveReward(task.backbone, config, [dal_trl.RewardFuncTeacher("judge", judge)])
        received: list[float] = []

        def recorded(**arguments: Any) -> list[float]:
            rewards = reward(**arguments)
            received.extend(rewards)
            return rewards

        truth = train_policy(task, recorded, seed, f"{folder}/policy")
        reward.close()
        figures = {"truth": truth, "tokens": judge.tokens, **reward.figures}
        return figures | {"gave_the_judges_scores": are_the_judges_own(received, judge.given)}


def are_the_judges_own(received: list[float], given: list[float]) -> bool:
    """Whether the policy got the judge's scores and nothing else. A group of equal responses gets equal rewards."""
    groups = [np.reshape(values, (-1, SAMPLES)) for values in (received, given)]
    teaching, judged = (np.array(sorted(some[np.ptp(some, axis=1) > 0].tolist())) for some in groups)
    return teaching.shape == judged.shape and np.allclose(teaching, judged)


def print_table(runs: list[dict[str, Any]]) -> None:
    """Shares and differences are paired by seed. The untuned policy's reward is that of every run's first step."""
    untuned = np.mean([run["truth"]["0"] for run in runs])
    by_arm = {arm: {run["seed"]: run for run in runs if run["arm"] == arm} for arm in ARMS}

    def gain(run: dict[str, Any]) -> float:
        return float(np.mean(list(run["truth"].values())[-LAST_STEPS:]) - untuned)

    rows = []
    for arm, own in by_arm.items():
        paired = [(run, by_arm[EVERY_GROUP][seed]) for seed, run in own.items() if seed in by_arm[EVERY_GROUP]]
        if not paired:
            continue
        shares = [100 * gain(run) / gain(full) for run, full in paired]
        tokens = np.mean([run["tokens"] / full["tokens"] for run, full in paired])
        alone = by_arm[JUDGED_ALONE] if arm != JUDGED_ALONE else {}
        leads = [gain(run) - gain(alone[run["seed"]]) for run, _ in paired if run["seed"] in alone]
        ends = with_error([untuned + gain(run) for run, _ in paired], 2)
        lead = with_error(leads, 2, "+") if leads else ""
        rows.append([arm, len(paired), f"{tokens:.0%}", ends, with_error(shares, 0), f"{min(shares):.0f}", lead])
    print(f"The untuned policy's true reward is {untuned:.2f}.\n")
    header = ["reward", "seeds", "tokens", "true reward", "% of the judge's gain", "worst seed"]
    print_markdown([*header, "over the judged groups alone"], rows)


def main() -> None:
    parser = parser_for(__doc__, seeds=6)
    parser.add_argument("results", type=Path, help="A file of JSON Lines.")
    parser.add_argument("--task", choices=TASKS, default="sentiment")
    parser.add_argument("--ask_share", type=float, default=0.1)
    parser.add_argument("--arms", nargs="*", choices=ARMS, default=list(ARMS[:3]), help="With none, nothing is run.")
    args = parser.parse_args()
    args.results.touch()
    setting = {"task": args.task, "ask_share": args.ask_share}

    def runs() -> list[dict[str, Any]]:
        found = map(json.loads, args.results.read_text().splitlines())
        of_the_task = [run for run in found if run["task"] == args.task]
        own = [run for run in of_the_task if run["ask_share"] == args.ask_share and run["arm"] != EVERY_GROUP]
        # A run whose policy got just the judge's scores, on every group, is a run of that arm too.
        in_effect = [
            run | {"arm": EVERY_GROUP}
            for run in of_the_task
            if run.get("gave_the_judges_scores") and run["ask_share"] == 1
        ]
        return own + in_effect + [run for run in of_the_task if run["arm"] == EVERY_GROUP]

    task = TASKS[args.task]() if args.arms else None
    for seed in seeds_of(args):
        for arm in args.arms:
            key = {"arm": arm, "seed": seed}
            if task and not any(key.items() <= run.items() for run in runs()):
                line = json.dumps(setting | key | trained(arm, task, seed, args.ask_share))
                with args.results.open("a") as file:
                    print(line, file=file)
    print_table(runs())


if __name__ == "__main__":
    main()
