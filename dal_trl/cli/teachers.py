"""`dal-trl teachers FILE` and `dal-trl teachers RUN`."""

import logging
from pathlib import Path
from typing import Any

from dal_trl.cli.common import Parser, load_source, print_json, print_table
from dal_trl.cli.model_flags import add_loading_flags, add_readout_flags, load_backbone
from dal_trl.data.shapes.pairs import read_pairs
from dal_trl.errors import InputError
from dal_trl.ledger.schema import LEDGER_FILE
from dal_trl.report.run_files import SUMMARY_FILE
from dal_trl.report.standing import from_ledger, result_of

logger = logging.getLogger(__name__)

MOST_SHOWN, MOST_COLUMNS = 30, 6


def run(argv: list[str]) -> None:
    parser = Parser("teachers", reads_file=True)
    parser.add_data("A run; or votes, in a `votes` column or one a row with `teacher` and `preference`.")
    parser.add_argument(
        "--trusted",
        nargs="+",
        help="Names or patterns, such as 'person_*'. The others are rated by agreeing with them.",
    )
    parser.add_argument("--json", action="store_true", help="Print the result as JSON.")
    parser.add_argument("--model_name_or_path", help="A model whose features add evidence.")
    parser.add_argument("--max_length", type=int, default=1024, help="Pairs with more tokens than this are left out.")
    parser.add_argument(
        "--method",
        choices=["bayes", "paper"],
        default="bayes",
        help="paper is the paper's calibration, which needs a model and gold.",
    )
    parser.add_argument("--total", type=float, default=10.0, help="paper: each teacher's sum; 0 for no such rule.")
    parser.add_argument(
        "--bounds",
        type=float,
        nargs=2,
        default=(0.0, 10.0),
        help="With --method paper: the lowest and the highest rationality.",
    )
    add_readout_flags(parser)
    add_loading_flags(parser)
    args = parser.read(argv, loads=False)
    is_run = any(Path(args.file, name).is_file() for name in (LEDGER_FILE, SUMMARY_FILE))
    ratings = _ratings_of_run(args.file) if is_run else _ratings_of_votes(args)
    if args.json:
        print_json(ratings)
    else:
        _print_ratings(ratings)


def _ratings_of_votes(args: Any) -> dict[str, dict[str, Any]]:
    if args.method == "paper" and not args.model_name_or_path:
        raise InputError("The paper's calibration trains a head on gold. Pass --model_name_or_path.")
    records = read_pairs(load_source(args), args.options, need_text=bool(args.model_name_or_path)).records
    if not any(record.votes or record.scores for record in records):
        raise InputError(f"{args.file} holds no votes. It needs a `votes` column, or `teacher` and `preference`.")

    from dal_trl.evaluation.ratings import calibrate_teachers, rate_teachers
    from dal_trl.evaluation.vote_table import VoteTable
    from dal_trl.report.wording import ONLY_AGREEMENT
    from dal_trl.teachers.recorded import dataset_teachers
    from dal_trl.teachers.trust import trusted_among

    z = None
    if args.model_name_or_path:
        from dal_trl.features.records import embed_records

        records, z = embed_records(records, *load_backbone(args), args.max_length)
    table = VoteTable.of(records, teachers := dataset_teachers(records))
    if args.method == "paper" and z is not None:
        return calibrate_teachers(table, z, args.total or None, tuple(args.bounds))
    trusted = trusted_among(table.teachers, teachers, args.trusted)
    if not any(trusted or []) and all(record.gold is None for record in records):
        logger.warning(ONLY_AGREEMENT)
    return rate_teachers(table, z, trusted)


def _ratings_of_run(run: str) -> dict[str, dict[str, Any]]:
    """What the run itself has learned, in the form of a file's ratings."""
    from dal_trl.report.wording import ONLY_AGREEMENT

    result = result_of(run)
    labelling = (from_ledger(run) if result.out_of_date else result).labelling
    ratings = {}
    if labelling.nobody_is_trusted:
        logger.warning(ONLY_AGREEMENT)
    trusted = [name for name, about in labelling.teachers.items() if about.get("trusted", True)]
    for name, about in labelling.teachers.items():
        cells = about["categories"]
        weights = [cell["labels"] or (not about["labels"]) for cell in cells.values()]
        overall, *interval = (
            sum(weight * cell[key] for weight, cell in zip(weights, cells.values(), strict=True)) / (sum(weights) or 1)
            for key in ("rationality", "low", "high")
        )
        if trusted == [name]:
            interval = [overall, overall]  # the only trusted teacher is the unit that the others are measured in
        ratings[name] = about | {"overall": overall, "interval": interval, "votes": about["labels"]}
        ratings[name]["categories"] = {category: cell["rationality"] for category, cell in cells.items()}
        ratings[name]["intervals"] = {category: [cell["low"], cell["high"]] for category, cell in cells.items()}
    return dict(sorted(ratings.items(), key=lambda item: -item[1]["overall"]))


def _print_ratings(ratings: dict[str, dict[str, Any]]) -> None:
    from dal_trl.report.wording import busiest, teacher_in_words

    def cell(value: float | None, interval: list[float] | None) -> str:
        span = f" ({interval[0]:.2f} to {interval[1]:.2f})" if interval and interval[0] < interval[1] else ""
        return "" if value is None else f"{value:5.2f}{span}"

    shown = busiest(ratings, MOST_SHOWN)
    categories = sorted({name for rating in shown.values() for name in rating["categories"]})
    rows = [["", *shown], ["votes", *(rating["votes"] for rating in shown.values())]]
    rows.append(["overall", *(cell(rating["overall"], rating.get("interval")) for rating in shown.values())])
    for name in categories if len(categories) > 1 and len(shown) <= MOST_COLUMNS else []:
        rows.append(
            [name, *(cell(r["categories"].get(name), r.get("intervals", {}).get(name)) for r in shown.values())]
        )
    print_table(rows if len(shown) <= MOST_COLUMNS else list(zip(*rows, strict=True)))
    if len(shown) < len(ratings):
        flagged = sum(bool(rating.get("flag")) for rating in ratings.values())
        print(
            f"\nThese are the {len(shown)} busiest of {len(ratings)}, of whom {flagged} are flagged. --json has all."
        )
    print("\nRationality: 0 is guessing, below 0 is worse. Any intervals are 90%.")
    for name, rating in shown.items():
        words = teacher_in_words(rating | {"flag": None}, rating["votes"])
        lines = [f"{name} {rating['flag']}."] if rating.get("flag") else []
        print_table([[line] for line in lines + [f"{name}: {words}"] * bool(words)])
