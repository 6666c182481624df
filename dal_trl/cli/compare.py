"""`dal-trl compare FILE`."""

import math
from argparse import Namespace
from typing import Any

from dal_trl.cli.common import Parser, print_json
from dal_trl.cli.model_flags import add_loading_flags, add_readout_flags, load_backbone
from dal_trl.data.shapes.pairs import read_pairs
from dal_trl.errors import InputError

PLAIN = {
    "reward": "plain training as TRL does it (its read-out, random pairs, no weights)",
    "labels": "the judges' majority with the trusted on random pairs",
}
VERDICTS = {"gain": "a gain", "loss": "no gain; it does worse", "no gain": "no gain that these seeds can show"}


def run(argv: list[str]) -> None:
    parser = Parser("compare", reads_file=True)
    parser.add_data("Labelled pairs or votes.")
    parser.add_argument(
        "--goal",
        choices=["reward", "labels"],
        default="reward",
        help="Compare the reward's accuracy, or the share of right labels.",
    )
    parser.add_argument("--model_name_or_path", help="The model whose features are used.")
    parser.add_argument("--teachers", help="A YAML file of `votes` or `simulated` teachers; by default the file's.")
    parser.add_argument("--trusted", nargs="+", help="Names or patterns of the teachers whom the reward follows.")
    parser.add_argument("--strategies", nargs="+", default=["dual"], help="Each is set against plain training.")
    parser.add_argument("--label_budget", type=int, help="By default half of the pool, at most 800.")
    parser.add_argument("--cost_budget", type=float, help="Compare at equal spend instead of equal labels.")
    parser.add_argument("--query_size", type=int, default=50, help="How many labels a round buys.")
    parser.add_argument("--seeds", type=int, default=10, help="How many random splits to replay.")
    parser.add_argument("--seed", type=int, default=0, help="The seed of the first split.")
    parser.add_argument("--max_length", type=int, default=1024, help="Pairs with more tokens than this are left out.")
    parser.add_argument("--json", action="store_true", help="Print the result as JSON.")
    add_readout_flags(parser)
    add_loading_flags(parser)
    args = parser.read(argv)
    if not args.model_name_or_path:
        raise InputError("To compare rewards, give --model_name_or_path: the model whose features they are built on.")
    if (
        args.seeds < 2
        or min(limit for limit in (args.label_budget, args.cost_budget, args.query_size) if limit is not None) <= 0
    ):
        raise InputError("--seeds must be 2 or more, and the budgets and --query_size above 0.")
    records = read_pairs(args.source, args.options).records
    if not any(record.is_decided for record in records):
        raise InputError("A comparison replays known answers, and this file has none. Give one with labels or votes.")
    from dal_trl.evaluation.comparing import what_each_adds

    comparison, longer_wins = _replay(records, args)
    unit = "spend" if args.cost_budget else "labels"
    arms = args.strategies if args.goal == "reward" else ["dual"]
    steps = what_each_adds(comparison, arms[0]) if args.goal == "reward" else {}
    if args.json:
        results = {arm: _arm_json(comparison, arm) for arm in list(comparison.accuracy)[1:]} | {"adds": steps}
        plain = comparison.accuracy["plain"].mean(0).tolist()
        print_json({unit: comparison.budgets, "plain": plain, "length_baseline_accuracy": longer_wins, **results})
        return
    print(comparison.table(unit))
    print(f"\nPoints over {PLAIN[args.goal]},")
    print(f'paired over {args.seeds} seeds, with standard errors. "Longer wins" scores {longer_wins:.1%}.\n')
    for step, (gain, error) in steps.items():
        print(f"The {step} add{'' if step == 'judges' else 's'} {100 * gain:+.1f} ± {100 * error:.1f} points.")
    if steps and "read-out" not in steps:
        print("This is at TRL's own read-out. Pass --readout middle to see what that adds.")
    full = comparison.budgets[-1]
    for arm in arms:
        match, low, high = (f"{x:.0f}" if x < math.inf else f"over {full:g}" for x in comparison.budget_to_match(arm))
        print(f"{arm}: {VERDICTS[comparison.verdict(arm)]}.")
        print(f"  The {unit} needed to match plain training at {full:g}: {match} (95% interval {low} to {high}).")


def _replay(records: list[Any], args: Any) -> tuple[Any, float]:
    import numpy as np

    from dal_trl.design.arrays import check_choice
    from dal_trl.design.strategies import STRATEGIES
    from dal_trl.evaluation.comparing import Replays
    from dal_trl.evaluation.vote_table import VoteTable
    from dal_trl.features.records import embed_records
    from dal_trl.labelling.roster import load_teachers
    from dal_trl.models.readout import Readout
    from dal_trl.teachers.recorded import RecordedTeacher, dataset_teachers
    from dal_trl.teachers.trust import trusted_among

    for strategy in args.strategies:
        check_choice("strategy", strategy, STRATEGIES)
    teachers = load_teachers(args.teachers) if args.teachers else dataset_teachers(records)
    if not all(isinstance(teacher, RecordedTeacher) for teacher in teachers):
        raise InputError("A comparison buys no labels. Use only `votes` and `simulated` teachers in --teachers.")
    model, tokenizer = load_backbone(args)
    records, z = embed_records(records, model, tokenizer, args.max_length)
    is_trls, table = Readout.of(model.config).is_trls, VoteTable.of(records, teachers)
    del model
    trusted = trusted_among(table.teachers, teachers, args.trusted) or []
    seeds, budgets = range(args.seed, args.seed + args.seeds), (args.label_budget, args.cost_budget)
    replays = Replays(table, teachers, np.array(trusted) if any(trusted) else None, seeds, args.query_size, *budgets)
    if args.goal == "labels":
        return replays.of_labels(z), replays.longer_wins
    stock = Namespace(**vars(args) | {"readout": "last", "readout_layer": None, "pooling": None, "length_term": None})
    at_trls = None if is_trls else embed_records(records, *load_backbone(stock), args.max_length)[1]
    return replays.of_reward(z, at_trls, args.strategies), replays.longer_wins


def _arm_json(comparison: Any, arm: str) -> dict[str, Any]:
    gain, error = comparison.gain(arm)
    match, *interval = (value if value < math.inf else None for value in comparison.budget_to_match(arm))
    figures = {"gain": gain.tolist(), "standard_error": error.tolist(), "to_match": match, "to_match_95": interval}
    return figures | {"verdict": comparison.verdict(arm)}
