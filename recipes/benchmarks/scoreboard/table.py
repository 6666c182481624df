"""Every question of label efficiency, from stored features, in one table.

DATA is a folder of votes and features, as docs/benchmarks.md describes. Rows whose set is missing are left out.
"""

import json
import multiprocessing
import sys
from multiprocessing.pool import ThreadPool
from pathlib import Path

import numpy as np
import torch
from tqdm.auto import tqdm

from recipes.benchmarks.common import parser_for, print_markdown, with_error
from recipes.benchmarks.scoreboard import label_errors, pool_labels, rankings, rewards, simulated
from recipes.benchmarks.scoreboard.ablations import PARTS, without
from recipes.benchmarks.scoreboard.data import OURS, Data

QUESTIONS = {
    "labels": pool_labels.ROWS,
    "judges": rewards.JUDGE_ROWS + simulated.JUDGE_ROWS,
    "one price": rewards.ONE_PRICE_ROWS + simulated.ONE_PRICE_ROWS,
    "signals": rewards.SIGNAL_ROWS,
    "paper": simulated.PAPER_ROWS,
    "coverage": simulated.COVERAGE_ROWS,
    "error": label_errors.ERROR_ROWS,
    "promise": label_errors.PROMISE_ROWS,
    "cleaning": label_errors.CLEANING_ROWS,
    "ranking": rankings.ROWS,
}
ROWS = {f"{question}: {row.name}": row for question, rows in QUESTIONS.items() for row in rows}

Task = tuple[Data, str, str, int, str | None]
Scores = dict[str, dict[str, list[float]]]  # by row and arm, a figure for each seed


def run(task: Task) -> float:
    data, name, arm, seed, part = task
    with without(part):
        return ROWS[name].score(data, arm, seed)


def scores_of(tasks: list[Task], jobs: int) -> Scores:
    found: Scores = {}
    kind = multiprocessing.get_context("spawn").Pool if jobs > 1 else ThreadPool
    with kind(jobs, torch.set_num_threads, (1,)) as workers:
        for (_, name, arm, *_), value in zip(tasks, tqdm(workers.imap(run, tasks), total=len(tasks)), strict=True):
            found.setdefault(name, {}).setdefault(arm, []).append(value)
    return found


def print_table(scores: Scores, earlier: Scores) -> None:
    lines, changes = [], []
    for name, arms in scores.items():
        ours, cells = np.array(arms[OURS]), []
        digits = 2 if name.endswith("points lost") else 1
        worst = max if name.endswith(("points lost", "is wrong")) else min
        for arm in [arm for arm in arms if arm != OURS]:
            cells.append(f"{with_error(ours - arms[arm], digits, '+')} {arm} ({worst(arms[arm]):.1f})")
        lines.append([name, len(ours), f"{ours.mean():.{digits}f}", f"{worst(ours):.1f}", "; ".join(cells)])
        if name in earlier:
            changes.append([now - then for now, then in zip(ours, earlier[name][OURS], strict=False)])
            lines[-1].append(with_error(changes[-1], 1, "+"))
    header = ["row", "seeds", "mean", "worst seed", "over the baseline (its worst seed)", *["change"] * bool(changes)]
    print_markdown(header, lines)
    if changes:
        error = np.sqrt(sum(np.var(one, ddof=1) / len(one) for one in changes)) / len(changes)
        print(f"The mean change is {np.mean([np.mean(one) for one in changes]):+.2f} ± {error:.2f}.")


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("data", type=lambda folder: Data(Path(folder)))
    parser.add_argument("--only", nargs="+", default=[""], help="Words, of which a row's name must have one.")
    parser.add_argument("--seeds", type=int, help="How many; by default each row has its own number.")
    parser.add_argument("--first_seed", type=int, default=0, help="Defaults were tuned on seeds from 1000 up.")
    parser.add_argument("--no_baselines", action="store_true")
    parser.add_argument("--without", choices=PARTS, help="Switch off one part of the method.")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--save", type=Path, help="Write every seed's figure to this JSON file.")
    parser.add_argument("--against", type=Path, help="A file saved from the same seeds: show each row's change.")
    args = parser.parse_args()
    tasks = [
        (args.data, name, arm, args.first_seed + number, args.without)
        for name, row in ROWS.items()
        if any(word in name for word in args.only) and (not row.needs or args.data.has(row.needs))
        for arm in (OURS, *(() if args.no_baselines else row.baselines))
        for number in range(args.seeds or row.seeds)
    ]
    if not tasks:
        sys.exit("No row has such a name and its data. Check DATA and --only.")
    scores = scores_of(tasks, args.jobs)
    if args.save:
        args.save.write_text(json.dumps(scores))
    print_table(scores, json.loads(args.against.read_text()) if args.against else {})
