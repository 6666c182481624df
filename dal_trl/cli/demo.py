"""`dal-trl demo`."""

import sys
from contextlib import redirect_stdout
from pathlib import Path

from dal_trl.cli.common import Parser, print_table


def run(argv: list[str]) -> None:
    parser = Parser("demo")
    parser.add_argument("--output_dir", default="runs/demo")
    parser.add_argument("--model_name_or_path", help="By default the offline Gemma of the `demo` extra.")
    parser.add_argument("--pool_size", type=int, default=2400)
    parser.add_argument("--label_budget", type=int, default=600)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.read(argv)
    from dal_trl.demo import gemma_path

    model = args.model_name_or_path or str(gemma_path())
    from dal_trl.demo.job import REPLAYS, replay_demo, run_demo

    with redirect_stdout(sys.stderr):
        summaries, report = run_demo(model, Path(args.output_dir), args.pool_size, args.label_budget, args.seed)
        replays = replay_demo(model, args.pool_size, args.label_budget, args.seed)
    dual, plain = summaries["dual"], summaries["random"]
    print(f"\nHeld-out accuracy on {dual['eval_pairs']} pairs, after {dual['labels']} labels from simulated teachers")
    print("(one seed; ± is the standard error over held-out prompts)\n")
    scores = [f"{summary['eval_accuracy']:.1%} ± {summary['eval_accuracy_se']:.1%}" for summary in (dual, plain)]
    print_table(
        [
            ["dual", scores[0], "chooses pair and teacher, and learns who is good at what"],
            ["random", scores[1], "random pair, random teacher, no weights"],
            ["longer wins", f"{dual['length_baseline_accuracy']:.1%}", ""],
        ]
    )
    (gain,), (error,) = replays.gain("dual")
    means = ", ".join(f"{name} {replays.accuracy[name].mean():.1%}" for name in ("dual", "random"))
    print(f"\nOne run can fall either way. Replayed over {REPLAYS} more seeds: {means},")
    print(f"a paired difference of {100 * gain:+.1f} ± {100 * error:.1f} points.")
    print("\nWho was asked what: labels (learned rationality)\n")
    rows = [["", *next(iter(dual["teachers"].values()))["categories"], ""]]
    for name, about in dual["teachers"].items():
        cells = (f"{cell['labels']:3d} ({cell['rationality']:.1f})" for cell in about["categories"].values())
        rows.append([name, *cells, about["flag"] or ""])
    print_table(rows)
    print(f"\nThe model is in {args.output_dir}, and the report is {report}.")
