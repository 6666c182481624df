"""`dal-trl demo`."""

import sys
from contextlib import redirect_stdout
from pathlib import Path

from dal_trl.cli.common import Parser, print_table

# Small, under Apache-2.0, and needs no login.
HUB_MODEL = "sentence-transformers/all-MiniLM-L6-v2"
ARMS = {
    "dal-trl": "dual selection of pair and teacher",
    "person alone": "dual selection, with the whole spend on the person",
    "plain": "random pair, random teacher, no weights",
}


def run(argv: list[str]) -> None:
    parser = Parser("demo")
    parser.add_argument("--output_dir", default="runs/demo", help="Where the run is saved.")
    parser.add_argument("--model_name_or_path", default=HUB_MODEL, help="The model that the reward is built on.")
    parser.add_argument("--pool_size", type=int, default=1740, help="How many pairs are generated.")
    parser.add_argument("--cost_budget", type=float, default=100.0, help="The most to spend.")
    parser.add_argument("--label_budget", type=int, help="A further limit on the saved run.")
    parser.add_argument("--seed", type=int, default=0, help="The seed of the saved run.")
    args = parser.read(argv)
    model = args.model_name_or_path
    from dal_trl.demo.job import REPLAY_SEEDS, SUBJECTS, run_demo

    with redirect_stdout(sys.stderr):
        result = run_demo(model, Path(args.output_dir), args.pool_size, args.cost_budget, args.label_budget, args.seed)
    replays, summary = result.replays, result.summary
    print("\nA simulated person at 1 a label, and two simulated judges at 0.05. Nobody is told their subjects.")
    print(f"Held-out accuracy for a spend of {args.cost_budget:g}, paired over {len(REPLAY_SEEDS)} fixed seeds:\n")
    rows = []
    for arm, meaning in ARMS.items():
        (gain,), (error,) = replays.gain(arm)
        over_plain = "" if arm == replays.baseline else f"{100 * gain:+.1f} ± {100 * error:.1f} points"
        rows.append([arm, f"{replays.accuracy[arm].mean():.1%}", over_plain, meaning])
    print_table(rows)
    accuracy, longer = summary["eval_accuracy"], summary["length_baseline_accuracy"]
    print(f'\nThe saved run scores {accuracy:.1%}, where "longer wins" scores {longer:.1%}.')
    print("Its labels, by teacher and subject. A star marks what a judge really knows.\n")
    subjects = [subject for own in SUBJECTS.values() for subject in own]
    counts = [
        [name, *(f"{result.asked[name, one]}{'*' * (one in SUBJECTS.get(name, ()))}" for one in subjects)]
        for name in summary["teachers"]
    ]
    print_table([["", *subjects], *counts])
    print(f"\nThe model is in {args.output_dir}, and the report is {result.report}.")
