"""A policy trained by TRL's GRPO against rewards from equal numbers of labels, scored by the true reward.

The teacher is simulated: it prefers b with the chance sigmoid(4 (r(b) - r(a))), for the true reward r. Each finished
run is added to RESULTS, and runs that it holds are not made again. The table and the plot are of all that it holds.
"""

import json
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import expit

from dal_trl import ActiveReward, ActiveRewardConfig, ActiveRewardTrainer, Pair, PessimisticReward, Teacher
from dal_trl.data.records import plain_text, uniform_from
from recipes.benchmarks.common import parser_for, print_markdown, seeds_of, with_error
from recipes.benchmarks.policy_tasks import TASKS, Task
from recipes.benchmarks.policy_training import LAST_STEPS, SAMPLES, train_policy

DIRECT, BEFORE, ONLINE = "the true reward", "beforehand", "as it trains"
JUDGE_COST = 0.05
# Each arm's settings, beyond the defaults.
ARMS: dict[str, dict[str, Any]] = {
    DIRECT: {},
    **{f"{BEFORE}, pessimism {level}": {"pessimism": level} for level in (0, 1, 2, 3)},
    ONLINE: {},
    f"{ONLINE}, random pairs": {"strategy": "random"},
    f"{ONLINE}, half the labels": {"share": 0.5},
    f"{ONLINE}, beside a judge": {"judge": True},
}


def simulated(task: Task, seed: int, name: str, taste_for_length: float = 0.0, **terms: Any) -> Teacher:
    def liking(pairs: list[Pair], responses: list[Any]) -> np.ndarray:
        length = np.log([len(plain_text(response)) + 1 for response in responses])
        return task.reward([pair.prompt for pair in pairs], responses) + taste_for_length * length

    def ask(pairs: list[Pair]) -> np.ndarray:
        lead = liking(pairs, [pair.response_b for pair in pairs]) - liking(pairs, [pair.response_a for pair in pairs])
        return np.where([uniform_from(seed, name, pair.digest) for pair in pairs] < expit(4 * lead), "b", "a")

    return Teacher(name, ask, **terms)


def reward_of(arm: str, task: Task, seed: int, folder: str) -> Callable[..., Any]:
    settings, person = dict(ARMS[arm]), simulated(task, seed, "person", trusted=True)
    if arm == DIRECT:
        return lambda prompts, completions, **_: task.reward(prompts, completions).tolist()
    terms = {"seed": seed, "readout": "middle", "disable_tqdm": True, "save_strategy": "no"}
    if arm.startswith(ONLINE):
        judges = [simulated(task, seed, "judge", 0.5, cost=JUDGE_COST)] * settings.pop("judge", False)
        budget = task.labels * settings.pop("share", 1)
        config = ActiveRewardConfig(folder, cost_budget=budget, wait=True, **terms, **settings)
        return ActiveReward(task.backbone, config, [person, *judges])
    config = ActiveRewardConfig(folder, label_budget=task.labels, random_share=0, **terms)
    trainer = ActiveRewardTrainer(task.backbone, config, train_dataset=task.samples(seed, SAMPLES), teachers=[person])
    trainer.train()
    trainer.save_model()
    return PessimisticReward.from_pretrained(folder, **settings).as_reward_func()


def trained(arm: str, task: Task, seed: int) -> dict[str, Any]:
    """The true reward at some steps, and an online reward's last figures."""
    with tempfile.TemporaryDirectory() as folder:
        reward = reward_of(arm, task, seed, f"{folder}/reward")
        truth = train_policy(task, reward, seed, f"{folder}/policy")
        figures = {}
        if isinstance(reward, ActiveReward):
            reward.close()
            figures = reward.figures
    return {"truth": truth, **figures}


def print_table(runs: list[dict[str, Any]]) -> None:
    """Differences are paired by seed. The untuned policy's reward is that of every run's first step."""
    untuned = np.mean([run["truth"]["0"] for run in runs])
    ends = {
        arm: {run["seed"]: np.mean(list(run["truth"].values())[-LAST_STEPS:]) for run in runs if run["arm"] == arm}
        for arm in ARMS
    }
    rows = []
    for arm, own in ((arm, own) for arm, own in ends.items() if own):
        values, direct = list(own.values()), [ends[DIRECT][seed] for seed in own if seed in ends[DIRECT]]
        gaps = [value - ends[ONLINE][seed] for seed, value in own.items() if seed in ends[ONLINE] and arm != ONLINE]
        share = f"{(np.mean(values) - untuned) / (np.mean(direct) - untuned):.0%}" if direct else ""
        gap = with_error(gaps, 2, "+") if gaps else ""
        rows.append([arm, len(own), with_error(values, 2), f"{min(values):.2f}", share, gap])
    print(f"The untuned policy's true reward is {untuned:.2f}.\n")
    header = ["reward", "seeds", "true reward", "worst seed", "share of the direct gain", f"over {ONLINE!r}"]
    print_markdown(header, rows)


def plot(runs: list[dict[str, Any]], path: Path) -> None:
    from matplotlib.figure import Figure

    tasks = [task for task in TASKS if any(run["task"] == task for run in runs)]
    figure = Figure(figsize=(2 + 4.5 * len(tasks), 3.8), layout="constrained")
    for axes, task in zip(figure.subplots(1, len(tasks), squeeze=False)[0], tasks, strict=True):
        for colour, arm in enumerate(ARMS):
            if own := [run["truth"] for run in runs if (run["task"], run["arm"]) == (task, arm)]:
                steps, values = list(map(int, own[0])), np.array([list(one.values()) for one in own])
                mean, error = values.mean(0), values.std(0) / np.sqrt(max(len(own) - 1, 1))
                axes.plot(steps, mean, color=f"C{colour}", label=arm)
                axes.fill_between(steps, mean - error, mean + error, color=f"C{colour}", alpha=0.15, linewidth=0)
        axes.set(xlabel="GRPO step", ylabel="true reward", title=task)
        axes.spines[["top", "right"]].set_visible(False)
    lines = {line.get_label(): line for axes in figure.axes for line in axes.lines}
    figure.legend(handles=list(lines.values()), loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(path, dpi=130)


def main() -> None:
    parser = parser_for(__doc__, seeds=6)
    parser.add_argument("results", type=Path, help="A file of JSON Lines.")
    parser.add_argument("--task", choices=TASKS, default="sentiment")
    parser.add_argument("--arms", nargs="*", choices=ARMS, default=list(ARMS), help="With none, nothing is run.")
    parser.add_argument("--plot", type=Path)
    args = parser.parse_args()
    args.results.touch()

    def runs() -> list[dict[str, Any]]:
        return list(map(json.loads, args.results.read_text().splitlines()))

    task = TASKS[args.task]() if args.arms else None
    for seed in seeds_of(args):
        for arm in args.arms:
            key = {"task": args.task, "arm": arm, "seed": seed}
            if task and not any(key.items() <= run.items() for run in runs()):
                line = json.dumps(key | trained(arm, task, seed))
                with args.results.open("a") as file:
                    print(line, file=file)
    print_table([run for run in runs() if run["task"] == args.task])
    if args.plot:
        plot(runs(), args.plot)


if __name__ == "__main__":
    main()
