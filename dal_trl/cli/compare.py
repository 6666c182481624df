"""`dal-trl compare FILE`."""

import math
from typing import Any

from dal_trl.cli.common import Parser, print_json
from dal_trl.cli.model_flags import add_loading_flags, add_readout_flags, load_backbone
from dal_trl.data.formats.rows import load_split
from dal_trl.data.shapes.pairs import read_pairs
from dal_trl.errors import InputError

STAGES = 8
VERDICTS = {"gain": "a gain", "loss": "no gain; it does worse", "no gain": "no gain that these seeds can show"}


def run(argv: list[str]) -> None:
    parser = Parser("compare", reads_file=True)
    parser.add_argument("file", nargs="?", help="Labelled pairs or votes.")
    parser.add_argument("--dataset_name", help="The same, as a flag.")
    parser.add_argument("--model_name_or_path")
    parser.add_argument("--teachers", help="A YAML file of `votes` or `simulated` teachers; by default the file's.")
    parser.add_argument("--trusted", nargs="+", help="Names or patterns of the teachers whom the reward follows.")
    parser.add_argument("--strategies", nargs="+", default=["dual"], help="Each is set against plain training.")
    parser.add_argument("--label_budget", type=int, help="By default half of the pool, at most 800.")
    parser.add_argument("--cost_budget", type=float, help="Compare at equal spend instead of equal labels.")
    parser.add_argument("--query_size", type=int, default=50)
    parser.add_argument("--seeds", type=int, default=10, help="How many.")
    parser.add_argument("--seed", type=int, default=0, help="The first.")
    parser.add_argument("--max_length", type=int, default=1024)
    parser.add_argument("--json", action="store_true")
    add_readout_flags(parser)
    add_loading_flags(parser)
    args = parser.read(argv)
    if not (args.file or args.dataset_name) or not args.model_name_or_path:
        raise InputError("Give a labelled file and --model_name_or_path.")
    if (
        args.seeds < 2
        or min(limit for limit in (args.label_budget, args.cost_budget, args.query_size) if limit is not None) <= 0
    ):
        raise InputError("--seeds must be 2 or more, and the budgets and --query_size above 0.")
    records = read_pairs(load_split(args.file or args.dataset_name, "train"), args.options).records
    if not any(record.is_decided for record in records):
        raise InputError("A comparison replays known answers, and this file has none. Give one with labels or votes.")
    comparison, longer_wins = _replay(records, args)
    unit = "spend" if args.cost_budget else "labels"
    arms = list(comparison.accuracy)[1:]
    if args.json:
        results = {arm: _arm_json(comparison, arm) for arm in arms}
        plain = comparison.accuracy["plain"].mean(0).tolist()
        print_json({unit: comparison.budgets, "plain": plain, "length_baseline_accuracy": longer_wins, **results})
        return
    print(comparison.table(unit))
    print(f"\nPoints over plain training (random pair, random teacher, no weights), paired over {args.seeds} seeds,")
    print(f'with standard errors. "Longer wins" scores {longer_wins:.1%}.\n')
    full = comparison.budgets[-1]
    for arm in arms:
        match, low, high = (f"{x:.0f}" if x < math.inf else f"over {full:g}" for x in comparison.budget_to_match(arm))
        print(f"{arm}: {VERDICTS[comparison.verdict(arm)]}.")
        print(f"  The {unit} needed to match plain training at {full:g}: {match} (95% interval {low} to {high}).")


def _replay(records: list[Any], args: Any) -> tuple[Any, float]:
    import numpy as np

    from dal_trl.design.arrays import check_choice
    from dal_trl.design.selection.strategies import STRATEGIES
    from dal_trl.evaluation.metrics import hits
    from dal_trl.evaluation.replay import PLAIN, compare, trial_of
    from dal_trl.evaluation.vote_table import VoteTable
    from dal_trl.features.records import embed_records
    from dal_trl.labelling.roster import load_teachers
    from dal_trl.teachers.recorded import RecordedTeacher, dataset_teachers
    from dal_trl.teachers.trust import trusted_among

    for strategy in args.strategies:
        check_choice("strategy", strategy, STRATEGIES)
    teachers = load_teachers(args.teachers) if args.teachers else dataset_teachers(records)
    if not all(isinstance(teacher, RecordedTeacher) for teacher in teachers):
        raise InputError("A comparison buys no labels. Use only `votes` and `simulated` teachers in --teachers.")
    records, z = embed_records(records, *load_backbone(args), args.max_length)
    table = VoteTable.of(records, teachers)
    terms: dict[str, Any] = {
        "cost": [teacher.cost for teacher in teachers],
        "capacity": [teacher.capacity for teacher in teachers],
    }
    if (trusted := trusted_among(table.teachers, teachers, args.trusted)) and any(trusted):
        terms |= {"trusted": trusted, "style": table.style}
        # The reward is to follow the trusted, so it is scored against them.
        table.truth = np.where(np.isnan(theirs := table.majority(np.array(trusted))), 0.5, theirs)
    seeds = range(args.seed, args.seed + args.seeds)

    def make_trial(seed: int) -> Any:
        trial = trial_of(table, z, seed, **terms)
        if (args.label_budget or 0) > (most := trial.settings["available"].sum()):
            raise InputError(f"--label_budget is {args.label_budget}, but a split leaves {most} labels. Lower it.")
        return trial

    budget = args.cost_budget or args.label_budget or max(1, min(800, len(make_trial(args.seed).z) // 2))
    stages = [budget * stage / STAGES for stage in range(1, STAGES + 1)]
    budgets = stages if args.cost_budget else sorted({math.ceil(stage) for stage in stages})
    known = [teacher.rationality_in(table.category_names) for teacher in teachers]
    arms = {"plain": PLAIN} | {name: {"strategy": name, "rationality": known} for name in args.strategies}
    comparison = compare(make_trial, arms, budgets, seeds, query_size=args.query_size, by_cost=bool(args.cost_budget))
    decided = np.abs(table.truth - 0.5) > 0
    return comparison, float(hits((table.style[:, 0] * (table.truth - 0.5))[decided]).mean())


def _arm_json(comparison: Any, arm: str) -> dict[str, Any]:
    gain, error = comparison.gain(arm)
    match, *interval = (value if value < math.inf else None for value in comparison.budget_to_match(arm))
    figures = {"gain": gain.tolist(), "standard_error": error.tolist(), "to_match": match, "to_match_95": interval}
    return figures | {"verdict": comparison.verdict(arm)}
